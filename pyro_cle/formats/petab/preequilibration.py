"""In version 1 only the state outlasts a pre-equilibration: constants are set anew.

An event works out its values from those before it. So each formula of the simulation condition is
rewritten in terms of what that condition leaves alone.
"""

import math
from collections.abc import Callable

from pyro_cle.formats.petab.periods import own_start
from pyro_cle.formats.petab.tables import Changes, Periods
from pyro_cle.formats.sbml import changes as rates
from pyro_cle.formats.sbml.source import Source
from pyro_cle.formats.sbml.trees import Budget
from pyro_cle.model.expression import Expression, Symbol, names_in, substitute


def keep_constants_current(source: Source, experiments: list[Periods], targets: set[str]) -> None:
    if not (settled := [periods for periods in experiments if -math.inf in periods]):
        return
    varies = rates.Changes(source).varies
    derived = [
        name
        for name, tree in source.initial_assignments.items()
        if not varies(tree) and not varies(Symbol(name))
    ]
    for name in (name for name in source.parameters if name in derived and name not in targets):
        source.rules[name] = source.initial_assignments.pop(name)
    starts = {name: own_start(source, name) for name in derived if name not in source.rules}
    for periods in settled:
        before, changes = periods[-math.inf], periods[0.0]
        for name, tree in changes.items():
            if tree is None and not varies(Symbol(name)):
                changes[name] = own_start(source, name)
        renewal = _Renewal(source, starts, before, changes, varies)
        for name in (*changes, *starts):
            if (tree := renewal.value(name)) != Symbol(name):
                changes[name] = tree


class _Renewal:
    def __init__(
        self,
        source: Source,
        starts: dict[str, Expression],
        before: Changes,
        changes: Changes,
        varies: Callable[[Expression], bool],
    ) -> None:
        given = {name: tree for name, tree in changes.items() if tree}
        laws = {name: reaction.law for name, reaction in source.reactions.items()}
        self._formulas = laws | source.rules | starts | given
        self._states = {name for name in given if varies(Symbol(name))}
        #: The ids that change even if all that their formulas name stays as it is.
        self._reset = self._states | {
            name for name, tree in given.items() if tree != before.get(name) or varies(tree)
        }
        self._known: dict[tuple[str, bool], Expression] = {}
        self._budget = Budget()

    def value(self, name: str, as_settled: bool = False) -> Expression:
        """What an id comes to stand for. With `as_settled`, states keep their settled values."""
        if name not in self._formulas or (as_settled and name in self._states):
            return Symbol(name)
        if (key := (name, as_settled)) not in self._known:
            self._known[key], formula = Symbol(name), self._formulas[name]
            # `A = A + B` can only mean the settled state.
            as_settled = as_settled or (name in self._states and self._uses_itself(name))
            values = {used: self.value(used, as_settled) for used in sorted(names_in(formula))}
            tree = self._budget.charge(substitute(formula, values), f"the new value of {name}")
            if name in self._reset or tree != substitute(formula, {}):
                self._known[key] = tree
        return self._known[key]

    def _uses_itself(self, name: str) -> bool:
        used, pending = set[str](), [name]
        while pending:
            found = names_in(self._formulas[pending.pop()]) & self._formulas.keys() - used
            used |= found
            pending += found
        return name in used

"""What each SBML id stands for: a count, a variable, a parameter or a definition."""

import math
from collections.abc import Callable, Collection
from functools import partial

from pyro_cle.formats.sbml.changes import Changes
from pyro_cle.formats.sbml.notes import Notes
from pyro_cle.formats.sbml.source import Source
from pyro_cle.formats.sbml.trees import Budget, constant, finite, over, rated_id, times, to_text
from pyro_cle.formats.sbml.units import Scales
from pyro_cle.model.evaluation import evaluate_at
from pyro_cle.model.expression import (
    TIME,
    ZERO,
    Expression,
    Number,
    Symbol,
    names_in,
    substitute,
    unknown_name,
)
from pyro_cle.model.parser import KEYWORDS

_Meaning = Callable[[str, str], Expression]


class Symbols:
    """The model's quantities. Trees that leave here are in counts and in the model's own names.

    Args:
        switched: The ids that events set, and that are to be defined piecewise in time.
        start: The time at which initial assignments hold, in terms of parameters.
    """

    def __init__(
        self,
        source: Source,
        scales: Scales,
        switched: Collection[str] = (),
        start: Expression = ZERO,
    ) -> None:
        self.source, self.scales, self.changes = source, scales, Changes(source)
        self.notes = Notes()
        #: The initial value of all that has a state: species, and other ids that move.
        self.initial: dict[str, Expression] = {}
        self.parameters: dict[str, float] = {}
        self.definitions: dict[str, Expression] = {}

        self._budget, self._start_time = Budget(), start
        self._values, self._stepping = source.values, source.set_by_events
        self._moving = {*source.rate_rules, *self._stepping} - {*switched}
        self._ids = [*source.species, *source.compartments, *source.parameters]
        self._ids += [name for name in source.stoichiometries if name in self._moving]
        self._taken = {*self._ids, *KEYWORDS}
        self._clock = "time" if "t" in self._taken else "t"
        self.names = {
            name: self.fresh(name) if name in (*KEYWORDS, self._clock) else name
            for name in self._ids
        }
        self.switched = {self.names[name] for name in switched}
        self._known: dict[tuple[str, str], Expression | None] = {}
        self._locals = {
            name: self._parameter(self.fresh(name.replace(".", "_")), value)
            for name, value in source.local_parameters.items()
        }
        self._declare()

    def formula(self, tree: Expression, where: str) -> Expression:
        """A formula in ids, as it holds during a run."""
        return self._fill(tree, self.meaning, where)

    def meaning(self, name: str, where: str) -> Expression:
        """What an id stands for in a formula, during a run."""
        if name in self.source.species:
            return over(Symbol(self.names[name]), self.molecules(name))
        if name not in self.names and (found := self._formula_of(name)):
            return self._once("run", name, partial(self.formula, *found))
        if name in self.source.rules or name in self._moving:
            return Symbol(self.names[name])
        start = self._at_start(name, where)
        is_named = name in self.names and not self._is_placeholder(name)
        return Symbol(self.names[name]) if is_named else start

    def molecules(self, name: str, meaning: _Meaning | None = None) -> Expression:
        """The count that makes a species' id equal 1 in a formula."""
        where = f"the concentration of {name}"
        volume = self._fill(self.source.volume(name), meaning or self.meaning, where)
        return times(volume, Number(self.scales.species[name]))

    def expand(self, tree: Expression, where: str, keep: Collection[str] = ()) -> Expression:
        """`tree` with all definitions but those in `keep` filled in."""

        def filled(name: str, _: str) -> Expression:
            if name in keep or name not in self.definitions:
                return Symbol(name)
            body = partial(self._fill, self.definitions[name], filled, where)
            return self._once("kept" if keep else "expanded", name, body)

        return self._fill(tree, filled, where)

    def bounded(self, tree: Expression, where: str) -> Expression:
        return self._budget.charge(tree, where)

    def value(self, tree: Expression) -> float:
        """A tree with no definition in it, at the start and at the file's values."""
        if isinstance(tree, Number):
            return tree.value
        numbers = {
            name: self.value(self.initial[name]) if name in self.initial else self.parameters[name]
            for name in names_in(tree) - {TIME.name}
        }
        return float(evaluate_at(tree, numbers))

    def freeze(self, names: Collection[str]) -> None:
        """Turn parameters into definitions, so that a later attempt to set one is an error."""
        for name in sorted(names):
            self.definitions[name] = Number(self.parameters.pop(name))

    def write(self, tree: Expression) -> str | float:
        return tree.value if isinstance(tree, Number) else self.text(tree)

    def text(self, tree: Expression) -> str:
        return to_text(tree, self._clock)

    def fresh(self, name: str) -> str:
        """A name that nothing else has."""
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def _parameter(self, name: str, value: float) -> Expression:
        if not math.isfinite(value):
            return constant(value)
        self.parameters[name] = value
        return Symbol(name)

    def _declare(self) -> None:
        source = self.source
        for name in (name for name in self._values if name in self.names):
            own = self.names[name]
            if name in source.rules:
                self.definitions[own] = self._rule(name)
            elif name in self._moving:
                self.initial[own] = self._at_start(name, f"the start of {name}")
            elif (
                name in source.initial_assignments
                or name in self._stepping
                or self._values[name] is not None
            ):
                start = self._at_start(name, name)
                if own not in self.parameters and not self._is_placeholder(name):
                    self.definitions[own] = start
        for name in source.species:
            if name in source.rules:
                self.definitions[self.names[name]] = times(self._rule(name), self.molecules(name))
            else:
                self.initial[self.names[name]] = self._initial_count(name)
        for name, tree in self.definitions.items():
            self.expand(tree, f"the definition of {name}", keep=self.switched)

    def _is_placeholder(self, name: str) -> bool:
        """Antimony adds a compartment that the user never wrote."""
        return (
            name == "default_compartment"
            and name not in {*self.source.initial_assignments, *self._moving}
            and self._values[name] == 1
        )

    def _once(self, view: str, name: str, build: Callable[[], Expression]) -> Expression:
        if (view, name) not in self._known:
            self._known[view, name] = None
            self._known[view, name] = build()
        if (tree := self._known[view, name]) is None:
            raise ValueError(f"{name} is defined in terms of itself. Break the circle.")
        return tree

    def _fill(self, tree: Expression, meaning: _Meaning, where: str) -> Expression:
        meanings = {name: meaning(name, where) for name in sorted(names_in(tree) - {TIME.name})}
        if meaning == self._at_start and TIME.name in names_in(tree):
            meanings[TIME.name] = self._fill(self._start_time, meaning, where)
        return self._budget.charge(substitute(tree, meanings), where)

    def _formula_of(self, name: str) -> tuple[Expression, str] | None:
        """The formula that an id always equals, and what messages call it."""
        if name in self.source.rules:
            return self.source.rules[name], f"the assignment rule for {name}"
        if name in self.source.reactions:
            return self.source.reactions[name].law, f"the kinetic law of {name}"
        if rated := rated_id(name):
            if rated not in self.names and rated not in {*self._values, *self.source.reactions}:
                raise unknown_name(rated, self._ids, "rateOf")
            return self.changes.of(rated), f"the rate of {rated}"
        return None

    def _rule(self, name: str) -> Expression:
        return self.formula(self.source.rules[name], f"the assignment rule for {name}")

    def _at_start(self, name: str, where: str) -> Expression:
        """What an id stands for in a formula at the start, in terms of parameters."""
        return self._once("start", name, partial(self._start, name, where))

    def _assigned(self, name: str) -> Expression:
        where = f"the initial assignment to {name}"
        tree = self._fill(self.source.initial_assignments[name], self._at_start, where)
        return tree if names_in(tree) else constant(self.value(tree))

    def _start(self, name: str, where: str) -> Expression:
        if name in self._locals:
            return self._locals[name]
        if found := self._formula_of(name):
            return self._fill(found[0], self._at_start, found[1])
        if name in self.source.species:
            return over(self._initial_count(name), self.molecules(name, self._at_start))
        if name not in self._values:
            raise unknown_name(name, self._ids, where)
        is_compartment = name in self.source.compartments
        if name in self.source.initial_assignments:
            start = self._assigned(name)
        elif (given := self._values[name]) is not None:
            start = constant(given)
        else:
            kind, lack = ("Compartment", "size") if is_compartment else ("Parameter", "value")
            raise ValueError(f"{kind} {name} has no {lack}, but {where} needs it. Give it one.")
        if not isinstance(start, Number) or name not in self.names or self._is_placeholder(name):
            return start
        if is_compartment and start.value <= 0:
            raise ValueError(f"Compartment {name} has size {start.value:g}. Give a positive size.")
        if name in self.source.rate_rules:
            return start
        own = self.fresh(f"{name}_initial") if name in self._stepping else self.names[name]
        return self._parameter(own, start.value)

    def _initial_count(self, name: str) -> Expression:
        return self._once("count", name, partial(self._read_initial_count, name))

    def _read_initial_count(self, name: str) -> Expression:
        species, where = self.source.species[name], f"the initial amount of {name}"
        at_start = partial(self._fill, meaning=self._at_start, where=f"the concentration of {name}")
        if name in self.source.initial_assignments:
            amount = times(self._assigned(name), at_start(self.source.volume(name)))
        elif species.amount is not None:
            amount = finite(species.amount, where)
        elif species.concentration is not None:
            size = at_start(Symbol(species.compartment))
            amount = times(finite(species.concentration, where), size)
        else:
            self.notes.add("Species {} has no initial value, so it starts at 0.", name)
            amount = ZERO
        count = times(amount, Number(self.scales.species[name]))
        return count if names_in(count) else finite(self.value(count), where)

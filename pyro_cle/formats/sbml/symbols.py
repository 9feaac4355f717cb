"""What each SBML id stands for: a count, a parameter or a definition."""

import warnings
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

from pyro_cle.formats.sbml.math import MathReader
from pyro_cle.formats.sbml.trees import Budget, finite, over, times, to_text
from pyro_cle.formats.sbml.units import Scales
from pyro_cle.formats.sbml.unsupported import participants, unsupported
from pyro_cle.model.evaluation import evaluate_at
from pyro_cle.model.expression import (
    ONE,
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
    """The model's quantities. Trees that leave here are in counts and in the model's own names."""

    def __init__(self, model: Any, scales: Scales) -> None:
        self.scales = scales
        self.amounts: dict[str, Expression] = {}
        self.parameters: dict[str, float] = {}
        self.definitions: dict[str, Expression] = {}
        self.fixed: list[str] = []

        self._budget = Budget()
        self._math = MathReader(model, self._budget)
        self.species = _by_id(model.getListOfSpecies())
        self.compartments = _by_id(model.getListOfCompartments())
        self.globals = _by_id(model.getListOfParameters())
        self._reactions = _by_id(model.getListOfReactions())
        self._references = _by_id(
            ref for r in self._reactions.values() for ref, _ in participants(r) if ref.isSetId()
        )
        self.rules = {rule.getVariable(): rule for rule in model.getListOfRules()}
        self._assignments = {a.getSymbol(): a for a in model.getListOfInitialAssignments()}
        self._set_by_event = {
            assignment.getVariable()
            for event in model.getListOfEvents()
            for assignment in event.getListOfEventAssignments()
        }
        self._ids = [*self.species, *self.compartments, *self.globals]
        for name in sorted({*self.rules, *self._assignments} - {*self._ids, *self._references}):
            raise unknown_name(name, self._ids, "a rule or an initial assignment")

        self._taken = {*self._ids, *KEYWORDS}
        self._clock = "time" if "t" in self._taken else "t"
        self.names = {
            name: self._fresh(name) if name in (*KEYWORDS, self._clock) else name
            for name in self._ids
        }
        self._known: dict[tuple[str, str], Expression | None] = {}
        self._locals = {name: self._declare_locals(r) for name, r in self._reactions.items()}
        self._declare()

    def formula(self, element: Any, where: str) -> Expression:
        """An element's math, as it holds during a run."""
        return self._fill(self._math.read(element, where), self.meaning, where)

    def meaning(self, name: str, where: str) -> Expression:
        """What an id stands for in a formula, during a run."""
        if name in self.species:
            return over(Symbol(self.names[name]), self.molecules(name))
        if name in self._reactions:
            return self._once("rate", name, partial(self._rate, name, self.meaning))
        if name in self._references and name in self.rules:
            return self._once("rule", name, partial(self._rule, name, self.meaning))
        if name in self._references:
            return self.at_start(name, where)
        if name in self.rules:
            return Symbol(self.names[name])
        start = self.at_start(name, where)
        return start if self._is_placeholder(name) else Symbol(self.names[name])

    def at_start(self, name: str, where: str) -> Expression:
        """What an id stands for in a formula at time 0, in terms of parameters."""
        return self._once("start", name, partial(self._start, name, where))

    def molecules(self, name: str, meaning: _Meaning | None = None) -> Expression:
        """The count that makes a species' id equal 1 in a formula."""
        scale = Number(self.scales.species[name])
        return times(self._volume(name, meaning or self.meaning), scale)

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
        """An expression of parameters, at the file's values."""
        return float(evaluate_at(tree, {name: self.parameters[name] for name in names_in(tree)}))

    def freeze(self, names: Collection[str]) -> None:
        """Turn parameters into definitions, so that a later attempt to set one is an error."""
        for name in sorted(names):
            self.definitions[name] = Number(self.parameters.pop(name))

    def write(self, tree: Expression) -> str | float:
        return tree.value if isinstance(tree, Number) else to_text(tree, self._clock)

    def _fresh(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def _parameter(self, name: str, value: float) -> Symbol:
        self.parameters[name] = finite(value, f"parameter {name}").value
        return Symbol(name)

    def _declare_locals(self, reaction: Any) -> dict[str, Expression]:
        law, found = reaction.getKineticLaw(), dict[str, Expression]()
        for local in map(law.getParameter, range(law.getNumParameters())):
            label = f"Local parameter {local.getId()} of reaction {reaction.getId()}"
            if not local.isSetValue() or local.getId() in found:
                raise ValueError(f"{label} has no value, or two. Give it one.")
            name = self._fresh(f"{reaction.getId()}_{local.getId()}")
            found[local.getId()] = self._parameter(name, local.getValue())
        return found

    def _declare(self) -> None:
        for name in (*self.globals, *self.compartments):
            if name in self.rules:
                self.definitions[self.names[name]] = self._rule(name, self.meaning)
            elif (
                name in self._assignments
                or name in self._set_by_event
                or self._given(name) is not None
            ):
                start = self.at_start(name, name)
                if self.names[name] not in self.parameters and not self._is_placeholder(name):
                    self.definitions[self.names[name]] = start
        for name, species in self.species.items():
            if name in self.rules:
                count = times(self._rule(name, self.meaning), self.molecules(name))
                self.definitions[self.names[name]] = count
                continue
            self.amounts[self.names[name]] = self._initial_count(name)
            if species.getBoundaryCondition() or species.getConstant():
                self.fixed.append(self.names[name])
            if species.getConstant():
                self._check_steady_volume(name)
        for name, tree in self.definitions.items():
            self.expand(tree, f"the definition of {name}", keep=self.switched)

    @property
    def switched(self) -> set[str]:
        """The names of the parameters that events set."""
        return {self.names[name] for name in self._set_by_event & self.globals.keys()}

    def _check_steady_volume(self, name: str) -> None:
        volume = self.expand(self._volume(name, self.meaning), name, keep=self.switched)
        if names_in(volume) - self.parameters.keys():
            raise unsupported(
                f"the constant concentration {name} in a compartment of varying size",
                "Make it a parameter.",
            )

    def _given(self, name: str) -> float | None:
        if name in self.globals:
            return self.globals[name].getValue() if self.globals[name].isSetValue() else None
        return self.compartments[name].getSize() if self.compartments[name].isSetSize() else None

    def _is_placeholder(self, name: str) -> bool:
        """Antimony adds a compartment that the user never wrote."""
        return (
            name == "default_compartment"
            and name not in self._assignments
            and self._given(name) == 1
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
        if meaning == self.at_start:
            meanings[TIME.name] = ZERO
        return self._budget.charge(substitute(tree, meanings), where)

    def _rule(self, name: str, meaning: _Meaning) -> Expression:
        where = f"the assignment rule for {name}"
        return self._fill(self._math.read(self.rules[name], where), meaning, where)

    def _rate(self, name: str, meaning: _Meaning) -> Expression:
        where, own = f"the kinetic law of {name}", self._locals[name]
        law = self._math.read(self._reactions[name].getKineticLaw(), where)
        rate = self._fill(law, lambda used, _: own.get(used) or meaning(used, where), where)
        return substitute(rate, {TIME.name: ZERO}) if meaning == self.at_start else rate

    def _assigned(self, name: str) -> Expression:
        where = f"the initial assignment to {name}"
        tree = self._fill(self._math.read(self._assignments[name], where), self.at_start, where)
        return self._folded(tree, where)

    def _folded(self, tree: Expression, where: str) -> Expression:
        return tree if names_in(tree) else finite(self.value(tree), where)

    def _start(self, name: str, where: str) -> Expression:
        if name in self.rules:
            return self._rule(name, self.at_start)
        if name in self._reactions:
            return self._rate(name, self.at_start)
        if name in self.species:
            return over(self._initial_count(name), self.molecules(name, self.at_start))
        if name in self._references:
            if name in self._assignments:
                return self._assigned(name)
            return finite(self._references[name].getStoichiometry(), f"the stoichiometry {name}")
        if name not in self.names:
            raise unknown_name(name, self._ids, where)
        if name in self._assignments:
            start = self._assigned(name)
        elif (given := self._given(name)) is not None:
            start = Number(given)
        else:
            kind, lack = ("Parameter", "value") if name in self.globals else ("Compartment", "size")
            raise ValueError(f"{kind} {name} has no {lack}, but {where} needs it. Give it one.")
        if not isinstance(start, Number) or self._is_placeholder(name):
            return start
        if name in self.compartments and start.value <= 0:
            raise ValueError(f"Compartment {name} has size {start.value:g}. Give a positive size.")
        own = self._fresh(f"{name}_initial") if name in self._set_by_event else self.names[name]
        return self._parameter(own, start.value)

    def _volume(self, name: str, meaning: _Meaning) -> Expression:
        if self.species[name].getHasOnlySubstanceUnits():
            return ONE
        return self._size_around(name, meaning)

    def _size_around(self, name: str, meaning: _Meaning) -> Expression:
        compartment = self.species[name].getCompartment()
        if compartment not in self.compartments:
            raise unknown_name(compartment, self.compartments, f"the compartment of {name}")
        if self.compartments[compartment].getSpatialDimensionsAsDouble() == 0:
            return ONE
        return meaning(compartment, f"the concentration of {name}")

    def _initial_count(self, name: str) -> Expression:
        return self._once("count", name, partial(self._read_initial_count, name))

    def _read_initial_count(self, name: str) -> Expression:
        species, where = self.species[name], f"the initial amount of {name}"
        if name in self._assignments:
            amount = times(self._assigned(name), self._volume(name, self.at_start))
        elif species.isSetInitialAmount():
            amount = finite(species.getInitialAmount(), where)
        elif species.isSetInitialConcentration():
            concentration = finite(species.getInitialConcentration(), where)
            amount = times(concentration, self._size_around(name, self.at_start))
        else:
            warnings.warn(f"Species {name} has no initial value, so it starts at 0.", stacklevel=2)
            amount = ZERO
        return self._folded(times(amount, Number(self.scales.species[name])), where)


def _by_id(items: Any) -> dict[str, Any]:
    return {item.getId(): item for item in items}

"""An SBML model as plain data. Its formulas are trees whose symbols are SBML ids."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from pyro_cle.formats.sbml.math import MathReader
from pyro_cle.formats.sbml.notes import Notes
from pyro_cle.formats.sbml.trees import Budget, constant, rate_symbol, times
from pyro_cle.formats.sbml.unsupported import refuse_unsupported
from pyro_cle.model.expression import ONE, ZERO, Expression, Symbol, substitute, unknown_name


@dataclass(frozen=True)
class Species:
    compartment: str
    #: Whether its id stands for its amount in formulas, and not for its concentration.
    is_amount: bool
    amount: float | None
    concentration: float | None
    #: Reactions do not move it.
    is_fixed: bool
    #: The id of the factor from a reaction's extent to its amount, or "".
    conversion: str


@dataclass(frozen=True)
class Participant:
    species: str
    #: -1 for a reactant, 1 for a product.
    sign: int
    stoichiometry: Expression


@dataclass(frozen=True)
class Kinetics:
    #: In it, the local parameter `k` of reaction `R` is `R.k`.
    law: Expression
    is_reversible: bool
    participants: tuple[Participant, ...]


@dataclass(frozen=True)
class Trigger:
    """An event: when it fires, and what it sets."""

    label: str
    condition: Expression
    assignments: dict[str, Expression]
    delay: Expression = ZERO
    priority: Expression | None = None
    is_persistent: bool = True
    uses_trigger_values: bool = True
    #: Whether the condition counts as true before the start.
    held_before: bool = False


@dataclass
class Source:
    species: dict[str, Species] = field(default_factory=dict)
    #: Each of these four holds the file's values by id, with None where it gives none.
    parameters: dict[str, float | None] = field(default_factory=dict)
    compartments: dict[str, float | None] = field(default_factory=dict)
    stoichiometries: dict[str, float | None] = field(default_factory=dict)
    local_parameters: dict[str, float] = field(default_factory=dict)
    reactions: dict[str, Kinetics] = field(default_factory=dict)
    initial_assignments: dict[str, Expression] = field(default_factory=dict)
    rules: dict[str, Expression] = field(default_factory=dict)
    rate_rules: dict[str, Expression] = field(default_factory=dict)
    events: list[Trigger] = field(default_factory=list)

    @property
    def values(self) -> dict[str, float | None]:
        return self.parameters | self.compartments | self.stoichiometries

    @property
    def set_by_events(self) -> set[str]:
        return {name for event in self.events for name in event.assignments}

    def volume(self, species: str) -> Expression:
        """The amount that makes a species' id equal 1."""
        own = self.species[species]
        return ONE if own.is_amount else Symbol(own.compartment)

    def jump(self, participant: Participant) -> Expression:
        """The amount that one unit of a reaction's extent uses or makes."""
        own = self.species[participant.species]
        factor = Symbol(own.conversion) if own.conversion and not own.is_fixed else ONE
        return times(participant.stoichiometry, factor)


def read_source(model: Any, notes: Notes) -> Source:
    """From a libsbml model. An element with no formula has no effect, as level 3 says."""
    refuse_unsupported(model)
    if model.getNumConstraints():
        notes.add("The model's constraints are not checked. Check the simulated paths yourself.")
    source, math = Source(), MathReader(model, Budget())
    for item in model.getListOfParameters():
        source.parameters[item.getId()] = item.getValue() if item.isSetValue() else None
    for item in model.getListOfCompartments():
        source.compartments[item.getId()] = item.getSize() if item.isSetSize() else None
    for item in _with_math(model.getListOfInitialAssignments()):
        where = f"the initial assignment to {item.getSymbol()}"
        source.initial_assignments[item.getSymbol()] = math.read(item, where)
    for rule in _with_math(model.getListOfRules()):
        name = rule.getVariable()
        rules, kind = (source.rate_rules, "rate") if rule.isRate() else (source.rules, "assignment")
        rules[name] = math.read(rule, f"the {kind} rule for {name}")
    for event in model.getListOfEvents():
        if _with_math([event.getTrigger()]):
            source.events.append(_trigger(event, math))
    for item in model.getListOfSpecies():
        source.species[item.getId()] = _species(item, model, source)
    for item in model.getListOfReactions():
        source.reactions[item.getId()] = _kinetics(item, source, math)
    _check_targets(source)
    return source


def _with_math(elements: Iterable[Any]) -> list[Any]:
    return [element for element in elements if element is not None and element.isSetMath()]


def _species(species: Any, model: Any, source: Source) -> Species:
    name, around = species.getId(), species.getCompartment()
    if around not in source.compartments:
        raise unknown_name(around, source.compartments, f"the compartment of {name}")
    # In level 3 even a compartment of no dimensions may have a size.
    is_point = (
        model.getCompartment(around).getSpatialDimensionsAsDouble() == 0
        and source.compartments[around] is None
        and around not in source.rules
        and around not in source.initial_assignments
    )
    amount = species.getInitialAmount() if species.isSetInitialAmount() else None
    given = species.getInitialConcentration() if species.isSetInitialConcentration() else None
    return Species(
        compartment=around,
        is_amount=is_point or species.getHasOnlySubstanceUnits(),
        amount=given if is_point and amount is None else amount,
        concentration=given,
        is_fixed=species.getBoundaryCondition() or species.getConstant(),
        conversion=species.getConversionFactor() or model.getConversionFactor(),
    )


def _kinetics(reaction: Any, source: Source, math: MathReader) -> Kinetics:
    name, law = reaction.getId(), reaction.getKineticLaw()
    own: dict[str, Expression] = {}
    for local in map(law.getParameter, range(law.getNumParameters())):
        if not local.isSetValue() or local.getId() in own:
            raise ValueError(
                f"Local parameter {local.getId()} of reaction {name} has no value, or two. "
                "Give it one."
            )
        source.local_parameters[f"{name}.{local.getId()}"] = local.getValue()
        own[local.getId()] = Symbol(f"{name}.{local.getId()}")
        own[rate_symbol(local.getId()).name] = ZERO
    sides = ((reaction.getListOfReactants(), -1), (reaction.getListOfProducts(), 1))
    return Kinetics(
        substitute(math.read(law, f"the kinetic law of {name}"), own),
        reaction.getReversible(),
        tuple(_participant(ref, sign, name, source, math) for side, sign in sides for ref in side),
    )


def _participant(
    reference: Any, sign: int, reaction: str, source: Source, math: MathReader
) -> Participant:
    species = reference.getSpecies()
    where = f"{species} in reaction {reaction}"
    if species not in source.species:
        raise unknown_name(species, source.species, f"reaction {reaction}")
    is_ruled = species in source.rules or species in source.rate_rules
    if is_ruled and not source.species[species].is_fixed:
        kind = "an assignment" if species in source.rules else "a rate"
        raise ValueError(f"{where} also has {kind} rule. Make it a boundary species.")
    count = reference.getStoichiometry() / reference.getDenominator()
    if reference.isSetStoichiometryMath():
        tree = math.read(reference.getStoichiometryMath(), f"the stoichiometry of {where}")
    elif reference.isSetId() and reference.getLevel() > 2:
        tree = Symbol(reference.getId())
        source.stoichiometries[tree.name] = count if reference.isSetStoichiometry() else None
    else:
        tree = constant(count)
    return Participant(species, sign, tree)


def _trigger(event: Any, math: MathReader) -> Trigger:
    label, trigger = f"event {event.getId() or f'on line {event.getLine()}'}", event.getTrigger()
    assignments = {}
    for assignment in _with_math(event.getListOfEventAssignments()):
        if (target := assignment.getVariable()) in assignments:
            raise ValueError(f"The {label} sets {target} twice. Keep one assignment.")
        assignments[target] = math.read(assignment, label)
    delay, priority = (
        math.read(part, f"the {what} of {label}") if _with_math([part]) else None
        for what, part in (("delay", event.getDelay()), ("priority", event.getPriority()))
    )
    return Trigger(
        label,
        math.read(trigger, f"the trigger of {label}"),
        assignments,
        delay or ZERO,
        priority,
        is_persistent=trigger.getPersistent(),
        uses_trigger_values=event.getUseValuesFromTriggerTime(),
        held_before=trigger.getInitialValue(),
    )


def _check_targets(source: Source) -> None:
    known = source.species | source.values
    for name in (*source.rules, *source.rate_rules, *source.initial_assignments):
        if name not in known:
            raise unknown_name(name, known, "a rule or an initial assignment")
    for event in source.events:
        for name in event.assignments:
            if name not in known:
                raise unknown_name(name, known, event.label)
            if name in source.rules:
                raise ValueError(
                    f"The {event.label} sets {name}, which has an assignment rule. Keep one."
                )

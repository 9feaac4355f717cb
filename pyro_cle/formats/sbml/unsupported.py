"""The parts of SBML that have no meaning here, each refused by name."""

from collections import Counter
from typing import Any

from pyro_cle.model.network import MAX_REACTIONS, MAX_SPECIES


def unsupported(what: str, remedy: str) -> ValueError:
    return ValueError(f"Not supported: {what}. {remedy}")


def event_label(event: Any) -> str:
    return f"event {event.getId() or f'on line {event.getLine()}'}"


def participants(reaction: Any) -> list[tuple[Any, int]]:
    """A reaction's species references, each with the sign of its change."""
    return [
        *((reference, -1) for reference in reaction.getListOfReactants()),
        *((reference, 1) for reference in reaction.getListOfProducts()),
    ]


def refuse_unsupported(model: Any) -> None:
    """Refuse what shows without reading any formula."""
    if model.getNumSpecies() > MAX_SPECIES or model.getNumReactions() > MAX_REACTIONS:
        raise ValueError(
            f"The model has {model.getNumSpecies()} species and {model.getNumReactions()} "
            f"reactions, over the limit of {MAX_SPECIES} and {MAX_REACTIONS}. Reduce it."
        )
    for rule in model.getListOfRules():
        if rule.isRate():
            raise unsupported(
                f"the rate rule for {rule.getVariable()}",
                "Write what makes and removes it as reactions, or give it an assignment rule.",
            )
        if rule.isAlgebraic():
            raise unsupported("an algebraic rule", "Solve it, and write an assignment rule.")
    if model.getNumConstraints():
        raise unsupported("a constraint", "Delete it, and check the simulated paths yourself.")
    for species in model.getListOfSpecies():
        if species.isSetSpatialSizeUnits():
            raise unsupported(
                f"spatialSizeUnits on species {species.getId()}", "Convert the file to level 3."
            )
    for reaction in model.getListOfReactions():
        _check_reaction(reaction)
    for event in model.getListOfEvents():
        if event.isSetDelay():
            raise unsupported(
                f"the delay of {event_label(event)}", "Add it to the time in the trigger."
            )
        if event.isSetPriority():
            raise unsupported(
                f"the priority of {event_label(event)}", "Merge events that share a time."
            )
    _check_unique(model)


def _check_reaction(reaction: Any) -> None:
    name, law = reaction.getId(), reaction.getKineticLaw()
    if reaction.isSetFast() and reaction.getFast():
        raise unsupported(f"the fast reaction {name}", 'Set fast="false" and give its true rate.')
    if law is None or not law.isSetMath():
        raise ValueError(f"Reaction {name} has no kinetic law. Give it one.")
    if law.getSubstanceUnits() not in ("", "substance") or law.getTimeUnits() not in ("", "time"):
        raise unsupported(
            f"units of its own on the kinetic law of {name}", "Write it in the model's units."
        )


def _check_unique(model: Any) -> None:
    named = (
        *model.getListOfFunctionDefinitions(),
        *model.getListOfCompartments(),
        *model.getListOfSpecies(),
        *model.getListOfParameters(),
        *model.getListOfReactions(),
    )
    assigned = (
        *(rule.getVariable() for rule in model.getListOfRules()),
        *(assignment.getSymbol() for assignment in model.getListOfInitialAssignments()),
    )
    for names, fault in (
        ([item.getId() for item in named], "is the id of two things. Rename one"),
        (assigned, "has more than one rule or initial assignment. Keep one"),
    ):
        for name, count in Counter(names).items():
            if count > 1:
                raise ValueError(f"{name} {fault}.")

"""The parts of SBML that have no meaning here, each refused by name."""

from collections import Counter
from typing import Any

from pyro_cle.model.network import MAX_REACTIONS, MAX_SPECIES

MAX_EVENTS = 1_000


def unsupported(what: str, remedy: str) -> ValueError:
    return ValueError(f"Not supported: {what}. {remedy}")


def refuse_unsupported(model: Any) -> None:
    """Refuse what shows without reading any formula."""
    if model.getNumSpecies() > MAX_SPECIES or model.getNumReactions() > MAX_REACTIONS:
        raise ValueError(
            f"The model has {model.getNumSpecies()} species and {model.getNumReactions()} "
            f"reactions, over the limit of {MAX_SPECIES} and {MAX_REACTIONS}. Reduce it."
        )
    if model.getNumEvents() > MAX_EVENTS:
        raise ValueError(f"The model is over the limit of {MAX_EVENTS} events. Reduce it.")
    if any(rule.isAlgebraic() and rule.isSetMath() for rule in model.getListOfRules()):
        raise unsupported("an algebraic rule", "Solve it, and write an assignment rule.")
    for species in model.getListOfSpecies():
        if species.isSetSpatialSizeUnits():
            raise unsupported(
                f"spatialSizeUnits on species {species.getId()}", "Convert the file to level 3."
            )
    for reaction in model.getListOfReactions():
        _check_reaction(reaction)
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
    rules = [rule for rule in model.getListOfRules() if not rule.isAlgebraic()]
    at_start = (
        *(rule.getVariable() for rule in rules if rule.isAssignment()),
        *(assignment.getSymbol() for assignment in model.getListOfInitialAssignments()),
    )
    for names, fault in (
        ([item.getId() for item in named], "is the id of two things. Rename one"),
        ([rule.getVariable() for rule in rules], "has more than one rule. Keep one"),
        (at_start, "has more than one rule or initial assignment. Keep one"),
    ):
        for name, count in Counter(names).items():
            if count > 1:
                raise ValueError(f"{name} {fault}.")

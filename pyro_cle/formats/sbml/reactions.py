"""SBML reactions as one-way reactions on molecule counts."""

import math
from typing import Any

import numpy as np

from pyro_cle.formats.sbml.directions import RateSigns, directions
from pyro_cle.formats.sbml.symbols import Symbols
from pyro_cle.formats.sbml.trees import times
from pyro_cle.formats.sbml.unsupported import participants, unsupported
from pyro_cle.model.expression import ONE, ZERO, Expression, Number, names_in, unknown_name
from pyro_cle.model.reaction import Reaction

_Side = dict[str, float]


def translate_reactions(model: Any, symbols: Symbols) -> list[Reaction]:
    built_in: set[str] = set()
    reactions = [
        one_way
        for reaction in model.getListOfReactions()
        for one_way in _one_way(reaction, *_sides(reaction, symbols, built_in), symbols)
    ]
    symbols.freeze(built_in)
    return reactions


def _one_way(reaction: Any, left: _Side, right: _Side, symbols: Symbols) -> list[Reaction]:
    if not left and not right:
        return []
    name, where = reaction.getId(), f"the kinetic law of {reaction.getId()}"
    rate = symbols.meaning(name, where)
    changes = {
        species: right.get(species, 0) - left.get(species, 0)
        for species in (*left, *right)
        if species not in symbols.fixed
    }
    forward, backward = directions(
        RateSigns(symbols.expand(rate, where), symbols.parameters, symbols.scales.extent),
        name,
        reaction.getReversible(),
        used=[species for species, change in changes.items() if change < 0],
        made=[species for species, change in changes.items() if change > 0],
    ) or (rate, ZERO)

    def build(source: _Side, target: _Side, law: Expression, label: str) -> Reaction:
        propensity = symbols.write(times(Number(symbols.scales.extent), law))
        equation = f"{_side_text(source)} -> {_side_text(target)}".strip()
        return Reaction(equation, propensity=propensity, name=label)

    reverse = [] if backward == ZERO else [build(right, left, backward, f"{name}_reverse")]
    return reverse if reverse and forward == ZERO else [build(left, right, forward, name), *reverse]


def _side_text(side: _Side) -> str:
    return " + ".join(
        name if count == 1 else f"{np.format_float_positional(count, trim='-')} {name}"
        for name, count in side.items()
    )


def _sides(reaction: Any, symbols: Symbols, built_in: set[str]) -> tuple[_Side, _Side]:
    """Molecules used and made by one event. `built_in` gains the parameters they rest on."""

    def constant(tree: Expression, what: str) -> float:
        tree = symbols.expand(tree, what)
        if names_in(tree) - symbols.parameters.keys():
            raise unsupported(
                f"varying {what}", "Make it constant, with one reaction for each value it takes."
            )
        built_in.update(names_in(tree))
        if not math.isfinite(value := symbols.value(tree)):
            raise ValueError(f"The {what} is missing or not finite. Give a number.")
        return value

    left: _Side = {}
    right: _Side = {}
    for reference, sign in participants(reaction):
        species = reference.getSpecies()
        where = f"{species} in reaction {reaction.getId()}"
        if species not in symbols.species:
            raise unknown_name(species, symbols.species, f"reaction {reaction.getId()}")
        name = symbols.names[species]
        if species in symbols.rules:
            if not symbols.species[species].getBoundaryCondition():
                raise ValueError(
                    f"{where} also has an assignment rule. Make it a boundary species."
                )
            continue
        count = constant(_stoichiometry(reference, symbols, where), f"stoichiometry of {where}")
        if name not in symbols.fixed:
            factor = _conversion(species, reaction.getModel(), symbols, where)
            count *= constant(factor, f"conversion factor of {where}")
            count *= symbols.scales.species[species] / symbols.scales.extent
        if count:
            side = right if sign * count > 0 else left
            # Rounded, so that a factor that undoes a unit's prefix gives a whole number.
            side[name] = float(f"{side.get(name, 0) + abs(count):.15g}")
    return left, right


def _stoichiometry(reference: Any, symbols: Symbols, where: str) -> Expression:
    if reference.isSetStoichiometryMath():
        return symbols.formula(reference.getStoichiometryMath(), f"the stoichiometry of {where}")
    if reference.isSetId():
        return symbols.meaning(reference.getId(), where)
    return Number(reference.getStoichiometry() / reference.getDenominator())


def _conversion(species: str, model: Any, symbols: Symbols, where: str) -> Expression:
    if factor := symbols.species[species].getConversionFactor() or model.getConversionFactor():
        return symbols.meaning(factor, f"the conversion factor of {species}")
    if not math.isclose(symbols.scales.species[species], symbols.scales.extent):
        raise ValueError(
            f"The substance unit of {where} is not the unit of the reaction's extent. "
            "Use one unit for both, or give the species a conversion factor."
        )
    return ONE

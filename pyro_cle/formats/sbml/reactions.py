"""SBML reactions as one-way reactions on molecule counts."""

import math

import numpy as np

from pyro_cle.formats.sbml.directions import RateSigns, directions
from pyro_cle.formats.sbml.source import Kinetics
from pyro_cle.formats.sbml.symbols import Symbols
from pyro_cle.formats.sbml.trees import times
from pyro_cle.model.expression import ZERO, Expression, Number, names_in
from pyro_cle.model.reaction import Reaction

_Side = dict[str, float]


def counted_species(symbols: Symbols) -> list[str]:
    """The ids of the species that move by whole reaction events. The others are variables."""
    source = symbols.source
    ruled = {*source.rules, *source.rate_rules}
    counted = {name: None for name in source.species if name not in ruled}

    def exclude(name: str, reason: str) -> None:
        del counted[name]
        if not source.species[name].is_fixed:
            symbols.notes.add(
                f"Species {{}} {reason}, so it is no count of molecules. It follows its rate "
                "equation, and has no noise of its own.",
                name,
            )

    for name in list(counted):
        if symbols.value(symbols.initial[symbols.names[name]]) < 0:
            exclude(name, "starts below 0")
    for reaction in source.reactions.values():
        for part in reaction.participants:
            if part.species in counted and symbols.changes.varies(source.jump(part)):
                exclude(part.species, "has a stoichiometry that varies")
    return list(counted)


def translate_reactions(symbols: Symbols, counted: set[str], pace: Expression) -> list[Reaction]:
    built_in: set[str] = set()
    fixed = {symbols.names[name] for name in counted if symbols.source.species[name].is_fixed}
    # The size that a variable starts with stands for those that it may have.
    others = symbols.initial.keys() - {symbols.names[name] for name in counted}
    typical = {name: symbols.value(symbols.initial[name]) for name in others}
    reactions = []
    for name, reaction in symbols.source.reactions.items():
        left, right = _sides(name, reaction, symbols, counted, built_in)
        if left or right:
            reactions += _one_way(name, left, right, symbols, fixed, typical, pace)
    symbols.freeze(built_in)
    return reactions


def _one_way(
    name: str,
    left: _Side,
    right: _Side,
    symbols: Symbols,
    fixed: set[str],
    typical: dict[str, float],
    pace: Expression,
) -> list[Reaction]:
    where = f"the kinetic law of {name}"
    rate = symbols.meaning(name, where)
    changes = {
        species: right.get(species, 0) - left.get(species, 0)
        for species in (*left, *right)
        if species not in fixed
    }
    expanded = symbols.expand(rate, where)
    forward, backward = directions(
        RateSigns(expanded, symbols.parameters, typical, symbols.scales.extent, symbols.value),
        name,
        symbols.source.reactions[name].is_reversible,
        used=[species for species, change in changes.items() if change < 0],
        made=[species for species, change in changes.items() if change > 0],
        notes=symbols.notes,
    ) or (rate, ZERO)

    def build(source: _Side, target: _Side, law: Expression, label: str) -> Reaction:
        propensity = symbols.write(times(Number(symbols.scales.extent), pace, law))
        equation = f"{_side_text(source)} -> {_side_text(target)}".strip()
        return Reaction(equation, propensity=propensity, name=label)

    reverse = [] if backward == ZERO else [build(right, left, backward, f"{name}_reverse")]
    return reverse if reverse and forward == ZERO else [build(left, right, forward, name), *reverse]


def _side_text(side: _Side) -> str:
    return " + ".join(
        name if count == 1 else f"{np.format_float_positional(count, trim='-')} {name}"
        for name, count in side.items()
    )


def _sides(
    name: str, reaction: Kinetics, symbols: Symbols, counted: set[str], built_in: set[str]
) -> tuple[_Side, _Side]:
    """Molecules used and made by one event. `built_in` gains the parameters they rest on."""
    left: _Side = {}
    right: _Side = {}
    for part in (part for part in reaction.participants if part.species in counted):
        what = f"the stoichiometry of {part.species} in reaction {name}"
        jump = symbols.expand(symbols.formula(symbols.source.jump(part), what), what)
        built_in.update(names_in(jump))
        if not math.isfinite(count := symbols.value(jump)):
            raise ValueError(f"T{what[1:]} is missing or not finite. Give a number.")
        if not symbols.source.species[part.species].is_fixed:
            count *= symbols.scales.species[part.species] / symbols.scales.extent
        if count:
            side, own = right if part.sign * count > 0 else left, symbols.names[part.species]
            # Rounded, so that a factor that undoes a unit's prefix gives a whole number.
            side[own] = float(f"{side.get(own, 0) + abs(count):.15g}")
    return left, right

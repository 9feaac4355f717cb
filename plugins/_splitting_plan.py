"""A network rewritten species by species, in the form that the splitting schemes solve."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from pyro_cle.hookspecs import Rate, Structure

from ._exchanges import Exchange, exchanges_of
from ._totals import Law, bounding_laws

#: Reactants' positions, each with the amount of product that one molecule of it yields.
Supply = list[tuple[int, float]]


class Term(NamedTuple):
    """One reaction as one species sees it."""

    change: float
    #: The propensity, divided by the species' amount if `per_molecule`.
    rate: Rate
    per_molecule: bool
    #: Its Brownian motion, and the direction in which that moves the species.
    motion: int
    sign: float


@dataclass(frozen=True)
class Plan:
    blocks: list[list[int]]
    terms: dict[int, list[Term]]
    #: Species with a Brownian motion that moves another species too.
    sharing: set[int]
    #: Species whose terms still depend on their own amount.
    nonlinear: set[int]
    laws: list[list[Law]]
    bounds: list[Law]
    #: For a species that totals bound, the reactants of each reaction that produces it.
    supplies: dict[int, list[Supply]]
    exchanges: list[Exchange]
    #: For each reaction that changes something: its motion, and the first change that it makes.
    motions: dict[int, tuple[int, float]]


@lru_cache(maxsize=64)
def plan_for(structure: Structure, merge_motions: bool) -> Plan:
    """With `merge_motions`, reactions along one line in state space share a Brownian motion."""
    terms: dict[int, list[Term]] = {}
    motions: dict[object, int] = {}
    sharing: set[int] = set()
    leads: dict[int, tuple[int, float]] = {}
    for j, changes in enumerate(structure.stoichiometry):
        moved = {i: change for i, change in enumerate(changes) if change}
        line = tuple((i, change / next(iter(moved.values()))) for i, change in moved.items())
        motion = motions.setdefault(line if merge_motions else j, len(motions))
        if moved:
            leads[j] = motion, next(iter(moved.values()))
        if len(moved) > 1:
            sharing.update(moved)
        for i, slope in line:
            divided = structure.rate_per_molecule(j, i)
            sign = 1.0 if slope > 0 else -1.0
            term = Term(moved[i], divided or structure.rate(j), divided is not None, motion, sign)
            terms.setdefault(i, []).append(term)
    nonlinear = {i for i, own in terms.items() if any(i in t.rate.species for t in own)}
    laws = structure.conserved_totals()
    bounds = [law for group in laws for law in bounding_laws(structure.stoichiometry, group)]
    blocks = independent_blocks(structure)
    supplies, exchanges = _supplies(structure, laws), exchanges_of(structure.stoichiometry, laws)
    return Plan(blocks, terms, sharing, nonlinear, laws, bounds, supplies, exchanges, leads)


def _supplies(structure: Structure, laws: list[list[Law]]) -> dict[int, list[Supply]]:
    found = {
        i: [
            [(k, -changes[i] / used) for k, used in enumerate(changes) if used < 0]
            for changes in structure.stoichiometry
            if changes[i] > 0
        ]
        for i in {i for group in laws for law in group for i in law}
    }
    return {i: supplies for i, supplies in found.items() if supplies and all(supplies)}


def independent_blocks(structure: Structure) -> list[list[int]]:
    """The species that move, in blocks within which none affects another."""
    neighbours: dict[int, set[int]] = {}
    for j, changes in enumerate(structure.stoichiometry):
        for i in (i for i, change in enumerate(changes) if change):
            neighbours.setdefault(i, set()).update(structure.rate(j).species)
    blocks: list[list[int]] = []
    for i in sorted(neighbours):
        for block in blocks:
            if not any(k in neighbours[i] or i in neighbours[k] for k in block):
                block.append(i)
                break
        else:
            blocks.append([i])
    return blocks

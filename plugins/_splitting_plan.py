"""A network rewritten species by species, in the form that the splitting schemes solve."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from pyro_cle.model.conservation import Law, bounding_laws, conservation_laws
from pyro_cle.model.expression import (
    Call,
    Expression,
    Number,
    Symbol,
    divide_out,
    names_in,
    product,
    substitute,
)
from pyro_cle.model.network import Network
from pyro_cle.model.structure import independent_blocks, vanishes_with

_LEAST_AMOUNT = Number(1e-9)

#: Reactants' positions, each with the amount of product that one molecule of it yields.
Supply = list[tuple[int, float]]


class Term(NamedTuple):
    """One reaction as one species sees it."""

    change: float
    #: The propensity, divided by the species' amount if `per_molecule`.
    law: Expression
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


@lru_cache(maxsize=64)
def plan_for(network: Network, merge_motions: bool) -> Plan:
    """With `merge_motions`, reactions along one line in state space share a Brownian motion."""
    terms: dict[int, list[Term]] = {}
    motions: dict[object, int] = {}
    sharing: set[int] = set()
    for j, (law, changes) in enumerate(
        zip(network.propensities, network.stoichiometry, strict=True)
    ):
        moved = {i: change for i, change in enumerate(changes) if change}
        line = tuple((i, change / next(iter(moved.values()))) for i, change in moved.items())
        motion = motions.setdefault(line if merge_motions else j, len(motions))
        if len(moved) > 1:
            sharing.update(moved)
        for i, slope in line:
            divided = _per_molecule(law, network.species[i], consumed=moved[i] < 0)
            sign = 1.0 if slope > 0 else -1.0
            term = Term(moved[i], divided or law, divided is not None, motion, sign)
            terms.setdefault(i, []).append(term)
    nonlinear = {
        i for i, own in terms.items() if any(network.species[i] in names_in(t.law) for t in own)
    }
    laws = conservation_laws(network.stoichiometry)
    bounds = [law for group in laws for law in bounding_laws(network.stoichiometry, group)]
    blocks = independent_blocks(network)
    return Plan(blocks, terms, sharing, nonlinear, laws, bounds, _supplies(network, laws))


def _supplies(network: Network, laws: list[list[Law]]) -> dict[int, list[Supply]]:
    found = {
        i: [
            [(k, -changes[i] / used) for k, used in enumerate(changes) if used < 0]
            for changes in network.stoichiometry
            if changes[i] > 0
        ]
        for i in {i for group in laws for law in group for i in law}
    }
    return {i: supplies for i, supplies in found.items() if supplies and all(supplies)}


def _per_molecule(law: Expression, name: str, consumed: bool) -> Expression | None:
    divided = divide_out(law, name)
    if divided is None and consumed and vanishes_with(law, name):
        amount = Call("max", (Symbol(name), _LEAST_AMOUNT))
        return product(substitute(law, {name: amount}), Call("inv", (amount,)))
    return divided

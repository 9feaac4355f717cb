"""Reactions that pass molecules back and forth, and the totals that only other reactions change.

Species are drawn one by one, so their draws of a shared flow do not quite cancel. Under a fast
exchange the mismatch adds up, over very many steps, to more than the slow reactions' own noise.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from ._totals import Law, positive_laws

# Beyond this many species, keeping the totals would cost more than the rest of the step.
_MOST_MEMBERS = 12

Stoichiometry = Sequence[Sequence[float]]


class Exchange(NamedTuple):
    reactions: list[int]
    #: The totals that it keeps, each with the change that other reactions make to it.
    totals: list[tuple[Law, dict[int, float]]]
    #: The network's conserved totals that share a species with it.
    laws: list[Law]


def exchanges_of(stoichiometry: Stoichiometry, conserved: Sequence[list[Law]]) -> list[Exchange]:
    bound, found = {i for group in conserved for law in group for i in law}, []
    for members, reactions in _connected(stoichiometry, _in_cycles(stoichiometry)):
        groups = [group for group in conserved if any(members & law.keys() for law in group)]
        laws = [law for group in groups for law in group]
        # Conserved totals hold their own species in check.
        if members <= bound or len(members.union(*laws)) > _MOST_MEMBERS:
            continue
        totals = []
        for law in positive_laws([stoichiometry[j] for j in reactions], sorted(members)):
            changes = (sum(value * row[i] for i, value in law.items()) for row in stoichiometry)
            if others := {j: change for j, change in enumerate(changes) if abs(change) > 1e-9}:
                totals.append((law, others))
        if totals:
            found.append(Exchange(reactions, totals, laws))
    return found


def _in_cycles(stoichiometry: Stoichiometry) -> list[int]:
    """The reactions whose products are turned back into their reactants, in one step or several."""
    sides = [
        [frozenset((i, abs(c)) for i, c in enumerate(row) if c * sign > 0) for sign in (-1, 1)]
        for row in stoichiometry
    ]
    following = defaultdict(set)
    for reactants, products in sides:
        if reactants and products:
            following[reactants].add(products)

    def leads_back(reactants: frozenset, products: frozenset) -> bool:
        reached, newest = {products}, {products}
        while newest and reactants not in reached:
            newest = {after for side in newest for after in following[side]} - reached
            reached |= newest
        return reactants in reached

    return [j for j, pair in enumerate(sides) if all(pair) and leads_back(*pair)]


def _connected(stoichiometry: Stoichiometry, reactions: list[int]) -> list[tuple[set, list[int]]]:
    """(species, reactions) of the groups that share no species."""
    groups: list[tuple[set, list[int]]] = []
    for j in reactions:
        members, own = {i for i, change in enumerate(stoichiometry[j]) if change}, [j]
        for group in [group for group in groups if group[0] & members]:
            groups.remove(group)
            members, own = members | group[0], group[1] + own
        groups.append((members, own))
    return groups

"""What an integrator may know of a network, apart from its numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from pyro_cle.model.conservation import conservation_laws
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
from pyro_cle.model.structure import vanishes_with, varies_between_switches

_LEAST_AMOUNT = Number(1e-9)


@dataclass(frozen=True)
class Rate:
    """A reaction's rate, for `System.evaluate`. `Structure` makes them.

    Attributes:
        label: The reaction, as messages call it.
        species: The positions of the species that it depends on.
        varies_in_time: Whether it depends on the time, other than by switching at set times.
        formula: For `System.evaluate` alone.
    """

    label: str
    species: frozenset[int]
    varies_in_time: bool
    formula: Expression


class Structure:
    """A network without its numbers. It is hashable, so a plan made from it can be cached."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._position = {name: i for i, name in enumerate(network.species)}

    @property
    def stoichiometry(self) -> Sequence[Sequence[float]]:
        """Plain numbers `[reaction][species]`: the net change that one event makes."""
        return self._network.stoichiometry

    def rate(self, reaction: int) -> Rate:
        """The reaction's propensity."""
        return self._rate(reaction, self._network.propensities[reaction])

    def rate_per_molecule(self, reaction: int, species: int) -> Rate | None:
        """The propensity over the species' amount, finite at 0. None if it has no such factor."""
        law, name = self._network.propensities[reaction], self._network.species[species]
        divided = divide_out(law, name)
        is_consumed = self.stoichiometry[reaction][species] < 0
        if divided is None and is_consumed and vanishes_with(law, name):
            amount = Call("max", (Symbol(name), _LEAST_AMOUNT))
            divided = product(substitute(law, {name: amount}), Call("inv", (amount,)))
        return None if divided is None else self._rate(reaction, divided)

    def conserved_totals(self) -> list[list[dict[int, float]]]:
        """A basis of the totals that no reaction changes, grouped where they share a species.

        A total maps species' positions to coefficients. Species that never move are in none.
        """
        return conservation_laws(self.stoichiometry)

    def _rate(self, reaction: int, formula: Expression) -> Rate:
        species = frozenset(self._position[n] for n in names_in(formula) if n in self._position)
        varies = varies_between_switches(formula, self._network)
        return Rate(self._network.labels[reaction], species, varies, formula)


@lru_cache(maxsize=64)
def structure_of(network: Network) -> Structure:
    return Structure(network)

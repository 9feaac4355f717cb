"""A network with its parameters bound: what an integrator's step works with."""

from collections.abc import Iterable, Mapping, Sequence

import torch
from torch import Tensor

from pyro_cle.model.evaluation import evaluate
from pyro_cle.model.expression import TIME
from pyro_cle.model.network import Network
from pyro_cle.model.rate_equations import rate_equations
from pyro_cle.model.rates import Rate, Structure, structure_of


class System:
    """The reactions that a step integrates. A state is a list of one `(path,)` tensor a species."""

    def __init__(self, network: Network, parameters: Mapping[str, Tensor]) -> None:
        self._network = network
        self._parameters = parameters

    @property
    def stoichiometry(self) -> Sequence[Sequence[float]]:
        """Plain numbers `[reaction][species]`: the net change that one event makes."""
        return self._network.stoichiometry

    @property
    def structure(self) -> Structure:
        """What holds whatever the numbers are."""
        return structure_of(self._network)

    def evaluate(self, rate: Rate, state: Sequence[Tensor], t: Tensor) -> Tensor:
        """One of the structure's rates, `(path,)` and never negative."""
        return torch.relu(evaluate(rate.formula, self._values(state, t)))

    def propensities(self, state: Sequence[Tensor], t: Tensor) -> list[Tensor]:
        """One `(path,)` tensor a reaction, never negative."""
        values = self._values(state, t)
        return [torch.relu(evaluate(law, values)) for law in self._network.propensities]

    def derivatives(self, state: Sequence[Tensor], t: Tensor) -> list[Tensor]:
        """One tensor a species: its change per unit time, from the rates as written."""
        return rate_equations(self._network).derivatives(self._values(state, t))

    def jacobian(self, state: Sequence[Tensor], t: Tensor) -> dict[tuple[int, int], Tensor]:
        """The slopes of `derivatives` that are not always 0, by (row, column).

        The last column is the time's.
        """
        return rate_equations(self._network).jacobian(self._values(state, t))

    def pieces(self, state: Sequence[Tensor], t: Tensor) -> list[Tensor]:
        """The comparisons and roundings of amounts in the rates. None jumps while these stay."""
        return rate_equations(self._network).pieces(self._values(state, t))

    def changes(self, events: Sequence[Tensor]) -> list[Tensor]:
        """One tensor a species: its net change, given one tensor of event counts a reaction."""
        return [
            combine(zip(column, events, strict=True), events[0])
            for column in zip(*self.stoichiometry, strict=True)
        ]

    def _values(self, state: Sequence[Tensor], t: Tensor) -> dict[str, Tensor]:
        amounts = dict(zip(self._network.species, state, strict=True))
        return {**self._parameters, **amounts, TIME.name: t}


def combine(terms: Iterable[tuple[float, Tensor]], like: Tensor) -> Tensor:
    """The sum of `coefficient * tensor`, or zeros `like`. Coefficients of 0 and 1 cost nothing."""
    total = None
    for coefficient, term in terms:
        if coefficient != 0:
            scaled = term if coefficient == 1 else coefficient * term
            total = scaled if total is None else total + scaled
    return torch.zeros_like(like) if total is None else total

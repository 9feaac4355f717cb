"""Poisson counts."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from pyro_cle.hookspecs import hookimpl

from ._counts import POISSON_SIZE, draw_poisson, is_count, log_poisson, refuse_non_counts
from ._noise_settings import Observed, columns_of
from ._tails import Tails, log_count_tails


class Poisson:
    """Counts `(..., column)` whose mean and variance are the signal. A negative one counts as 0.

    Args:
        observed: One species or expression a column, such as `"reported * I + background"`.
    """

    parameters = ()
    whole_numbers = True

    def __init__(self, observed: Observed) -> None:
        self.observed = columns_of(observed)

    def sample(
        self, signal: Tensor, parameters: Mapping[str, Tensor], generator: torch.Generator
    ) -> Tensor:
        return draw_poisson(signal.relu(), generator)

    def log_prob(self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        terms = log_poisson(data.double(), signal.relu().double())
        return torch.where(is_count(data), terms.to(signal.dtype), -math.inf)

    def log_cdf(self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        return self._tails(data, signal).below.to(signal.dtype)

    def log_survival(
        self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]
    ) -> Tensor:
        return self._tails(data, signal).above.to(signal.dtype)

    def _tails(self, data: Tensor, signal: Tensor) -> Tails:
        mean = signal.relu().double()
        return log_count_tails(data.double(), mean, mean.new_full((1,), POISSON_SIZE))

    def check_data(self, data: Tensor) -> None:
        """Refuse data `(..., column)` that hold a negative or fractional value."""
        refuse_non_counts(data, self.observed, "Poisson")


@hookimpl
def pyro_cle_observation_models() -> dict[str, type]:
    return {"poisson": Poisson}

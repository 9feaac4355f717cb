"""Counts that scatter more than Poisson counts do."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from pyro_cle.hookspecs import hookimpl

from ._counts import (
    POISSON_SIZE,
    draw_poisson,
    is_count,
    log_binomial,
    refuse_non_counts,
)
from ._noise_settings import (
    Observed,
    Setting,
    arrays_among,
    columns_of,
    draw_gamma,
    names_among,
    positive_setting,
    positive_values,
)
from ._tails import Tails, log_count_tails


class NegativeBinomial:
    """Counts `(..., column)` with mean `signal` and variance `signal + dispersion * signal**2`.

    A negative signal counts as 0.

    Args:
        observed: One species or expression a column.
        dispersion: The reciprocal of the "size" or "k" of other conventions, so that 0 is the
            Poisson limit. In any form that `Gaussian` takes for `sigma`.
    """

    whole_numbers = True

    def __init__(self, observed: Observed, dispersion: Setting) -> None:
        self.observed = columns_of(observed)
        self.dispersion = positive_setting(
            "dispersion", dispersion, len(self.observed), at_zero="For none, use Poisson."
        )

    @property
    def parameters(self) -> tuple[str, ...]:
        return names_among(self.dispersion)

    @property
    def per_datum(self) -> dict[str, Tensor]:
        return arrays_among(self.dispersion)

    def _mean_and_size(
        self, signal: Tensor, parameters: Mapping[str, Tensor]
    ) -> tuple[Tensor, Tensor]:
        mean = signal.relu().double()
        dispersion = positive_values(self.dispersion, parameters, mean)
        return mean, 1 / dispersion.clamp(min=1 / POISSON_SIZE)

    def sample(
        self, signal: Tensor, parameters: Mapping[str, Tensor], generator: torch.Generator
    ) -> Tensor:
        mean, size = self._mean_and_size(signal, parameters)
        gamma = draw_gamma(size.expand_as(mean), generator)
        return draw_poisson(mean * (gamma / size), generator).to(signal.dtype)

    def log_prob(self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        mean, size = self._mean_and_size(signal, parameters)
        count, total = data.double(), mean + size
        binomial = log_binomial(size, count, size / total, mean / total)
        terms = binomial + torch.log(size / (count + size))
        return torch.where(is_count(data), terms.to(signal.dtype), -math.inf)

    def log_cdf(self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        return self._tails(data, signal, parameters).below.to(signal.dtype)

    def log_survival(
        self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]
    ) -> Tensor:
        return self._tails(data, signal, parameters).above.to(signal.dtype)

    def _tails(self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]) -> Tails:
        return log_count_tails(data.double(), *self._mean_and_size(signal, parameters))

    def check_data(self, data: Tensor) -> None:
        """Refuse data `(..., column)` that hold a negative or fractional value."""
        refuse_non_counts(data, self.observed, "NegativeBinomial")


@hookimpl
def pyro_cle_observation_models() -> dict[str, type]:
    return {"negative_binomial": NegativeBinomial}

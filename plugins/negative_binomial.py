"""Counts that scatter more than Poisson counts do."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from pyro_cle.hookspecs import hookimpl

from ._counts import (
    draw_poisson,
    is_count,
    log_poisson,
    log_poisson_peak,
    refuse_non_counts,
)
from ._noise_settings import (
    Setting,
    columns_of,
    names_among,
    positive_setting,
    positive_values,
)

# Stands in for an inferred dispersion of 0, and gives the Poisson law to the last digit.
_LEAST_DISPERSION = 1e-100


class NegativeBinomial:
    """Counts `(..., column)` with mean `signal` and variance `signal + dispersion * signal**2`.

    A negative signal counts as 0.

    Args:
        observed: One species or expression a column.
        dispersion: The reciprocal of the "size" or "k" of other conventions, so that 0 is the
            Poisson limit. A number or a parameter's name, or a list with one of them a column.
    """

    def __init__(self, observed: str | Sequence[str], dispersion: Setting) -> None:
        self.observed = columns_of(observed)
        self.dispersion = positive_setting(
            "dispersion", dispersion, len(self.observed), at_zero="For none, use Poisson."
        )

    @property
    def parameters(self) -> tuple[str, ...]:
        return names_among(self.dispersion)

    def _mean_and_size(
        self, signal: Tensor, parameters: Mapping[str, Tensor]
    ) -> tuple[Tensor, Tensor]:
        mean = signal.relu().double()
        return mean, 1 / positive_values(self.dispersion, parameters, mean).clamp(_LEAST_DISPERSION)

    def sample(
        self, signal: Tensor, parameters: Mapping[str, Tensor], generator: torch.Generator
    ) -> Tensor:
        mean, size = self._mean_and_size(signal, parameters)
        # torch.distributions.Gamma calls this too, but cannot pass it a generator.
        gamma = torch._standard_gamma(size.nan_to_num(1.0).expand_as(mean), generator)  # noqa: SLF001
        return draw_poisson(mean * (gamma / size), generator).to(signal.dtype)

    def log_prob(self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        mean, size = self._mean_and_size(signal, parameters)
        count = data.double()
        total = count + size
        scale = total / (mean + size)
        # size / total times a binomial probability, which is a ratio of Poisson ones.
        constant = torch.log(size / total) - log_poisson_peak(total)
        terms = log_poisson(size, size * scale) + constant + log_poisson(count, mean * scale)
        return torch.where(is_count(data), terms.to(signal.dtype), -math.inf)

    def check_data(self, data: Tensor) -> None:
        """Refuse data `(..., column)` that hold a negative or fractional value."""
        refuse_non_counts(data, self.observed, "NegativeBinomial")


@hookimpl
def pyro_cle_observation_models() -> dict[str, type]:
    return {"negative_binomial": NegativeBinomial}

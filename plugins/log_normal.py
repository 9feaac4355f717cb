"""Multiplicative measurement noise."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from pyro_cle.hookspecs import hookimpl

from ._noise_settings import (
    Observed,
    Setting,
    arrays_among,
    columns_of,
    log_ratio,
    names_among,
    normal_like,
    positive_setting,
    positive_values,
    refuse_data,
)


class LogNormal:
    """Positive measurements `(..., column)` whose median is the signal.

    A signal of 0 or less gives 0, and explains no positive value.

    Args:
        observed: One species or expression a column, such as `"scale * A + background"`.
        sigma: The sd of the natural log, in any form that `Gaussian` takes.
    """

    def __init__(self, observed: Observed, sigma: Setting) -> None:
        self.observed = columns_of(observed)
        self.sigma = positive_setting("sigma", sigma, len(self.observed))

    @property
    def parameters(self) -> tuple[str, ...]:
        return names_among(self.sigma)

    @property
    def per_datum(self) -> dict[str, Tensor]:
        return arrays_among(self.sigma)

    def sample(
        self, signal: Tensor, parameters: Mapping[str, Tensor], generator: torch.Generator
    ) -> Tensor:
        sigma = positive_values(self.sigma, parameters, signal)
        return signal.relu() * torch.exp(sigma * normal_like(signal, generator))

    def log_prob(self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        sigma = positive_values(self.sigma, parameters, signal)
        log_scale = data.log() + torch.log(math.sqrt(2 * math.pi) * sigma)
        terms = -0.5 * self._score(data, signal, parameters) ** 2 - log_scale
        return torch.where(data > 0, terms, -math.inf)

    def log_cdf(self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        return torch.special.log_ndtr(self._score(data, signal, parameters))

    def log_survival(
        self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]
    ) -> Tensor:
        return torch.special.log_ndtr(-self._score(data, signal, parameters))

    def _score(self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        return log_ratio(data, signal) / positive_values(self.sigma, parameters, signal)

    def check_data(self, data: Tensor) -> None:
        """Refuse data `(..., column)` that hold a value of 0 or less."""
        why = "LogNormal needs positive values. Mark such values missing (NaN), or use Gaussian."
        refuse_data(data, data > 0, self.observed, why)


@hookimpl
def pyro_cle_observation_models() -> dict[str, type]:
    return {"log_normal": LogNormal}

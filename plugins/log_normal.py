"""Multiplicative measurement noise."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from pyro_cle.hookspecs import hookimpl

from ._noise_settings import (
    Setting,
    columns_of,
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
        sigma: The sd of the natural log: a number or a parameter's name, or a list with one of
            them a column.
    """

    def __init__(self, observed: str | Sequence[str], sigma: Setting) -> None:
        self.observed = columns_of(observed)
        self.sigma = positive_setting("sigma", sigma, len(self.observed))

    @property
    def parameters(self) -> tuple[str, ...]:
        return names_among(self.sigma)

    def sample(
        self, signal: Tensor, parameters: Mapping[str, Tensor], generator: torch.Generator
    ) -> Tensor:
        sigma = positive_values(self.sigma, parameters, signal)
        return signal.relu() * torch.exp(sigma * normal_like(signal, generator))

    def log_prob(self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        # In float64, since the logs of two large numbers cancel.
        log_data, log_signal = data.double().log(), signal.relu().double().log()
        sigma = positive_values(self.sigma, parameters, log_signal)
        log_scale = log_data + torch.log(math.sqrt(2 * math.pi) * sigma)
        terms = -0.5 * ((log_data - log_signal) / sigma) ** 2 - log_scale
        return torch.where(data > 0, terms.to(signal.dtype), -math.inf)

    def check_data(self, data: Tensor) -> None:
        """Refuse data `(..., column)` that hold a value of 0 or less."""
        why = "LogNormal needs positive values. Mark such values missing (NaN), or use Gaussian."
        refuse_data(data, data > 0, self.observed, why)


@hookimpl
def pyro_cle_observation_models() -> dict[str, type]:
    return {"log_normal": LogNormal}

"""Measurements that are rounded to whole numbers."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ._noise_settings import columns_of, refuse_data
from .by_column import ByColumn
from .censored import Censored


class Rounded:
    """Measurements of `model`, rounded to whole numbers from 0 on.

    A whole number stands for the interval of 0.5 on each side, and 0 for the whole lower tail.

    Args:
        model: An observation model with tail probabilities: any built-in one with independent
            noise.
    """

    whole_numbers = True

    def __init__(self, model: Any) -> None:
        _check_model(model)
        self.model = model

    @property
    def observed(self) -> tuple[str, ...]:
        return columns_of(self.model.observed)

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(self.model.parameters)

    @property
    def per_datum(self) -> dict[str, Tensor]:
        return getattr(self.model, "per_datum", {})

    def sample(
        self, signal: Tensor, parameters: Mapping[str, Tensor], generator: torch.Generator
    ) -> Tensor:
        return self.model.sample(signal, parameters, generator).round().relu()

    def log_prob(self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        # A narrow interval of a wide law is a small difference, so it needs float64.
        count, given = data.double(), (signal.double(), parameters)
        below, above = self.log_cdf(count, *given), self.log_survival(count - 1, *given)
        in_lower_tail = _log_difference(below, self.log_cdf(count - 1, *given))
        in_upper_tail = _log_difference(above, self.log_survival(count, *given))
        terms = torch.where(
            count < 1, below, torch.where(count <= signal, in_lower_tail, in_upper_tail)
        )
        return torch.where(count.floor() < count, -math.inf, terms).to(signal.dtype)

    def log_cdf(self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        tail = self.model.log_cdf(data.floor() + 0.5, signal, parameters)
        return torch.where(data < 0, -math.inf, tail)

    def log_survival(
        self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]
    ) -> Tensor:
        if not hasattr(self.model, "log_survival"):
            return torch.log(-torch.expm1(self.log_cdf(data, signal, parameters)))
        tail = self.model.log_survival(data.floor() + 0.5, signal, parameters)
        return torch.where(data < 0, 0.0, tail)

    def check_data(self, data: Tensor) -> None:
        """Refuse data `(..., column)` that are not whole numbers from 0 on."""
        refuse_data(
            data,
            (data >= 0) & (data.frac() == 0),
            self.observed,
            "Rounded gives only whole numbers from 0 on. Round the data, or leave Rounded out.",
        )


def _log_difference(larger: Tensor, smaller: Tensor) -> Tensor:
    """Of two probabilities, given as logs."""
    is_none = larger == -math.inf
    gap = (smaller - torch.where(is_none, 0.0, larger)).clamp(max=0.0)
    return torch.where(is_none, larger, larger + torch.log(-torch.expm1(gap)))


def _check_model(model: Any) -> None:
    if not hasattr(model, "observed") or isinstance(model, type):
        raise TypeError(f"{model!r} is no observation model. Give one like Gaussian('A', 1.0).")
    if isinstance(model, ByColumn):
        raise ValueError("Round the models inside ByColumn: ByColumn([Rounded(...), ...]).")
    if isinstance(model, Censored):
        raise ValueError("Round first, and then censor: Censored(Rounded(...), lower=...).")
    if not hasattr(model, "log_cdf"):
        raise ValueError(
            f"{type(model).__name__} has no tail probability (log_cdf), so its measurements "
            "cannot be rounded. Use a model with one, such as Gaussian."
        )

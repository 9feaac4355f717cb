"""Measurement noise with exponential tails."""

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
    positive_setting,
    positive_values,
    refuse_data,
)


class Laplace:
    """Measurements `(..., column)` whose median is the signal, and that stray further than normal.

    Args:
        observed: One species or expression a column.
        scale: The mean distance from the signal, in any form that `Gaussian` takes for `sigma`.
        log: Whether that distance is between natural logs, as for `LogNormal`.
    """

    def __init__(self, observed: Observed, scale: Setting, *, log: bool = False) -> None:
        if not isinstance(log, bool):
            raise ValueError(f"log must be true or false, not {log!r}.")
        self.observed = columns_of(observed)
        self.scale, self.log = positive_setting("scale", scale, len(self.observed)), log

    @property
    def parameters(self) -> tuple[str, ...]:
        return names_among(self.scale)

    @property
    def per_datum(self) -> dict[str, Tensor]:
        return arrays_among(self.scale)

    def sample(
        self, signal: Tensor, parameters: Mapping[str, Tensor], generator: torch.Generator
    ) -> Tensor:
        up, down = signal.new_empty(2, *signal.shape).exponential_(generator=generator)
        noise = positive_values(self.scale, parameters, signal) * (up - down)
        return signal.relu() * noise.exp() if self.log else signal + noise

    def log_prob(self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        scale = positive_values(self.scale, parameters, signal)
        terms = -self._score(data, signal, parameters).abs() - torch.log(2 * scale)
        return torch.where(data > 0, terms - data.log(), -math.inf) if self.log else terms

    def log_cdf(self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        return _log_below(self._score(data, signal, parameters))

    def log_survival(
        self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]
    ) -> Tensor:
        return _log_below(-self._score(data, signal, parameters))

    def _score(self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        gap = log_ratio(data, signal) if self.log else data - signal
        return gap / positive_values(self.scale, parameters, signal)

    def check_data(self, data: Tensor) -> None:
        """With `log`, refuse data `(..., column)` that hold a value of 0 or less."""
        if self.log:
            why = "Laplace with log needs positive values. Mark such values missing (NaN)."
            refuse_data(data, data > 0, self.observed, why)


def _log_below(score: Tensor) -> Tensor:
    return torch.where(score < 0, score - math.log(2), torch.log1p(-0.5 * torch.exp(-score)))


@hookimpl
def pyro_cle_observation_models() -> dict[str, type]:
    return {"laplace": Laplace}

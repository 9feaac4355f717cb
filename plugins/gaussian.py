"""Independent Gaussian measurement noise."""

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
    names_among,
    normal_like,
    positive_setting,
    positive_values,
)


class Gaussian:
    """Measurements `(..., column)` scatter normally about the signal.

    Args:
        observed: One species or expression a column, such as `"scale * (A + B)"`. A dict
            of them by the names of a table's columns will do too, in every observation model.
        sigma: The sd: a number, a parameter's name or a formula such as `"a + b * P"`; a list
            with one of them a column; or an array with one value a datum.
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
        return torch.addcmul(signal, sigma, normal_like(signal, generator))

    def log_prob(self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        sigma = positive_values(self.sigma, parameters, signal)
        return -0.5 * ((data - signal) / sigma) ** 2 - torch.log(math.sqrt(2 * math.pi) * sigma)

    def log_cdf(self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        return torch.special.log_ndtr(self._score(data, signal, parameters))

    def log_survival(
        self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]
    ) -> Tensor:
        return torch.special.log_ndtr(-self._score(data, signal, parameters))

    def _score(self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        return (data - signal) / positive_values(self.sigma, parameters, signal)


@hookimpl
def pyro_cle_observation_models() -> dict[str, type]:
    return {"gaussian": Gaussian}

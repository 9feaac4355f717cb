"""Measurement noise with outliers."""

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
    draw_gamma,
    names_among,
    normal_like,
    positive_setting,
    positive_values,
)
from ._tails import Tails, log_beta_tails

# Stands in for a `df` beyond it, whose gamma functions would cancel. The law is normal to 1e-7.
_MOST_DF = 1e7


class StudentT:
    """Measurements `(..., column)` scatter about the signal, now and then very far.

    Args:
        observed: One species or expression a column.
        sigma: The scale of the scatter, in any form that `Gaussian` takes.
        df: The degrees of freedom, in the same forms. 4 allows for outliers, and 100 is
            nearly Gaussian.
    """

    def __init__(self, observed: Observed, sigma: Setting, df: Setting) -> None:
        self.observed = columns_of(observed)
        self.sigma = positive_setting("sigma", sigma, len(self.observed))
        self.df = positive_setting("df", df, len(self.observed), at_zero="4 is a usual choice.")

    @property
    def parameters(self) -> tuple[str, ...]:
        return names_among([*self.sigma, *self.df])

    @property
    def per_datum(self) -> dict[str, Tensor]:
        return arrays_among(self.sigma, self.df)

    def _sigma_and_df(
        self, signal: Tensor, parameters: Mapping[str, Tensor]
    ) -> tuple[Tensor, Tensor]:
        sigma, df = (positive_values(s, parameters, signal.double()) for s in (self.sigma, self.df))
        return sigma, df.clamp(max=_MOST_DF)

    def sample(
        self, signal: Tensor, parameters: Mapping[str, Tensor], generator: torch.Generator
    ) -> Tensor:
        sigma, df = self._sigma_and_df(signal, parameters)
        gamma = draw_gamma((df / 2).expand_as(signal), generator)
        noise = sigma * normal_like(signal, generator) * torch.sqrt(df / (2 * gamma))
        return signal + noise.to(signal.dtype)

    def log_prob(self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        sigma, df = self._sigma_and_df(signal, parameters)
        peak = torch.lgamma((df + 1) / 2) - torch.lgamma(df / 2) - 0.5 * torch.log(math.pi * df)
        fall = (df + 1) / 2 * torch.log1p(((data - signal) / sigma) ** 2 / df)
        return (peak - torch.log(sigma) - fall).to(signal.dtype)

    def log_cdf(self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        return self._tails(data, signal, parameters).below.to(signal.dtype)

    def log_survival(
        self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]
    ) -> Tensor:
        return self._tails(data, signal, parameters).above.to(signal.dtype)

    def _tails(self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]) -> Tails:
        # (1 + t / sqrt(df + t^2)) / 2 has a beta law, with both shapes df / 2.
        sigma, df = self._sigma_and_df(signal, parameters)
        score = (data - signal) / sigma
        root = torch.sqrt(df + score**2)
        nearer = df / (2 * root * (root + score.abs()))
        x, rest = (torch.where(side, nearer, 1 - nearer) for side in (score < 0, score >= 0))
        return log_beta_tails(df / 2, df / 2, x, rest)


@hookimpl
def pyro_cle_observation_models() -> dict[str, type]:
    return {"student_t": StudentT}

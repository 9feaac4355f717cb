"""The normal law between two bounds, which neither torch nor Pyro has."""

import math
from collections.abc import Sequence
from typing import ClassVar

import torch
from scipy import stats
from torch import Tensor
from torch.distributions import Distribution, constraints


class TruncatedNormal(Distribution):
    """`mean` and `sd` are those before the cut. Either bound may be infinite."""

    arg_constraints: ClassVar[dict] = {}

    def __init__(self, mean: float, sd: float, low: float, high: float) -> None:
        super().__init__(validate_args=False)
        self._centre, self._scale, self._low, self._high = mean, sd, low, high
        self._law = stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)
        middle = float(self._law.median())
        self._log_peak = float(self._law.logpdf(middle)) + 0.5 * ((middle - mean) / sd) ** 2

    def __repr__(self) -> str:
        return f"TruncatedNormal({self._centre}, {self._scale}, {self._low}, {self._high})"

    @property
    def support(self) -> constraints.Constraint:
        if math.isinf(self._high):
            return (
                constraints.real if math.isinf(self._low) else constraints.greater_than(self._low)
            )
        if math.isinf(self._low):
            return constraints.less_than(self._high)
        return constraints.interval(self._low, self._high)

    @property
    def mean(self) -> Tensor:
        return torch.as_tensor(self._law.mean())

    @property
    def variance(self) -> Tensor:
        return torch.as_tensor(self._law.var())

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        levels = torch.rand(tuple(sample_shape), dtype=torch.float64, device="cpu")
        return torch.as_tensor(self._law.ppf(levels.clamp(min=2.0**-54).numpy()))

    def log_prob(self, value: Tensor) -> Tensor:
        terms = self._log_peak - 0.5 * ((value - self._centre) / self._scale) ** 2
        return torch.where((value >= self._low) & (value <= self._high), terms, -math.inf)

"""Priors that are cut off at their bounds, which neither torch nor Pyro has."""

import math
from typing import Any, ClassVar

import numpy as np
import torch
from scipy import stats
from torch import Tensor, distributions
from torch.distributions import Distribution, constraints

#: torch's twins of scipy's families of a centre and a scale.
_TWINS = {
    "norm": distributions.Normal,
    "laplace": distributions.Laplace,
    "cauchy": distributions.Cauchy,
}


class Truncated(Distribution):
    """A law of `scipy.stats` between two bounds, with total probability 1."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, law: Any, low: float, high: float) -> None:
        super().__init__(validate_args=False)
        self._law = law
        self._low, self._high = np.clip([low, high], *law.support()).tolist()
        # Far in the upper tail, the distribution function rounds to 1.
        is_upper = self._low > law.median()
        share, self._quantile = (law.sf, law.isf) if is_upper else (law.cdf, law.ppf)
        self._share, self._first = share, float(share(self._low))
        self._mass = float(share(self._high)) - self._first
        if not abs(self._mass) > 0:
            raise ValueError("The prior has no weight within the bounds, or a scale of 0 or less.")

    def __repr__(self) -> str:
        numbers = (*self._law.args, *self._law.kwds.values())
        return f"Truncated({self._law.dist.name}{numbers}, {self._low:g}, {self._high:g})"

    @property
    def uncut(self) -> tuple[Distribution, float] | None:
        """A law of torch's, and what to add to its log density within the bounds."""
        if self._law.dist.name not in _TWINS or len(self._law.args) != 2:
            return None
        twin = _TWINS[self._law.dist.name](*torch.tensor(self._law.args, dtype=torch.float64))
        return twin, -math.log(abs(self._mass))

    @property
    def support(self) -> constraints.Constraint:
        if math.isinf(self._high):
            return (
                constraints.real if math.isinf(self._low) else constraints.greater_than(self._low)
            )
        if math.isinf(self._low):
            return constraints.less_than(self._high)
        return constraints.interval(self._low, self._high)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        uniform = torch.rand(sample_shape, dtype=torch.float64, device="cpu").clamp(min=1e-17)
        draws = self._quantile(self._first + self._mass * uniform.numpy())
        return torch.as_tensor(draws, dtype=torch.float64).clamp(self._low, self._high)

    def cdf(self, value: Tensor) -> Tensor:
        within = value.detach().cpu().double().clamp(self._low, self._high).numpy()
        with np.errstate(all="ignore"):
            return torch.as_tensor((self._share(within) - self._first) / self._mass)

    def log_prob(self, value: Tensor) -> Tensor:
        density = self._law.logpdf(value.detach().cpu().double().numpy())
        inside = (value >= self._low) & (value <= self._high)
        terms = torch.as_tensor(density - math.log(abs(self._mass)), device=value.device)
        return torch.where(inside, terms, -math.inf)


class TruncatedNormal(Truncated):
    """`mean` and `sd` are those before the cut. Its density has gradients."""

    def __init__(self, mean: float, sd: float, low: float, high: float) -> None:
        super().__init__(
            stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd), low, high
        )
        self._centre, self._scale, self._low, self._high = mean, sd, low, high
        middle = float(self._law.median())
        self._log_peak = float(self._law.logpdf(middle)) + 0.5 * ((middle - mean) / sd) ** 2

    def __repr__(self) -> str:
        return f"TruncatedNormal({self._centre}, {self._scale}, {self._low}, {self._high})"

    @property
    def uncut(self) -> tuple[Distribution, float]:
        twin = distributions.Normal(*torch.tensor([self._centre, self._scale], dtype=torch.float64))
        return twin, self._log_peak + math.log(self._scale * math.sqrt(2 * math.pi))

    @property
    def mean(self) -> Tensor:
        return torch.as_tensor(self._law.mean())

    @property
    def variance(self) -> Tensor:
        return torch.as_tensor(self._law.var())

    def log_prob(self, value: Tensor) -> Tensor:
        terms = self._log_peak - 0.5 * ((value - self._centre) / self._scale) ** 2
        return torch.where((value >= self._low) & (value <= self._high), terms, -math.inf)

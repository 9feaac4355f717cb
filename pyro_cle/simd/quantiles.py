"""Counts as quantiles at the probability of a standard normal `z`, in elementwise torch.

The binomial, Poisson and negative binomial laws are one family, with variance `mean * (1 - p)`.
A small count is found by adding up its law, and a large one by a Cornish-Fisher series. The kernel
skips the sides of a `where` that no path needs, so a draw costs little more than its own case.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cle.simd.laws import drawing

# The series serves from this count on, and only for a mean of at least this.
_LARGE_COUNT, _LEAST_MEAN = 10.0, 4.0
# The counts after which a sum stops if it is past `z` on every path. At the last, it always does.
_PAUSES = (1, 3, 7, 12, 20)
#: Beyond this a count's tail is too long for both the sum and the series.
_MOST_DISPERSION = 1.5
_NEARLY_POISSON = 1e-12


def poisson_quantile(z: Tensor, mean: Tensor) -> Tensor:
    """A Poisson count, for a standard normal `z`."""
    return drawing().draw(z, _Poisson(mean))


def binomial_quantile(z: Tensor, trials: Tensor, chance: Tensor) -> Tensor:
    """The successes among a whole number of `trials`, for a standard normal `z`."""
    return drawing().draw(z, _Binomial(trials, chance))


def count_quantile(z: Tensor, mean: Tensor, dispersion: Tensor) -> Tensor:
    """A count of variance `mean * dispersion`, for a standard normal `z`.

    Above 1 it is negative binomial, and a `dispersion` over 1.5 counts as 1.5. Below 1 it is
    binomial, with the trials rounded up.
    """
    p = 1 - dispersion.clamp(max=_MOST_DISPERSION)
    p = torch.where(p.abs() < _NEARLY_POISSON, _NEARLY_POISSON, p)
    # An error of rounding must not add a trial.
    whole = torch.ceil(mean / p * (1 - 1e-6)).clamp(min=1.0)
    law = _Binomial(torch.where(p > 0, whole, mean / p), torch.where(p > 0, mean / whole, p))
    return drawing().draw(z, law)


class _Poisson(NamedTuple):
    mean: Tensor

    @property
    def variance(self) -> Tensor:
        return self.mean

    def quantile(self, z: Tensor) -> Tensor:
        mean = self.mean
        return _count(z, mean, _series(z, mean, 0.0), -mean, lambda k: mean * (1 / k))

    def tilted(self, z: Tensor, tilt: Tensor) -> tuple[Tensor, Tensor]:
        added = self.mean * _rise(tilt)
        count = _Poisson(self.mean + added).quantile(z)
        return count, added - tilt * count


class _Binomial(NamedTuple):
    """Both numbers are negative for the negative binomial law."""

    trials: Tensor
    chance: Tensor

    @property
    def mean(self) -> Tensor:
        return self.trials * self.chance

    @property
    def variance(self) -> Tensor:
        return self.mean * (1 - self.chance)

    def quantile(self, z: Tensor) -> Tensor:
        trials, mirrored = self.trials, self.chance > 0.5
        z, p = torch.where(mirrored, -z, z), torch.minimum(self.chance, torch.relu(1 - self.chance))
        mean, scale = trials * p, 1 / (1 - p)
        level, fall = (mean + p) * scale, p * scale
        log_none = trials * torch.log1p(-p)
        count = _count(z, mean, _series(z, mean, p), log_none, lambda k: level * (1 / k) - fall)
        count = torch.where((p >= 0) & (count > trials), trials, count)
        return torch.where(mirrored, trials - count, count)

    def tilted(self, z: Tensor, tilt: Tensor) -> tuple[Tensor, Tensor]:
        p = self.chance
        most = torch.log((1 - 1 / p) * (1 - 1 / _MOST_DISPERSION))
        tilt = torch.where((p < 0) & (tilt > 0), torch.minimum(tilt, most), tilt)
        added = p * _rise(tilt)
        count = _Binomial(self.trials, (p + added) / (1 + added)).quantile(z)
        return count, torch.where(tilt == 0, 0.0, self.trials * torch.log1p(added) - tilt * count)


def _rise(tilt: Tensor) -> Tensor:
    return torch.where(tilt == 0, 0.0, torch.expm1(tilt))


def _series(z: Tensor, mean: Tensor, p: Tensor | float) -> Tensor:
    """The count before it is rounded down, or 0 for a small mean."""
    skew, both = 1 - p - p, p * (1 - p)
    sd = torch.sqrt(mean.clamp(min=_LEAST_MEAN) * (1 - p))
    # Far below a count of 0, the polynomial would turn up again.
    w = torch.maximum(z, -2 * sd)
    square, inverse = w * w, 1 / sd
    first = (2 + 2 * p + skew * square) * (1 / 6)
    second = w * (14 * both - 2 - (1 + 2 * both) * square) * (1 / 72)
    third = (square * (3 * square + 7) - 16) * (skew * (2 + both) * (1 / 1620))
    total = mean + (sd * w + first + inverse * (second + inverse * third))
    return torch.where(mean < _LEAST_MEAN, 0.0, total)


def _count(
    z: Tensor, mean: Tensor, series: Tensor, log_none: Tensor, ratio: Callable[[int], Tensor]
) -> Tensor:
    """`ratio(k)` is the chance of `k` over that of `k - 1`."""
    term = torch.exp(log_none)
    # Counted from above, since rare events lie where a distribution function has rounded to 1.
    stairs = [-torch.expm1(log_none) - 0.5 * torch.erfc(z * math.sqrt(0.5))]
    for k in range(1, _PAUSES[-1]):
        term = term * ratio(k)
        stairs.append(stairs[-1] - term)
    summed = torch.zeros_like(z)
    for first, last in reversed(list(zip((0, *_PAUSES), _PAUSES, strict=False))):
        for stair in stairs[first + 1 : last]:
            summed = torch.where(stair > 0, summed + 1, summed)
        summed = torch.where(stairs[first] > 0, summed + 1, 0.0)
    # This is under the normal tail, and the mean is over the chance of any event.
    root = torch.relu(1 - 0.25 * torch.relu(z))
    small = torch.where(mean <= 0.5 * root**5, 0.0, summed)
    return torch.where(series < _LARGE_COUNT, small, torch.floor(series))

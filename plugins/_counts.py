"""The Poisson law, accurate for any mean: what the count models share."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ._noise_settings import normal_like, refuse_data

# torch.poisson overflows from 4e9 on a GPU. Here the law is normal to a skewness of 3e-5.
NORMAL_FROM = 1e9
#: The size at which a negative binomial law is the Poisson law to the last digit.
POISSON_SIZE = 1e100
# Where each series is more accurate than its closed form, in float64.
_STIRLING_FROM = 100.0
_TAYLOR_WITHIN = 1e-3


def is_count(data: Tensor) -> Tensor:
    return (data >= 0) & (data.frac() == 0)


def refuse_non_counts(data: Tensor, observed: Sequence[str], model: str) -> None:
    why = (
        f"{model} gives only whole numbers from 0 on. Use the raw counts, or a model of "
        "continuous values such as Gaussian or LogNormal."
    )
    refuse_data(data, is_count(data), observed, why)


def draw_poisson(mean: Tensor, generator: torch.Generator) -> Tensor:
    """Counts in the shape and precision of `mean`, NaN where it is NaN."""
    moderate = mean < NORMAL_FROM
    counts = torch.poisson(torch.where(moderate, mean, 0.0), generator)
    if moderate.all():
        return counts
    normal = torch.addcmul(mean, mean.sqrt(), normal_like(mean, generator))
    return torch.where(moderate, counts, normal.round())


def log_poisson_peak(count: Tensor) -> Tensor:
    """The log probability of `count`, whole or not, when the mean equals it. In float64."""
    direct = torch.where(count == 0, 0.0, count * count.log()) - count - torch.lgamma(count + 1)
    stirling = -0.5 * torch.log(2 * math.pi * count) - 1 / (12 * count) + 1 / (360 * count**3)
    return torch.where(count < _STIRLING_FROM, direct, stirling)


def log_poisson(count: Tensor, mean: Tensor) -> Tensor:
    """The log probability of `count`, whole or not. In float64."""
    # The peak less the fall from it, so that nothing large cancels.
    gap = mean - count
    relative = gap / count
    near = gap * relative * (1 / 2 - relative * (1 / 3 - relative / 4))
    far = gap - torch.where(count == 0, 0.0, count * (mean.log() - count.log()))
    return log_poisson_peak(count) - torch.where(relative.abs() < _TAYLOR_WITHIN, near, far)


def log_binomial(hits: Tensor, misses: Tensor, chance: Tensor, rest: Tensor) -> Tensor:
    """A binomial log probability, as a ratio of Poisson ones. `rest` is 1 - chance. In float64."""
    trials = hits + misses
    both = log_poisson(hits, trials * chance) + log_poisson(misses, trials * rest)
    return both - log_poisson_peak(trials)

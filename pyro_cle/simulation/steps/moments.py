"""How far two samples' means and sds are apart, and how much of that may be chance."""

import math
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor


class Gaps(NamedTuple):
    """Each is `(moment, ...)`: first for the means, then for the sds."""

    first: Tensor
    second: Tensor
    #: The standard error of their difference.
    error: Tensor

    @property
    def sd(self) -> Tensor:
        return torch.maximum(self.first[1], self.second[1])

    def beyond_chance(self, false_alarms: float) -> Tensor:
        """What is left of each difference. Equal laws leave something with about this chance."""
        deviate = NormalDist().inv_cdf(1 - false_alarms / self.error.numel())
        return torch.relu((self.first - self.second).abs() - deviate * self.error)


def gaps_between(one: Tensor, other: Tensor) -> Gaps:
    """For independent samples `(path, ...)` of finite numbers."""
    # A few runaway paths would drown any change in sampling error, so the tails are pulled in.
    pooled = torch.cat([one, other])
    if tail := len(pooled) // 200:
        low, high = (pooled.topk(tail + 1, 0, largest=top).values[-1] for top in (False, True))
        one, other = one.clamp(low, high), other.clamp(low, high)
    moments, errors = [], []
    for sample in (one, other):
        mean = sample.mean(0)
        squares = (sample - mean) ** 2
        variance = squares.sum(0) / (len(sample) - 1)
        spread = ((squares - variance) ** 2).mean(0) / (4 * variance).clamp(min=1e-300)
        moments.append(torch.stack([mean, variance.sqrt()]))
        errors.append(torch.stack([variance, spread]) / len(sample))
    return Gaps(moments[0], moments[1], (errors[0] + errors[1]).sqrt())


def finite_paths(sample: Tensor) -> Tensor:
    return sample[sample.flatten(1).isfinite().all(1)].double()


def losses_differ(kept: int, other_kept: int, count: int, allowed: float) -> bool:
    """Whether one of two samples of `count` paths lost a larger share, beyond sampling error."""
    lost = (2 * count - kept - other_kept) / count
    return abs(kept - other_kept) / count > allowed + 4 * math.sqrt(lost / count)

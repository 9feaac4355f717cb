"""Coordinates in which a prior has no bounds."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class FreeCoordinates:
    """The logit between two bounds, the log beside one. Points are `(batch, name)`."""

    lower: Tensor
    upper: Tensor

    def to_free(self, points: Tensor) -> Tensor:
        above = torch.where(self.lower.isfinite(), (points - self.lower).log(), 0.0)
        below = torch.where(self.upper.isfinite(), (self.upper - points).log(), 0.0)
        return torch.where(self.lower.isinf() & self.upper.isinf(), points, above - below)

    def to_points(self, free: Tensor) -> Tensor:
        lower, upper = self.lower, self.upper
        between = lower + (upper - lower) * free.sigmoid()
        from_below = torch.where(upper.isfinite(), between, lower + free.exp())
        from_above = torch.where(upper.isfinite(), upper - (-free).exp(), free)
        return torch.where(lower.isfinite(), from_below, from_above)

    def log_volume(self, points: Tensor) -> Tensor:
        """`(batch,)`: what turns a log density of points into one of free coordinates."""
        slopes = 1 / (points - self.lower) + 1 / (self.upper - points)
        return -torch.where(self.lower.isinf() & self.upper.isinf(), 0.0, slopes.log()).sum(1)

"""Coordinates in which a prior has no bounds."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Unconstrained:
    """The logit between two bounds, the log beside one. Points are `(batch, name)`."""

    lower: Tensor
    upper: Tensor

    def forward(self, points: Tensor) -> Tensor:
        above = torch.where(self.lower.isfinite(), (points - self.lower).log(), 0.0)
        below = torch.where(self.upper.isfinite(), (self.upper - points).log(), 0.0)
        return torch.where(self.lower.isinf() & self.upper.isinf(), points, above - below)

    def inverse(self, unconstrained: Tensor) -> Tensor:
        lower, upper = self.lower, self.upper
        between = lower + (upper - lower) * unconstrained.sigmoid()
        from_below = torch.where(upper.isfinite(), between, lower + unconstrained.exp())
        from_above = torch.where(upper.isfinite(), upper - (-unconstrained).exp(), unconstrained)
        return torch.where(lower.isfinite(), from_below, from_above)

    def log_volume(self, points: Tensor) -> Tensor:
        """`(batch,)`: what turns a log density of points into one of unconstrained coordinates."""
        slopes = 1 / (points - self.lower) + 1 / (self.upper - points)
        return -torch.where(self.lower.isinf() & self.upper.isinf(), 0.0, slopes.log()).sum(1)

    to_free, to_points = forward, inverse


FreeCoordinates = Unconstrained

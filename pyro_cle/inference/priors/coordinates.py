"""Coordinates in which a prior has no bounds."""

import math

import torch
from torch import Tensor


class Unconstrained:
    """The logit between two bounds, the log beside one. Points are `(batch, name)`."""

    def __init__(self, lower: Tensor, upper: Tensor) -> None:
        self.lower, self.upper = lower, upper
        below, above = lower.isfinite(), upper.isfinite()
        # A missing bound counts as always 1 away, so one formula serves every coordinate.
        self._from_lower = torch.where(below, -lower, 1.0), below.to(lower)
        self._to_upper = torch.where(above, upper, 1.0), -above.to(upper)
        self._width = torch.where(below & above, upper - lower, 1.0)
        self._free = ~below & ~above
        kinds = {
            "between": below & above,
            "over": below & ~above,
            "under": above & ~below,
            "free": self._free,
        }
        self._kinds = {kind: columns for kind, columns in kinds.items() if columns.any()}

    def _gaps(self, points: Tensor) -> tuple[Tensor, Tensor]:
        (start, rising), (end, falling) = self._from_lower, self._to_upper
        return start.addcmul(points, rising), end.addcmul(points, falling)

    def forward(self, points: Tensor) -> Tensor:
        logs = torch.div(*self._gaps(points)).log()
        return points.where(self._free, logs) if "free" in self._kinds else logs

    def inverse(self, unconstrained: Tensor) -> Tensor:
        points, is_one_kind = unconstrained, len(self._kinds) == 1
        for kind, columns in self._kinds.items():
            # An overflow in the other columns would spoil their gradients.
            values = unconstrained if is_one_kind else unconstrained * columns
            if kind == "between":
                own = self.lower.addcmul(self._width, values.sigmoid())
            elif kind == "over":
                own = self.lower + values.exp()
            elif kind == "under":
                own = self.upper - (-values).exp()
            else:
                continue
            points = own if is_one_kind else own.where(columns, points)
        return points

    def log_volume(self, points: Tensor) -> Tensor:
        """`(batch,)`: what turns a log density of points into one of unconstrained coordinates.

        It is minus infinity on the bounds and beyond.
        """
        from_lower, to_upper = self._gaps(points)
        slopes = from_lower * (to_upper / self._width)
        return slopes.log().sum(1).nan_to_num(*[-math.inf] * 3)

"""A smooth curve whose weights are its values at some points."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

# Beside 1, a smaller weight of a far knot is lost in rounding.
_NEGLIGIBLE = 1e-17


class Spline(nn.Module):
    """A natural cubic spline from `(..., 1)` to `(..., 1)`, which is level beyond its ends.

    Args:
        knots: Two or more increasing numbers.

    Attributes:
        values: Its weights: a tensor `(knot,)` of its values at the knots. They start at 0.
    """

    def __init__(self, knots: Any) -> None:
        super().__init__()
        self.knots = _checked(knots)
        self.values = nn.Parameter(torch.zeros(len(self.knots)))
        widths = np.diff(self.knots)
        # Plain numbers, which keep their digits whatever the module's type is.
        self._widths, self._curvatures = widths.tolist(), _curvatures(widths).tolist()

    def forward(self, x: Tensor) -> Tensor:
        """The curve at `x`."""
        values, widths = self.values.to(x), x.new_tensor(self._widths)
        curvatures = x.new_tensor(self._curvatures) @ values
        # How much of each interval lies before x. Its cubic terms vanish at both 0 and 1.
        u = ((x - x.new_tensor(self.knots[:-1])) / widths).clamp(0.0, 1.0)
        bend = curvatures[:-1] * (2 - u) + curvatures[1:] * (1 + u)
        slope = values[1:] - values[:-1] + bend * (u - 1) * (widths * widths / 6)
        return values[0] + (u * slope).sum(-1, keepdim=True)

    def extra_repr(self) -> str:
        return f"{len(self.knots)} knots from {self.knots[0]:g} to {self.knots[-1]:g}"


def _checked(knots: Any) -> tuple[float, ...]:
    try:
        found = tuple(map(float, knots))
    except (TypeError, ValueError):
        found = ()
    is_rising = all(-math.inf < one < other < math.inf for one, other in pairwise(found))
    if len(found) < 2 or not is_rising:
        raise ValueError(
            f"A Spline needs two or more increasing knots, such as [0, 7, 14], not {knots!r}."
        )
    return found


def _curvatures(widths: np.ndarray) -> np.ndarray:
    """From the values to the second derivatives at the knots, which are 0 at the ends."""
    count = len(widths) + 1
    slopes = np.diff(np.eye(count), axis=0) / widths[:, None]
    inner = widths[1:-1] / 6
    matrix = np.zeros((count, count))
    if count > 2:
        band = np.diag((widths[:-1] + widths[1:]) / 3) + np.diag(inner, 1) + np.diag(inner, -1)
        matrix[1:-1] = np.linalg.solve(band, np.diff(slopes, axis=0))
    return np.where(abs(matrix) > _NEGLIGIBLE * abs(matrix).max(1, keepdims=True), matrix, 0.0)

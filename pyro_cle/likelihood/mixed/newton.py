"""Newton's method by differences, for a batch of functions at once."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

#: In sds. Differences this wide pass over kinks, such as a switch time crossing a datum's.
WIDTH = 0.5


class Quadratic(NamedTuple):
    height: Tensor
    slope: Tensor
    #: Minus the second derivatives.
    curvature: Tensor

    @property
    def is_finite(self) -> Tensor:
        return self.curvature.isfinite().flatten(-2).all(-1)

    def through(self, stencil: Tensor) -> "Quadratic":
        """In the coordinates `stencil @ offsets`."""
        inverse = torch.linalg.inv_ex(stencil).inverse
        return Quadratic(
            self.height, times(inverse.mT, self.slope), inverse.mT @ self.curvature @ inverse
        )


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors[..., None, :]).sum(-1)


def solved(lower: Tensor, right: Tensor, transposed: bool = False) -> Tensor:
    """By substitution, which for such small matrices is far faster than one call each."""
    matrix, size = lower.mT if transposed else lower, right.shape[-1]
    found: dict[int, Tensor] = {}
    for i in reversed(range(size)) if transposed else range(size):
        rest = sum(matrix[..., i, j] * value for j, value in found.items())
        found[i] = (right[..., i] - rest) / matrix[..., i, i]
    return torch.stack([found[i] for i in range(size)], -1)


def moved(start: Tensor, stencil: Tensor, offsets: Tensor) -> Tensor:
    """`start + stencil @ offset` for each of `offsets`, along a new first axis."""
    return start + torch.einsum("...ij,nj->n...i", stencil, offsets)


def expansion(function: Callable[[Tensor], Tensor], size: int) -> Quadratic:
    """About 0, of a function from offsets `(point, size)` to values `(point, ...)`."""
    axes, (one, other) = torch.eye(size, dtype=torch.float64), torch.triu_indices(size, size, 1)
    half = torch.cat([axes, axes[one] + axes[other]])
    values = function(torch.cat([0 * axes[:1], half, -half])).movedim(0, -1)
    height, (up, down) = values[..., 0], values[..., 1:].chunk(2, -1)
    sags = 2 * height[..., None] - up - down
    curvature = torch.diag_embed(sags[..., :size])
    curvature[..., one, other] = curvature[..., other, one] = (
        sags[..., size:] - sags[..., one] - sags[..., other]
    ) / 2
    return Quadratic(height, (up - down)[..., :size] / 2, curvature)


class Step(NamedTuple):
    point: Tensor
    #: Its columns are `WIDTH` sds along each axis of the mode.
    stencil: Tensor
    height: Tensor
    gain: Tensor


def uphill(
    function: Callable[[Tensor], Tensor],
    point: Tensor,
    stencil: Tensor,
    reach: float,
    least_curvature: float,
) -> Step:
    """The best of several damped steps, none longer than `reach` in any coordinate."""
    found = expansion(lambda offsets: function(moved(point, stencil, offsets)), point.shape[-1])
    # Beside a place where the likelihood is zero, a smaller stencil may fit.
    usable, tighter = found.is_finite[..., None], (4 * WIDTH) ** 2 * torch.eye(point.shape[-1])
    _, slope, curvature = Quadratic(
        found.height,
        torch.where(usable, found.slope, 0.0),
        torch.where(usable[..., None], found.curvature, tighter),
    ).through(stencil)
    curvatures, axes = torch.linalg.eigh(curvature.nan_to_num(0.0, 0.0, 0.0))
    curvatures, slope = (
        curvatures.abs().clamp(least_curvature, 1e14),
        times(axes.mT, slope).nan_to_num(0.0),
    )
    steepness = slope.norm(dim=-1, keepdim=True)
    tries = [share * slope / curvatures for share in (0.0, 1.0, 2.0, 0.4, 0.1)]
    tries += [slope / (curvatures + steepness / (share * reach)) for share in (1.0, 0.15, 0.02)]
    steps = times(axes, torch.stack(tries))
    points = point + steps / (steps.abs().amax(-1, keepdim=True) / reach).clamp(min=1)
    height, best = torch.cat([found.height[None], function(points[1:])]).max(0)
    return Step(
        points.take_along_dim(best[None, ..., None], 0)[0],
        WIDTH * axes / curvatures.sqrt()[..., None, :],
        height,
        (height - found.height).nan_to_num(0.0, math.inf),
    )

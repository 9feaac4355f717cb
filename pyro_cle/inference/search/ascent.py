"""Damped Gauss-Newton steps from many starts side by side (Levenberg 1944; Marquardt 1963)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cle.inference.search.objective import Objective

#: In log density: a step that gains less has arrived.
ARRIVED = 1e-3
#: Factors on the damping that are tried at once.
_DAMPINGS = (0.01, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0)
_ALONG = slice(3, 4)
#: A start is given up if, at the pace of so many last steps, all its steps would not do.
_PATIENCE = 10
#: Off a plateau: how many coordinates try, how far in scales, and for what gain in log density.
_LEAPS, _LONGEST_LEAP, _LEAST_PROMISE = 3, 20.0, 2.0
_ON_THE_BOUND = 1e-8


class Ends(NamedTuple):
    points: Tensor
    heights: Tensor

    def joined(self, other: "Ends") -> "Ends":
        """The best first."""
        points, heights = map(torch.cat, zip(self, other, strict=True))
        heights, order = heights.sort(descending=True, stable=True)
        return Ends(points[order], heights)


def ascend(
    objective: Objective,
    starts: Tensor,
    *,
    best: float = -math.inf,
    most_steps: int = 300,
    reach: float = 2.0,
    arrived: float = ARRIVED,
    held: Tensor | None = None,
    goes_on: Callable[[float], bool] = lambda best: True,
) -> Ends:
    """From `starts` inside the prior. No step is longer than `reach` scales in any coordinate.

    `best` is a height that is known already, and `goes_on` is told the best so far at each step.
    Starts that have `held` coordinates `(start, name)` are no rivals: none is given up for another.
    """
    scales, points, heights = objective.scales, starts.clone(), objective(starts)
    active, box = heights.isfinite().nonzero()[:, 0], objective.box
    dampings, last = torch.full_like(heights, math.nan), torch.zeros_like(points)
    past, factors = [heights.clone()], heights.new_tensor(_DAMPINGS)
    while len(active) and len(past) <= most_steps and goes_on(max(best, float(heights.max()))):
        _, gradient, precision = objective.expansion(points[active])
        gradient, precision = gradient * scales, precision * scales * scales[:, None]
        if box is not None:
            room = (box[:, None] - points[active]) / scales
            room = room if held is None else room * ~held[active]
            gradient, precision = _slowed_by_bounds(gradient, precision, room)
        curvatures, axes = torch.linalg.eigh(precision)
        slopes, curvatures = gradient[:, None] @ axes, curvatures.relu()[:, None]
        damping = dampings[active]
        damping = torch.where(damping.isnan(), slopes.norm(dim=(1, 2)) / reach, damping) + 1e-12
        tried = damping[:, None] * factors
        steps = (slopes / (curvatures + tried[..., None])) @ axes.mT
        # Along a curved valley the steps zigzag, and the last one shows the way.
        steps = torch.cat([steps, steps[:, _ALONG] + last[active, None]], 1)
        steps = steps / (steps.abs().amax(2, keepdim=True) / reach).clamp(min=1)
        if most_steps > _PATIENCE:
            steps = torch.cat([steps, _leaps(gradient, precision, reach)], 1)
        if box is not None:
            steps = steps.clamp(*room[:, :, None])
        trials = points[active, None] + steps * scales
        trials = trials if box is None else trials.clamp(*box)
        is_tried, found = steps.any(2), steps.new_full(steps.shape[:2], -math.inf)
        if is_tried.any():
            found[is_tried] = objective(trials[is_tried])
        found, choice = found.max(1)
        gains, rows = found - heights[active], torch.arange(len(active))
        better = gains > 0
        moved = active[better]
        points[moved], heights[moved] = trials[rows, choice][better], found[better]
        last[active] = steps[rows, choice] * (better & (choice <= len(factors)))[:, None]
        chosen = torch.cat([tried, tried[:, _ALONG]], 1)[rows, choice.clamp(max=len(factors))]
        # Damping far below the least curvature does nothing, and would take long to raise again.
        least = 0.01 * curvatures[:, 0, 0]
        dampings[active] = torch.where(better, chosen, 1e4 * damping).maximum(least)

        past.append(heights.clone())
        promised = (slopes.square() / (curvatures + tried[:, :1, None])).sum((1, 2)) / 2
        is_done = gains.maximum(promised) < arrived
        if len(past) > _PATIENCE:
            lately = (heights - past[-1 - _PATIENCE])[active]
            behind = (max(best, float(heights.max())) - heights[active]) * (held is None)
            is_done |= lately < (behind * _PATIENCE / most_steps).clamp(min=_PATIENCE * arrived)
        active = active[~is_done]
    return Ends(points, heights)


def _leaps(gradient: Tensor, precision: Tensor, reach: float) -> Tensor:
    """`(start, leap, name)`: Newton's steps in values, for logarithms that lie on a plateau.

    A factor that is far too small has no slope in its logarithm, though the fit is linear in it.
    The most promising ones leap each alone, and all together. A leap that is not wanted is 0.
    """
    ratios = gradient / precision.diagonal(dim1=1, dim2=2).clamp(min=1e-100)
    promises = gradient * ratios * (ratios > math.exp(reach))
    steps = ratios.relu().log1p().clamp(max=_LONGEST_LEAP) * (promises > _LEAST_PROMISE)
    best = promises.topk(min(_LEAPS, steps.shape[1])).indices
    alone = steps[:, None] * torch.eye(steps.shape[1], dtype=steps.dtype)[best]
    together = alone.sum(1, keepdim=True)
    return torch.cat([alone, together * ((together > 0).sum(2, keepdim=True) > 1)], 1)


def _slowed_by_bounds(gradient: Tensor, precision: Tensor, room: Tensor) -> tuple[Tensor, Tensor]:
    """A coordinate slows as it nears the bound that it is pushed to (Coleman and Li 1996)."""
    ahead = torch.where(gradient > 0, room[1], -room[0])
    is_free = ahead > _ON_THE_BOUND
    diagonal = torch.where(is_free, gradient.abs() / ahead, 1.0)
    precision = precision * is_free[:, None] * is_free[..., None] + torch.diag_embed(diagonal)
    return gradient * is_free, precision

"""How well the data determine each coordinate near an optimum."""

import math

import torch
from torch import Tensor

from pyro_cle.inference.search.ascent import Ends
from pyro_cle.inference.search.bounds import Unweighted

#: In `Objective.scales`: a curvature that counts as none, and a distance from a bound.
_FLAT, _AT_A_BOUND = 1e-6, 1e-5
#: For differences of the gradient, in standard errors.
_NUDGE = 0.02
#: In log likelihood: ends further apart are never the same optimum.
_SAME_HEIGHT = 0.1


def at_bounds(objective: Unweighted, points: Tensor) -> Tensor:
    """`(batch, name)`."""
    return ((points[:, None] - objective.box).abs() < _AT_A_BOUND * objective.scales).any(1)


def widths(objective: Unweighted, precision: Tensor, fixed: Tensor, longest: float) -> Tensor:
    """`(..., name, axis)`: a root of the covariance, with no axis over `longest` scales."""
    scales = objective.scales * ~fixed
    curvatures, axes = torch.linalg.eigh(precision * scales[..., None] * scales[..., None, :])
    return scales[..., None] * axes * (curvatures.relu() + longest**-2).rsqrt()[..., None, :]


def observed_information(objective: Unweighted, point: Tensor) -> Tensor:
    """By differences of the gradient, along each axis of the expected information.

    That stands along an axis on which the likelihood is all but level, or is no maximum.
    """
    expected, fixed = objective.expansion(point).precision[0], at_bounds(objective, point)[0]
    scales = objective.scales * ~fixed
    curvatures, axes = torch.linalg.eigh(expected * scales * scales[:, None])
    axes, sds = axes[:, curvatures > 1], curvatures[curvatures > 1].rsqrt()
    nudges = _NUDGE * (scales[:, None] * axes * sds).T
    around = torch.cat([point - nudges, point + nudges])
    if not len(around) or not objective.evaluator.log_prior(around).isfinite().all():
        return expected
    heights, gradients, _ = objective.expansion(around)
    below, above = gradients.chunk(2)
    ratios = nudges @ (below - above).T / (2 * _NUDGE**2)
    ratios = (ratios + ratios.T) / 2
    if not heights.isfinite().all() or torch.linalg.eigvalsh(ratios)[0] < 0.01:
        return expected
    root = axes / sds / objective.scales[:, None]
    return expected + root @ (ratios - torch.eye(len(ratios))) @ root.T


def standard_errors(
    objective: Unweighted, point: Tensor, information: Tensor, slopes: Tensor
) -> Tensor:
    """Of quantities with the `slopes` `(name, quantity)`, given the values that are on a bound.

    NaN for those values themselves, and infinite along a level ridge.
    """
    fixed = at_bounds(objective, point)[0]
    errors, wider = (
        (slopes.T @ widths(objective, information, fixed, longest)).norm(dim=1)
        for longest in (_FLAT**-0.5, 10 * _FLAT**-0.5)
    )
    return errors.where(wider < 2 * errors, math.inf).where(errors > 0, math.nan)


def grouped(objective: Unweighted, ends: Ends) -> tuple[Ends, Tensor]:
    """The distinct optima, and the number of ends in each.

    Ends of one height are the same unless they differ in a coordinate that the data determine.
    """
    points, heights = (x[ends.heights.isfinite()] for x in ends)
    has_rival = torch.cat([-heights.diff() < _SAME_HEIGHT, heights.new_zeros(1).bool()])
    left, heads, counts = torch.ones_like(has_rival), [], []
    for head in range(len(heights)):
        if not left[head]:
            continue
        same = left & (heights > heights[head] - _SAME_HEIGHT)
        if has_rival[head] and objective.evaluator.spent < 1:
            precision = objective.expansion(points[head][None]).precision[0]
            none = torch.zeros(points.shape[1], dtype=torch.bool)
            sds = widths(objective, precision, none, _FLAT**-0.5).norm(dim=1)
            same &= (((points - points[head]).abs() < sds) | (sds > 2 * objective.scales)).all(1)
        same[head] = True
        left &= ~same
        heads.append(head)
        counts.append(int(same.sum()))
    return Ends(points[heads], heights[heads]), torch.tensor(counts)

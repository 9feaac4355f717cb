"""The tails of the beta law, which are those of the counts and of Student's t too.

Torch has no incomplete beta function. A continued fraction needs ever more terms as counts grow,
but a fixed quadrature is as good for all: on the logit scale the density is one log-concave hump.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ._counts import log_binomial

_SPACING = 0.16
#: Nodes and weights of the double-exponential rule for a decaying function on (0, infinity).
_RULE = [
    (node := math.exp(t - math.exp(-t)), _SPACING * node * (1 + math.exp(-t)))
    for t in (_SPACING * n for n in range(-18, 35))
]
_LARGEST_EXPONENT = 700.0


class Tails(NamedTuple):
    """Log probabilities."""

    below: Tensor
    above: Tensor


def log_beta_tails(a: Tensor, b: Tensor, x: Tensor, rest: Tensor) -> Tails:
    """Of Beta(a, b) on either side of `x`. `rest` is 1 - x, free of rounding. In float64."""
    total = a + b
    # Work from the nearer end, where nothing cancels, and integrate away from the mode.
    mirrored = x > rest
    shape, near = torch.where(mirrored, b, a), torch.where(mirrored, rest, x)
    slope = shape - total * near
    scale = 1 / (slope.abs() + torch.sqrt(total * x * rest))
    stride = torch.where(slope > 0, -scale, scale)
    area: Tensor | float = 0.0
    for node, weight in _RULE:
        shift = stride * node
        # Beyond the clamp, the logarithm grows as the shift does.
        held = shift.clamp(max=_LARGEST_EXPONENT)
        growth = torch.log1p(near * torch.expm1(held)) + (shift - held)
        area = area + weight * torch.exp(shape * shift - total * growth)
    outer = log_binomial(a, b, x, rest) + torch.log(a * (b / total) * scale * area)
    outer = outer.clamp(max=0.0)
    inner = torch.log1p(-torch.exp(outer))
    is_below = torch.where(mirrored, -slope, slope) > 0
    is_below = is_below | (mirrored & (slope == 0))
    return Tails(torch.where(is_below, outer, inner), torch.where(is_below, inner, outer))


def log_count_tails(limit: Tensor, mean: Tensor, size: Tensor) -> Tails:
    """Of a negative binomial count being at most `limit`, and being more. In float64."""
    total = mean + size
    tails = log_beta_tails(size, limit.floor().relu() + 1, size / total, mean / total)
    return certain_where(limit < 0, tails, below=False)


def certain_where(known: Tensor, tails: Tails, below: bool) -> Tails:
    """`tails`, but with all of the probability on one side where that is `known`."""
    return Tails(
        torch.where(known, 0.0 if below else -math.inf, tails.below),
        torch.where(known, -math.inf if below else 0.0, tails.above),
    )

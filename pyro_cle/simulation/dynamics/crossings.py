"""When a smooth function of the time next changes its sign, in elementwise torch."""

from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from pyro_cle.model.evaluation import evaluate
from pyro_cle.model.expression import TIME, Expression, slope_in
from pyro_cle.model.switches import MOMENT, SLACK

# Halving leaves a bracket so short that two secants reach ten digits.
_HALVINGS, _SECANTS = 12, 2
_NUDGE = 1e-5

Curve = Callable[[Tensor], Tensor]


def differ(left: Tensor, right: Tensor) -> Tensor:
    return (left & ~right) | (~left & right)


def root(curve: Curve, end: Tensor) -> Tensor:
    """Where in `[0, end]` the curve starts or stops being positive, given that it does."""
    low, high = torch.zeros_like(end), end
    at_low, at_high = curve(low), curve(high)
    for turn in range(_HALVINGS + _SECANTS):
        share = _share(at_low, at_high) if turn >= _HALVINGS else 0.5
        middle = low + share * (high - low)
        value = curve(middle)
        crossed = differ(value > 0, at_low > 0)
        low, at_low = torch.where(crossed, low, middle), torch.where(crossed, at_low, value)
        high, at_high = torch.where(crossed, middle, high), torch.where(crossed, value, at_high)
    return low + _share(at_low, at_high) * (high - low)


def _share(first: Tensor, last: Tensor) -> Tensor:
    """Where a straight line through the two is zero."""
    fall = first - last
    share = first / torch.where(fall == 0, 1.0, fall)
    return torch.where(share >= 0, share.clamp(max=1.0), 1.0)


def until_switch(gaps: Sequence[Expression], values: Mapping[str, Tensor], h: Tensor) -> Tensor:
    """The time until the first of `gaps` changes its sign. Twice `h` or so if none does by `h`.

    The stretch that is searched is one slack late, which skips the switch that has just been met.
    """
    slack = values[SLACK.name]
    now = values[TIME.name] + slack
    nearest = 2 * h + slack
    for gap in gaps:
        # A gap holds only up to the zeros of those before it, which are parts of it.
        h = torch.minimum(h, nearest)

        def curve(ahead: Tensor, gap: Expression = gap) -> Tensor:
            return evaluate(gap, {**values, TIME.name: now + ahead, MOMENT.name: now})

        first, end = curve(torch.zeros_like(h)), h
        if slope_in(gap, TIME.name) is None:
            end = _before_it_turns_back(curve, first, h)
            ahead = root(curve, end)
        else:
            ahead = h * _share(first, curve(h))
        nearest = torch.where(_opposite(first, curve(end)), torch.minimum(nearest, ahead), nearest)
    return nearest + slack


def _opposite(first: Tensor, last: Tensor) -> Tensor:
    return ((first > 0) & (last < 0)) | ((first < 0) & (last > 0))


def _before_it_turns_back(curve: Curve, first: Tensor, h: Tensor) -> Tensor:
    """`h`, or the curve's peak if that lies across zero, as a short pulse's does."""

    def rise(ahead: Tensor) -> Tensor:
        return curve(ahead + _NUDGE * h) - curve(ahead)

    peak = torch.where(_opposite(rise(torch.zeros_like(h)), rise(h)), root(rise, h), h)
    return torch.where(_opposite(first, curve(peak)), peak, h)

"""The filter's own grid. A leg is a run of the integrator's steps that is steered as one."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cle.simulation.dynamics.process import Process
from pyro_cle.simulation.grid import Grid, Segment

#: The columns of `Legs.whole`, and those of `Legs.clock`.
STEPS, FIRST_STEP, SEGMENT, IS_ARRIVAL, DATUM = range(5)
START, SPAN, STEPS_START, H = range(4)


class _Leg(NamedTuple):
    start: float
    span: float
    steps: int
    #: A leaping scheme that cannot be stopped on the way crosses a whole segment in its last leg.
    steps_start: float
    h: float


@dataclass(frozen=True)
class Legs:
    whole: Tensor
    clock: Tensor

    def __len__(self) -> int:
        return len(self.whole)

    @property
    def steps(self) -> int:
        return int(self.whole[:, STEPS].sum())


def build_legs(process: Process, grid: Grid, span: float, halvings: int = 0) -> Legs:
    """Legs of at most about `span`. The last before a datum is halved, so many times over."""
    data = {position: datum for datum, position in enumerate(grid.reported)}
    whole, clock, first = [], [], 0
    for position, segment in enumerate(grid.segments):
        for leg in _cut(process, segment, span, halvings * (position in data)):
            whole.append([leg.steps, first, position, 0, -1])
            clock.append([leg.start, leg.span, leg.steps_start, leg.h])
            first += leg.steps
        if process.arrives or segment.end == segment.start:
            whole.append([0, first, position, int(process.arrives), -1])
            clock.append([segment.end, 0.0, segment.end, 0.0])
        whole[-1][DATUM] = data.get(position, -1)
    return Legs(
        torch.tensor(whole, device="cpu"), torch.tensor(clock, dtype=torch.float64, device="cpu")
    )


def _cut(process: Process, segment: Segment, span: float, halvings: int) -> list[_Leg]:
    start, length = segment.start, segment.end - segment.start
    if not length:
        return []
    count = max(1, math.ceil(length / span * (1 - 1e-9)))
    if not process.max_leaps:
        count = min(count, segment.steps)
    shares = [k / count for k in range(count)] + [
        1 - 0.5**k / count for k in range(1, halvings + 1)
    ]
    if not process.max_leaps:
        h = length / segment.steps
        cuts = sorted({round(share * segment.steps) for share in [*shares, 1.0]})
        return [
            _Leg(start + a * h, (b - a) * h, b - a, start + a * h, h) for a, b in pairwise(cuts)
        ]
    pairs = list(pairwise([*(start + share * length for share in shares), segment.end]))
    if process.jumps:
        return [_Leg(a, b - a, 1, a, b - a) for a, b in pairs]
    return [_Leg(a, b - a, int(b == segment.end), start, length) for a, b in pairs]

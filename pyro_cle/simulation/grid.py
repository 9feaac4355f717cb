"""The time grid: segments that end at every reported time, event and switch."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch

from pyro_cle.model.evaluation import evaluate_at
from pyro_cle.model.expression import Expression, names_in
from pyro_cle.model.network import Network
from pyro_cle.model.structure import switch_times

MAX_STEPS = 10**9


class Segment(NamedTuple):
    """A stretch of equal steps. Its number keys its random draws."""

    number: int
    start: float
    end: float
    steps: int
    #: The assignments of each event at its end.
    events: tuple[Mapping[str, Expression], ...] = ()

    @property
    def h(self) -> float:
        return (self.end - self.start) / max(self.steps, 1)


@dataclass(frozen=True)
class Grid:
    segments: tuple[Segment, ...]
    #: For each reported time, the position of the segment that ends there.
    reported: tuple[int, ...]

    @property
    def steps(self) -> int:
        return sum(segment.steps for segment in self.segments)

    def halved(self) -> "Grid":
        return Grid(tuple(s._replace(steps=2 * s.steps) for s in self.segments), self.reported)

    def intervals(self) -> list["Grid"]:
        """One grid a reported time, each starting where the last one ended."""
        return [
            Grid(self.segments[last + 1 : this + 1], (this - last - 1,))
            for last, this in pairwise((-1, *self.reported))
        ]


def check_times(times: Any) -> list[float]:
    given = times.detach().cpu().numpy() if isinstance(times, torch.Tensor) else np.asarray(times)
    if given.ndim != 1 or not given.size or given.dtype.kind not in "iuf":
        raise ValueError(f"times must be a list of one or more numbers, not {times!r}.")
    # By way of text, so that a float32 0.7 meets an event at 0.7.
    values = [float(str(time)) for time in given]
    for time in values:
        if not 0 <= time < math.inf:
            raise ValueError(f"times must be finite and not negative, but one is {time}.")
    for before, after in pairwise(values):
        if after <= before:
            raise ValueError(
                f"times must increase, but {after:g} follows {before:g}. Sort them, drop repeats."
            )
    return values


def check_step(step: float | None) -> None:
    if step is not None and (isinstance(step, str) or not step > 0):
        raise ValueError(f"step must be a positive number or None, not {step!r}.")


def build_grid(
    network: Network, times: Sequence[float], step: float, constants: Mapping[str, float]
) -> Grid:
    """`constants` are the parameters that are the same on every path."""

    def snap(time: Expression) -> float:
        value = float(evaluate_at(time, constants))
        return next((t for t in times if math.isclose(t, value, rel_tol=1e-12)), value)

    events: dict[float, list[Mapping[str, Expression]]] = {}
    for time, assignments in network.events:
        for name in sorted(names_in(time) - constants.keys()):
            raise ValueError(
                f"The time of an event depends on {name}, which differs between paths. Give it "
                f"one value, or write the change as a propensity with where(t > {name}, ...)."
            )
        events.setdefault(snap(time), []).append(assignments)
    switches = [snap(time) for time in switch_times(network) if names_in(time) <= constants.keys()]
    ends = sorted({0.0, *times, *(t for t in (*events, *switches) if 0 <= t <= times[-1])})
    if times[-1] / step > MAX_STEPS:
        raise ValueError(f"A step of {step:g} needs over {MAX_STEPS:.0e} steps. Take a larger one.")
    segments = tuple(
        Segment(number, start, end, _count(end - start, step), tuple(events.get(end, ())))
        for number, (start, end) in enumerate(pairwise([0.0, *ends]))
    )
    position = {end: number for number, end in enumerate(ends)}
    return Grid(segments, tuple(position[time] for time in times))


def _count(length: float, step: float) -> int:
    return max(1, math.ceil(length / step * (1 - 1e-9))) if length else 0

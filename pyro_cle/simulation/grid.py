"""The time grid: segments that end at every reported time, and at all that the paths share."""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pyro_cle.model.switches import SLACK
from pyro_cle.simulation.dynamics.breakpoints import event_times, switch_times
from pyro_cle.simulation.dynamics.flows import LONGEST
from pyro_cle.simulation.dynamics.openings import OwnIntervals
from pyro_cle.simulation.dynamics.process import Process
from pyro_cle.simulation.dynamics.tally import AFTER_ROW, AT_START
from pyro_cle.simulation.dynamics.timeline import CLOSE, Timeline

MAX_STEPS = 10**9
# Where a leap cannot see all that changes during it, a run takes at least this many.
_SHORT_LEAPS = 512
# The share by which a step may be too long. In discrete time one more step is another model, and
# a week has to be seven days although its times were rounded for a table.
_SLACK, _DISCRETE_SLACK = 1e-9, 5e-3

#: Row values that are set for one segment: a number, or one a series.
Flags = dict[str, Any]


class Segment(NamedTuple):
    """A stretch of equal steps. Its number keys its random draws."""

    number: int
    start: float
    end: float
    steps: int
    #: False where nothing can happen at its end.
    arrives: bool = False

    @property
    def h(self) -> float:
        return (self.end - self.start) / max(self.steps, 1)


@dataclass(frozen=True)
class Grid:
    segments: tuple[Segment, ...]
    #: For each reported time, the position of the segment that ends there.
    reported: tuple[int, ...]
    row_names: tuple[str, ...] = ()
    #: `(segment, row value, series or 1)`.
    rows: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 1)), compare=False)

    @property
    def steps(self) -> int:
        return sum(segment.steps for segment in self.segments)

    def halved(self) -> "Grid":
        segments = tuple(s._replace(steps=2 * s.steps) for s in self.segments)
        shares = np.array([0.5 if name == LONGEST else 1.0 for name in self.row_names])
        return replace(self, segments=segments, rows=self.rows * shares[:, None])

    def part(self, first: int, last: int | None = None) -> "Grid":
        """The reported times `[first:last]`, going on from the state at the one before."""
        begin, reported = (-1, *self.reported)[first] + 1, self.reported[first:last]
        kept = slice(begin, reported[-1] + 1)
        moved = tuple(position - begin for position in reported)
        return Grid(self.segments[kept], moved, self.row_names, self.rows[kept])

    def intervals(self) -> list["Grid"]:
        """One grid a reported time, each starting where the last one ended."""
        return [self.part(i, i + 1) for i in range(len(self.reported))]


def check_step(step: float | None) -> None:
    if step is not None and (isinstance(step, str) or not step > 0):
        raise ValueError(f"step must be a positive number or None, not {step!r}.")


class _Ends:
    """The times at which segments end. One that all but equals an earlier entry joins it."""

    def __init__(self, start: float, times: Sequence[float]) -> None:
        self.times = sorted({start, *times})

    def add(self, time: float) -> float | None:
        """The time as it was entered, or None for one outside the run."""
        times, place = self.times, bisect_left(self.times, time)
        for near in times[max(place - 1, 0) : place + 1]:
            # Counting up from a negative start leaves rounding at 0 too.
            if math.isclose(near, time, rel_tol=CLOSE, abs_tol=1e-15 * abs(times[0])):
                return near
        if not times[0] < time < times[-1]:
            return None
        times.insert(place, time)
        return time

    def add_all(self, times: Iterable[float]) -> set[float | None]:
        return {self.add(time) for time in sorted(times)}


def build_grid(
    process: Process,
    timeline: Timeline,
    times: Sequence[float],
    step: float,
    constants: Mapping[str, float],
) -> Grid:
    """`constants` are the parameters that are the same on every path."""
    start, end = timeline.start, times[-1]
    if (end - start) / step > MAX_STEPS:
        raise ValueError(f"A step of {step:g} needs over {MAX_STEPS:.0e} steps. Take a larger one.")
    timeline.check_range(start, end)
    ends = _Ends(start, times)
    marks = _marks(process, timeline, ends)
    events: dict[float | None, Flags] = defaultdict(dict, {start: {AT_START: 1.0}})
    for flag, rule in process.timing.shared_events.items():
        for time in ends.add_all(event_times(rule, constants, start, end)):
            events[time][flag] = 1.0
    tables = [source for _, source in timeline.tables()]
    knots = {time: time for table in tables for time in table.times}
    slack = _DISCRETE_SLACK if process.dynamics.discrete_time else _SLACK
    if process.dynamics.discrete_time:
        knots = {time: _next_step(ends.times, time, step) for time in knots}
    jumps = ends.add_all({knots[time] for table in tables if table.hold for time in table.times})
    ends.add_all(knots.values())
    ends.add_all(switch_times(process.timing.shared_gaps, constants, start, end))

    # What happens at one time has an order: inputs jump, events fire, the state is reported, and
    # marks are taken. Segments of no length keep it.
    stretches: list[tuple[float, float, Flags]] = []
    position, reported = {}, set(times)
    for before, time in pairwise([start, *ends.times]):
        if before < time and time in jumps and (time in reported or time in events):
            stretches.append((before, time, {}))
            before = time
        position[time] = len(stretches)
        stretches.append((before, time, events.get(time, {})))
        if time in marks and time < end:
            stretches.append((time, time, marks[time]))
    segments = tuple(
        Segment(number, a, b, _count(b - a, step, slack), bool(flags) or process.interrupts)
        for number, (a, b, flags) in enumerate(stretches)
    )
    rows = _rows(process, timeline, segments, [flags for *_, flags in stretches])
    return Grid(segments, tuple(position[time] for time in times), process.row_names, rows)


def _marks(process: Process, timeline: Timeline, ends: _Ends) -> dict[float | None, Flags]:
    marks: dict[float | None, Flags] = defaultdict(dict)
    if process.tally.row_names:
        for i, time in enumerate(timeline.times):
            present = 1.0 if timeline.present is None else timeline.present[:, i]
            marks[ends.add(time)][AFTER_ROW] = present
        for window in process.tally.windows:
            if isinstance(window, OwnIntervals) and timeline.since is not None:
                for time, opens in window.openings(timeline.since, timeline.times).items():
                    flags = marks[ends.add(time)]
                    flags[window.opening] = np.maximum(flags.get(window.opening, -1), opens - 1.0)
                continue
            for i, time in enumerate(timeline.times):
                marks[ends.add(time - window.length)][window.opening] = i % window.places
    return marks


def _rows(
    process: Process, timeline: Timeline, segments: Sequence[Segment], flags: Sequence[Flags]
) -> np.ndarray:
    names = process.row_names
    if not names:
        return np.zeros((len(segments), 0, 1))
    starts, ends = np.array([segment[1:3] for segment in segments]).T
    columns = timeline.rows_from(list(starts), process.tally)
    at_ends = timeline.rows_from(list(ends), process.tally)
    for window in process.tally.windows:
        columns |= {window.closing: at_ends[window.closing], window.opening: np.array(-1.0)}
    # The first segment has no length, and may lie at 0.
    sizes = np.maximum(np.abs(starts), np.abs(ends))
    columns[SLACK.name] = CLOSE * np.where(sizes > 0, sizes, 1e-6 * (sizes.max() or 1.0))[:, None]
    longest = (ends[-1] - starts[0]) / _SHORT_LEAPS if process.needs_short_leaps else math.inf
    # A little over, so that rounding leaves no sliver after the last step.
    columns[LONGEST] = np.array([[min(s.h, longest) * (1 + 1e-9)] for s in segments])
    widths = [column.shape[-1] for column in columns.values() if column.ndim]
    width = max(*widths, *(1 if x is None else len(x) for x in (timeline.present, timeline.since)))
    rows = np.stack(
        [np.broadcast_to(columns.get(n, 0.0), (len(segments), width)) for n in names], 1
    )
    place = {name: i for i, name in enumerate(names)}
    for row, own in zip(rows, flags, strict=True):
        for name in own.keys() & place.keys():
            row[place[name]] = own[name]
    return rows


def _count(length: float, step: float, slack: float) -> int:
    steps = length / step
    return max(1, math.ceil(steps - min(steps * slack, 0.5))) if length else 0


def _next_step(ends: Sequence[float], time: float, step: float) -> float:
    """The first start of a step from `time` on, if the steps are equal between the `ends`."""
    if not ends[0] < time < ends[-1]:
        return time
    place = bisect_left(ends, time)
    before, after = ends[place - 1 : place + 1]
    h = (after - before) / _count(after - before, step, _DISCRETE_SLACK)
    # One that is a little before `time` moves onto it.
    return max(time, before + h * math.ceil((time - before) / h - _DISCRETE_SLACK))

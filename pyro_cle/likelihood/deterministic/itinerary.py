"""What has to be solved for the data, with nothing solved twice or for longer than it is needed.

Series whose equations are the same share a *course*. A course is a list of *stops*: the times of
their data, and those at which something changes. Courses that differ only after their first
event, as after a run to a steady state, share the stretch up to it, their *trunk*.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pyro_cle.likelihood.deterministic.equations import Equations
from pyro_cle.likelihood.deterministic.slots import Slots
from pyro_cle.simd.program import Program
from pyro_cle.simd.terms import inputs_of
from pyro_cle.simulation.experiment import Experiment

#: The columns of `Itinerary.stops`. A stop without a datum has -1.
SERIES, DATUM, ARRIVES, BEGINS, COURSE = range(STOP_SIZE := 5)
#: In `BEGINS`, at a course's first stop.
NEW_TRUNK, SAME_TRUNK = 1, 2


class Itinerary(NamedTuple):
    stops: np.ndarray
    #: For each stop its time, and the row that holds up to it.
    clock: np.ndarray
    #: Each course's first stop, and then the number of stops.
    firsts: np.ndarray
    #: For each course, the number of unknowns that its equations depend on, and then those.
    directions: np.ndarray


def _slots_of(equations: Equations, programs: Iterable[Program | None]) -> list[int]:
    used = {i - equations.num_states for p in programs if p is not None for i in inputs_of(p)}
    return sorted(used.intersection(range(len(equations.slots))))


def dynamic_slots(equations: Equations, with_events: bool = True) -> list[int]:
    """Those that the states depend on."""
    e = equations
    start = Program(e.start.num_inputs, e.start.nodes, e.start.outputs[:-1])
    events = [e.settle, e.arrive] * with_events
    return _slots_of(e, [start, e.coefficients, e.horizon, e.thresholds, *events])


def build_itinerary(
    experiment: Experiment, equations: Equations, slots: Slots, wanted: np.ndarray, shares: bool
) -> Itinerary:
    """`wanted` is `(series, time)`. Unless it `shares`, each series is a course, in their order."""
    grid, dynamic = experiment.grid(), dynamic_slots(equations)
    rows = experiment.rows(grid).numpy().transpose(2, 0, 1)
    ends, reported = np.array([s.end for s in grid.segments]), np.array(grid.reported)
    arrives = np.array([s.arrives for s in grid.segments])
    is_needed = _needed(experiment, equations, ends, reported)
    in_range = _slots_of(equations, [equations.start])
    early = dynamic_slots(equations, with_events=False)

    def key(series: int, of: list[int]) -> bytes:
        return slots.sources[series, of].tobytes() + slots.constants[series, of].tobytes()

    courses: dict[object, list[int]] = defaultdict(list)
    for series in range(len(wanted)):
        if wanted[series].any() or not shares:
            same = key(series, dynamic + in_range) + rows[series].tobytes()
            courses[same if shares else series].append(series)
    trunks: dict[object, list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)
    for members in courses.values():
        times, who = wanted[members].T.nonzero()
        visited, kept = reported[times], is_needed.copy()
        kept[visited] = True
        kept[visited.max(initial=0) + 1 :] = False
        kept[visited] = False
        plain = kept.nonzero()[0]
        order = np.argsort(np.concatenate([visited, plain]), kind="stable")
        segments = np.concatenate([visited, plain])[order]
        stops = np.zeros((len(order), STOP_SIZE), np.int64)
        stops[:, SERIES] = np.concatenate([np.array(members)[who], [members[0]] * len(plain)])[
            order
        ]
        stops[:, DATUM] = np.concatenate([times, [-1] * len(plain)])[order]
        stops[:, ARRIVES] = arrives[segments] & (np.diff(segments, prepend=-1) > 0)
        clock = np.column_stack([ends[segments], rows[members[0], segments]])
        if equations.slack is not None:
            # A stretch of several segments has the slack of its largest time.
            following = np.minimum(np.append(0, segments[:-1] + 1), segments)
            slack = rows[members[0], following, equations.slack]
            clock[:, 1 + equations.slack] = np.maximum(clock[:, 1 + equations.slack], slack)
        first = clock[clock[:, 0] > ends[0]][:1]
        trunk = key(members[0], early) + first.tobytes()
        trunks[trunk if shares and equations.settle else len(trunks)].append((stops, clock))
    return _joined(list(trunks.values()), slots.sources[:, dynamic], equations.row_size)


def _needed(
    experiment: Experiment, equations: Equations, ends: np.ndarray, reported: np.ndarray
) -> np.ndarray:
    """For each segment, whether a course has to stop at its end even without a datum."""
    is_needed = np.ones(len(ends), bool)
    # Where a rate follows the time, the times of the data keep a leap from missing a pulse.
    if not equations.rates.follows_the_time:
        bare = np.array([s.end for s in experiment.grid(times=experiment.times[-1:]).segments])
        near = bare[np.searchsorted(bare, ends - 1e-9 * np.abs(ends)).clip(max=len(bare) - 1)]
        is_needed[reported] = np.isclose(near, ends, 1e-9, 1e-14 * abs(ends[0]))[reported]
    return is_needed


def _joined(
    trunks: list[list[tuple[np.ndarray, np.ndarray]]], sources: np.ndarray, row_size: int
) -> Itinerary:
    stops, clocks = [np.zeros((0, STOP_SIZE), np.int64)], [np.zeros((0, 1 + row_size))]
    unknowns: list[list[int]] = []
    for trunk in trunks:
        used = [{*sources[own[0, SERIES]].tolist()} - {-1} for own, _ in trunk]
        common = set.intersection(*used)
        for number, (own, clock) in enumerate(trunk):
            own[0, BEGINS], own[:, COURSE] = SAME_TRUNK if number else NEW_TRUNK, len(unknowns)
            # The trunk's own unknowns have the same places in all of its courses.
            unknowns.append([*sorted(common), *sorted(used[number] - common)])
            stops.append(own)
            clocks.append(clock)
    directions = np.full((len(unknowns), 1 + max(map(len, unknowns), default=0)), -1)
    for row, own_unknowns in zip(directions, unknowns, strict=True):
        row[: 1 + len(own_unknowns)] = [len(own_unknowns), *own_unknowns]
    firsts = np.cumsum([len(own) for own in stops])
    return Itinerary(np.concatenate(stops), np.concatenate(clocks), firsts, directions)

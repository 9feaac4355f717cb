"""Designs: sets of rows, each one of an experiment's series at one of its times."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pyro_cle.simulation.experiment import Experiment


class Row(NamedTuple):
    """Both are positions in the whole experiment."""

    series: int
    time: int


Design = tuple[Row, ...]


class Part(NamedTuple):
    """Some series and times of an experiment, which are far cheaper to simulate than all."""

    experiment: Experiment
    series: list[int]
    times: list[int]


def part_of(whole: Experiment, series: Iterable[int], times: Iterable[int]) -> Part:
    series, times = sorted(set(series)), set(times)
    if whole.process.tally.row_names:
        # A count keeps its interval, which runs from the time before.
        times |= {time - 1 for time in times if time}
    times = sorted(times)
    experiment = whole.replaced(
        times=[whole.times[time] for time in times],
        conditions=[whole.conditions[one] for one in series],
        start_time=whole.engine.start,
    )
    experiment.measurement.per_datum = {
        key: array.expand(*whole.shape[:2], -1)[series][:, times]
        for key, array in whole.measurement.per_datum.items()
    }
    return Part(experiment, series, times)


def evenly_spaced(whole: Experiment, count: int) -> Design:
    """The series share the rows alike. If none gets two, they share the times as well."""
    total, times, start = len(whole.conditions), np.array(whole.times), whole.engine.start
    start = start if times[0] - start <= (times[-1] - start) / count else times[0]

    def spaced(number: int) -> np.ndarray:
        return start + (times[-1] - start) * np.arange(1, number + 1) / number

    if count <= total:
        places = np.abs(times - spaced(count)[:, None]).argmin(1)
        return tuple(Row(k * total // count, int(place)) for k, place in enumerate(places))
    rows: list[Row] = []
    for series in range(total):
        is_free = np.ones(len(times), bool)
        for wanted in spaced(count // total + (series < count % total)):
            place = int(np.where(is_free, np.abs(times - wanted), np.inf).argmin())
            is_free[place] = False
            rows.append(Row(series, place))
    return tuple(sorted(rows))


def coarse_times(total: int, count: int) -> set[int]:
    """Half of them crowd towards the start, where things change fastest."""
    if total <= count:
        return set(range(total))
    places = np.r_[np.linspace(1, total, count // 2), np.geomspace(1, total, count // 2)]
    return set((places.round().astype(int) - 1).tolist())


def finer_times(designs: Sequence[Design], tried: set[int], count: int) -> set[int]:
    """About `count` in all, from the designs' own times to their neighbours among `tried`."""
    chosen, ordered = {row.time for design in designs for row in design}, sorted(tried)
    found, each = set(chosen), max(3, count // (2 * len(chosen)) + 1)
    for time in chosen:
        place = ordered.index(time)
        for neighbour in ordered[max(place - 1, 0) : place + 2]:
            found |= set(np.linspace(time, neighbour, each).round().astype(int).tolist())
    return found

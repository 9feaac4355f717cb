"""The stretch of time that each count of a table covers."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyro_cle.model.expression import calls_of
from pyro_cle.model.parser import parse
from pyro_cle.simulation.column_order import column_order
from pyro_cle.simulation.dynamics.tally import looks_back
from pyro_cle.simulation.experiment import Experiment

#: Months differ in length by a tenth, and count as alike.
_ALIKE = 0.15
#: The share of a period that may lie before the start, as a long month does.
_NEGLIGIBLE = 0.05


def counting_columns(experiment: Experiment) -> list[int]:
    """Those with a `change()` that has no window."""
    return [
        column
        for column, text in enumerate(experiment.observation.observed)
        if any(len(call.args) == 1 for call in calls_of(parse(text), "change"))
    ]


def interval_starts(experiment: Experiment, column: int) -> np.ndarray:
    """`(series, time)`: where its `change()` runs from. NaN where the column has no row."""
    since, start = experiment.since, experiment.engine.start
    if since is not None and not np.isnan(since[..., column]).all():
        return np.maximum(since[..., column], start)
    present = True if experiment.present is None else np.asarray(experiment.present)
    return previous_rows(np.broadcast_to(present, experiment.shape[:2]), experiment.times, start)


def previous_rows(present: np.ndarray, times: Sequence[float], start: float) -> np.ndarray:
    """`(series, time)`: the time of the row before each, NaN where there is no row."""
    latest = np.maximum.accumulate(np.where(present, times, start), 1)
    return np.where(present, np.c_[np.full(len(present), start), latest[:, :-1]], np.nan)


def are_alike(lengths: np.ndarray, usual: float) -> np.ndarray:
    return np.abs(lengths - usual) <= _ALIKE * usual


def _stated(experiment: Experiment, table: Any) -> np.ndarray | None:
    """A table's `since`, for the columns that are observed."""
    if getattr(table, "since", None) is None or experiment.snapshots:
        return None
    with warnings.catch_warnings(action="ignore"):
        order = column_order(list(table.names), experiment)
    return np.asarray(table.since)[..., order].reshape(experiment.shape)


def own_intervals(experiment: Experiment, table: Any) -> np.ndarray | None:
    """What a table says of `Experiment.since`."""
    if (given := _stated(experiment, table)) is None:
        return None
    since, times = np.full(experiment.shape, np.nan), np.array(experiment.times)
    for column in counting_columns(experiment):
        usual, own = interval_starts(experiment, column), given[..., column]
        if table.period is None:
            own = np.array([_by_own_rows(*rows, times) for rows in zip(own, usual, strict=True)])
        if (np.abs(np.maximum(own, experiment.engine.start) - usual) > 1e-6 * (times - own)).any():
            since[..., column] = own
    return None if np.isnan(since).all() else since


def _by_own_rows(own: np.ndarray, usual: np.ndarray, times: np.ndarray) -> np.ndarray:
    """One series of a long table, in whose `own` the first row looks back to minus infinity.

    A variable has a schedule of its own if it skips the others' rows mostly, or while it keeps its
    rhythm. Otherwise the rows that it lacks are lost reports.
    """
    rows, own = np.flatnonzero(~np.isnan(own)), np.maximum(own, np.nanmin(usual))
    if len(rows) < 2:
        return own if len(rows) else usual
    first, later = rows[0], rows[1:]
    lengths, skips = np.diff(times[rows]), own[later] < usual[later]
    rhythm = np.median(lengths)
    if skips.mean() <= 0.5:
        if not _keeps_rhythm(lengths, skips):
            return usual
        lost = later[skips & (lengths > (1 + _ALIKE) * rhythm)]
        own[lost] = times[lost] - rhythm
    # Reports that begin late are of their usual length from the first on.
    if times[first] - own[first] > (1 + _ALIKE) * (times - own)[later].max():
        own[first] = times[first] - rhythm
    return own


def _keeps_rhythm(lengths: np.ndarray, skips: np.ndarray) -> bool:
    """Whether most intervals are alike, and one of those passes over a row."""
    alike = are_alike(lengths, float(np.median(lengths)))
    return bool(alike.mean() > 0.5 and alike.sum() > 1 and (alike & skips).any())


def warn_of_intervals(experiment: Experiment, data: np.ndarray, table: Any) -> None:
    """Where a count may cover another time than its `change()`."""
    given, counting = _stated(experiment, table), counting_columns(experiment)
    is_period = getattr(table, "period", None) is not None
    for column, text in enumerate(experiment.observation.observed):
        if not looks_back(experiment.signals[column]):
            continue
        own, values = None if given is None else given[..., column], data[..., column]
        doubts = [_before_the_start(experiment, values, own if is_period else None)]
        if column in counting and not (experiment.snapshots or is_period):
            doubts.append(_skipped_rows(experiment, column, values, own))
        for doubt in filter(None, [*doubts, _unknown_end(getattr(table, "possible_period", None))]):
            warnings.warn(doubt.replace("{text}", repr(text)), stacklevel=4)


def _before_the_start(
    experiment: Experiment, values: np.ndarray, periods: np.ndarray | None
) -> str | None:
    first, start = experiment.times[0], experiment.engine.start
    if not (np.abs(values[:, 0]) > 0).any():
        return None
    begins = start if periods is None else float(np.nanmin(periods[:, 0]))
    if start - begins > _NEGLIGIBLE * (first - begins):
        return (
            f"The first row is of a period that begins at time {begins:.10g}, but the model starts "
            f"at {start:.10g}, too late for {{text}} to count it all. Set start={begins:.10g}, or "
            "an earlier time_origin."
        )
    if first == start:
        return (
            "The first row lies at the start, so no time has passed for {text} to change, "
            "but its datum is not 0. Set start= one interval earlier, or blank that cell."
        )
    return None


def _skipped_rows(
    experiment: Experiment, column: int, values: np.ndarray, own: np.ndarray | None
) -> str | None:
    times, used = np.array(experiment.times), interval_starts(experiment, column)
    measured = ~np.isnan(values)
    if own is not None and (gaps := np.argwhere(measured & np.isfinite(own) & (own < used))).size:
        return (
            f"The table has no row for {{text}} at time {used[tuple(gaps[0])]:.10g}, though it has "
            "for other variables. That was taken for a lost report; to say so, add the row with a "
            "blank value. If the next report covers both intervals, leave out the other "
            "variables' rows there, or blank that report."
        )
    before = previous_rows(measured, experiment.times, -np.inf)
    skips = measured & (np.maximum(before, experiment.engine.start) < used)
    later = measured & np.isfinite(before)
    if not skips[later].any():
        return None
    lengths = (times - before)[later]
    always_skips = skips[later].all() and skips.sum(1).max() > 1
    if not (always_skips or _keeps_rhythm(lengths, skips[later])):
        return None
    length, row = np.median(lengths), np.median((times - used)[later & skips])
    return (
        f"{{text}} has values about every {length:.4g}, but change() runs from the previous row, "
        f"blank or not, which may be only {row:.4g} before. Give it the window that a value "
        f"covers, as in change(x, {length:.4g}) or change(x, {row:.4g})."
    )


def _unknown_end(period: str | None) -> str | None:
    return period and (
        f"The table's dates may each begin a {period}, but {{text}} counts the {period} before "
        f"each date. If a count is of the {period} that begins on its date, read the table with "
        f"period={period!r}. If it is of the one before, set period=False."
    )

"""From a table's rows to one array of values by series, time and species."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyro_cle.formats.tables.cells import entry_at, read_numbers
from pyro_cle.formats.tables.grid import MAX_CELLS, Row, as_text
from pyro_cle.formats.tables.header import Table
from pyro_cle.formats.tables.labels import index_cells, index_series, pick_species
from pyro_cle.formats.tables.layout import Layout
from pyro_cle.formats.tables.row_times import has_plain_times, is_marked, just_before, row_times_of
from pyro_cle.formats.tables.times import (
    Calendar,
    Times,
    from_numbers,
)


@dataclass(frozen=True)
class Reading:
    """The options of ``read_data`` that concern the rows."""

    columns: Sequence[str] | None
    decimal: str | None
    calendar: Calendar
    #: The column's name, or the time of all rows.
    time: str | float | None
    snapshots: bool
    before: str | bool


class Measurements(NamedTuple):
    """The arrays are ``(series, time, ...)``, with one series where ``series`` is None."""

    times: Times
    values: np.ndarray
    censored: np.ndarray
    errors: np.ndarray
    covariates: np.ndarray
    rows: np.ndarray
    names: list[str]
    series: list[str] | None
    #: Whether the table has a cell for each value, be it blank.
    listed: np.ndarray
    #: `(time,)`: whether it is just before the time that is written.
    before: np.ndarray


def collect(table: Table, layout: Layout, reading: Reading) -> Measurements:
    """Parse the cells that the layout uses, and put each value at its series, time and name."""
    rows = table.rows
    if layout.species is None:
        names = list(reading.columns or (table.names[index] for index in layout.values))
        targets = [0] * len(rows)
    else:
        rows, names, targets = pick_species(table, layout.species, reading.columns)
    series, row_series = index_series(table, rows, layout.series)
    has_numbers = not layout.calendar and has_plain_times(table, rows[0])
    used = [*layout.values, *layout.errors.values(), *layout.covariates]
    numbers, marks = read_numbers(
        table, rows, layout, [*used, *[table.time or 0] * has_numbers], reading.decimal
    )
    plain = numbers[:, -1] if has_numbers else None
    timing = _timing(table, rows, layout, reading, plain, [*zip(row_series, targets, strict=True)])
    is_before = np.full(len(rows), reading.before is True)
    if layout.before is not None:
        is_before = np.array([is_marked(entry_at(table, row, layout.before)) for row in rows])
    moved = just_before(timing.values, is_before) if is_before.any() else timing.values
    times, firsts, row_times = np.unique(moved, return_index=True, return_inverse=True)
    if timing.starts is not None:
        _check_apart(table, [rows[index] for index in firsts], timing.starts[firsts], times)
        timing = timing._replace(starts=timing.starts[firsts])
    keys = list(zip(row_series, row_times.tolist(), targets, strict=True))
    if reading.snapshots:
        series, row_series = index_cells(series, keys)
    else:
        seen: dict[tuple[int, int, int], Row] = {}
        for row, key in zip(rows, keys, strict=True):
            if (first := seen.setdefault(key, row)) is not row:
                raise _repeated_time(table, layout, first, row)

    shape = (len(series), len(times), len(names))
    if math.prod(shape) > MAX_CELLS:
        raise ValueError(
            f"(series, time, column) would be {shape}, above the limit of {MAX_CELLS:,} cells; "
            "round the times so that series share them, or read fewer series"
        )

    def spread(by_row: np.ndarray, blank: float) -> np.ndarray:
        array = np.full(shape, blank, by_row.dtype)
        columns = np.add.outer(targets, np.arange(by_row.shape[1]))
        array[np.array(row_series)[:, None], row_times[:, None], columns] = by_row
        return array

    width = len(layout.values)
    if np.isnan(numbers[:, :width]).all():
        raise ValueError(f"every value of {names} is missing")
    bars = np.full((len(rows), width), np.nan)
    for position, column in enumerate(layout.errors, width):
        bars[:, layout.values.index(column)] = numbers[:, position]
    present = np.zeros(shape[:2], bool)
    present[row_series, row_times] = True
    covariates = np.full((*shape[:2], len(layout.covariates)), np.nan)
    for k, column in enumerate(layout.covariates):
        given = numbers[:, width + len(layout.errors) + k]
        np.fmax.at(covariates[..., k], (np.array(row_series), row_times), given)
        for index in np.flatnonzero(given < covariates[row_series, row_times, k]):
            raise ValueError(
                f"{entry_at(table, rows[index], column)} differs from another row of the same "
                "time and series; give a covariate one value a time"
            )
    return Measurements(
        timing._replace(values=times),
        spread(numbers[:, :width], np.nan),
        spread(marks[:, :width], 0),
        spread(bars, np.nan),
        covariates,
        present,
        names,
        series if layout.series or reading.snapshots else None,
        spread(np.ones((len(rows), width), bool), False),
        is_before[firsts],
    )


def _timing(
    table: Table,
    rows: list[Row],
    layout: Layout,
    reading: Reading,
    plain: np.ndarray | None,
    courses: list[tuple[int, int]],
) -> Times:
    if table.time is None:
        return from_numbers(np.full(len(rows), reading.time, float), "", reading.calendar)
    options = {"is_named": reading.time is not None, "reads_all": reading.columns is None}
    return row_times_of(table, rows, layout, reading.calendar, plain, courses, **options)


def _check_apart(table: Table, rows: list[Row], starts: np.ndarray, ends: np.ndarray) -> None:
    for index in np.flatnonzero(starts[1:] < ends[:-1] - 1e-6 * (ends - starts)[1:]):
        raise ValueError(
            f"{entry_at(table, rows[index + 1], table.time or 0)} begins within the period of row "
            f"{rows[index].number}; correct it, or set period=False"
        )


def _repeated_time(table: Table, layout: Layout, first: Row, second: Row) -> ValueError:
    parts = [i for i in (table.time, *layout.series, layout.species) if i is not None]
    place = ", ".join(f"{table.names[index]} {as_text(second.cell(index))}" for index in parts)
    return ValueError(
        f"rows {first.number} and {second.number} both have {place}; remove one, or if they are "
        "separate series, label them in a column 'replicate' or name their columns with series=. "
        "If each row is a cell that was measured once, set snapshots=True. For a sample before "
        "a dose and one after it, mark the first in a column named by before="
    )

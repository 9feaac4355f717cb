"""The time of each row, from the column or columns that tell it."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from pyro_cle.formats.tables import periods
from pyro_cle.formats.tables.cells import entry_at
from pyro_cle.formats.tables.dates import clock_seconds
from pyro_cle.formats.tables.grid import Cell, Row, as_text
from pyro_cle.formats.tables.header import Table, names_dates
from pyro_cle.formats.tables.layout import Layout
from pyro_cle.formats.tables.numbers import Entry, is_missing, is_number
from pyro_cle.formats.tables.times import (
    Calendar,
    Times,
    check_agreement,
    from_clock,
    from_date_numbers,
    from_dates,
    from_numbers,
    from_periods,
    is_time,
)

#: How far before its time a trough is put, as a share of the largest time.
_JUST_BEFORE = 1e-10
_YES = re.compile(r"(?i)1|true|y|yes|x|before|pre[-_ ]?(?:dose)?|trough")
_NO = re.compile(r"(?i)0|false|n|no|after|post[-_ ]?(?:dose)?|peak")
_LAST_OF_A_YEAR = {"week": (52, 53), periods.MMWR: (52, 53), "month": (12,), "quarter": (4,)}


def has_plain_times(table: Table, row: Row) -> bool:
    """Whether there are times, and they are no dates or clock times."""
    if table.time is None:
        return False
    return is_number(time := row.cell(table.time)) or not is_time(time)


def row_times_of(
    table: Table,
    rows: Sequence[Row],
    layout: Layout,
    calendar: Calendar,
    plain: np.ndarray | None,
    courses: Sequence[tuple[int, int]],
    *,
    is_named: bool,
    reads_all: bool,
) -> Times:
    """`plain` are the times as numbers, and `courses` each row's series and species.

    `is_named` says that the user picked the time column.
    """
    entries = [entry_at(table, row, table.time or 0) for row in rows]
    dates = [] if layout.date is None else [entry_at(table, row, layout.date) for row in rows]
    if layout.calendar:
        entries = [_joined(table, row, layout.calendar) for row in rows]
    stated = calendar.period or None
    is_plain = calendar.period is False and plain is not None and not layout.calendar
    if not is_plain and (labelled := periods.from_labels(entries, stated)):
        return from_periods(labelled, calendar)
    if layout.calendar:
        return from_dates(entries, calendar)
    if plain is not None:
        if dates and reads_all and not is_named:
            check_agreement(dates, plain, [series for series, _ in courses])
        if calendar.period is not False:
            _check_years(entries, plain, courses)
        # In a column that was picked by name, numbers are dates only if an option says so.
        header = entries[0].column
        may_be_dates = names_dates(header) or periods.named_in(header)
        if may_be_dates and (not is_named or calendar != Calendar()):
            return from_date_numbers(entries, plain, calendar)
        return from_numbers(plain, entries[0].column, calendar)
    if clock_seconds(entries[0].cell) is None:
        return from_dates(entries, calendar)
    if not dates:
        return from_clock(entries, courses, calendar)
    days = (as_text(date.cell).removesuffix(" 00:00:00") for date in dates)
    joined = [e._replace(cell=f"{day} {e.cell}") for day, e in zip(days, entries, strict=True)]
    return from_dates(joined, calendar)


def just_before(times: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    return times - chosen * _JUST_BEFORE * (np.abs(times).max() or 1.0)


def is_marked(entry: Entry) -> bool:
    """Whether a cell of the column `before` says yes."""
    if _YES.fullmatch(text := as_text(entry.cell).removesuffix(".0")):
        return True
    if _NO.fullmatch(text) or is_missing(entry.cell):
        return False
    raise ValueError(f"{entry} is neither yes nor no; write 1 for a sample before the dose, else 0")


def _joined(table: Table, row: Row, columns: Sequence[int]) -> Entry:
    """A year and its week or month, and perhaps a day, as one label."""
    parts: list[Cell] = [row.cell(column) for column in columns]
    label = "-".join(as_text(part).removesuffix(".0") for part in parts)
    return Entry(row.number, " ".join(table.names[column] for column in columns), label)


def _check_years(
    entries: Sequence[Entry], numbers: np.ndarray, courses: Sequence[tuple[int, int]]
) -> None:
    """Refuse weeks or months that, as plain numbers, would jump at New Year."""
    if periods.looks_like_codes(entries):
        raise ValueError(
            f"{entries[0]} looks like a year and its week or month; set period='week' or "
            "period='month', or period=False for plain numbers"
        )
    kind = periods.named_in(entries[0].column)
    rows: dict[tuple[int, int], list[int]] = {}
    for index, course in enumerate(courses if kind else ()):
        rows.setdefault(course, []).append(index)
    for indices in rows.values():
        falls = [(a, b) for a, b in pairwise(indices) if numbers[b] < numbers[a]]
        if len(falls) == 1 and len(indices) > 2 and kind:
            last, first = falls[0]
            is_steady = len(set(np.delete(np.diff(numbers[indices]), indices.index(last)))) == 1
            if numbers[last] in _LAST_OF_A_YEAR[kind] and numbers[first] == 1 and is_steady:
                raise ValueError(
                    f"{entries[first]} may begin a new year; add a column 'year', count on past "
                    f"{numbers[last]:g}, or set period=False for plain numbers"
                )

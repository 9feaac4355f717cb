"""A column of dates or clock times as the model's times."""

import re
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from pyro_cle.formats.tables import periods
from pyro_cle.formats.tables.dates import (
    SECONDS,
    Fields,
    clock_seconds,
    date_fields,
    known_unit,
    one_date,
    to_datetime,
)
from pyro_cle.formats.tables.grid import Cell, as_text
from pyro_cle.formats.tables.numbers import Entry, is_number
from pyro_cle.formats.tables.zones import localized, zone_named, zone_of

_SPREADSHEET_ZERO = datetime(1899, 12, 30)
_LAST_DURATION = datetime(1900, 3, 1)
#: The day numbers of 1927 to 2118, and dates written as 20140131.
_SPREADSHEET_DAYS, _PACKED_DATES = (10_000, 80_000), (15_000_101, 21_991_231)
_MINUTES_FIRST = re.compile(r"(?i)(?<![:a-z])(?:mm?:ss?|min:s(?:ec)?|min(?:ute)?s?)(?![:a-z])")


@dataclass(frozen=True)
class Calendar:
    """The options of `read_data` that concern dates."""

    origin: object = None
    unit: str | None = None
    day_first: bool | None = None
    #: What each time stands for. None leaves it to the table, and False is a moment.
    period: str | Literal[False] | None = None
    zone: str | None = None


class Times(NamedTuple):
    #: One a row.
    values: np.ndarray
    origin: str | None
    unit: str | None
    zone: str | None = None
    #: For rows that stand for periods: their kind, and the times at which they begin.
    period: str | None = None
    starts: np.ndarray | None = None
    possible_period: str | None = None


def is_time(cell: Cell) -> bool:
    if is_number(cell) or date_fields(cell) is not None or clock_seconds(cell) is not None:
        return True
    return periods.is_label(cell)


def from_numbers(numbers: np.ndarray, column: str, calendar: Calendar) -> Times:
    """As they are written, unless the column's name gives another unit than the calendar's."""
    if calendar.period:
        raise ValueError(
            f"period={calendar.period!r} is set, but the times are plain numbers; give labels such "
            "as 2021-W07 or dates, or leave it out, and a count is of the time up to its number"
        )
    words = re.findall(r"[^\W_]+", column)
    written = known_unit(words[-1]) if words else None
    if written and calendar.unit and written != calendar.unit:
        numbers = numbers * SECONDS[written] / SECONDS[calendar.unit]
    if calendar.origin is None or clock_seconds(str(calendar.origin)) is not None:
        return Times(numbers, None, calendar.unit)
    if calendar.unit is None:
        raise ValueError("time_origin is set, but the times are plain numbers; set time_unit too")
    origin = one_date(calendar.origin, "time_origin")
    return _since_origin([origin], calendar)._replace(values=numbers)


def from_date_numbers(entries: Sequence[Entry], numbers: np.ndarray, calendar: Calendar) -> Times:
    """Numbers in a column of dates: a spreadsheet's, or packed ones, or else plain times."""
    low, high = numbers.min(), numbers.max()
    if _SPREADSHEET_DAYS[0] <= low <= high <= _SPREADSHEET_DAYS[1]:
        seconds = np.round(numbers * SECONDS["day"])
        moments = [_SPREADSHEET_ZERO + timedelta(seconds=s) for s in seconds]
        return _from_moments(moments, entries[0].column, calendar)
    if _PACKED_DATES[0] <= low <= high <= _PACKED_DATES[1]:
        texts = (re.sub(r"(....)(..)", r"\1-\2-", as_text(float(n)), count=1) for n in numbers)
        return from_dates(
            [e._replace(cell=t) for e, t in zip(entries, texts, strict=True)], calendar
        )
    return from_numbers(numbers, entries[0].column, calendar)


def from_dates(entries: Sequence[Entry], calendar: Calendar) -> Times:
    return _from_moments(_datetimes(entries, calendar), entries[0].column, calendar)


def from_periods(found: periods.Periods, calendar: Calendar) -> Times:
    """Each row's time is its period's end, which is when a count of it is complete."""
    if span := periods.span_of(str(calendar.origin), found.kind, found.starts[0]):
        calendar = replace(calendar, origin=span[0])
    if calendar.period is False:
        return _since_origin(found.starts, calendar)
    ends = _since_origin(found.ends, calendar)
    starts = _since_origin(found.starts, replace(calendar, origin=ends.origin, zone=ends.zone))
    return ends._replace(period=found.kind, starts=starts.values)


def _from_moments(moments: Sequence[datetime], header: str, calendar: Calendar) -> Times:
    is_early = all(moment.replace(tzinfo=None) < _LAST_DURATION for moment in moments)
    if (
        is_early
        and min(moments).year >= 1899
        and any(m.hour for m in moments)
        and not calendar.origin
    ):
        warnings.warn(
            f"The dates of {header!r} lie in early 1900, as a spreadsheet's hours past 24:00 do, "
            "and were counted from the first. For such hours, set time_origin='1899-12-31'.",
            stacklevel=2,
        )
    if calendar.period is False:
        return _since_origin(moments, calendar)
    if found := periods.from_first_days(moments, header, calendar.period):
        return from_periods(found, calendar)
    possible = periods.possible_period(moments, header)
    return _since_origin(moments, calendar)._replace(possible_period=possible)


def from_clock(entries: Sequence[Entry], courses: Sequence[Hashable], calendar: Calendar) -> Times:
    """`courses` has the same key for the rows that follow each other in time."""
    seconds = []
    for entry in entries:
        if (length := clock_seconds(entry.cell)) is None:
            raise _unlike(entry, entries[0])
        seconds.append(length)
    has_two_parts = all(str(entry.cell).count(":") == 1 for entry in entries)
    minutes_first = has_two_parts and bool(_MINUTES_FIRST.search(entries[0].column))
    if not minutes_first and 0 <= min(seconds) <= max(seconds) < SECONDS["day"]:
        _check_one_day(entries, seconds, courses)
    zero = 0.0 if calendar.origin is None else clock_seconds(str(calendar.origin))
    if zero is None:
        raise ValueError(
            f"time_origin is {calendar.origin!r}, but the table has clock times with no date; "
            "give a clock time such as '09:30'"
        )
    unit = calendar.unit or ("minute" if minutes_first else "hour")
    return Times((np.array(seconds) - zero) / (60**minutes_first * SECONDS[unit]), None, unit)


def check_agreement(dates: Sequence[Entry], times: np.ndarray, series: Sequence[int]) -> None:
    """Refuse times, such as hours of the day, that start again while the dates go on."""
    order = np.lexsort((times, np.array(series)))
    written = [(i, fields) for i in order if (fields := date_fields(dates[i].cell))]
    falls = []
    for day_first in (True, False):
        read = [(i, to_datetime(fields, day_first)) for i, fields in written]
        days = [(series[i], moment.date(), dates[i]) for i, moment in read if moment]
        if len(days) == len(read):
            falls.append([b[2] for a, b in pairwise(days) if a[0] == b[0] and b[1] < a[1]])
    if falls and all(falls):
        raise ValueError(
            f"{falls[0][0]} is before the date of an earlier time; choose the time column with "
            "time=, and the values with columns="
        )


def _datetimes(entries: Sequence[Entry], calendar: Calendar) -> list[datetime]:
    dates, day_first = [], calendar.day_first
    for entry in entries:
        if (fields := date_fields(entry.cell)) is None or periods.is_label(entry.cell):
            raise _unlike(entry, entries[0])
        dates.append((entry, fields))
    remedy = "" if day_first is None else f" with day_first={day_first}"
    if day_first is None:
        day_first = _is_day_first([date for date in dates if "first" in date[1]])
    moments: list[datetime] = []
    for entry, fields in dates:
        if (moment := to_datetime(fields, day_first)) is None:
            raise ValueError(f"{entry} is no day of the calendar{remedy}; correct it")
        is_unlike = moments and (moment.tzinfo is None) != (moments[0].tzinfo is None)
        if is_unlike and not calendar.zone:
            raise ValueError(f"only one of {entries[0]} and {entry} has a time zone; give all one")
        moments.append(moment)
    return moments


def _is_day_first(dates: Sequence[tuple[Entry, Fields]]) -> bool:
    """Told from the dates that can be read in one way only."""
    option = "set day_first=True if the day comes first, or day_first=False if the month does"
    firsts, years = ({fields[part] for _, fields in dates} for part in ("first", "year"))
    if len(firsts) < len(years) and all(len(year) == 2 for year in years):
        raise ValueError(f"{dates[0][0]} may start with its year; write four digits, or {option}")
    proof: dict[bool, Entry] = {}
    doubtful = []
    for entry, fields in dates:
        by_day, by_month = to_datetime(fields, True), to_datetime(fields, False)
        if (by_day is None) != (by_month is None):
            proof.setdefault(by_month is None, entry)
        # Those who write dates with points put the day first.
        elif by_day != by_month and "." not in fields["mark"]:
            doubtful.append(f"{entry} may be {by_day:%d %B %Y} or {by_month:%d %B %Y}")
    if len(proof) == 2:
        raise ValueError(
            f"{proof[True]} has the day first, but {proof[False]} the month; write all dates alike"
        )
    if doubtful and not proof:
        raise ValueError(f"{doubtful[0]}; {option}")
    return next(iter(proof), True)


def _since_origin(moments: Sequence[datetime], calendar: Calendar) -> Times:
    origin = None if calendar.origin is None else one_date(calendar.origin, "time_origin")
    name = calendar.zone or (zone_of(moments, origin) if moments[0].tzinfo else None)
    if name is None and origin and origin.tzinfo:
        raise ValueError(
            "time_origin has a time zone, and the table has none; leave it out, or set time_zone="
        )
    if name:
        zone = zone_named(name)
        moments, origin = [localized(m, zone) for m in moments], origin and localized(origin, zone)
    origin, unit = origin or min(moments), calendar.unit or "day"
    seconds = np.array([(moment - origin).total_seconds() for moment in moments])
    shown = origin.astimezone(zone) if name else origin
    # An hour that the clocks repeat needs its offset.
    is_repeated = shown.utcoffset() != shown.replace(fold=1 - shown.fold).utcoffset()
    text = _iso(shown if is_repeated else shown.replace(tzinfo=None))
    return Times(seconds / SECONDS[unit], text, unit, name)


def _iso(moment: datetime) -> str:
    return moment.isoformat().removesuffix("T00:00:00")


def _check_one_day(
    entries: Sequence[Entry], seconds: Sequence[float], courses: Sequence[Hashable]
) -> None:
    """Sorting clock times that pass midnight would put the end before the start."""
    rows: dict[Hashable, list[int]] = {}
    for index, course in enumerate(courses):
        rows.setdefault(course, []).append(index)
    for indices in rows.values():
        falls = [b for a, b in pairwise(indices) if seconds[b] < seconds[a]]
        is_reversed = len(falls) == len(indices) - 1 > 1
        if falls and not is_reversed:
            raise ValueError(
                f"{entries[falls[0]]} is before the row above it, and may be on the next day; "
                "add a column 'date', count the hours on past 24:00, or sort the rows"
            )


def _unlike(entry: Entry, first: Entry) -> ValueError:
    return ValueError(
        f"{entry} is not written like {first}; write all times alike, or remove the row"
    )

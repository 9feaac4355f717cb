"""Dates and clock times as people write them, one cell at a time."""

import re
import unicodedata
from datetime import UTC, date, datetime, timedelta, timezone

from pyro_cle.formats.tables.zones import localized, zone_named
from pyro_cle.model.expression import unknown_name

SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}
# A twelfth of the Julian year, so that time passes evenly.
SECONDS |= {"month": 2629800, "year": 31557600}
_SHORT_UNITS = {
    "s": "second",
    "sec": "second",
    "min": "minute",
    "h": "hour",
    "hr": "hour",
    "d": "day",
    "wk": "week",
    "mo": "month",
    "yr": "year",
}

_MONTHS = "january february march april may june july august september october november december"
MONTH_NUMBERS = {"sept": 9} | {
    spelling: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for spelling in (name, name[:3])
}
MONTH = rf"(?P<name>{'|'.join(MONTH_NUMBERS)})\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_CLOCK = (
    r"(?P<hour>\d+):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]\.?m\.?)?"
)
_ZONE = r" ?(?:(?P<utc>z|utc|gmt)|(?:utc|gmt)?(?P<zone>[+-]\d\d)(?::?(?P<zone_minute>\d\d))?)"
_DATES = [
    re.compile(
        rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?{form}(?:(?:t|,? ){_CLOCK}(?:{_ZONE})?)?"
    )
    for form in (
        r"(?P<year>\d{4})(?:[-/年]|\. ?) ?(?P<month>\d\d?)(?:[-/月]|\. ?) ?(?P<day>\d\d?)[日.]?",
        r"(?P<first>\d\d?)(?P<mark>[-/]|\. ?)(?P<next>\d\d?)(?P=mark)" + _YEAR,
        rf"{_DAY}[-/ ]?{MONTH}[-/, ]{{0,2}}{_YEAR}",
        rf"{MONTH}[- ]{_DAY}[-, ]{{1,2}}{_YEAR}",
        rf"(?P<year>\d{{4}})[-/ ]{MONTH}[-/ ]{_DAY}",
        r"(?P<year>\d{4})-?w(?P<week>\d\d)(?:-?(?P<day>\d))?",
        r"(?P<year>\d{4})[-/](?P<month>\d\d)",
        rf"{MONTH}[- ](?P<year>\d{{4}})",
    )
]
_DURATION = re.compile(rf"(?:(?P<days>-?\d+)(?: days?,? \+?|\.)|(?P<minus>-))?{_CLOCK}")
# As in POSIX, 69 is 1969 and 68 is 2068.
_FIRST_SHORT_YEAR = 69

Fields = dict[str, str]


def known_unit(word: str) -> str | None:
    """A key of `SECONDS`, from its plural or its short form too."""
    singular = word.lower().removesuffix("s") if len(word) > 2 else word
    return singular if singular in SECONDS else _SHORT_UNITS.get(singular)


def unit_named(name: str) -> str:
    if (unit := known_unit(str(name).strip())) is None:
        raise unknown_name(name, SECONDS, "time_unit")
    return unit


def date_fields(cell: object) -> Fields | None:
    """The parts of a date, or None. `first` and `next` are day and month in either order."""
    return next(filter(None, (_fields(pattern, cell) for pattern in _DATES)), None)


def clock_seconds(cell: object) -> float | None:
    """The length of a clock time or duration such as `1:30`, read as hours first, or None."""
    if not (fields := _fields(_DURATION, cell)):
        return None
    seconds = SECONDS["day"] * int(fields.get("days", 0)) + _since_midnight(fields)
    return -seconds if "minus" in fields else seconds


def full_year(text: str) -> int:
    century = 1900 if int(text) >= _FIRST_SHORT_YEAR else 2000
    return int(text) + century * (len(text) == 2)


def to_datetime(fields: Fields, day_first: bool) -> datetime | None:
    """None if the calendar has no such day."""
    year = full_year(fields["year"])
    day, month = (
        fields.get("day", 1),
        fields.get("month") or MONTH_NUMBERS.get(fields.get("name", "")),
    )
    if "first" in fields:
        day, month = (fields["first"], fields["next"])[:: 1 if day_first else -1]
    try:
        if "week" in fields:
            midnight = datetime.fromisocalendar(year, int(fields["week"]), int(day))
        else:
            midnight = datetime(year, int(month or 0), int(day))
        if (seconds := _since_midnight(fields)) > SECONDS["day"]:
            return None
        return midnight.replace(tzinfo=_zone(fields)) + timedelta(seconds=seconds)
    except (ValueError, OverflowError):
        return None


def one_date(given: object, what: str) -> datetime:
    """A date outside a table, where no other date can show the order of day and month."""
    fields = date_fields(str(given)) if isinstance(given, str | date) else None
    if not fields or "first" in fields or not (found := to_datetime(fields, True)):
        raise ValueError(f"{what} is {given!r}. Write a date as 2014-01-31 or 2014-01-31 09:30.")
    return found


def to_time(
    given: object, origin: str, unit: str, what: str = "The date", zone: str | None = None
) -> float:
    """The model's time at a date, for the `time_origin`, `time_unit` and `time_zone` of data."""
    moment, zero = one_date(given, what), datetime.fromisoformat(origin)
    if zone:
        moment, zero = (localized(each, zone_named(zone)) for each in (moment, zero))
    elif moment.tzinfo:
        raise ValueError(f"{what} is {given!r}. Leave out the time zone: the data have none.")
    return (moment - zero).total_seconds() / SECONDS[unit]


def _fields(pattern: re.Pattern[str], cell: object) -> Fields | None:
    if not isinstance(cell, str) or len(cell) > 60:
        return None
    match = pattern.fullmatch(unicodedata.normalize("NFKC", cell).strip().lower())
    return {k: v for k, v in match.groupdict().items() if v is not None} if match else None


def _since_midnight(fields: Fields) -> float:
    hour = int(fields.get("hour", 0))
    if "half" in fields:
        hour = hour % 12 + 12 * fields["half"].startswith("p")
    second = float(fields.get("second", "0").replace(",", "."))
    return 3600 * hour + 60 * int(fields.get("minute", 0)) + second


def _zone(fields: Fields) -> timezone | None:
    if "zone" not in fields:
        return UTC if "utc" in fields else None
    size = timedelta(hours=int(fields["zone"][1:]), minutes=int(fields.get("zone_minute", 0)))
    return timezone(-size if fields["zone"].startswith("-") else size)

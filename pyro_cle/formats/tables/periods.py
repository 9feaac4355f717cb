"""Labels that stand for a week, a month or a quarter, and not for a moment."""

import re
import unicodedata
import warnings
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

from pyro_cle.formats.tables.dates import MONTH, MONTH_NUMBERS, full_year
from pyro_cle.formats.tables.grid import as_text
from pyro_cle.formats.tables.numbers import Entry

#: The weeks of the CDC, which begin on Sunday. Those of ISO 8601 begin on Monday.
MMWR = "mmwr week"
PERIODS = ("day", "week", MMWR, "month", "quarter", "year")
_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}

_YEAR, _GAP = r"(?P<year>\d{4})", r"(?:[-/_., ]|, | - )?"
_NUMBERED = {
    "week": r"(?:w|wk|week|[kc]w|(?P<epi>ew)) ?(?P<number>\d\d?)",
    "month": r"m(?P<number>\d\d?)",
    "quarter": r"q(?P<number>\d)",
}
#: With the kind of period, or "" where the header has to tell.
_LABELS = [
    (kind, re.compile(form))
    for kind, forms in {
        **{k: (_YEAR + _GAP + part, part + "[-/_., ]+" + _YEAR) for k, part in _NUMBERED.items()},
        "named": (MONTH + _GAP + _YEAR, _YEAR + _GAP + MONTH, _YEAR + r"年(?P<number>\d\d?)月"),
        "": (_YEAR + r"[-/_](?P<number>\d\d?)", r"(?P<number>\d\d?)[-/]" + _YEAR),
    }.items()
    for form in forms
]
#: These may as well be numbers, or a day and a month, so they need a header that names the period.
_CODE = re.compile(r"(?P<year>(?:1[89]|2[01])\d\d)(?P<number>[0-4]\d|5[0-3])")
_SHORT_MONTH = re.compile(MONTH + r"[- ]'?(?P<year>\d\d)")
_WITH_POINT = re.compile(r"(?:19|20)\d\d[.,](?:[0-4]\d?|5[0-3]?)")
_RANGE = re.compile(r"(\d{4}-\d\d-\d\d) ?(?:/|to|-|\u2013) ?(\d{4}-\d\d-\d\d)")
_HEADER_WORDS = {
    MMWR: r"(?:mmwr|cdc|epi(?:demiological)?).?(?:year.?)?(?:week|wk)|^mmwr$",
    "week": r"(?<!bi)week|\bwk\b|woche|\bkw\b|semaine|semana|settimana",
    "month": r"month|monat|\bmois\b|\bmes\b",
    "quarter": r"quarter|quartal|trimestre",
}
_BEGINS = re.compile(r"(?i)start|begin|commenc|\bof\b")
_ENDS = re.compile(r"(?i)end(?:ing)?(?![a-z])")


class Periods(NamedTuple):
    #: One of `PERIODS`, with `"week"` for both kinds.
    kind: str
    starts: list[datetime]
    ends: list[datetime]


def named_in(header: str) -> str | None:
    words = header.lower().replace("_", " ")
    return next((kind for kind, form in _HEADER_WORDS.items() if re.search(form, words)), None)


def is_label(cell: object) -> bool:
    text = _text(cell)
    return bool(_match(text) or _RANGE.fullmatch(text) or _SHORT_MONTH.fullmatch(text))


def from_labels(entries: Sequence[Entry], stated: str | None) -> Periods | None:
    """None if the first is no label. `stated` is the option `period`."""
    told = stated or named_in(entries[0].column)
    if told and all(_WITH_POINT.fullmatch(_text(entry.cell)) for entry in entries):
        raise ValueError(
            f"{entries[0]} may be a {told} of a year, or a fraction of one; write it as 2021-07"
        )
    uses_codes = stated == "year" or all(_CODE.fullmatch(_text(e.cell)) for e in entries)
    if (first := _period(entries[0], told, uses_codes, stated)) is None:
        return None
    found = []
    for entry in entries:
        if (period := _period(entry, told, uses_codes, stated)) is None or period[0] != first[0]:
            raise ValueError(
                f"{entry} is not written like {entries[0]}; write all times alike, or remove "
                "the row"
            )
        found.append(period)
    starts = [start for _, start, _ in found]
    if first[0] == "week" and stated is None and not _RANGE.fullmatch(_text(entries[0].cell)):
        _warn_of_missing_week_53(starts, entries[0].column)
    return Periods(first[0].split()[-1], starts, [end for *_, end in found])


def span_of(label: str, kind: str | None, edge: datetime) -> tuple[datetime, datetime] | None:
    """The period of a label outside a table, whose own are of `kind` and meet at `edge`."""
    if not is_label(label):
        return None
    # The CDC's weeks begin on Sunday.
    told = MMWR if kind == "week" and edge.isoweekday() == 7 else kind
    found = _period(Entry(1, "date", label), told if told != "day" else None, False, None)
    return found and found[1:]


def looks_like_codes(entries: Sequence[Entry]) -> bool:
    """Whether the numbers pass from a code such as 202052 or 202012 to one such as 202101."""
    texts = sorted({_text(entry.cell) for entry in entries})
    steps = (int(after) - int(before) for before, after in pairwise(texts))
    return all(map(_CODE.fullmatch, texts)) and not {48, 49, 89}.isdisjoint(steps)


def from_first_days(moments: Sequence[datetime], header: str, stated: str | None) -> Periods | None:
    """Dates that each begin a period, by the option or by the header."""
    kind = stated or named_in(header)
    are_firsts = all(moment.day == 1 and not moment.hour for moment in moments)
    # A spreadsheet turns 2021-01 into the first of January.
    begins = are_firsts if kind in _MONTHS_IN else _BEGINS.search(header.replace("_", " "))
    if kind is None or not (stated or (begins and not _ENDS.search(header))):
        return None
    if kind in _MONTHS_IN and (odd := [moment for moment in moments if moment.day != 1]):
        raise ValueError(
            f"{odd[0]:%Y-%m-%d} does not begin a {kind}; give each one's first day, or set "
            "period=False"
        )
    return Periods(kind.split()[-1], list(moments), [end_of(m, kind) for m in moments])


def possible_period(moments: Sequence[datetime], header: str) -> str | None:
    """The period that the dates may begin, though nothing says that they do."""
    if _ENDS.search(header):
        return None
    if named_in(header) in ("week", MMWR):
        return "week"
    days = sorted({moment.date() for moment in moments})
    if len(days) < 3 or any(day.day != 1 for day in days):
        return None
    gap = min(round((after - before).days / 30.4) for before, after in pairwise(days))
    return next((kind for kind, months in _MONTHS_IN.items() if months == gap), None)


def end_of(start: datetime, kind: str) -> datetime:
    if kind not in _MONTHS_IN:
        return start + timedelta(days=1 if kind == "day" else 7)
    year, month = divmod(start.year * 12 + start.month - 1 + _MONTHS_IN[kind], 12)
    return start.replace(year=year, month=month + 1)


def _text(cell: object) -> str:
    is_short = isinstance(cell, float) or (isinstance(cell, str) and len(cell) < 60)
    return unicodedata.normalize("NFKC", as_text(cell)).strip().lower() if is_short else ""  # type: ignore[arg-type]


def _match(text: str) -> tuple[str, re.Match[str]] | None:
    return next(((kind, found) for kind, form in _LABELS if (found := form.fullmatch(text))), None)


def _period(
    entry: Entry, told: str | None, uses_codes: bool, stated: str | None
) -> tuple[str, datetime, datetime] | None:
    text = _text(entry.cell)
    if span := _RANGE.fullmatch(text):
        return _spanned(entry, span)
    if told == "year" and re.fullmatch(r"\d{4}", text):
        return "year", datetime(int(text), 1, 1), datetime(int(text) + 1, 1, 1)
    found = _match(text)
    if not found and told and uses_codes and (code := _CODE.fullmatch(text)):
        found = "", code
    if not found and (short := _SHORT_MONTH.fullmatch(text)):
        if told != "month":
            raise ValueError(
                f"{entry} may be a month or a day; write the year in full, or set period='month'"
            )
        found = "named", short
    if not found:
        return None
    kind, fields = found[0] or told or "month", found[1].groupdict()
    if kind == "named":
        kind = "month"
    if kind == "week" and (told == MMWR or fields.get("epi")):
        kind = MMWR
    if stated and stated.split()[-1] != kind.split()[-1]:
        raise ValueError(f"{entry} is a {kind}, but period={stated!r}; leave period= out")
    year, number = full_year(fields["year"]), fields.get("number") or MONTH_NUMBERS[fields["name"]]
    if (start := _start(kind, year, int(number))) is None:
        raise ValueError(f"{entry} is no {kind} of the calendar; {_remedy(kind, int(number))}")
    return kind, start, end_of(start, kind)


def _spanned(entry: Entry, span: re.Match[str]) -> tuple[str, datetime, datetime]:
    """From the first day to the last, as pandas writes a week."""
    try:
        start, last = map(datetime.fromisoformat, span.groups())
    except ValueError:
        raise ValueError(f"{entry} is no day of the calendar; correct it") from None
    for kind in ("day", "week", *(_MONTHS_IN if start.day == 1 else ())):
        if end_of(start, kind) == last + timedelta(days=1):
            return kind, start, last + timedelta(days=1)
    raise ValueError(f"{entry} is no whole week or month; give the date that follows it instead")


def _start(kind: str, year: int, number: int) -> datetime | None:
    try:
        if kind in ("month", "quarter"):
            return datetime(year, (number - 1) * _MONTHS_IN[kind] + 1, 1)
        if kind == "week":
            return datetime.fromisocalendar(year, number, 1)
        # The first week of either kind is the one that holds the fourth of January.
        fourth = datetime(year, 1, 4)
        start = fourth + timedelta(days=7 * (number - 1) - fourth.isoweekday() % 7)
    except ValueError:
        return None
    return start if kind == MMWR and (start + timedelta(days=3)).year == year else None


def _remedy(kind: str, number: int) -> str:
    if kind == "week" and number == 53:
        return f"if the weeks are the CDC's, which begin on Sunday, set period={MMWR!r}"
    if kind == "month" and 12 < number <= 53:
        return "if these are weeks, set period='week'"
    return "correct it"


def _warn_of_missing_week_53(starts: Sequence[datetime], column: str) -> None:
    days = {start.date() for start in starts}
    for year in sorted({day.year for day in days}):
        last, week = date(year, 12, 28) - timedelta(date(year, 12, 28).weekday()), timedelta(7)
        if (
            last.isocalendar().week == 53
            and last not in days
            and {last - week, last + week} <= days
        ):
            warnings.warn(
                f"The column {column!r} lacks the ISO week 53 of {year}, which was left as a gap. "
                f"Set period='week' if that is right, or period={MMWR!r} for the CDC's weeks.",
                stacklevel=2,
            )

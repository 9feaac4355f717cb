"""Finding the table among titles, comments and sheets: its header and its rows of data."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain, islice, pairwise

from pyro_cle.formats.tables.grid import Cell, Grid, Row, as_text, clean
from pyro_cle.formats.tables.numbers import is_measurement, is_number
from pyro_cle.formats.tables.periods import named_in
from pyro_cle.formats.tables.times import is_time

MAX_ROWS_ABOVE_HEADER = 500

_LONG_UNIT = r"(?:second|minute|hour|day|week|month|year|generation)s?"
_UNIT = rf"(?:{_LONG_UNIT}|[mµμun]?s|secs?|mins?|h|hrs?|d|a\.?u\.?)"
_BRACKETS = r"[(\[][^()\[\]]{0,30}[)\]]"
_TRAILING_BRACKETS = re.compile(rf"(?<=.) ?{_BRACKETS}$")
_UNITS_ROW_CELL = re.compile(
    rf"(?i){_UNIT}|{_BRACKETS}|units?|-|[dmy]{{1,4}}(?:[-/.][dmy]{{1,4}}){{2}}|[hms:]{{3,8}}"
)
_TIME_WORD = (
    r"(?:elapsed[ _]?)?times?(?:[ _]?points?)?|zeit|temps|tiempo|tempo|время|时间|時間|시간"
)
_WITH_UNIT = rf"(?:[ _./,]{{1,3}}(?:in )?{_UNIT}\.?)?"
# Best first: beside a column "time", one called "t" or "day" is not the time.
_TIME_NAMES = (
    re.compile(rf"(?i)(?:{_TIME_WORD}){_WITH_UNIT}"),
    re.compile(rf"t{_WITH_UNIT}|(?i:{_LONG_UNIT})"),
)
# These name species too, so they are the time only in the first column.
_FIRST_COLUMN_TIME = re.compile(rf"T{_WITH_UNIT}|h|hrs?|mins?|secs?")
_DATE_NAME = re.compile(
    r"(?i)(?:.*[ _.])?(?:dates?|date[ _/]?time|time[ _]?stamp|datum|fecha|дата|日期|日付|날짜)"
    r"(?:[ _.].*)?|(?:week|month)[ _.]?(?:end|start|beginn?|commenc)(?:ing)?"
)
_PERIOD_NAME = re.compile(
    r"(?i)(?:(?:iso|epi|epidemiological|mmwr|cdc|calendar|year|yr|report(?:ing)?|onset)"
    r"[-_ ./]?){0,2}(?:week|wk|month|quarter)(?:[-_ .]?(?:no\.?|number|code|year|of[-_ ]\w+|of))?"
    r"|(?:time[_ ])?period|(?:kalender)?woche|kw|monat|semaine|mois|semana|mes"
)
_YEAR_NAME = re.compile(r"(?i)(?:(?:iso|epi|mmwr|calendar)[-_ .]?)?(?:year|yr)|jahr|année|año")
_COMMENT = re.compile(r"#(?!N/A$|[A-Z/0]+[!?]$|#+$)")


@dataclass(frozen=True)
class Table:
    """Column names (``""`` where there is none), the index of the time column, and the data."""

    names: list[str]
    #: None where all rows are of one time.
    time: int | None
    rows: list[Row]
    grid: Grid
    #: The columns that may tell the time together: a year, its week or month, and perhaps a day.
    calendar: tuple[int, ...] = ()


def find_table(grids: Sequence[Grid], time: str | None) -> Table:
    """Read the grid that has a header with a time column."""
    found: list[tuple[Grid, list[Row], int]] = []
    dated: list[tuple[Grid, list[Row], int]] = []
    without_data: list[tuple[Grid, list[Row], int]] = []
    first_rows: list[Row] = []
    errors = []
    for grid in grids:
        head: list[Row] = []
        try:
            head.extend(islice(grid.rows, MAX_ROWS_ABOVE_HEADER + 3))
        except ValueError as error:
            # Quotes make no sense under the wrong separator, so a later grid may still be right.
            if grid.separator is None or _header_candidates(head, time):
                raise
            errors.append(error)
            continue
        # Split at spaces, any sentence looks like a header, so errors are not based on that.
        by_spaces = grid.separator == " " and any(len(row.cells) > 1 for row in first_rows)
        first_rows += [] if by_spaces else head[:10]
        candidates = _header_candidates(head, time)
        above_data = [index for index in candidates if _is_above_data(head, index, time, is_time)]
        if above_data:
            # Beside a table with plain times, one with dates is more likely a note.
            plain = [index for index in above_data if _is_plain(head, index, time)]
            (found if plain else dated).append((grid, head, (plain or above_data)[0]))
            if grid.sheet is None:
                break
        elif candidates and not by_spaces:
            without_data.append((grid, head, candidates[-1]))
    found = found or dated
    _check_one_sheet([grid for grid, _, _ in found])
    if not found and not without_data:
        raise errors[0] if errors else _no_header(first_rows, time)
    return _read_table(*(found or without_data)[0], time)


def find_untimed_table(grids: Sequence[Grid]) -> Table:
    """Read the grid that has names above numbers, and no time column."""
    found = []
    for grid in grids:
        try:
            head = list(islice(grid.rows, MAX_ROWS_ABOVE_HEADER + 3))
        except ValueError:
            if grid.separator in (None, ","):
                raise
            continue
        rows = [row for row in head if not _is_comment(row)]
        for header, first in pairwise(rows):
            if any(map(is_measurement, first.cells)):
                if not any(map(is_number, header.cells)):
                    width = min(len(header.cells), len(first.cells))
                    found.append((width, grid, head[head.index(header) :]))
                break
    if not found:
        raise ValueError("there is no header row above rows of numbers; add one")
    _check_one_sheet([grid for _, grid, _ in found if grid.sheet is not None])
    _, grid, (header, *below) = max(found, key=lambda candidate: candidate[0])
    names = _names(header)
    if timed := [n for n in names if any(name.fullmatch(without_unit(n)) for name in _TIME_NAMES)]:
        raise ValueError(f"time is a number, but there is a column {timed[0]!r}; leave time= out")
    return Table(names, None, [r for r in chain(below, grid.rows) if not _is_comment(r)], grid)


def _check_one_sheet(grids: Sequence[Grid]) -> None:
    if len(grids) > 1:
        sheets = [grid.sheet for grid in grids]
        raise ValueError(f"the sheets {sheets} each hold a table; choose one with sheet=")


def names_dates(name: str) -> bool:
    return _DATE_NAME.fullmatch(without_unit(name)) is not None


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """Indices of the names that match best: exactly, else but for a unit, else but for case."""
    wanted = clean(wanted)
    bare = [without_unit(name) for name in names]
    for fold in (str, _tight, str.casefold):
        for spellings in (names, bare):
            hits = [index for index, name in enumerate(spellings) if fold(name) == fold(wanted)]
            if hits:
                return hits
    return []


def _tight(name: str) -> str:
    """`C[a, b]` and `C[a,b]` are one name."""
    return name.replace(", ", ",")


def without_unit(name: str) -> str:
    return _TRAILING_BRACKETS.sub("", name)


def _names(row: Row) -> list[str]:
    names = [as_text(cell) for cell in row.cells]
    # numpy.savetxt writes its header as a comment.
    return [names[0].lstrip("# "), *names[1:]]


def _time_columns(names: list[str], time: str | None) -> list[int]:
    if time is not None:
        return matches(time, names)
    bare, together = [without_unit(name) for name in names], _calendar_columns(names)
    for pattern in _TIME_NAMES:
        if hits := [index for index, name in enumerate(bare) if pattern.fullmatch(name)]:
            return [together[-1]] if set(hits) <= set(together) else hits
    first = next((index for index, name in enumerate(bare) if name), 0)
    if _FIRST_COLUMN_TIME.fullmatch(bare[first]):
        return [first]
    dated = [index for index, name in enumerate(names) if names_dates(name)]
    return dated or [index for index, name in enumerate(bare) if _PERIOD_NAME.fullmatch(name)]


def _calendar_columns(names: list[str]) -> tuple[int, ...]:
    years, parts, days = (
        [index for index, name in enumerate(names) if pattern.fullmatch(name)]
        for pattern in (_YEAR_NAME, _PERIOD_NAME, re.compile("(?i)day"))
    )
    if len(years) != 1 or len(parts) != 1:
        return ()
    return (*years, *parts, *(days if named_in(names[parts[0]]) == "month" else ()))


def _header_candidates(head: list[Row], time: str | None) -> list[int]:
    return [
        index
        for index, names in enumerate(map(_names, head))
        if sum(map(bool, names)) > 1 and _time_columns(names, time)
    ]


def _is_comment(row: Row) -> bool:
    return _COMMENT.match(as_text(row.cells[0])) is not None


def _is_units(row: Row, names: list[str], time: int) -> bool:
    text = as_text(row.cell(time))
    needs_none = names_dates(names[time]) or named_in(names[time]) is not None
    is_unit = _UNITS_ROW_CELL.fullmatch(text) is not None if text else needs_none
    return is_unit and not any(map(is_number, row.cells))


def _is_above_data(
    head: list[Row], index: int, time: str | None, fits: Callable[[Cell], bool]
) -> bool:
    names = _names(head[index])
    column = _time_columns(names, time)[0]
    may_have_units = not _is_comment(head[index])
    for row in head[index + 1 :]:
        if fits(row.cell(column)):
            return True
        if not _is_comment(row) and not (may_have_units and _is_units(row, names, column)):
            break
    return False


def _is_plain(head: list[Row], index: int, time: str | None) -> bool:
    names = _names(head[index])
    is_dated = time is None and names_dates(names[_time_columns(names, time)[0]])
    return not is_dated and _is_above_data(head, index, time, is_number)


def _no_header(rows: list[Row], time: str | None) -> ValueError:
    if not rows:
        return ValueError("the table is empty")
    likeliest = max(rows, key=lambda row: sum(cell != "" for cell in row.cells))
    wanted = "such as 'time', 'day' or 'date'" if time is None else repr(time)
    return ValueError(
        f"no header row has a time column ({wanted}) beside a column of values; found "
        f"{str(_names(likeliest))[:200]}. Add a header row, or name the column with time=. "
        "For cells that were all measured at one time, set snapshots=True and time= to that time"
    )


def _read_table(grid: Grid, head: list[Row], index: int, time: str | None) -> Table:
    names = _names(head[index])
    while not names[-1]:
        names.pop()
    column, *others = _time_columns(names, time)
    if others:
        raise ValueError(
            f"row {head[index].number}: any of {[names[i] for i in (column, *others)]} could be "
            "the time; keep one time column, or name it with time="
        )
    fits = is_number if _is_plain(head, index, time) else is_time
    for row in head[:index]:
        rest = (cell for i, cell in enumerate(row.cells) if i != column)
        if sum(map(is_number, rest)) >= len(names) - 1 and fits(row.cell(column)):
            raise ValueError(
                f"row {row.number} looks like data, but is above the header in row "
                f"{head[index].number}; move it, or start it with #"
            )
    rows = _without_comments(list(chain(head[index + 1 :], grid.rows)), column)
    if rows and _is_units(rows[0], names, column):
        del rows[0]
    if not rows:
        raise ValueError(f"there are no rows of data below the header {names}")
    together = _calendar_columns(names)
    is_dated = column in together[-1:] and re.fullmatch(
        r"\d{4}(\.0)?", as_text(rows[0].cell(together[0]))
    )
    return Table(names, column, rows, grid, together if is_dated else ())


def _without_comments(rows: list[Row], time: int) -> list[Row]:
    """Drop comments, but not rows whose first cell is a label such as ``#1``."""
    plain = [row for row in rows if not _is_comment(row)]
    labelled = [
        row
        for row in rows
        if _is_comment(row) and as_text(row.cells[0])[1:2].strip() and is_time(row.cell(time))
    ]
    if labelled and any(is_time(row.cell(time)) for row in plain):
        raise ValueError(
            f"row {labelled[0].number}, column 1: {labelled[0].cells[0]!r} may be a label or a "
            "comment; remove the #, or put a space after it to skip the row"
        )
    return sorted(plain + labelled) if labelled else plain

"""What each column of a table means: series labels, species names or values."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from pyro_cle.formats.tables.dates import date_fields
from pyro_cle.formats.tables.grid import as_text
from pyro_cle.formats.tables.header import Table, matches, names_dates, without_unit
from pyro_cle.formats.tables.numbers import is_missing, is_number

_ID = r"(?:[ _.]?(?:id|no|number|name))?"
_SERIES = re.compile(
    rf"(?i)(?:series|replicate|condition|experiment|treatment|trajectory|subject){_ID}"
    r"|(?:cell|rep|run|well|path|sample)[ _.]?id"
)
# A number under one of these may as well be a measurement, such as a count of cells.
_SERIES_OR_VALUE = re.compile(r"(?i)cell|rep|run|well|path|sample|id")
_SPECIES = re.compile(rf"(?i)(?:species|variable|observable|analyte){_ID}|name")
_VALUE = re.compile(r"(?i)(?:value|count|amount|concentration|measurement|abundance)s?")
_INDEXED = re.compile(r"\w+\[[-+.\w, ]+\]")
_NOTES = re.compile(r"(?i)(?:note|comment|remark)s?")
_UNNAMED = re.compile(r"(?:Unnamed: \d+)?")


@dataclass(frozen=True)
class Layout:
    """Column indices. A long table has ``species``, and one column in ``values``."""

    series: list[int]
    species: int | None
    values: list[int]
    #: The column of error bars for some of ``values``.
    errors: dict[int, int]
    covariates: list[int]
    #: A column of dates beside the time column.
    date: int | None
    #: The columns that tell the time together, such as a year and its week.
    calendar: tuple[int, ...]
    #: The column that marks samples taken before what happens at their time.
    before: int | None


def find_layout(
    table: Table,
    columns: Sequence[str] | None,
    series: Sequence[str] | None,
    errors: str | Mapping[str, str] | None,
    covariates: Sequence[str],
    before: str | None,
    is_time_named: bool,
) -> Layout:
    """Give each column its part, from the options where they are set, else from its name."""
    labels = pick(series or [], table.names)
    if table.time is not None and table.time in labels:
        raise ValueError(f"column {table.names[table.time]!r} cannot be both time and series")
    bar_names = [errors] if isinstance(errors, str) else list((errors or {}).values())
    bars = [pick([name], table.names)[0] for name in bar_names]
    inputs = pick(covariates, table.names)
    marks = None if before is None else pick([before], table.names)[0]
    calendar = _calendar(table, labels, is_time_named)
    taken = (table.time, marks, *labels, *calendar)
    free = [index for index in range(len(table.names)) if index not in taken]
    date = next((index for index in free if _holds_dates(table, index)), None)
    free = [index for index in free if index not in (date, *bars, *inputs)]
    species, values = _named(table, free, _SPECIES), _named(table, free, _VALUE)
    is_long = bool(species and values)
    if is_long and len(species + values) > 2:
        raise ValueError(
            "a long table has one column of species and one of values, but this has "
            f"{[table.names[index] for index in species + values]}; rename the others"
        )
    if not is_long:
        names = [table.names[index] for index in free]
        values = [free[index] for index in pick(columns or [], names)]
    free = [index for index in free if index not in values]
    if series is None:
        labels = _series_columns(table, free, species if is_long else [])
    if not is_long and columns is None:
        values = _all_value_columns(table, [index for index in free if index not in labels])
    barred = dict(zip(_barred_columns(table, values, errors, is_long), bars, strict=True))
    species = species if is_long else []
    layout = Layout(
        labels, next(iter(species), None), values, barred, inputs, date, calendar, marks
    )
    used = [table.time or 0, marks or 0, *calendar, *labels, *values, *bars, *inputs, *species]
    _check_row_lengths(table, max(used) + 1, reads_all=columns is None and not is_long)
    return layout


def pick(wanted: Sequence[str], names: Sequence[str], kind: str = "column") -> list[int]:
    """The index in ``names`` of each wanted name."""
    picked: list[int] = []
    for name in wanted:
        hits = matches(name, names)
        if not hits:
            raise ValueError(f"there is no {kind} {name!r}; found {[*filter(None, names)][:50]}")
        if len(hits) > 1:
            raise ValueError(
                f"{name!r} matches each of {[names[index] for index in hits]}; "
                "spell it exactly, or give them different names"
            )
        if hits[0] in picked:
            raise ValueError(f"{kind} {names[hits[0]]!r} is picked twice in {list(wanted)}")
        picked += hits
    return picked


def _calendar(table: Table, labels: Sequence[int], is_time_named: bool) -> tuple[int, ...]:
    """Years may label series. And weeks that were picked by name and run on need no year."""
    if not table.calendar or table.calendar[0] in labels:
        return ()
    cells = {tuple(as_text(row.cell(column)) for column in table.calendar) for row in table.rows}
    if any(re.search(r"\d{4}", parts[-1]) for parts in cells):
        return ()
    if not (is_time_named and all(part.isdecimal() for parts in cells for part in parts)):
        return table.calendar
    dates = sorted([*map(int, parts)] for parts in cells)
    return () if all(a[-1] < b[-1] for a, b in pairwise(dates)) else table.calendar


def _holds_dates(table: Table, column: int) -> bool:
    return names_dates(table.names[column]) and date_fields(table.rows[0].cell(column)) is not None


def _barred_columns(
    table: Table, values: list[int], errors: str | Mapping[str, str] | None, is_long: bool
) -> list[int]:
    names = [table.names[index] for index in values]
    if isinstance(errors, str):
        if len(values) > 1:
            raise ValueError(
                f"errors names one column for the values {names}; say which it belongs to, as "
                f"errors={{{names[0]!r}: {errors!r}}}"
            )
        return values
    if errors and is_long:
        raise ValueError("a long table has one column of error bars; give errors= its name alone")
    return [values[index] for index in pick(list(errors or {}), names, "column of values")]


def _named(table: Table, among: list[int], pattern: re.Pattern[str]) -> list[int]:
    return [index for index in among if pattern.fullmatch(without_unit(table.names[index]))]


def _series_columns(table: Table, free: list[int], species: list[int]) -> list[int]:
    free = [index for index in free if not _INDEXED.fullmatch(table.names[index])]
    labels = sorted(_named(table, free, _SERIES) + _named(table, free, _SERIES_OR_VALUE))
    for index in _named(table, free, _SERIES_OR_VALUE):
        cells = {row.cell(index) for row in table.rows}
        others = [i for i in (table.time, *species, *labels) if i is not None and i != index]
        keys = {tuple(map(row.cell, others)) for row in table.rows}
        tells_rows_apart = len(keys) < len(table.rows)
        is_numeric = all(is_number(cell) or is_missing(cell) for cell in cells)
        if len(cells) > 1 and is_numeric and not tells_rows_apart:
            name = table.names[index]
            raise ValueError(
                f"column {name!r} may hold series labels or measurements; "
                f"set series={name!r}, or series=[] if it holds no labels"
            )
    return labels


def _all_value_columns(table: Table, free: list[int]) -> list[int]:
    values: dict[str, int] = {}
    for index in free:
        name = table.names[index]
        if _UNNAMED.fullmatch(name):
            filled = [row for row in table.rows if row.cell(index) != ""]
            is_row_index = index == 0 and all(as_text(row.cells[0]).isdigit() for row in filled)
            if filled and not is_row_index:
                raise _unnamed(filled[0].number, index, as_text(filled[0].cells[index]))
        elif name in values:
            raise ValueError(
                f"columns {values[name] + 1} and {index + 1} are both named {name!r}; rename one, "
                "or put replicates below each other with a column 'replicate'"
            )
        elif not _NOTES.fullmatch(name):
            values[name] = index
    if not values:
        raise ValueError(f"there is no column of values among {table.names}")
    return list(values.values())


def _check_row_lengths(table: Table, needed: int, reads_all: bool) -> None:
    """In text, one separator too many or too few moves values into the wrong columns."""
    width, separator = len(table.names), table.grid.separator
    if separator == " ":
        needed = width
    for row in table.rows:
        extra = [index for index in range(width, len(row.cells)) if row.cells[index] != ""]
        if extra and separator:
            raise ValueError(
                f"row {row.number}, column {extra[0] + 1}: {row.cells[extra[0]]!r} is beyond the "
                f"header's {width} columns; name the column, or quote cells that hold {separator!r}"
            )
        if extra and reads_all:
            raise _unnamed(row.number, extra[0], as_text(row.cells[extra[0]]))
        if separator and len(row.cells) < needed:
            raise ValueError(
                f"row {row.number} ends at {as_text(row.cells[-1])[:60]!r}, before column "
                f"{table.names[len(row.cells)]!r}; write NA for each missing value, "
                "or start the row with # to skip it"
            )


def _unnamed(row: int, column: int, text: str) -> ValueError:
    return ValueError(
        f"row {row}, column {column + 1}: {text!r} is in a column with no name; "
        "name the column, or pick the others with columns="
    )

"""Rows of cells from delimited text, workbooks and data frames, with no meaning attached yet."""

import csv
import io
import math
import numbers
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from pyro_cle.disk.csv_file import FORMULA_LIKE
from pyro_cle.formats.tables.zones import name_of
from pyro_cle.formats.text import decode

MAX_CELLS = 10_000_000
MAX_UNZIPPED_BYTES = 200_000_000

# Commas and spaces also occur inside names and numbers, so they are tried last.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*$', re.IGNORECASE)
# A leading # and a unit in brackets stay with their word.
_SPACED_CELL = re.compile(
    r'"([^"]*)"|((?:^# *)?(?:[\w(]{1,60}\[[-+.\w, ]{1,60}\]\S*|\S+)(?: [(\[][^()\[\]]{0,30}[)\]])?)'
)
_OPEN_INDEX, _REST_OF_INDEX = re.compile(r".*\w\[[-+.\w, ]+"), re.compile(r"[-+.\w, ]+\]")
_MOST_INDICES = 8
_ONLY_CLOCK = re.compile(r"(?i)[^dy]*[hs][^dy]*")
_FORMAT_TEXT = re.compile(r'"[^"]*"|\[[^]]*\]|\\.')
#: A spreadsheet's day numbers from here on, in 1927, are dates.
_MOST_DAYS = 10_000
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff"))
_OLD_OR_ENCRYPTED_WORKBOOK = b"\xd0\xcf\x11\xe0"

Cell = str | float
"""A number where the source stores one, else trimmed text; an empty cell is ``""``."""


class Row(NamedTuple):
    """The cells of one row, and the number by which the user finds it."""

    number: int
    cells: list[Cell]

    def cell(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Grid:
    """One place where the table may be: a sheet, or the text as split by one separator."""

    rows: Iterator[Row]
    separator: str | None = None
    sheet: str | None = None
    #: The time zones of a data frame's columns.
    zones: Mapping[str, str | None] = field(default_factory=dict)


def file_grids(content: bytes, encoding: str | None, sheet: str | None) -> list[Grid]:
    """The grids of a file. Its content tells the format, since extensions are often wrong."""
    if content.startswith(_OLD_OR_ENCRYPTED_WORKBOOK):
        raise ValueError("this is an .xls or password-protected workbook; save it as .xlsx or CSV")
    if content.startswith(b"PK\x03\x04"):
        return _workbook_grids(content, sheet)
    if sheet is not None:
        raise ValueError(f"sheet={sheet!r} is set, but the file is not an .xlsx workbook")
    text = decode(content, encoding)
    if not text.strip():
        raise ValueError("the file is empty")
    declared = _SEPARATOR_LINE.match(text.partition("\n")[0])
    separators = (declared[1],) if declared else _SEPARATORS
    return [Grid(_within_limit(_text_rows(text, mark)), separator=mark) for mark in separators]


def frame_grid(frame: Any) -> Grid:
    """The grid of a pandas data frame. Rows are numbered from 0, as by ``iloc``."""
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"expected a path or a pandas DataFrame, not {type(frame).__name__}")
    if frame.columns.nlevels > 1:
        raise ValueError("the columns have several levels; stack all but one into the rows")
    check_size(frame.size)
    if frame.index.name is None and frame.index.dtype.kind in "Mm":
        frame = frame.rename_axis("date" if frame.index.dtype.kind == "M" else "time")
    if frame.index.name is None and isinstance(frame.index, pd.PeriodIndex):
        frame = frame.rename_axis("period")
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if levels:
        frame = frame.reset_index(levels)
    body = frame.astype(object).where(frame.notna(), "").to_numpy()
    rows = enumerate([frame.columns, *body], start=-1)
    zones = {
        clean(str(name)): name_of(dtype.tz)
        for name, dtype in frame.dtypes.items()
        if isinstance(dtype, pd.DatetimeTZDtype)
    }
    cells = (Row(number, [*map(_to_cell, row)]) for number, row in rows)
    return Grid(_within_limit(cells), zones=zones)


def check_size(cells: int) -> None:
    if cells > MAX_CELLS:
        raise ValueError(f"the table has more than the limit of {MAX_CELLS:,} cells")


def clean(text: str) -> str:
    """Trim text, and give one form to text that looks the same."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    return " ".join(text.split())


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def _to_cell(value: object) -> Cell:
    if value is None:
        return ""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    try:
        number = float(value) if is_number else math.nan  # type: ignore[arg-type]
    except OverflowError:
        number = math.inf
    return number if math.isfinite(number) else clean(str(value))


def _within_limit(rows: Iterator[Row]) -> Iterator[Row]:
    """Drop blank rows and code fences, and stop at the cell limit."""
    count = 0
    for row in rows:
        count += len(row.cells) or 1
        check_size(count)
        if any(cell != "" for cell in row.cells) and not as_text(row.cells[0]).startswith("```"):
            yield row


def _text_rows(text: str, separator: str) -> Iterator[Row]:
    check_size(text.count("\n") + (separator != " ") * text.count(separator))
    lines = text.split("\n")
    if separator == " ":
        for number, line in enumerate(lines, start=1):
            yield Row(
                number, [clean(quoted or bare) for quoted, bare in _SPACED_CELL.findall(line)]
            )
        return
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    start = 0
    try:
        for cells in reader:
            if reader.line_num > start + 1:
                _check_quotes(lines[start : reader.line_num], separator, len(cells))
            if separator == "," and "[" in lines[start]:
                cells = _with_whole_indices(cells)
            yield Row(start + 1, [_unguarded(clean(cell)) for cell in cells])
            start = reader.line_num
    except csv.Error:
        raise ValueError(
            f"row {start + 1}: a cell is very long, or a quote mark is not closed in its row; "
            "close or remove it"
        ) from None


def _with_whole_indices(cells: list[str]) -> list[str]:
    """A name such as `C[a,b]` is one cell, also without quotes."""
    joined: list[str] = []
    for position, cell in enumerate(cells):
        is_open = joined and _OPEN_INDEX.fullmatch(joined[-1])
        if is_open and _REST_OF_INDEX.match(",".join(cells[position : position + _MOST_INDICES])):
            joined[-1] += f",{cell}"
        else:
            joined.append(cell)
    return joined


def _unguarded(text: str) -> str:
    """Without the quote mark that keeps a spreadsheet from taking text for a formula."""
    return clean(text[1:]) if text[:1] == "'" and FORMULA_LIKE.match(text[1:]) else text


def _check_quotes(lines: list[str], separator: str, width: int) -> None:
    """Tell a cell with line breaks from a stray quote mark that has swallowed whole rows."""
    list(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
    if min(lines[0].count(separator), lines[-1].count(separator)) >= max(width - 1, 1):
        raise csv.Error


def _workbook_grids(content: bytes, sheet: str | None) -> list[Grid]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unzipped = sum(member.file_size for member in archive.infolist())
    except zipfile.BadZipFile as error:
        raise _unreadable(error) from None
    if unzipped > MAX_UNZIPPED_BYTES:
        raise ValueError(
            f"the workbook unzips to more than the limit of {MAX_UNZIPPED_BYTES / 1e6:g} MB"
        )
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not used here
            results, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
                for data_only in (True, False)
            )
    except Exception as error:  # openpyxl has no one type for a damaged file
        raise _unreadable(error) from None
    if sheet is None:
        titles = [page.title for page in results.worksheets if page.sheet_state == "visible"]
    else:
        found = [page.title for page in results.worksheets]
        titles = [title for title in found if title.casefold() == str(sheet).casefold()]
        if not titles:
            raise ValueError(f"there is no sheet {sheet!r}; found {found}")
    return [
        Grid(_within_limit(_sheet_rows(results[title], formulas[title])), sheet=title)
        for title in titles
    ]


def _sheet_rows(results: Any, formulas: Any) -> Iterator[Row]:
    # Some programs declare too small an area, which would cut the table short.
    results.reset_dimensions()
    formulas.reset_dimensions()
    try:
        for number, pair in enumerate(zip(results.rows, formulas.rows, strict=True), start=1):
            yield Row(number, list(map(_sheet_cell, *pair)))
    except Exception as error:
        raise _unreadable(error) from None


def _sheet_cell(result: Any, formula: Any) -> Cell:
    # A formula that no spreadsheet program has computed must not pass for a missing value.
    if formula.data_type == "f" and result.value is None and result.data_type == "n":
        return formula.value if isinstance(formula.value, str) else "=..."
    value = result.value
    if isinstance(value, datetime) and _ONLY_CLOCK.fullmatch(
        _FORMAT_TEXT.sub("", result.number_format)
    ):
        # Under a format of hours alone, a day or more comes back as a date of the first years.
        from openpyxl.utils.datetime import to_excel

        days = to_excel(value, result.parent.parent.epoch)
        value = timedelta(seconds=round(days * 86400, 3)) if days < _MOST_DAYS else value
    return _to_cell(value)


def _unreadable(error: Exception) -> ValueError:
    return ValueError(f"this is not a readable .xlsx workbook ({error}); save it as .xlsx or CSV")

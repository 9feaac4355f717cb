"""Numbers as people write them: decimal marks, thousands marks and marks for a missing value."""

import math
import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

from pyro_cle.formats.tables.grid import Cell, Grid

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "missing"}
_MISSING |= {"-", "--", "\u2013", "\u2014", ".", "?"}
# Not NFKC, which would turn a superscript 10² into 102.
_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x2212: 0x2D, 0x2019: 0x27}
#: The codes of ``Data.censored``.
_LIMIT_MARKS = {"<=": -2, "=<": -2, "≤": -2, "<": -1, ">=": 2, "=>": 2, "≥": 2, ">": 1}
_LIMIT = re.compile(rf"({'|'.join(_LIMIT_MARKS)}) ?(.+)")
_THOUSANDS_MARKS = {".": ", '", ",": ". '"}
_NUMBER = {
    decimal: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}([{marks}])\d{{3}}(?:\1\d{{3}})*)(?:[{decimal}]\d*)?"
        rf"|[{decimal}]\d+)(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for decimal, marks in _THOUSANDS_MARKS.items()
}


class Entry(NamedTuple):
    """A cell that should hold a number, and where it is."""

    row: int
    column: str
    cell: Cell

    def __str__(self) -> str:
        return f"row {self.row}, column {self.column!r}: {str(self.cell)[:60]!r}"


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in _MISSING


def is_number(cell: Cell) -> bool:
    """Whether the cell is a finite number with either decimal mark."""
    return _parse(cell, ".") is not None or _parse(cell, ",") is not None


def is_measurement(cell: Cell) -> bool:
    """Whether it is a number, a limit or a mark for a missing value."""
    return cell != "" and (is_missing(cell) or is_number(split_limit(Entry(0, "", cell))[0].cell))


def split_limit(entry: Entry) -> tuple[Entry, int]:
    """``<0.1`` as the entry ``0.1`` and the code of its mark; any other entry with 0."""
    match = isinstance(entry.cell, str) and _LIMIT.fullmatch(entry.cell.translate(_TO_ASCII))
    if match and is_number(match[2]):
        return entry._replace(cell=match[2]), _LIMIT_MARKS[match[1]]
    return entry, 0


def to_number(entry: Entry, decimal: str) -> float:
    """The entry's value, or NaN where it is marked as missing."""
    if is_missing(entry.cell):
        return math.nan
    number = _parse(entry.cell, decimal)
    if number is None:
        raise ValueError(f"{entry} is not a number with decimal={decimal!r}; correct one of them")
    return number


def detect_decimal(entries: Sequence[Entry], grid: Grid) -> str:
    """The table's one decimal mark, told from the entries that can be read in one way only."""
    proof: dict[str, Entry] = {}
    doubtful: dict[str, Entry] = {}
    columns_with_integers, columns_with_fractions = set(), set()
    for entry in entries:
        if not isinstance(entry.cell, str):
            continue
        if entry.cell.isdigit():
            columns_with_integers.add(entry.column)
            continue
        with_point, with_comma = _parse(entry.cell, "."), _parse(entry.cell, ",")
        if (with_point is None) != (with_comma is None):
            proof.setdefault("," if with_point is None else ".", entry)
            columns_with_fractions.add(entry.column)
        elif with_point != with_comma:
            doubtful.setdefault(entry.column + ("," if "," in entry.cell else ""), entry)
    if len(proof) == 2:
        raise ValueError(
            f"{proof['.']} needs a decimal point, but {proof[',']} needs a decimal comma; "
            "use one decimal mark throughout"
        )
    if proof:
        decimal = next(iter(proof))
        for entry in doubtful.values():
            is_odd = entry.column in columns_with_integers - columns_with_fractions
            if is_odd and decimal in str(entry.cell) and grid.separator not in (",", None):
                warnings.warn(
                    f"{entry} stands among whole numbers, and was read as a fraction because of "
                    f"{proof[decimal]}. If it has a thousands mark, remove that.",
                    stacklevel=2,
                )
        return decimal
    for entry in doubtful.values():
        has_point = "," not in str(entry.cell)
        if has_point and grid.separator == ",":
            continue
        doubt = (
            f"{entry} is {_parse(entry.cell, '.'):g} with a decimal point and "
            f"{_parse(entry.cell, ','):g} with a decimal comma"
        )
        three_decimals_throughout = has_point and entry.column not in columns_with_integers
        if not three_decimals_throughout or grid.separator == ";":
            raise ValueError(f"{doubt}; set decimal='.' or decimal=','")
        warnings.warn(f"{doubt}; read with the point. Set decimal= to choose.", stacklevel=2)
    return "."


def _parse(cell: Cell, decimal: str) -> float | None:
    if not isinstance(cell, str):
        return cell
    text = cell if cell.isascii() else cell.translate(_TO_ASCII)
    match = _NUMBER[decimal].fullmatch(text)
    if match is None:
        return None
    if match[1]:
        text = text.replace(match[1], "")
    number = float(text.replace(decimal, "."))
    return number if math.isfinite(number) else None

"""From a table's rows to one array of values by series, time and species."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyro_cle.formats.tables.grid import MAX_CELLS, Cell, Row, as_text
from pyro_cle.formats.tables.header import Table
from pyro_cle.formats.tables.layout import Layout, pick
from pyro_cle.formats.tables.numbers import Entry, detect_decimal, is_missing, is_number, to_number

_WHOLE_NUMBER_WITH_POINT = re.compile(r"^(\d+)\.0$")


class Measurements(NamedTuple):
    """``values`` is ``(series, time, column)``, with one series where ``series`` is None."""

    times: np.ndarray
    values: np.ndarray
    names: list[str]
    series: list[str] | None


def collect(
    table: Table, layout: Layout, columns: Sequence[str] | None, decimal: str | None
) -> Measurements:
    """Parse the cells that the layout uses, and put each value at its series, time and name."""
    rows = table.rows
    if layout.species is None:
        names = list(columns or (table.names[index] for index in layout.values))
        targets = [0] * len(rows)
    else:
        rows, names, targets = _pick_species(table, layout.species, columns)
    series, row_series = _index_series(table, rows, layout.series)
    numbers = _read_numbers(table, rows, layout, decimal)
    times, row_times = np.unique(numbers[:, 0], return_inverse=True)

    seen: dict[tuple[int, int, int], Row] = {}
    for row, key in zip(rows, zip(row_series, row_times, targets, strict=True), strict=True):
        if (first := seen.setdefault(key, row)) is not row:
            raise _repeated_time(table, layout, first, row)

    shape = (len(series), len(times), len(names))
    if math.prod(shape) > MAX_CELLS:
        raise ValueError(
            f"(series, time, column) would be {shape}, above the limit of {MAX_CELLS:,} cells; "
            "round the times so that series share them, or read fewer series"
        )
    values = np.full(shape, np.nan)
    if layout.species is None:
        values[row_series, row_times] = numbers[:, 1:]
    else:
        values[row_series, row_times, targets] = numbers[:, 1]
    if np.isnan(values).all():
        raise ValueError(f"every value of {names} is missing")
    return Measurements(times, values, names, series if layout.series else None)


def _label(table: Table, row: Row, column: int) -> str:
    text = as_text(row.cell(column))
    if not text:
        raise ValueError(
            f"row {row.number}, column {table.names[column]!r} is empty; give every row its "
            "label (unmerge merged cells), or remove the row if it holds no measurement"
        )
    return _WHOLE_NUMBER_WITH_POINT.sub(r"\1", text)


def _pick_species(
    table: Table, column: int, wanted: Sequence[str] | None
) -> tuple[list[Row], list[str], list[int]]:
    """The rows of a long table to keep, the species' names, and each kept row's species."""
    labels = [_label(table, row, column) for row in table.rows]
    found = list(dict.fromkeys(labels))
    picked = found if wanted is None else [found[i] for i in pick(wanted, found, "species")]
    position = {label: index for index, label in enumerate(picked)}
    folded = {label.casefold(): label for label in picked}
    places = [
        (row.cell(table.time), label)
        for row, label in zip(table.rows, labels, strict=True)
        if label.casefold() in folded
    ]
    _check_species_case(places)
    rows = [row for row, label in zip(table.rows, labels, strict=True) if label in position]
    return rows, list(wanted or found), [position[label] for label in labels if label in position]


def _check_species_case(places: list[tuple[Cell, str]]) -> None:
    """``m`` and ``M`` are two species if they share a time, and else most likely a slip."""
    times: dict[str, set[Cell]] = {}
    for time, label in places:
        times.setdefault(label, set()).add(time)
    spellings: dict[str, str] = {}
    for label in times:
        other = spellings.setdefault(label.casefold(), label)
        if other != label and times[other].isdisjoint(times[label]):
            raise ValueError(
                f"the species {other!r} and {label!r} differ only in letter case and share no "
                "time; spell them alike, or rename one"
            )


def _index_series(table: Table, rows: list[Row], columns: list[int]) -> tuple[list[str], list[int]]:
    """The labels in order of first appearance, and each row's index among them."""
    known: dict[tuple[str, ...], tuple[int, str]] = {}
    indices = []
    for row in rows:
        parts = [_label(table, row, column) for column in columns]
        label = "/".join(parts)
        index, first = known.setdefault(tuple(map(str.casefold, parts)), (len(known), label))
        if first != label:
            raise ValueError(
                f"row {row.number}: the series {label!r} and {first!r} differ only in letter "
                "case; spell them alike, or rename one"
            )
        indices.append(index)
    return [label for _, label in known.values()], indices


def _read_numbers(table: Table, rows: list[Row], layout: Layout, decimal: str | None) -> np.ndarray:
    """An array ``(row, 1 + value column)`` with the time first."""
    used = [table.time, *layout.values]
    entries = [Entry(row.number, table.names[i], row.cell(i)) for row in rows for i in used]
    for position, entry in enumerate(entries):
        is_time = position % len(used) == 0
        if not is_number(entry.cell) and (is_time or not is_missing(entry.cell)):
            raise ValueError(f"{entry} is not a finite number; {_remedy(entry, is_time, layout)}")
    decimal = decimal or detect_decimal(entries, table.grid)
    numbers = np.array([to_number(entry, decimal) for entry in entries]).reshape(-1, len(used))
    if (negative := np.flatnonzero(numbers[:, 0] < 0)).size:
        raise ValueError(
            f"{entries[negative[0] * len(used)]} is before the model starts at time 0; "
            "shift the times, or remove the row"
        )
    return numbers


def _remedy(entry: Entry, is_time: bool, layout: Layout) -> str:
    if as_text(entry.cell).startswith("="):
        return "formulas are not computed, so open the file in a spreadsheet program and save it"
    if is_time:
        return (
            "give the time since the start as a plain number (no date, clock time or unit), "
            "or remove the row"
        )
    if layout.species is not None:
        return "correct it, or write NA for a missing value"
    return (
        "correct it, or write NA for a missing value. If the column holds no measurements, "
        "pick those that do with columns=, or name it as series="
    )


def _repeated_time(table: Table, layout: Layout, first: Row, second: Row) -> ValueError:
    parts = [table.time, *layout.series, *([] if layout.species is None else [layout.species])]
    place = ", ".join(f"{table.names[index]} {as_text(second.cell(index))}" for index in parts)
    return ValueError(
        f"rows {first.number} and {second.number} both have {place}; remove one, or if they are "
        "separate series, label them in a column 'replicate' or name their columns with series="
    )

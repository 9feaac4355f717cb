"""The numbers in a table's cells."""

from collections.abc import Sequence

import numpy as np

from pyro_cle.formats.tables.grid import Row, as_text
from pyro_cle.formats.tables.header import Table
from pyro_cle.formats.tables.layout import Layout
from pyro_cle.formats.tables.numbers import (
    Entry,
    detect_decimal,
    is_missing,
    is_number,
    split_limit,
    to_number,
)


def entry_at(table: Table, row: Row, column: int) -> Entry:
    return Entry(row.number, table.names[column], row.cell(column))


def read_numbers(
    table: Table, rows: Sequence[Row], layout: Layout, columns: Sequence[int], decimal: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The numbers `(row, column)`, and the codes of the marks on values such as ``<0.1``."""
    entries, marks, values = [], [], set(layout.values)
    for row in rows:
        for column in columns:
            entry, mark = entry_at(table, row, column), 0
            if not is_number(entry.cell):
                entry, mark = split_limit(entry) if column in values else (entry, 0)
                if not mark and (column == table.time or not is_missing(entry.cell)):
                    remedy = _remedy(entry, column, table, layout)
                    raise ValueError(f"{entry} is not a finite number; {remedy}")
            entries.append(entry)
            marks.append(mark)
    decimal = decimal or detect_decimal(entries, table.grid)
    numbers = np.array([to_number(entry, decimal) for entry in entries])
    return numbers.reshape(len(rows), -1), np.array(marks, np.int8).reshape(len(rows), -1)


def _remedy(entry: Entry, column: int, table: Table, layout: Layout) -> str:
    if as_text(entry.cell).startswith("="):
        return "formulas are not computed, so open the file in a spreadsheet program and save it"
    if column == table.time:
        return (
            "write all times as plain numbers with no unit, as dates such as 2014-01-31, or as "
            "clock times, or remove the row"
        )
    remedy = "correct it, or write NA for a missing value"
    if column in layout.values:
        remedy += ", or a limit of detection as <0.1"
        if layout.species is None:
            remedy += (
                ". If the column holds no measurements, pick those that do with columns=, "
                "or name it as series="
            )
    return remedy

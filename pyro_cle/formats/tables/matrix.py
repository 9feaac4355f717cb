"""A file that holds the values of a vector or a matrix."""

import os

from pyro_cle.formats.tables.grid import as_text, file_grids
from pyro_cle.formats.tables.numbers import Entry, detect_decimal, is_number, to_number
from pyro_cle.formats.text import read_bytes
from pyro_cle.model.arrays import Cells


def read_cells(path: str | os.PathLike[str]) -> Cells:
    place = os.fspath(path)
    try:
        tables = []
        for grid in file_grids(read_bytes(path), None, None):
            rows = [list(row.cells) for row in grid.rows if any(c != "" for c in row.cells)]
            tables += [(grid, rows)] if rows else []
        if not tables:
            raise ValueError("the file is empty")
        # The right separator leaves the most numbers. A comma may be a decimal mark.
        grid, rows = max(
            tables,
            key=lambda table: (
                sum(is_number(cell) for row in table[1] for cell in row),
                len(table[1][0]) > 1 and table[0].separator != ",",
            ),
        )
        width = max(map(len, rows))
        # R leaves out the corner of the header.
        rows[0] = [""] * (len(rows[0]) == width - 1) + rows[0]
        entries = [
            [
                Entry(i + 1, str(j + 1), cell)
                for j, cell in enumerate(row + [""] * (width - len(row)))
            ]
            for i, row in enumerate(rows)
        ]
        decimal = detect_decimal([e for row in entries for e in row if is_number(e.cell)], grid)
        return Cells(
            place,
            [[as_text(e.cell) for e in row] for row in entries],
            [
                [to_number(e, decimal) if is_number(e.cell) else None for e in row]
                for row in entries
            ],
        )
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from error

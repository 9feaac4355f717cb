"""Which species, series and cell each row of a table belongs to."""

import re
import unicodedata
from collections.abc import Sequence

from pyro_cle.formats.tables.grid import Cell, Row, as_text
from pyro_cle.formats.tables.header import Table
from pyro_cle.formats.tables.layout import pick

_WHOLE_NUMBER_WITH_POINT = re.compile(r"^(\d+)\.0$")


def _label(table: Table, row: Row, column: int) -> str:
    text = as_text(row.cell(column))
    if not text:
        raise ValueError(
            f"row {row.number}, column {table.names[column]!r} is empty; give every row its "
            "label (unmerge merged cells), or remove the row if it holds no measurement"
        )
    return _WHOLE_NUMBER_WITH_POINT.sub(r"\1", text)


def _folded(label: str) -> str:
    """Without what a slip of the hand changes: letter case, letter width, a last full stop."""
    return unicodedata.normalize("NFKC", label).casefold().rstrip(".,;") or label


def pick_species(
    table: Table, column: int, wanted: Sequence[str] | None
) -> tuple[list[Row], list[str], list[int]]:
    """The rows of a long table to keep, the species' names, and each kept row's species."""
    labels = [_label(table, row, column) for row in table.rows]
    found = list(dict.fromkeys(labels))
    picked = found if wanted is None else [found[i] for i in pick(wanted, found, "species")]
    position = {label: index for index, label in enumerate(picked)}
    folded = {_folded(label): label for label in picked}
    places = [
        ("" if table.time is None else row.cell(table.time), label)
        for row, label in zip(table.rows, labels, strict=True)
        if _folded(label) in folded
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
        other = spellings.setdefault(_folded(label), label)
        if other != label and times[other].isdisjoint(times[label]):
            raise ValueError(
                f"the species {other!r} and {label!r} differ only in letter case or the like, "
                "and share no time; spell them alike, or rename one"
            )


def index_series(table: Table, rows: list[Row], columns: list[int]) -> tuple[list[str], list[int]]:
    """The labels in order of first appearance, and each row's index among them."""
    known: dict[tuple[str, ...], tuple[int, str]] = {}
    indices = []
    for row in rows:
        parts = [_label(table, row, column) for column in columns]
        label = "/".join(parts)
        index, first = known.setdefault(tuple(map(_folded, parts)), (len(known), label))
        if first != label:
            raise ValueError(
                f"row {row.number}: the series {label!r} and {first!r} differ only in letter "
                "case or the like; spell them alike, or rename one"
            )
        indices.append(index)
    return [label for _, label in known.values()], indices


def index_cells(labels: list[str], keys: list[tuple[int, int, int]]) -> tuple[list[str], list[int]]:
    """A label for each cell of a snapshot, and each row's cell. `keys` are (series, time, name).

    The rows of a long table are one cell's only if its labels tell the cells apart.
    """
    owners = [key[:2] for key in keys] if len(set(keys)) == len(keys) else range(len(keys))
    cells: dict[object, tuple[int, str]] = {}
    counts = [0] * len(labels)
    for owner, (series, _, _) in zip(owners, keys, strict=True):
        if owner not in cells:
            counts[series] += 1
            cells[owner] = len(cells), f"{labels[series]}/{counts[series]}".removeprefix("/")
    return [label for _, label in cells.values()], [cells[owner][0] for owner in owners]

"""Writing CSV in which users' text stays text when a spreadsheet opens it."""

import csv
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TextIO

from pyro_cle.disk.writing import write_atomically

#: Such text is written behind a quote mark, which the reader of tables takes off again.
FORMULA_LIKE = re.compile(r"[\s']*[-=+@]")


def write_rows(stream: TextIO, rows: Iterable[Iterable[Any]]) -> None:
    csv.writer(stream, lineterminator="\n").writerows(map(_cell, row) for row in rows)


def save_rows(path: Path, rows: Iterable[Iterable[Any]]) -> None:
    with write_atomically(path) as draft, draft.open("w", encoding="utf-8", newline="") as stream:
        write_rows(stream, rows)


def _cell(value: Any) -> str:
    if not isinstance(value, str):
        # As text, a numpy float32 has just the digits that it needs.
        return str(value).removesuffix(".0")
    return f"'{value}" if FORMULA_LIKE.match(value) else value

"""The folder and the printed table of a command that works on from a fit."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pyro_cle.disk.writing import check_writable
from pyro_cle.formats.problem.toml_table import as_number

_MAX_PRINTED = 60


def add_output_arguments(parser: argparse.ArgumentParser, what: str) -> None:
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help=f"the folder for {what}")
    add("--overwrite", action="store_true", help=f"replace {what} in DIR")


def free_files(arguments: argparse.Namespace, names: Sequence[str]) -> list[Path]:
    files = [arguments.out.expanduser() / name for name in names]
    if not arguments.overwrite and (taken := next(filter(Path.exists, files), None)):
        raise ValueError(f"{taken} exists. Add --overwrite, or choose another --out.")
    check_writable(files[0].parent, "Choose another --out.")
    return files


def print_table(table: Any) -> None:
    """The first rows of a data frame of numbers, and a blank line."""
    shown = table.head(_MAX_PRINTED).map(lambda value: f"{float(f'{value:.4g}'):g}")
    print(shown.reset_index().to_string(index=False, col_space=8))
    more = len(table) - _MAX_PRINTED
    print(f"{more:,} more rows are in the file.\n" * (more > 0), flush=True)


def time_in(calendar: Any, text: str, option: str, is_row: bool = True) -> float:
    """A number, or a date by the calendar of a result or a table."""
    from pyro_cle.results.dates import time_of

    if (time := as_number(text)) is not None:
        return time
    if "time_origin" not in calendar.attrs:
        raise ValueError(f"{option} {text} is no number, and the data have no dates. Give a time.")
    return time_of(calendar, text.strip(), option, is_row)

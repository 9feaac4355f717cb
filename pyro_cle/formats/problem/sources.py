"""Where a problem file's measured numbers come from: its data table, and its inputs."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyro_cle.formats.problem.toml_table import Table, Time

_TEXTS = ("decimal", "encoding", "sheet", "time_unit", "time_zone")
_TABLE_KEYS = ("file", "time", "series", "day_first", "time_origin", "period", *_TEXTS)


@dataclass(frozen=True)
class WrittenInput:
    place: str
    times: list[Time]
    values: list[float]
    hold: bool


@dataclass(frozen=True)
class TabledInput:
    place: str
    column: str
    #: None is the data's own table.
    file: Path | None
    #: Keyword arguments of `read_data`.
    options: dict[str, Any]
    hold: bool


InputSource = WrittenInput | TabledInput


def file_at(table: Table, key: str, folder: Path) -> Path:
    if not table.text(key).isprintable():
        raise table.wrong(key, "a path with / in place of \\")
    return folder / os.path.expanduser(table.text(key).replace("\\", "/"))  # noqa: PTH111


def data_options(table: Table) -> dict[str, Any]:
    """Keyword arguments of `read_data`, but for `columns`."""
    own = ("columns", "errors", "covariates", "cells", "snapshots", "before")
    table.allow_only((*_TABLE_KEYS, *own))
    options = _table_options(table)
    if "covariates" in table:
        options["covariates"] = table.texts("covariates")
    if "cells" in table:
        options["cells"] = table.text("cells")
    if "snapshots" in table:
        options["snapshots"] = table.flag("snapshots")
    if "before" in table:
        options["before"] = _text_or_flag(table, "before")
    if isinstance(table.entries.get("errors"), dict):
        errors = table.table("errors")
        options["errors"] = {column: errors.text(column) for column in errors}
    elif "errors" in table:
        options["errors"] = table.text("errors")
    return options


def input_source(inputs: Table, name: str, folder: Path) -> InputSource:
    if not isinstance(inputs.value(name), dict):
        raise inputs.wrong(name, 'like { column = "rain" } or { times = [0, 7], values = [2, 5] }')
    table = inputs.table(name)
    table.allow_only(("times", "values", "hold", "column", *_TABLE_KEYS))
    hold = "hold" in table and table.flag("hold")
    if "times" in table or "values" in table:
        table.allow_only(("times", "values", "hold"))
        times, values = table.items("times"), table.items("values")
        written = [times.time(key) for key in times], [values.number(key) for key in values]
        return WrittenInput(table.place, *written, hold)
    column = table.text("column") if "column" in table else name
    if "file" not in table:
        if options := [key for key in table if key not in ("column", "hold")]:
            raise ValueError(f"{table.path(options[0])} is for an input's own file. Add file.")
        return TabledInput(table.place, column, None, {}, hold)
    file = file_at(table, "file", folder)
    return TabledInput(table.place, column, file, _table_options(table), hold)


def _text_or_flag(table: Table, key: str) -> str | bool:
    return table.flag(key) if isinstance(table.value(key), bool) else table.text(key)


def _table_options(table: Table) -> dict[str, Any]:
    options: dict[str, Any] = {key: table.text(key) for key in _TEXTS if key in table}
    if table.entries.get("time") == math.inf:
        options["time"] = math.inf
    elif "time" in table:
        is_name = isinstance(table.value("time"), str)
        options["time"] = table.text("time") if is_name else table.number("time")
    if "series" in table:
        options["series"] = table.texts("series")
    if "day_first" in table:
        options["day_first"] = table.flag("day_first")
    if "period" in table:
        options["period"] = _text_or_flag(table, "period")
    if "time_origin" in table:
        options["time_origin"] = str(table.value("time_origin"))
    return options

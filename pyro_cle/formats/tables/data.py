"""Measured time series, from the tables that people save."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pyro_cle.formats.tables.grid import file_grids, frame_grid
from pyro_cle.formats.tables.header import find_table
from pyro_cle.formats.tables.layout import find_layout
from pyro_cle.formats.tables.values import collect
from pyro_cle.formats.text import read_bytes

if TYPE_CHECKING:
    import pandas as pd
    import torch


@dataclass(frozen=True, eq=False)
class Data:
    """Measurements on one grid of times.

    Attributes:
        times: ``(time,)``, float64, strictly increasing, from 0 on.
        values: ``(time, column)``, or ``(series, time, column)`` if the table has a series
            column. NaN is a missing value. Float32, or float64 where float32 would change a
            whole number or cannot hold a value's magnitude.
        names: One name a column.
        series: One label a series, in order of first appearance, or None.
    """

    times: torch.Tensor
    values: torch.Tensor
    names: list[str]
    series: list[str] | None = None


def read_data(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    columns: str | Sequence[str] | None = None,
    time: str | None = None,
    series: str | Sequence[str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Data:
    """Read a wide or long table from a CSV, TSV or xlsx file, or from a pandas data frame.

    Args:
        source: A path, or a data frame.
        columns: The value columns to read (in a long table, the species), in this order. Letter
            case and a unit in brackets may differ; ``Data.names`` has the spelling given here.
        time: The time column, if its name is not a usual one such as ``time``, ``t`` or ``day``.
        series: The column or columns that label the series, if not usual ones such as
            ``replicate`` or ``condition``. An empty list says that there is none.
        decimal: ``"."`` or ``","``, for a table whose numbers do not tell.
        encoding: The code page of a text file that is not Unicode, such as ``"cp1251"``.
        sheet: The name of the sheet, if several in a workbook hold a table.

    Returns:
        ``times`` of shape ``(time,)`` and ``values`` of shape ``(time, column)``. With a series
        column, ``values`` is ``(series, time, column)`` on the union of the series' times.

    Raises:
        ValueError: The table is malformed, ambiguous or too large. The message says where, and
            what to do.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    columns, series = _as_list(columns), _as_list(series)
    if columns == []:
        raise ValueError("columns is empty; name at least one, or leave it out to read all")
    place = "data frame"
    try:
        if isinstance(source, str | os.PathLike):
            place = os.fspath(source)
            grids = file_grids(read_bytes(source), encoding, sheet)
        else:
            grids = [frame_grid(source)]
        table = find_table(grids, time)
        if table.grid.sheet is not None:
            place += f", sheet {table.grid.sheet!r}"
        found = collect(table, find_layout(table, columns, series), columns, decimal)
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None

    import torch

    values = _narrowed(found.values[0] if found.series is None else found.values)
    return Data(torch.from_numpy(found.times), torch.from_numpy(values), found.names, found.series)


def _as_list(names: str | Sequence[str] | None) -> list[str] | None:
    if names is None:
        return None
    return [names] if isinstance(names, str) else [str(name) for name in names]


def _narrowed(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", under="ignore"):
        narrow = values.astype(np.float32)
    changes_a_count = (values == np.round(values)) & (narrow != values)
    underflows = (values != 0) & (np.abs(values) < np.finfo(np.float32).tiny)
    return values if (changes_a_count | underflows).any() else narrow

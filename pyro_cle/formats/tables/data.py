"""Measured time series, from the tables that people save."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from datetime import date
from numbers import Real
from typing import TYPE_CHECKING, Literal

import numpy as np

from pyro_cle.formats.tables.dates import unit_named
from pyro_cle.formats.tables.grid import file_grids, frame_grid
from pyro_cle.formats.tables.header import find_table, find_untimed_table
from pyro_cle.formats.tables.layout import find_layout
from pyro_cle.formats.tables.periods import PERIODS
from pyro_cle.formats.tables.times import Calendar
from pyro_cle.formats.tables.values import Measurements, Reading, collect
from pyro_cle.formats.tables.zones import zone_named
from pyro_cle.formats.text import read_bytes
from pyro_cle.model.expression import unknown_name
from pyro_cle.model.precision import narrowed

if TYPE_CHECKING:
    import pandas as pd
    import torch


@dataclass(frozen=True, eq=False)
class Data:
    """Measurements on one grid of times.

    Attributes:
        times: ``(time,)``, float64, strictly increasing.
        values: ``(time, column)``, or ``(series, time, column)`` if the table has a series
            column. NaN is a missing value. Float32, or float64 where float32 would damage them.
        names: One name a column.
        series: One label a series, in order of first appearance, or None.
        time_origin: The date of time 0, as ISO text.
        time_unit: ``"second"``, ``"minute"``, ``"hour"``, ``"day"``, ``"week"``, ``"month"`` or
            ``"year"``.
        censored: In the shape of ``values``, which holds the limit: -1 for a cell such as
            ``<0.1``, 1 for ``>``, -2 for ``<=``, 2 for ``>=``, and else 0.
        errors: Error bars in the shape of ``values``, as in ``Gaussian(..., sigma=data.errors)``.
        covariates: For each name, ``([series,] time)``.
        rows: ``(series, time)``: whether the series has a row at that time, even a blank one.
            None if all have.
        snapshots: Whether each series is a cell that was measured once.
        time_zone: That of ``time_origin``, if the dates have one.
        period: ``"week"``, ``"month"`` or the like, if each row stands for one. Its time is then
            the period's end.
        since: In the shape of ``values``: when a count there began, if the table says more of that
            than ``rows`` does. It is the start of its period, or else the time of the variable's
            previous row in a long table: minus infinity for the first, NaN where there is no row.
        possible_period: The period that each date may begin, where the table leaves that open.
        before: ``(time,)``: whether it lies just before the time that is written. None if none do.
    """

    times: torch.Tensor
    values: torch.Tensor
    names: list[str]
    series: list[str] | None = None
    _: KW_ONLY
    time_origin: str | None = None
    time_unit: str | None = None
    censored: torch.Tensor | None = None
    errors: torch.Tensor | None = None
    covariates: dict[str, torch.Tensor] | None = None
    rows: torch.Tensor | None = None
    snapshots: bool = False
    time_zone: str | None = None
    period: str | None = None
    since: torch.Tensor | None = None
    possible_period: str | None = None
    before: torch.Tensor | None = None


def read_data(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    columns: str | Sequence[str] | None = None,
    time: str | float | None = None,
    series: str | Sequence[str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    time_unit: str | None = None,
    time_origin: str | date | None = None,
    day_first: bool | None = None,
    errors: str | Mapping[str, str] | None = None,
    covariates: str | Sequence[str] | None = None,
    cells: str | None = None,
    snapshots: bool = False,
    period: str | Literal[False] | None = None,
    time_zone: str | None = None,
    before: str | bool = False,
) -> Data:
    """Read a wide or long table from a CSV, TSV or xlsx file, or from a pandas data frame.

    Args:
        source: A path, or a data frame.
        columns: The value columns to read (in a long table, the species), in this order. Letter
            case and a unit in brackets may differ; ``Data.names`` has the spelling given here.
        time: The time column, if its name is not a usual one such as ``time``, ``day`` or ``date``.
            For snapshots with no time column, the time at which all were taken, which is
            ``math.inf`` for the steady state.
        series: The column or columns that label the series, if not usual ones such as
            ``replicate`` or ``condition``. An empty list says that there is none.
        decimal: ``"."`` or ``","``, for a table whose numbers do not tell.
        encoding: The code page of a text file that is not Unicode, such as ``"cp1251"``.
        sheet: The name of the sheet, if several in a workbook hold a table.
        time_unit: The model's unit of time: by default days for dates, hours for clock times.
        time_origin: The date or clock time of time 0. The default is the first row's, or 0:00.
        day_first: Whether ``01/02/2014`` is in February, for a table whose dates do not tell.
        errors: The column of error bars, or a dict of one for each value column that has them.
        covariates: Columns that hold inputs of the model, such as a temperature.
        cells: The name of what is measured, in a table with one column a cell.
        snapshots: Whether each row is a cell that was measured once.
        period: What each label or date stands for, in a table that does not tell: the ``"day"``,
            ``"week"``, ``"mmwr week"``, ``"month"``, ``"quarter"`` or ``"year"`` that begins with
            it. A row's time is then its period's end. False reads each as a moment.
        time_zone: That of the table's dates, such as ``"Europe/Berlin"``.
        before: The column that marks samples taken just before the dose at their time, as troughs
            are, or True for all rows.

    Returns:
        ``times`` of shape ``(time,)`` and ``values`` of shape ``(time, column)``. With a series
        column, ``values`` is ``(series, time, column)`` on the union of the series' times.

    Raises:
        ValueError: The table is malformed, ambiguous or too large. The message says where, and
            what to do.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    if day_first not in (None, True, False):
        raise ValueError(f"day_first must be True or False, not {day_first!r}")
    columns, series, covariates = _as_list(columns), _as_list(series), _as_list(covariates) or []
    if columns == []:
        raise ValueError("columns is empty; name at least one, or leave it out to read all")
    is_one_time = time is not None and not isinstance(time, str)
    if is_one_time and not (snapshots and isinstance(time, Real) and float(time) > -math.inf):
        raise ValueError(f"time must name a column, or with snapshots be a number, not {time!r}")
    if cells is not None and (snapshots or errors or not cells or not isinstance(cells, str)):
        raise ValueError(
            "cells must name what is measured, and goes with neither snapshots nor errors"
        )
    if not isinstance(errors, str | Mapping | None):
        raise ValueError(f"errors must be a column's name or a dict of them, not {errors!r}")
    if not isinstance(before, str | bool):
        raise ValueError(f"before must be a column's name, or True for all rows, not {before!r}")
    if period not in (None, False, *PERIODS):
        raise unknown_name(str(period), PERIODS, "period")
    if time_zone is not None:
        zone_named(time_zone := str(time_zone))
    unit = None if time_unit is None else unit_named(time_unit)
    place = "data frame"
    try:
        if isinstance(source, str | os.PathLike):
            place = os.fspath(source)
            grids = file_grids(read_bytes(source), encoding, sheet)
        else:
            grids = [frame_grid(source)]
        table = (
            find_table(grids, time) if isinstance(time, str | None) else find_untimed_table(grids)
        )
        if table.grid.sheet is not None:
            place += f", sheet {table.grid.sheet!r}"
        marks = before if isinstance(before, str) else None
        layout = find_layout(table, columns, series, errors, covariates, marks, time is not None)
        zone = time_zone or table.grid.zones.get(table.names[table.time or 0])
        calendar = Calendar(time_origin, unit, day_first, period, zone)
        found = collect(table, layout, Reading(columns, decimal, calendar, time, snapshots, before))
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None
    if cells is not None:
        found = _columns_as_series(found, cells)

    import torch

    def tensor(array: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(np.ascontiguousarray(array[0] if found.series is None else array))

    return Data(
        torch.from_numpy(found.times.values),
        tensor(narrowed(found.values)),
        found.names,
        found.series,
        time_origin=found.times.origin,
        time_unit=found.times.unit,
        censored=tensor(found.censored) if found.censored.any() else None,
        errors=tensor(found.errors) if errors else None,
        covariates={name: tensor(found.covariates[..., k]) for k, name in enumerate(covariates)}
        or None,
        rows=None if found.rows.all() else tensor(found.rows),
        snapshots=bool(snapshots),
        time_zone=found.times.zone,
        period=found.times.period,
        since=None if snapshots or (since := _since(found)) is None else tensor(since),
        possible_period=found.times.possible_period,
        before=torch.from_numpy(found.before) if found.before.any() else None,
    )


def _since(found: Measurements) -> np.ndarray | None:
    if found.times.starts is not None:
        return np.where(found.listed, found.times.starts[:, None], np.nan)
    if (found.listed == found.rows[..., None]).all():
        return None
    latest = np.maximum.accumulate(np.where(found.listed, found.times.values[:, None], -np.inf), 1)
    previous = np.concatenate([np.full_like(latest[:, :1], -np.inf), latest[:, :-1]], 1)
    return np.where(found.listed, previous, np.nan)


def _as_list(names: str | Sequence[str] | None) -> list[str] | None:
    if names is None:
        return None
    return [names] if isinstance(names, str) else [str(name) for name in names]


def _columns_as_series(found: Measurements, name: str) -> Measurements:
    """Each column of each series is a cell, unless it is empty."""
    series, cells = np.nonzero(~np.isnan(found.values).all(1))
    prefixes = [f"{label}/" for label in found.series] if found.series else [""]
    values, censored, errors, listed = (
        array[series, :, cells, None]
        for array in (found.values, found.censored, found.errors, found.listed)
    )
    return Measurements(
        found.times,
        values,
        censored,
        errors,
        found.covariates[series],
        found.rows[series],
        [name],
        [prefixes[s] + found.names[cell] for s, cell in zip(series, cells, strict=True)],
        listed,
        found.before,
    )

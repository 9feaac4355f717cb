"""What a problem file takes from tables: its data, its inputs, and the times of its dates."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from pyro_cle.formats.problem.file import ProblemFile
from pyro_cle.formats.problem.sources import InputSource, TabledInput, WrittenInput
from pyro_cle.formats.problem.toml_table import Date, blaming
from pyro_cle.formats.tables.data import Data, read_data
from pyro_cle.formats.tables.dates import SECONDS, one_date, to_time, unit_named
from pyro_cle.formats.tables.periods import is_label
from pyro_cle.model.columns import Columns
from pyro_cle.model.indices import Indices
from pyro_cle.model.labelled_columns import by_labels
from pyro_cle.model.quantities import Input
from pyro_cle.simulation.subjects import leading_parts

Undated = TypeVar("Undated")
#: By the label of a series. The label `""` covers all.
Courses = dict[str, Input]


@dataclass(frozen=True)
class Measured:
    file: ProblemFile

    @cached_property
    def table(self) -> Data:
        """The data, under the names of their columns."""
        file, options = self.file, self.file.data_options
        if file.data_file is None:
            raise ValueError(
                f'{file.path}: [data] is missing. Add it, with e.g. file = "counts.csv".'
            )
        is_by_name = file.observed is not None and "cells" not in options
        columns = list(file.observed or ()) if is_by_name else file.data_columns
        own = [s.column for s in self._sources() if isinstance(s, TabledInput) and s.file is None]
        options = options | {"covariates": [*dict.fromkeys([*options.get("covariates", ()), *own])]}
        try:
            headers = self._headers(file.data_file, options) if is_by_name else None
            table = read_data(file.data_file, columns=headers or columns, **options)
            return replace(table, names=columns) if headers and columns else table
        except ValueError as error:
            if not any(f"no column {name!r}" in str(error) for name in file.observed or ()):
                raise
            raise ValueError(
                f"{error}. If its header differs from what it measures, pair them in "
                '[observation]: observed = { header = "species" }.'
            ) from None

    def _headers(self, path: Path, options: dict[str, Any]) -> list[str] | None:
        """Of the observed columns, if the table spells their labels in a way of its own."""
        observed = Columns(self.file.observed or {})
        if not any("[" in str(name) for name in observed.names) or "errors" in options:
            return None
        try:
            headers = read_data(path, **options).names
        # Its other columns may hold anything.
        except ValueError:
            return None
        found = by_labels(headers, observed, Indices(self.file.model.indices))
        return [headers[found[k]] if k in found else str(n) for k, n in enumerate(observed.names)]

    def _sources(self) -> Iterator[object]:
        yield from self.file.model.inputs.values()
        for condition in self.file.conditions.values():
            yield from condition.values()

    @cached_property
    def _calendar(self) -> tuple[str | None, str | None]:
        """The origin and the unit. The table is read only if the file leaves them to it."""
        options = self.file.data_options
        if self.file.data_file is None:
            return None, None
        needs_table = is_label(options.get("time_origin")) and self.file.data_file.exists()
        if (
            ":" not in options.get("time_origin", ":")
            and "time_unit" in options
            and not needs_table
        ):
            origin = one_date(options["time_origin"], "data.time_origin").isoformat()
            return origin, unit_named(options["time_unit"])
        return self.table.time_origin, self.table.time_unit

    def time(self, given: Date | Undated) -> float | Undated:
        if not isinstance(given, Date):
            return given
        origin, unit = self._calendar
        if origin is None or unit is None:
            raise ValueError(
                f"{given.place} is a date, but the data have none. Give a number, or set "
                "data.time_origin and data.time_unit."
            )
        return to_time(given.text, origin, unit, given.place, self._zone)

    @cached_property
    def _zone(self) -> str | None:
        """A simulation may run before there are data."""
        try:
            return self.table.time_zone
        except (OSError, ValueError):
            return self.file.data_options.get("time_zone")

    def courses(self, source: InputSource) -> Courses:
        if isinstance(source, WrittenInput):
            times = [self.time(time) for time in source.times]
            with blaming(source.place):
                return {"": Input(times, source.values, source.hold)}
        with blaming(source.place):
            table, values = self._column(source)
            rows = torch.atleast_2d(values)
            if table.series is not None and rows.allclose(rows[:1], 0, 0, equal_nan=True):
                return {"": _input(table, rows[0], source.hold)}
            courses = {}
            for k, (label, row) in enumerate(zip(table.series or [""], rows, strict=True)):
                with blaming(f"column {source.column!r}" + f" of series {label!r}" * bool(label)):
                    own = table
                    if source.file is None and table.series is not None:
                        own, row = self._spanning(row, k)
                    courses[label] = _input(own, row, source.hold)
            return courses

    def _spanning(self, values: Tensor, series: int) -> tuple[Data, Tensor]:
        """A covariate lasts beyond its series' last datum, and a constant holds from the start."""
        table, known = self.table, (~values.isnan()).nonzero()[:, 0]
        if not len(known):
            return table, values
        values, is_constant = values.clone(), len(values[known].unique()) == 1
        if is_constant or table.values[series, known[-1] + 1 :].isnan().all():
            values[-1] = values[known[-1]]
        start = self.time(self.file.start) or 0.0
        if is_constant and table.times[known[0]] > start and not table.period:
            later = table.times > start
            times = torch.cat([table.times.new_tensor([start]), table.times[later]])
            return replace(table, times=times), torch.cat([values[known[:1]], values[later]])
        return table, values

    def _column(self, source: TabledInput) -> tuple[Data, Tensor]:
        if source.file is None:
            return self.table, (self.table.covariates or {})[source.column]
        origin, unit = self._calendar
        shared = {"time_origin": origin or self.file.data_options.get("time_origin")}
        options: dict[str, Any] = shared | {"time_unit": unit} | source.options
        if origin and self._zone:
            options.setdefault("time_zone", self._zone)
        table = read_data(source.file, columns=source.column, **options)
        if table.censored is not None:
            raise ValueError(f"{source.file} has cells such as <0.1. Give an input plain numbers.")
        if table.time_origin and not origin and "time_origin" not in source.options:
            raise ValueError(
                f"{source.file} has dates, but the data have none. Set data.time_origin and "
                "data.time_unit."
            )
        scale = SECONDS[table.time_unit] / SECONDS[unit] if unit and table.time_unit else 1.0
        shift = 0.0
        if unit and origin and table.time_origin:
            shift = to_time(table.time_origin, origin, unit, zone=self._zone)
        since = None if table.since is None else table.since * scale + shift
        return replace(table, times=table.times * scale + shift, since=since), table.values[..., 0]


def course_of(label: str, courses: Mapping[str, Input], place: str) -> Input:
    """That of the series itself, or else of the narrowest group that it is in."""
    for key in [*reversed(leading_parts(label)), ""]:
        if key in courses:
            return courses[key]
    raise ValueError(
        f"{place} has no values for the series {label!r}, only for {list(courses)[:20]}. "
        "Label the series of both tables alike."
    )


def _input(table: Data, values: Tensor, hold: bool) -> Input:
    """A period's value stands at its start, and the last lasts to its end."""
    known = ~values.isnan()
    times, values = table.times[known], values[known]
    if table.period and table.since is not None and known.any():
        starts = table.since.movedim(-2, 0).flatten(1).nanmedian(1).values[known]
        times, values = torch.cat([starts, times[-1:]]), torch.cat([values, values[-1:]])
    return Input(times, values, hold)

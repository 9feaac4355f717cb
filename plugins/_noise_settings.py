"""What the observation models share: columns, and settings of numbers, formulas or arrays."""

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_cle.hookspecs import Columns

#: One species or expression, a list of one a column, or a dict of them by the column's name.
Observed = str | Sequence[str] | Mapping[str, str]
#: A number or a formula, for all columns or in a list of one a column; or one number a datum.
Setting = float | str | Sequence[Any] | Tensor


class Range(NamedTuple):
    """The numbers that a setting may be."""

    wording: str
    holds: Callable[[Any], Any]


POSITIVE = Range("a positive number", lambda x: (x > 0) & (x < math.inf))


class PerDatum:
    """One column's numbers `(series or 1, time)`, which come back as `parameters[key]`."""

    def __init__(self, key: str, values: Tensor) -> None:
        self.key, self.values = key, values

    def __repr__(self) -> str:
        return "<one value a datum>"


Entry = float | str | PerDatum


def columns_of(observed: Observed) -> Columns:
    return Columns(observed)


def plain(value: Any) -> Any:
    """Arrays and tensors as lists and numbers, at any depth."""
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return value.tolist() if hasattr(value, "tolist") else value


def is_number(entry: Any) -> bool:
    return isinstance(entry, Real) and not isinstance(entry, bool) and math.isfinite(entry)


def positive_setting(
    name: str, setting: Setting, columns: int, at_zero: str = "For no noise, use Exact."
) -> tuple[Entry, ...]:
    return checked_setting(name, setting, columns, POSITIVE, at_zero)


def checked_setting(
    name: str, setting: Setting, columns: int, allowed: Range, remedy: str
) -> tuple[Entry, ...]:
    """One entry a column."""
    entries: list[Entry] = []
    for entry in map(plain, _by_column(name, setting, columns)):
        if isinstance(entry, list):
            entries.append(_per_datum(name, _array(name, entry), allowed, remedy))
        elif isinstance(entry, str):
            entries.append(entry)
        elif isinstance(entry, Real) and not isinstance(entry, bool) and allowed.holds(entry):
            entries.append(float(entry))
        else:
            raise ValueError(
                f"{name} must be {allowed.wording} or a parameter's name, not {entry!r}. {remedy}"
            )
    return tuple(entries)


def _by_column(name: str, setting: Any, columns: int) -> list[Any]:
    setting = setting.to_numpy() if hasattr(setting, "to_numpy") else setting
    given = plain(setting)
    if not isinstance(given, list):
        return [given] * columns
    # Rows of plain numbers are one array by time. Any other list goes by column.
    is_table = bool(given) and all(isinstance(row, list) for row in given)
    holds_arrays = isinstance(setting, list | tuple) and any(hasattr(x, "shape") for x in setting)
    if len(given) == columns and (holds_arrays or not is_table):
        return given
    if is_table and (array := _array(name, given)).shape[-1] == columns:
        return list(array.unbind(-1))
    if columns == 1 and given and not any(isinstance(entry, str) for entry in given):
        return [given]
    raise ValueError(
        f"{name} has {len(given[0] if is_table else given)} entries for {columns} observed. "
        "Give one each, or an array in the shape of the data."
    )


def _array(name: str, numbers: list[Any]) -> Tensor:
    try:
        return torch.tensor(numbers, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError) as error:
        raise ValueError(f"An array for {name} must be a block of numbers ({error}).") from None


def _per_datum(name: str, values: Tensor, allowed: Range, remedy: str) -> PerDatum:
    if values.ndim > 2 or not values.numel():
        raise ValueError(f"An array for {name} must be ([series,] time, column), like the data.")
    values = torch.atleast_2d(values)
    if places := (~allowed.holds(values) & ~values.isnan()).nonzero().tolist():
        series, time = places[0]
        where = f"time point {time + 1}" + (f" of series {series + 1}" if len(values) > 1 else "")
        raise ValueError(
            f"{name} must be {allowed.wording}, not {values[series, time]:g} at {where}. {remedy}"
        )
    return PerDatum(name, values)


def names_among(entries: Sequence[Entry]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(entry for entry in entries if isinstance(entry, str)))


def arrays_among(*settings: Sequence[Entry]) -> dict[str, Tensor]:
    """A model's `per_datum`. Columns whose entry is no array hold 1, which is never read."""
    arrays = {}
    for entries in settings:
        if keys := [entry.key for entry in entries if isinstance(entry, PerDatum)]:
            one = torch.ones(1, 1, dtype=torch.float64, device="cpu")
            columns = [entry.values if isinstance(entry, PerDatum) else one for entry in entries]
            try:
                arrays[keys[0]] = torch.stack(torch.broadcast_tensors(*columns), -1)
            except RuntimeError:
                raise ValueError(
                    f"The arrays for {keys[0]} differ in shape. Give each one value a time."
                ) from None
    return arrays


def values_of(entries: Sequence[Entry], parameters: Mapping[str, Tensor], signal: Tensor) -> Tensor:
    """The entries along the last axis, in the signal's precision."""
    values = []
    for column, entry in enumerate(entries):
        if isinstance(entry, PerDatum):
            values.append(parameters[entry.key][..., column : column + 1].to(signal))
        elif isinstance(entry, str):
            values.append(torch.atleast_1d(parameters[entry]).to(signal))
        else:
            values.append(signal.new_full((1,), entry))
    return torch.cat(torch.broadcast_tensors(*values), dim=-1)


def positive_values(
    entries: Sequence[Entry], parameters: Mapping[str, Tensor], signal: Tensor
) -> Tensor:
    """The entries along the column axis, NaN where a parameter is negative."""
    values = values_of(entries, parameters, signal)
    return torch.where(values >= 0, values, torch.nan)


def refuse_data(data: Tensor, possible: Tensor, observed: Sequence[str], why: str) -> None:
    """Raise for the first value of `data` `(..., column)` that is neither possible nor missing."""
    places = (~possible & ~data.isnan()).nonzero().tolist()
    if places:
        *position, column = places[0]
        axes = zip(("time point", "series"), position[::-1], data.shape[-2::-1], strict=False)
        where = "".join(f", {axis} {index + 1} of {size}" for axis, index, size in axes if size > 1)
        others = f" and {len(places) - 1} more like it" if len(places) > 1 else ""
        value = float(data[tuple(places[0])])
        raise ValueError(
            f"The data hold {value:.8g} ({observed[column]}{where}){others}, but {why}"
        )


def normal_like(signal: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(signal.shape, generator=generator, dtype=signal.dtype, device=signal.device)


def draw_gamma(shape: Tensor, generator: torch.Generator) -> Tensor:
    # torch.distributions.Gamma calls this too, but cannot pass it a generator.
    return torch._standard_gamma(shape.nan_to_num(1.0), generator)  # noqa: SLF001


def log_ratio(data: Tensor, signal: Tensor) -> Tensor:
    """Taken in float64, since the logs of two large numbers cancel."""
    ratio = data.double().log() - signal.relu().double().log()
    return torch.where(data > 0, ratio, -math.inf).to(signal.dtype)

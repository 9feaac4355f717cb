"""What the observation models share: columns, and settings that are numbers or names."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

#: A number or the name of a parameter; one for all columns, or one a column.
Setting = float | str | Sequence[float | str]


def columns_of(observed: str | Sequence[str]) -> tuple[str, ...]:
    columns = (observed,) if isinstance(observed, str) else tuple(observed)
    if not columns or not all(isinstance(column, str) for column in columns):
        raise ValueError(f"observed must list species or expressions as text, not {observed!r}.")
    return columns


def plain(value: Any) -> Any:
    """Arrays and tensors as lists and numbers, at any depth."""
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return value.tolist() if hasattr(value, "tolist") else value


def is_number(entry: Any) -> bool:
    return isinstance(entry, Real) and not isinstance(entry, bool) and math.isfinite(entry)


def positive_setting(
    name: str, setting: Setting, columns: int, at_zero: str = "For no noise, use Exact."
) -> tuple[float | str, ...]:
    """The setting checked, with one entry a column."""
    given = plain(setting)
    entries = tuple(given) if isinstance(given, list) else (given,) * columns
    if len(entries) != columns:
        raise ValueError(
            f"{name} has {len(entries)} entries for {columns} observed. Give one each."
        )
    for entry in entries:
        if not isinstance(entry, str) and not (is_number(entry) and entry > 0):
            raise ValueError(
                f"{name} must be a positive number or a parameter's name, not {entry!r}. {at_zero}"
            )
    return tuple(entry if isinstance(entry, str) else float(entry) for entry in entries)


def names_among(entries: Sequence[float | str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(entry for entry in entries if isinstance(entry, str)))


def values_of(
    entries: Sequence[float | str], parameters: Mapping[str, Tensor], signal: Tensor
) -> Tensor:
    """The entries along the last axis, in the signal's precision."""
    values = [
        torch.atleast_1d(parameters[e]).to(signal)
        if isinstance(e, str)
        else signal.new_full((1,), e)
        for e in entries
    ]
    return torch.cat(torch.broadcast_tensors(*values), dim=-1)


def positive_values(
    entries: Sequence[float | str], parameters: Mapping[str, Tensor], signal: Tensor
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

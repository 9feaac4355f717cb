"""What the observation models share: columns, and settings that are numbers or names."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real

import torch
from torch import Tensor

#: A number or the name of a parameter; one for all columns, or one a column.
Setting = float | str | Sequence[float | str]


def columns_of(observed: str | Sequence[str]) -> tuple[str, ...]:
    columns = (observed,) if isinstance(observed, str) else tuple(observed)
    if not columns or not all(isinstance(column, str) for column in columns):
        raise ValueError(f"observed must list species or expressions as text, not {observed!r}.")
    return columns


def positive_setting(name: str, setting: Setting, columns: int) -> tuple[float | str, ...]:
    """The setting checked, with one entry a column."""
    given = setting.tolist() if hasattr(setting, "tolist") else setting
    entries = tuple(given) if isinstance(given, list | tuple) else (given,) * columns
    if len(entries) != columns:
        raise ValueError(
            f"{name} has {len(entries)} entries for {columns} observed. Give one each."
        )
    for entry in entries:
        if not isinstance(entry, str) and not (isinstance(entry, Real) and 0 < entry < math.inf):  # type: ignore[operator]
            raise ValueError(
                f"{name} must be a positive number or a parameter's name, not {entry!r}. "
                "For no noise, use Exact."
            )
    return tuple(entry if isinstance(entry, str) else float(entry) for entry in entries)


def names_among(entries: Sequence[float | str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(entry for entry in entries if isinstance(entry, str)))


def positive_values(
    entries: Sequence[float | str], parameters: Mapping[str, Tensor], signal: Tensor
) -> Tensor:
    """The entries along the column axis, NaN where a parameter is negative."""
    values = [parameters[e] if isinstance(e, str) else signal.new_full((1,), e) for e in entries]
    joined = torch.cat(torch.broadcast_tensors(*values), dim=-1)
    return torch.where(joined >= 0, joined, torch.nan)


def normal_like(signal: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(signal.shape, generator=generator, dtype=signal.dtype, device=signal.device)

"""The quantities that are no species, as a user writes them: variables and inputs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch


@dataclass(frozen=True)
class Variable:
    """A real quantity of either sign, such as a volume: `dV = rate dt + noise dW`.

    Args:
        start: Its first value: a number, or an expression of parameters.
        rate: Its change per unit time. With None, only its noise and events change it.
        noise: Its sd over one unit of time.
    """

    start: str | float
    rate: str | float | None = None
    noise: str | float | None = None


@dataclass(frozen=True, init=False)
class Input:
    """A measured covariate of either sign, such as rainfall: `Input([0, 7, 14], [2, 0, 5])`.

    Args:
        times: Increasing numbers, which must span all that is simulated.
        values: One a time.
        hold: Keep each value until the next time, in place of a straight line between them.
    """

    times: tuple[float, ...]
    values: tuple[float, ...]
    hold: bool

    def __init__(self, times: Any, values: Any, hold: bool = False) -> None:
        at, found = _numbers(times, "times"), _numbers(values, "values")
        if len(at) != len(found) or len(at) < 2:
            raise ValueError(
                f"An Input has {len(at)} times and {len(found)} values. Give one value a time, "
                "for two times or more."
            )
        for position in np.flatnonzero(np.diff(at) <= 0):
            raise ValueError(
                f"The times of an Input must increase, but {at[position + 1]:g} follows "
                f"{at[position]:g}. Sort them, drop repeats."
            )
        for field, value in (("times", at), ("values", found), ("hold", bool(hold))):
            object.__setattr__(self, field, value)


def _numbers(given: Any, what: str) -> tuple[float, ...]:
    array = given.detach().cpu().numpy() if isinstance(given, torch.Tensor) else np.asarray(given)
    if array.ndim != 1 or array.dtype.kind not in "iufb":
        raise ValueError(f"The {what} of an Input must be a list of numbers, not {given!r}.")
    for position in np.flatnonzero(~np.isfinite(array)):
        raise ValueError(
            f"Entry {position + 1} of an Input's {what} is {array[position]}. "
            "Leave that point out, or fill it in."
        )
    # By way of text, so that a float32 0.7 meets a time of 0.7.
    return tuple(map(float, array.astype(str) if array.dtype == np.float32 else array))

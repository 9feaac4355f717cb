"""What a run knows of the time beforehand: its start, the inputs, and the rows of the data."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import torch

from pyro_cle.model.expression import TIME, Call, Expression, Symbol, difference, product
from pyro_cle.model.network import Network
from pyro_cle.model.quantities import Input
from pyro_cle.simulation.dynamics.tally import Tally

#: The row value from which inputs' slopes count.
SINCE = "@since"
#: Times closer than this share of their size are one time.
CLOSE = 1e-12
#: A sample that was taken just before some time is within this share of the largest time.
_JUST = 1e-9
_TIMES_OF_A_COURSE = 5
_LEAST_CALENDAR_TIME = 1000

Source = Input | float


@dataclass(frozen=True, eq=False)
class Timeline:
    start: float = 0.0
    #: For each input, its source in each series.
    inputs: Mapping[str, Sequence[Source]] = field(default_factory=dict)
    #: The times of the data, which end the intervals of `change()`.
    times: Sequence[float] = ()
    #: `(series, time)`: the rows that each series has. None is all.
    present: np.ndarray | None = None
    #: As in `Experiment`.
    since: np.ndarray | None = None

    @property
    def sloped(self) -> frozenset[str]:
        """The inputs that change between their points."""
        return frozenset(name for name, source in self.tables() if not source.hold)

    def tables(self) -> list[tuple[str, Input]]:
        return [
            (name, source)
            for name, sources in self.inputs.items()
            for source in {id(source): source for source in sources}.values()
            if isinstance(source, Input)
        ]

    def check_range(self, first: float, last: float) -> None:
        for name, source in self.tables():
            low, high = source.times[0], source.times[-1]
            slack = _JUST * max(abs(low), abs(high))
            if first < low - slack or last > high + slack:
                remedy = f", or set start={low:.10g}" if first < low - slack else ""
                raise ValueError(
                    f"The input {name} is known from {low:.10g} to {high:.10g}, but is needed from "
                    f"{first:.10g} to {last:.10g}. Give it values for all of that range{remedy}."
                )

    def inputs_at(self, t: torch.Tensor) -> dict[str, torch.Tensor]:
        """In the first series."""
        if not self.inputs:
            return {}
        at = t.detach().cpu().numpy()
        self.check_range(at.min(), at.max())
        return {name: t.new_tensor(_line(own[0], at)[0]) for name, own in self.inputs.items()}

    def rows_from(self, times: Sequence[float], tally: Tally) -> dict[str, np.ndarray]:
        """The row values `(time, series or 1)` that hold at each time and just after it."""
        at = np.array(times, dtype=float)
        rows = {SINCE: at[:, None]}
        for name, sources in self.inputs.items():
            lines = {id(source): source for source in sources}
            found = {key: _line(source, at) for key, source in lines.items()}
            chosen = sources if len(lines) > 1 else sources[:1]
            both = np.stack([found[id(source)] for source in chosen], -1)
            rows[f"@value {name}"], rows[f"@slope {name}"] = both
        for window in tally.windows:
            following = np.searchsorted(self.times, at - CLOSE * np.abs(at))
            rows[window.closing] = (following % window.places)[:, None].astype(float)
        return rows


def _line(source: Source, at: np.ndarray) -> np.ndarray:
    """The value at each time, and the slope from there on."""
    if not isinstance(source, Input):
        return np.stack([np.full_like(at, source), np.zeros_like(at)])
    times, values = np.array(source.times), np.array(source.values)
    point = (np.searchsorted(times, at + CLOSE * np.abs(at), "right") - 1).clip(0)
    slopes = np.append(np.diff(values) / np.diff(times), 0.0) * (not source.hold)
    return np.stack([values[point] + slopes[point] * (at - times[point]), slopes[point]])


def input_formula(name: str, is_sloped: bool) -> Expression:
    """An input, in terms of row values and the time."""
    value, slope = Symbol(f"@value {name}"), Symbol(f"@slope {name}")
    rise = product(slope, difference(TIME, Symbol(SINCE)))
    return Call("add", (value, rise)) if is_sloped else value


def sources_of(network: Network, series: Sequence[Mapping[str, Any]]) -> dict[str, list[Source]]:
    """Each input in each series, which may replace it by another or by a number."""
    sources = {name: [one.get(name, own) for one in series] for name, own in network.inputs.items()}
    for name, given in sources.items():
        for source in given:
            if not (
                isinstance(source, Input) or (isinstance(source, Real) and math.isfinite(source))
            ):
                raise TypeError(f"The input {name} takes an Input or a number, not {source!r}.")
    return sources


def check_times(times: Any, start: float | None = None, may_settle: bool = False) -> list[float]:
    """With `may_settle` the last may be infinite, which stands for the steady state."""
    given = times.detach().cpu().numpy() if isinstance(times, torch.Tensor) else np.asarray(times)
    if given.ndim != 1 or not given.size or given.dtype.kind not in "iuf":
        raise ValueError(f"times must be a list of one or more numbers, not {times!r}.")
    # By way of text, so that a float32 0.7 meets an event at 0.7.
    values = [float(str(time)) for time in given]
    for time in values[: -1 if may_settle and values[-1] == math.inf else None]:
        if start is None and not 0 <= time < math.inf:
            remedy = " For times before 0, set start=." if -math.inf < time < 0 else ""
            raise ValueError(f"times must be finite and not negative, but one is {time}.{remedy}")
        if start is not None and not (start <= time and math.isfinite(time)):
            raise ValueError(
                f"times must be finite and not before start={start:.10g}, but one is {time}."
            )
    for before, after in pairwise(values):
        if after <= before:
            raise ValueError(
                f"times must increase, but {after:g} follows {before:g}. Sort them, drop repeats."
            )
    return values


def start_before(times: Any, start: float | None) -> float | None:
    """`start`, or the time of a first sample that was taken just before it."""
    given = times.detach().cpu().numpy() if isinstance(times, torch.Tensor) else np.asarray(times)
    if given.ndim != 1 or not given.size or given.dtype != float or not np.isfinite(given).all():
        return start
    gap = (start or 0.0) - given[0]
    return float(given[0]) if 0 < gap <= _JUST * max(1.0, np.abs(given).max()) else start


def check_finite(times: Sequence[float]) -> None:
    if times[-1] == math.inf:
        raise ValueError(
            "An infinite time stands for the steady state, which no simulation reaches: only the "
            "master equation fits it. Give a finite time by which the model has settled."
        )


def checked_start(start: Any) -> float | None:
    if start is None:
        return None
    number = np.asarray(start.detach().cpu() if isinstance(start, torch.Tensor) else start)
    if number.ndim or number.dtype.kind not in "iuf" or not np.isfinite(number):
        raise ValueError(f"start must be a finite number or None, not {start!r}.")
    return float(str(number))


def warn_of_late_times(
    network: Network, times: Sequence[float], start: float | None, stacklevel: int
) -> None:
    """Calendar years and days of the year are seldom meant to be simulated from 0.

    A few times, or a look at the time around an event, may well come late.
    """
    is_course = len(times) >= _TIMES_OF_A_COURSE and not network.events
    is_late = 0 < 2 * (times[-1] - times[0]) < times[0]
    if start is None and is_late and (is_course or times[0] >= _LEAST_CALENDAR_TIME):
        warnings.warn(
            f"The times begin at {times[0]:.10g}, but the initial amounts hold at time 0, long "
            f"before. If they hold at the first time, set start={times[0]:.10g}; if 0 is meant, "
            "set start=0.",
            stacklevel=stacklevel + 1,
        )

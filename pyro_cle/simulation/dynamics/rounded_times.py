"""Times that float32 has rounded to just before an event, at which they were meant to be."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from pyro_cle.model.evaluation import evaluate_at
from pyro_cle.model.expression import TIME, names_in, walk
from pyro_cle.model.network import Network
from pyro_cle.model.rules import Timed
from pyro_cle.simulation.dynamics.timeline import CLOSE

#: `linspace` and `arange` err by a few units in the last place of their largest value.
_ROUNDING = 2 * float(np.finfo(np.float32).eps)


def meeting_events(
    given: Any, times: list[float], network: Network, numbers: Sequence[Mapping[str, float]]
) -> list[float]:
    """`times` are `given` as checked, and `numbers` the known values in each series."""
    raw = np.asarray(given.detach().cpu() if isinstance(given, torch.Tensor) else given, float)
    # The values of a float32 array are told by their digits, also after `tolist()`.
    with np.errstate(over="ignore"):
        if not (np.isfinite(raw).all() and (raw.astype(np.float32) == raw).all()):
            return times
    at = np.array(times)
    reach = min(_ROUNDING * np.abs(at).max(), np.diff(at).min(initial=np.inf) / 4)
    moved = at.copy()
    for values in numbers:
        for first, every in _schedules(network, values):
            due = first + every * np.round((at - first) / every).clip(0) if every > 0 else first
            is_early = (CLOSE * np.abs(at) < due - at) & (due - at <= reach) & (raw % 1 != 0)
            moved = np.where(is_early, np.maximum(due, moved), moved)
    return [
        old if new == old else float(f"{new:.15g}") for old, new in zip(times, moved, strict=True)
    ]


def _schedules(network: Network, values: Mapping[str, float]) -> set[tuple[float, float]]:
    """The first time of each, and its interval or 0."""
    found = set()
    for rule in network.events:
        if isinstance(rule, Timed):
            timings = [rule.timing]
        else:
            is_timed = TIME.name in names_in(rule.condition)
            timings = [[part] for part in walk(rule.condition) if is_timed]
        for timing in timings:
            if all(names_in(part) <= values.keys() for part in timing):
                first, every = [*(float(evaluate_at(part, values)) for part in timing), 0.0][:2]
                found.add((first, every))
    return {timing for timing in found if np.isfinite(timing).all()}

"""The times of the switches and events that all paths share."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch

from pyro_cle.model.evaluation import evaluate_at
from pyro_cle.model.expression import TIME, Expression, names_in
from pyro_cle.model.rules import Timed
from pyro_cle.model.switches import SLACK
from pyro_cle.simulation.dynamics.crossings import until_switch
from pyro_cle.simulation.dynamics.timeline import CLOSE

MAX_BREAKPOINTS = 1_000_000
# The run is searched in this many stretches side by side, so that a curve can turn many times.
_STRETCHES = 1024
_MOST_IN_A_STRETCH = 20_000


def event_times(
    rule: Timed, constants: Mapping[str, float], start: float, end: float
) -> list[float]:
    """Those within the run, and perhaps one on either side."""
    time, *every = (float(evaluate_at(part, constants)) for part in rule.timing)
    if not every or not time < math.inf:
        return [time]
    if not every[0] > (end - max(start, time)) / MAX_BREAKPOINTS or every[0] <= 0:
        raise ValueError(
            f"An event repeats every {every[0]:g}. The interval must be positive, and give at most "
            f"{MAX_BREAKPOINTS} events. Write a frequent dose as a reaction with a steady rate."
        )
    first, last = ((edge - time) / every[0] for edge in (start, end))
    return [time + k * every[0] for k in range(max(math.floor(first), 0), math.ceil(last) + 1)]


def switch_times(
    gaps: Sequence[Expression], constants: Mapping[str, float], start: float, end: float
) -> list[float]:
    if not gaps or start == end:
        return []
    used = {name for gap in gaps for name in names_in(gap)} & constants.keys()
    edges = torch.from_numpy(np.linspace(start, end, _STRETCHES + 1))
    values = {name: edges.new_tensor(constants[name]) for name in used}
    t, ends = edges[:-1], edges[1:]
    found: list[float] = []
    for _ in range(_MOST_IN_A_STRETCH):
        slack = CLOSE * torch.maximum(t.abs(), ends.abs())
        ahead = until_switch(gaps, values | {TIME.name: t, SLACK.name: slack}, ends - t)
        switches = ahead <= ends - t + slack
        t, ends = (t + ahead)[switches], ends[switches]
        # A search ends a few bits beside a round number.
        found += [float(f"{time:.14g}") for time in t.tolist()]
        t, ends = t[t < ends], ends[t < ends]
        if not len(t):
            return found
        if len(found) > MAX_BREAKPOINTS:
            break
    raise ValueError(
        f"The rates switch too often to follow, over {len(found)} times by t = {end:g}. "
        "Use their average over the short period."
    )

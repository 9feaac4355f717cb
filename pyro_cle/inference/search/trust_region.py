"""A search on a likelihood that holds only locally: it is adapted anew after each short step."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from pyro_cle.inference.search.ascent import Ends, ascend
from pyro_cle.inference.search.multistart import SEARCH_SHARE
from pyro_cle.inference.search.objective import Objective
from pyro_cle.inference.search.optima import Optima, laplace
from pyro_cle.simulation.streams import derive_seed

_MOST_STEPS = 48
#: Climbs after the least are made while all work so far is below `_CHEAP`.
_LEAST_CLIMBS, _MOST_CLIMBS, _CHEAP = 2, 4, 1e9
_CANDIDATES, _HOPELESS = 32, -1e6
#: In `Objective.scales`.
_REACH = 0.7
#: In log density: a step that gains less has arrived.
_ARRIVED = 0.1


def climb(objective: Objective, point: Tensor, seed: int) -> tuple[Objective, Tensor]:
    """From `point` `(1, name)` to an optimum, with the objective that holds there."""
    evaluator, scales, reach = objective.evaluator, objective.scales, _REACH
    last, arrivals, kept = torch.zeros_like(point), 0, None
    for number in range(_MOST_STEPS):
        theta = evaluator.theta(point)
        adapted = objective.likelihood.adapt(theta, derive_seed(seed, number), evaluator)
        objective = replace(objective, likelihood=adapted)
        height = float(objective(point))
        # The error of a fresh expansion must not pass for a fall.
        if kept is not None and height < kept[0] - 2 - adapted.accuracy.evidence_error:
            (height, point, objective), reach = kept, float(last.abs().max()) / 3
        kept = height, point, objective
        after, reached = ascend(objective, point, most_steps=3, reach=reach / 3)
        step = (after - point) / scales
        reach = reach / 2 if (step * last).sum() < 0 else min(2 * reach, _REACH)
        if float(reached) - height > _ARRIVED:
            point, last = after, step
        else:
            # Adapted again at the same place, the likelihood looks harder for what it has missed.
            arrivals += 1
        evaluator.budget.report(f"search, {height:.1f}")
        if arrivals > 1 or evaluator.spent > SEARCH_SHARE:
            break
    return objective, point


def _start(objective: Objective, is_first: bool, seed: int) -> Tensor:
    """The best of a few draws only, since that of many would always lead to one optimum."""
    middle = objective.evaluator.spread.centre[None]
    if is_first and objective(middle) > _HOPELESS:
        return middle
    points = objective.evaluator.draw(_CANDIDATES, seed)
    return points[objective(points).argmax()][None]


def local_optima(
    first: Objective, given: Tensor, searches: bool, seed: int
) -> tuple[Objective, Ends, Optima]:
    """From the `given` points, the prior's middle and good draws. The best comes first."""
    evaluator, climbs, starts = first.evaluator, [], list(given.split(1))[: len(given)]
    for number in range(_MOST_CLIMBS if searches else len(starts)):
        is_enough = number >= _LEAST_CLIMBS and evaluator.work > _CHEAP
        if is_enough or (number and evaluator.spent > SEARCH_SHARE / 2):
            break
        if number >= len(starts):
            starts.append(_start(first, not number, derive_seed(seed, "start", number)))
        objective, point = climb(first, starts[number], derive_seed(seed, "climb", number))
        climbs.append((objective, Ends(point, objective(point)), laplace(objective, point)))
    climbs.sort(key=lambda found: -float(found[2].log_masses.nan_to_num(-math.inf)))
    objectives, ends, optima = zip(*climbs, strict=True)
    return (
        objectives[0],
        Ends(*map(torch.cat, zip(*ends, strict=True))),
        Optima(*map(torch.cat, zip(*optima, strict=True))),
    )

"""A wave's ascents in groups, each of which a Dask worker can take from start to end.

The groups do not depend on the workers, so neither does the result.
"""

import math
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from typing import Any

from torch import Tensor

from pyro_cle.inference.budget import Budget
from pyro_cle.inference.evaluator import Evaluator
from pyro_cle.inference.priors.base import Prior
from pyro_cle.inference.search.ascent import Ends, ascend
from pyro_cle.inference.search.objective import Objective
from pyro_cle.inference.workers import run_tasks

#: The work of a group's step, beside which the step's own algebra is small.
_STEP_WORK, _LEAST_GROUP = 1e8, 8


def ascended(
    objective: Objective, starts: Tensor, best: float, share: float, count: int
) -> Iterator[Ends]:
    """Group by group, until that `share` of the limits is spent. `count` starts came before."""
    evaluator = objective.evaluator
    each = objective.likelihood.cost.work * (1 + evaluator.size / 2)
    groups = starts.tensor_split(math.ceil(len(starts) / max(_LEAST_GROUP, _STEP_WORK / each)))
    shown = best

    def goes_on(height: float) -> bool:
        nonlocal shown
        shown = max(shown, height)
        evaluator.budget.report(f"search, {count + len(starts)} starts, {shown:.1f}")
        return evaluator.spent < share

    begun = (group for number, group in enumerate(groups) if not number or goes_on(best))
    if evaluator.client is None or not objective.travels:
        yield from (ascend(objective, group, best=best, goes_on=goes_on) for group in begun)
        return
    budget = evaluator.budget
    job = partial(_alone, type(objective), evaluator.prior, objective.likelihood, best)
    tasks = (
        (
            group.clone(),
            share * budget.max_seconds - budget.seconds,
            share * evaluator.most_work - evaluator.work,
        )
        for group in begun
    )
    with closing(run_tasks(job, tasks, evaluator.client, budget.check_time)) as results:
        for ends, simulations, work in results:
            evaluator.spend(simulations, work)
            goes_on(float(ends.heights.max()))
            yield ends


def _alone(
    kind: type[Objective],
    prior: Prior,
    likelihood: Any,
    best: float,
    starts: Tensor,
    seconds: float,
    work: float,
) -> tuple[Ends, int, float]:
    evaluator = Evaluator(prior, budget := Budget(math.inf, seconds, 0, 0.0))
    ends = ascend(
        kind(evaluator, likelihood),
        starts,
        best=best,
        goes_on=lambda _: budget.has_time() and evaluator.work < work,
    )
    return ends, budget.simulations, evaluator.work

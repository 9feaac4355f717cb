"""Fitting the likelihood's plan to where the posterior is."""

import math
from dataclasses import replace
from functools import partial
from itertools import count

from torch import Tensor

from pyro_cle.inference.exact.evaluator import Evaluator
from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.likelihood.particle.series import Estimate
from pyro_cle.likelihood.particle.tuning import (
    REPEATS,
    Trial,
    tune,
    with_span,
    with_step,
    with_tolerance,
)
from pyro_cle.simulation.streams import derive_seed

#: Some ten minutes of one core.
MOST_WORK = 6e11
#: The fewest filter runs that it must leave room for.
_LEAST_RUNS = 4000
_POINTS = 16


def most_work(evaluator: Evaluator, plan: FilterSettings) -> float:
    """What a fit gives up after: far more than a healthy one of its size takes.

    A user who sets a limit has said how long to wait, and is given more.
    """
    healthy = _LEAST_RUNS * evaluator.costs(replace(plan, particles=8, sweeps=1))[1]
    own = min(max(100 * healthy, MOST_WORK / 50), max(MOST_WORK, 3 * healthy))
    budget = evaluator.budget
    return own if math.isinf(min(budget.max_simulations, budget.max_seconds)) else 10 * own


def settled_grid(
    evaluator: Evaluator, plan: FilterSettings, points: Tensor, power: float = 1.0
) -> FilterSettings:
    """For the cheap likelihood at `points`."""
    likelihood = evaluator.likelihood
    if not evaluator.is_random:
        return with_step(likelihood, plan, evaluator.prior.theta(points))
    if evaluator.budget.room < 100 * len(points):
        return plan
    return with_span(likelihood, plan, partial(evaluator.approximate, points), power)


def tuned(
    evaluator: Evaluator,
    plan: FilterSettings,
    points: Tensor,
    seed: int,
    particles: int | None = None,
    power: float = 1.0,
    runs: int = _LEAST_RUNS,
    is_wary: bool = False,
) -> Trial:
    """For the filter at `points`, so that there is work for so many `runs`."""
    likelihood, theta, calls = evaluator.likelihood, evaluator.prior.theta(points), count()
    plan = with_tolerance(likelihood, with_step(likelihood, plan, theta, rough=power < 1), theta)
    repeated = points[:: 1 if is_wary else -(-len(points) // _POINTS)].repeat(REPEATS, 1)
    if evaluator.budget.room < 20 * len(repeated) * plan.particles:
        return Trial(replace(plan, particles=particles or 4), points[:0, 0], math.nan)

    def run(tried: FilterSettings) -> Estimate:
        return evaluator.estimate(repeated, tried, derive_seed(seed, "tuning", next(calls)))

    most = evaluator.budget.room / (8 * len(repeated))
    return tune(
        likelihood, plan, run, (most_work(evaluator, plan) / runs, most), particles, power, is_wary
    )

"""The likelihood at given values, for callers that have no fit to tune a filter in."""

from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

import torch
from torch import Tensor

from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.likelihood.likelihood import Likelihood
from pyro_cle.likelihood.mixed.integral import integrated
from pyro_cle.likelihood.particle.series import Estimate
from pyro_cle.likelihood.particle.tuning import (
    REPEATS,
    first_plan,
    improved,
    or_unguided,
    try_plan,
    with_span,
    with_step,
    with_tolerance,
)
from pyro_cle.simulation.simulator import Simulator, bind
from pyro_cle.simulation.streams import derive_seed, resolve_seed

_TRIAL_VALUES, _TRIAL_PARTICLES = 4, 8
#: A kernel has at least this many lanes, so a lone filter may as well be so many.
_COPIES = 8


def log_likelihood(
    simulator: Simulator, x_o: Any, theta: Tensor, seed: int | None = None, particles: int = 512
) -> Tensor:
    """`(batch,)` in float64, for `theta` `(batch, unknown)`. Its exponential is unbiased."""
    return estimated(Likelihood(*bind(simulator, x_o)), theta, particles, resolve_seed(seed))


@torch.no_grad()
def estimated(likelihood: Likelihood, theta: Tensor, particles: int, seed: int) -> Tensor:
    """If the likelihood holds several data sets, there is one for each row of `theta`."""
    experiment, threads = likelihood.experiment, torch.get_num_threads()
    theta = theta.detach().double().cpu()
    if experiment.random_effects:
        return integrated(likelihood, theta, particles, seed, threads)
    first = Likelihood(experiment, likelihood.data[: experiment.shape[0]])
    plan = replace(
        plan_for(first, theta, derive_seed(seed, "plan"), particles), particles=particles
    )
    if len(likelihood.data) == len(first.data):
        likelihood = first
    copies = 1
    if likelihood.filter.routines.is_random and particles >= 32 * _COPIES:
        copies = max(1, _COPIES // (len(theta) * experiment.shape[0]))
    plan = replace(plan, particles=-(-particles // (copies // 4 + 1)))
    numbers = experiment.numbers(theta.repeat(copies, 1))
    terms = likelihood.filter.estimate(numbers, plan, seed, threads).log_likelihood
    return (
        terms.unflatten(0, (copies, -1)).logsumexp(0) - torch.tensor(copies).double().log()
    ).sum(1)


def plan_for(
    likelihood: Likelihood, theta: Tensor, seed: int, particles: int = _TRIAL_PARTICLES
) -> FilterSettings:
    """A short trial, on draws of its own, finds a guide that does harm."""
    plan, calls = with_step(likelihood, first_plan(likelihood), theta), count()
    if not likelihood.filter.routines.is_random:
        return plan
    some = theta[torch.linspace(0, len(theta) - 1, _TRIAL_VALUES).long()]
    plan = with_tolerance(
        likelihood, with_span(likelihood, plan, partial(likelihood.approximate, some)), some
    )

    def run(tried: FilterSettings) -> Estimate:
        return likelihood.estimate(some.repeat(REPEATS, 1), tried, derive_seed(seed, next(calls)))

    trial = try_plan(replace(plan, particles=_TRIAL_PARTICLES, sweeps=2), run)
    if trial.variance > 0.5:
        trial = improved(likelihood, trial, run)
    if particles > _TRIAL_PARTICLES and trial.variance * _TRIAL_PARTICLES > particles:
        # So many particles are costly, and two values have to do.
        some = some[[0, -1]]
        trial = or_unguided(try_plan(replace(trial.plan, particles=particles), run), run)
    return replace(trial.plan, most_leaps=plan.most_leaps)

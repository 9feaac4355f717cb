"""The likelihood at given values, for callers that have no fit to tune a filter in."""

import math
from dataclasses import replace
from itertools import count
from typing import Any

import torch
from torch import Tensor

from pyro_cle.likelihood.choice import filter_for
from pyro_cle.likelihood.deterministic.likelihood import DeterministicLikelihood
from pyro_cle.likelihood.filtering.routines import is_random
from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.likelihood.kalman.likelihood import first_settings, with_span, with_tolerance
from pyro_cle.likelihood.mixed.integral import integrated
from pyro_cle.likelihood.particle.series import SeriesFilter
from pyro_cle.likelihood.particle.step import with_step
from pyro_cle.likelihood.particle.tuning import REPEATS, improved, or_unguided, tried_out
from pyro_cle.simulation.simulator import Simulator, bind
from pyro_cle.simulation.streams import derive_seed, resolve_seed

_TRIAL_VALUES, _TRIAL_PARTICLES = 4, 8
#: A kernel has at least this many lanes, so a lone filter may as well be so many.
_COPIES = 8


def log_likelihood(
    simulator: Simulator, x_o: Any, theta: Tensor, seed: int | None = None, particles: int = 512
) -> Tensor:
    """`(batch,)` in float64, for `theta` `(batch, unknown)`. Its exponential is unbiased."""
    return estimated(filter_for(*bind(simulator, x_o)), theta, particles, resolve_seed(seed))


@torch.no_grad()
def estimated(series: SeriesFilter, theta: Tensor, particles: int, seed: int) -> Tensor:
    """If the filter holds several data sets, there is one for each row of `theta`."""
    experiment, threads = series.experiment, torch.get_num_threads()
    theta = theta.detach().double().cpu()
    if experiment.random_effects:
        return integrated(series, theta, particles, seed, threads)
    if not is_random(experiment):
        likelihood = DeterministicLikelihood(experiment, series.data).unbounded()
        return likelihood(theta, None, threads).log_likelihood
    first = SeriesFilter(experiment, series.data[: experiment.shape[0]])
    settings = settings_for(first, theta, derive_seed(seed, "plan"), particles)
    if len(series.data) == len(first.data):
        series = first
    copies = 1
    if particles >= 32 * _COPIES:
        copies = max(1, _COPIES // (len(theta) * experiment.shape[0]))
    settings = replace(settings, particles=-(-particles // (copies // 4 + 1)))
    numbers = experiment.numbers(theta.repeat(copies, 1))
    terms = series.estimate(numbers, settings, seed, threads, traces=False).log_likelihood
    return (terms.unflatten(0, (copies, -1)).logsumexp(0) - math.log(copies)).sum(1)


def settings_for(
    series: SeriesFilter, theta: Tensor, seed: int, particles: int = _TRIAL_PARTICLES
) -> FilterSettings:
    """A short trial, on draws of its own, finds a guide that does harm."""
    experiment, calls = series.experiment, count()
    settings = with_step(experiment, first_settings(series), theta)
    if not series.routines.is_random:
        return settings
    some = theta[torch.linspace(0, len(theta) - 1, _TRIAL_VALUES).long()]
    settings = with_span(
        series, settings, lambda tried: series.approximate(experiment.numbers(some), tried).sum(1)
    )
    settings = with_tolerance(series, settings, some)

    def run(tried: FilterSettings) -> tuple[Tensor, Tensor]:
        numbers = experiment.numbers(some.repeat(REPEATS, 1))
        found = series.estimate(numbers, tried, derive_seed(seed, next(calls)), traces=False)
        return found.log_likelihood.sum(1), found.leaps.mean(1)

    trial = tried_out(replace(settings, particles=_TRIAL_PARTICLES, sweeps=2), run)
    if trial.variance > 0.5:
        trial = improved(series, trial, run)
    if particles > _TRIAL_PARTICLES and trial.variance * _TRIAL_PARTICLES > particles:
        # So many particles are costly, and two values have to do.
        some = some[[0, -1]]
        trial = or_unguided(tried_out(replace(trial.settings, particles=particles), run), run)
    return replace(trial.settings, most_leaps=settings.most_leaps)

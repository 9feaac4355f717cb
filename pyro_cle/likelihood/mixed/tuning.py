"""Choosing how the filter runs on cells, and how many draws of each an estimate takes."""

import math
from dataclasses import replace
from itertools import count

import torch
from torch import Tensor

from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.likelihood.likelihood import Likelihood
from pyro_cle.likelihood.mixed.mixture import Mixture
from pyro_cle.likelihood.mixed.modes import Peaks
from pyro_cle.likelihood.mixed.pool import Pool, pooled
from pyro_cle.likelihood.mixed.population import Cells, law_of
from pyro_cle.likelihood.particle.series import Estimate
from pyro_cle.likelihood.particle.tuning import (
    REPEATS,
    Trial,
    improved,
    try_plan,
    with_span,
    with_step,
    with_tolerance,
)
from pyro_cle.simulation.streams import derive_seed, generator_for

_TRIAL_PARTICLES, _TRIAL_CELLS, _TRIAL_POOL, _TRIAL_PICKS = 2, 48, 64, 6
#: Of one cell's log likelihood. Below it, a better filter is not worth a search.
_QUIET = 0.25
_MOST_PARTICLES = 256


def with_grid(likelihood: Likelihood, cells: Cells, theta: Tensor, peaks: Peaks) -> Cells:
    """With the step, the legs and the tolerance that suit each cell's best peak."""
    z = law_of(cells.experiment, theta).z(peaks.own[0])
    plan = with_step(likelihood, cells.plan, theta.repeat(-(-16 // len(theta)), 1))
    plan = with_span(
        likelihood, plan, lambda tried: replace(cells, plan=tried).approximate(theta, z).flatten()
    )
    return replace(cells, plan=with_tolerance(likelihood, plan, theta))


def best_guide(
    likelihood: Likelihood, cells: Cells, theta: Tensor, peaks: Peaks, seed: int
) -> Trial:
    """Its variance is that of one cell, with one particle."""
    if not cells.series.routines.is_random:
        return Trial(replace(cells.plan, particles=1), theta[:0, 0], 0.0)
    z, calls = law_of(cells.experiment, theta).z(peaks.own[0]), count()
    z = z.expand(REPEATS * -(-_TRIAL_CELLS // z[..., 0].numel()), *z.shape)
    streams = torch.arange(z.shape[:2].numel()).view(*z.shape[:2], 1)

    def run(tried: FilterSettings) -> Estimate:
        runs = replace(cells, plan=tried).estimates(
            theta, z, streams, derive_seed(seed, next(calls))
        )
        terms, leaps = zip(*((r.log_likelihood, r.leaps) for r in runs), strict=True)
        return Estimate(torch.cat(terms).flatten(), z[:0], torch.cat(leaps))

    trial = try_plan(replace(cells.plan, particles=_TRIAL_PARTICLES), run)
    if trial.variance * _TRIAL_PARTICLES > _QUIET:
        trial = improved(likelihood, trial, run, 2.0)
    return trial._replace(
        plan=replace(trial.plan, particles=1), variance=trial.variance * _TRIAL_PARTICLES
    )


def variance_of_a_pick(cells: Cells, pool: Pool, around: Tensor, seed: int) -> float:
    """Of the log likelihood at the values `around`, were it to take one pick a cell."""
    shape = (len(around), cells.experiment.shape[0])
    picks = pool.picks(_TRIAL_PICKS, torch.rand(shape, generator=generator_for(seed, "picks")))
    log_weights = pool.log_weights(cells, around, picks)
    gaps = (log_weights - log_weights.amax(0)).nan_to_num(0.0).clamp(min=-4)
    return float(gaps.var(0).sum(1).quantile(0.6))


def best_particles(
    cells: Cells, theta: Tensor, mixture: Mixture, around: Tensor, variance: float, seed: int
) -> int:
    """One particle follows `theta` smoothly. More weigh better, but are resampled in jumps."""
    if variance < _QUIET:
        return 1
    scores, particles = {}, 4 ** int(math.log(max(variance / 2, 1), 4))
    while particles < _MOST_PARTICLES:
        tried = replace(cells, plan=replace(cells.plan, particles=particles))
        pool, (guide, particle) = (
            pooled(tried, theta, mixture, _TRIAL_POOL, seed),
            cells.series.work(tried.plan),
        )
        noise = max(variance_of_a_pick(tried, pool, around, seed), 0.5) + pool.error**2 / 4
        # Uneven weights have a longer tail than a trial can see.
        noise *= 1 + float(pool.variances.median())
        scores[particles] = (guide + particles * particle) * noise
        if scores[particles] > 1.5 * min(scores.values()):
            break
        particles *= 4
    return min(scores, key=scores.__getitem__, default=_MOST_PARTICLES)

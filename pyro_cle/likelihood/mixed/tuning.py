"""Choosing how the filter runs on cells, and measuring the noise of an estimate."""

import math
from dataclasses import replace
from itertools import count

import torch
from torch import Tensor

from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.likelihood.kalman.likelihood import with_span, with_tolerance
from pyro_cle.likelihood.mixed.importance import ImportanceSample, importance_sample
from pyro_cle.likelihood.mixed.mixture import Mixture
from pyro_cle.likelihood.mixed.modes import Modes
from pyro_cle.likelihood.mixed.population import Cells, law_of
from pyro_cle.likelihood.particle.step import with_step
from pyro_cle.likelihood.particle.tuning import (
    REPEATS,
    Trial,
    improved,
    tried_out,
)
from pyro_cle.simulation.streams import derive_seed, generator_for

_TRIAL_PARTICLES, _TRIAL_CELLS, _TRIAL_SIZE, _TRIAL_PICKS = 2, 48, 64, 6
#: Of one cell's log likelihood. Below it, a better filter is not worth a search.
_QUIET = 0.25
_MOST_PARTICLES = 256


def with_grid(cells: Cells, theta: Tensor, modes: Modes) -> Cells:
    """With the step, the legs and the tolerance that suit each cell's best mode."""
    z = law_of(cells.experiment, theta).z(modes.own[0])
    settings = with_step(cells.experiment, cells.settings, theta.repeat(-(-16 // len(theta)), 1))
    settings = with_span(
        cells.series,
        settings,
        lambda tried: replace(cells, settings=tried).approximate(theta, z).flatten(),
    )
    return replace(cells, settings=with_tolerance(cells.series, settings, theta))


def best_guide(cells: Cells, theta: Tensor, modes: Modes, seed: int) -> Trial:
    """Its variance is that of one cell, with one particle."""
    if not cells.series.routines.is_random:
        return Trial(replace(cells.settings, particles=1), theta[:0, 0], 0.0)
    z, calls = law_of(cells.experiment, theta).z(modes.own[0]), count()
    z = z.expand(REPEATS * -(-_TRIAL_CELLS // z[..., 0].numel()), *z.shape)
    streams = torch.arange(z.shape[:2].numel()).view(*z.shape[:2], 1)

    def run(tried: FilterSettings) -> tuple[Tensor, Tensor]:
        runs = replace(cells, settings=tried).estimates(
            theta, z, streams, derive_seed(seed, next(calls))
        )
        terms, leaps = zip(*((r.log_likelihood, r.leaps) for r in runs), strict=True)
        return torch.cat(terms).flatten(), torch.cat(leaps)

    trial = tried_out(replace(cells.settings, particles=_TRIAL_PARTICLES), run)
    if trial.variance * _TRIAL_PARTICLES > _QUIET:
        # The variances of the cells add up, so each one's counts for more than it would alone.
        trial = improved(cells.series, trial, run, stakes=4.0)
    return trial._replace(
        settings=replace(trial.settings, particles=1), variance=trial.variance * _TRIAL_PARTICLES
    )


def variance_of_a_pick(cells: Cells, sample: ImportanceSample, around: Tensor, seed: int) -> float:
    """Of the log likelihood at the values `around`, were it to take one pick a cell."""
    shape = (len(around), cells.experiment.shape[0])
    picks = sample.picks(_TRIAL_PICKS, torch.rand(shape, generator=generator_for(seed, "picks")))
    log_weights = sample.log_weights(cells, around, picks)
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
        tried = replace(cells, settings=replace(cells.settings, particles=particles))
        sample, (guide, particle) = (
            importance_sample(tried, theta, mixture, _TRIAL_SIZE, seed),
            cells.series.work(tried.settings),
        )
        noise = max(variance_of_a_pick(tried, sample, around, seed), 0.5) + sample.error**2 / 4
        # Uneven weights have a longer tail than a trial can see.
        noise *= 1 + float(sample.variances.median())
        scores[particles] = (guide + particles * particle) * noise
        if scores[particles] > 1.5 * min(scores.values()):
            break
        particles *= 4
    return min(scores, key=scores.__getitem__, default=_MOST_PARTICLES)

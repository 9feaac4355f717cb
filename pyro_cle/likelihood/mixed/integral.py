"""The likelihood at given values, with fresh draws of each cell's own values for each."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from pyro_cle.likelihood.likelihood import Likelihood
from pyro_cle.likelihood.mixed.laplace import sketched
from pyro_cle.likelihood.mixed.mixture import fitted_mixture
from pyro_cle.likelihood.mixed.modes import explored
from pyro_cle.likelihood.mixed.pool import log_weights_of
from pyro_cle.likelihood.mixed.population import Cells
from pyro_cle.likelihood.mixed.tuning import best_guide, with_grid
from pyro_cle.likelihood.particle.tuning import first_plan, with_step
from pyro_cle.simulation.streams import derive_seed, generator_for

_LEAST_DRAWS, _CELLS_AT_ONCE = 16, 512


def integrated(
    likelihood: Likelihood, theta: Tensor, particles: int, seed: int, threads: int
) -> Tensor:
    """`(batch,)`. A cell's particles are shared out among the draws of its own values."""
    experiment, data = likelihood.experiment, likelihood.data
    count, parts = experiment.shape[0], []
    size = max(1, _CELLS_AT_ONCE // count)
    for first in range(0, len(theta), size):
        if len(data) > count:
            likelihood = Likelihood(experiment, data[first * count : (first + size) * count])
        some = theta[first : first + size]
        parts.append(_at(likelihood, some, particles, derive_seed(seed, first), threads))
    return torch.cat(parts)


def _at(likelihood: Likelihood, theta: Tensor, particles: int, seed: int, threads: int) -> Tensor:
    generator, plan = generator_for(seed, "cells"), first_plan(likelihood)
    cells = Cells(likelihood.filter, with_step(likelihood, plan, theta), threads)
    peaks = explored(cells, theta, None, generator)
    cells = with_grid(likelihood, cells, theta, peaks)
    mixture = fitted_mixture(cells, theta, sketched(cells, theta, peaks), generator)
    plan, _, variance = best_guide(likelihood, cells, theta, peaks, derive_seed(seed, "guide"))
    each = max(1, min(math.ceil(4 * variance), particles // _LEAST_DRAWS))
    cells = replace(cells, plan=replace(plan, particles=each, most_leaps=math.inf))
    dice = mixture.roll(-(-particles // each), generator)
    dice = dice._replace(stream=dice.stream * len(theta) + torch.arange(len(theta))[:, None])
    log_weights = log_weights_of(cells, theta, mixture, dice, derive_seed(seed, "filter"))
    return (log_weights.logsumexp(0) - math.log(len(log_weights))).sum(1)

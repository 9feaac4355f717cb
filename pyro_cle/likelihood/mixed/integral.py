"""The likelihood at given values, with fresh draws of each cell's own values for each."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from pyro_cle.likelihood.kalman.likelihood import first_settings
from pyro_cle.likelihood.mixed.importance import log_weights_of
from pyro_cle.likelihood.mixed.laplace import expanded_at
from pyro_cle.likelihood.mixed.mixture import fitted_mixture
from pyro_cle.likelihood.mixed.modes import explored
from pyro_cle.likelihood.mixed.population import Cells
from pyro_cle.likelihood.mixed.tuning import best_guide, with_grid
from pyro_cle.likelihood.particle.series import SeriesFilter
from pyro_cle.likelihood.particle.step import with_step
from pyro_cle.simulation.streams import derive_seed, generator_for

_LEAST_DRAWS, _CELLS_AT_ONCE = 16, 512


def integrated(
    series: SeriesFilter, theta: Tensor, particles: int, seed: int, threads: int
) -> Tensor:
    """`(batch,)`. A cell's particles are shared out among the draws of its own values."""
    experiment, data = series.experiment, series.data
    count, parts = experiment.shape[0], []
    size = max(1, _CELLS_AT_ONCE // count)
    for first in range(0, len(theta), size):
        if len(data) > count:
            series = SeriesFilter(experiment, data[first * count : (first + size) * count])
        some = theta[first : first + size]
        parts.append(_at(series, some, particles, derive_seed(seed, first), threads))
    return torch.cat(parts)


def _at(series: SeriesFilter, theta: Tensor, particles: int, seed: int, threads: int) -> Tensor:
    generator, settings = generator_for(seed, "cells"), first_settings(series)
    cells = Cells(series, with_step(series.experiment, settings, theta), threads)
    modes = explored(cells, theta, None, generator)
    cells = with_grid(cells, theta, modes)
    mixture = fitted_mixture(cells, theta, expanded_at(cells, theta, modes), generator)
    settings, _, variance = best_guide(cells, theta, modes, derive_seed(seed, "guide"))
    each = max(1, min(math.ceil(4 * variance), particles // _LEAST_DRAWS))
    cells = replace(cells, settings=replace(settings, particles=each, most_leaps=math.inf))
    draws = mixture.draw(-(-particles // each), generator)
    draws = draws._replace(stream=draws.stream * len(theta) + torch.arange(len(theta))[:, None])
    log_weights = log_weights_of(cells, theta, mixture, draws, derive_seed(seed, "filter"))
    return (log_weights.logsumexp(0) - math.log(len(log_weights))).sum(1)

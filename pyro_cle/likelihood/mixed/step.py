"""Choosing the integrator's step for cells, by its effect on the population's posterior.

An importance sample holds for one step only, since another uses the random numbers differently. So
each step has draws of its own. Their noise can hide a small gap to half the step, so the gap to
twice the step counts too: with an error of first order, that is as large as all that is left.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.likelihood.mixed.importance import log_weights_of
from pyro_cle.likelihood.mixed.mixture import Mixture
from pyro_cle.likelihood.mixed.population import Cells
from pyro_cle.likelihood.particle.step import most_steps
from pyro_cle.simulation.streams import generator_for

#: Of each cell's effects, at each step.
DRAWS = 32
#: In the posterior's sd, and in standard errors beyond that.
_MOST_SHIFT, _CHANCE = 0.1, 2.0
#: The mean of the upper half of a standard normal law.
_UPPER_MEAN = math.sqrt(2 / math.pi)


class _Slopes(NamedTuple):
    """Of the log likelihood, for each unknown: a change of 1 moves its mean by 1 sd."""

    values: Tensor
    variances: Tensor

    def shifts_from(self, other: "_Slopes") -> Tensor:
        """0 where slight."""
        gaps, errors = (self.values - other.values).abs(), (self.variances + other.variances).sqrt()
        return torch.where(gaps > _MOST_SHIFT + _CHANCE * errors, gaps, 0.0)


def with_fine_step(
    cells: Cells, theta: Tensor, mixture: Mixture, seed: int
) -> tuple[FilterSettings, tuple[float, ...]]:
    """And the shifts that halving it would bring. `theta` are draws. A user's step is kept."""
    experiment, settings = cells.experiment, cells.settings
    is_stepped = not (experiment.process.max_leaps or experiment.engine.is_discrete_time)
    grid = experiment.grid(settings.step)
    step = max(segment.h for segment in grid.segments)
    if not (is_stepped and cells.series.routines.is_random and step):
        return settings, ()
    # Means of draws stay inside the prior.
    upper = (theta >= theta.median(0).values).T.double()
    rows = torch.cat([theta.mean(0, keepdim=True), upper @ theta / upper.sum(1, keepdim=True)])
    draws = mixture.draw(DRAWS, generator_for(seed, "step"))
    draws = type(draws)(*(x.expand(-1, len(rows), *x.shape[2:]) for x in draws))

    def slopes(h: float) -> _Slopes:
        tried = replace(cells, settings=replace(settings, step=h))
        log_weights = log_weights_of(tried, rows, mixture, draws, seed)
        totals, shares = log_weights.logsumexp(0), log_weights.softmax(0).nan_to_num(0.0)
        rises = (totals[1:] - totals[0]).nan_to_num(0.0, 0.0, 0.0).sum(1)
        variances = (shares[:, 1:] - shares[:, :1]).square().sum((0, 2))
        return _Slopes(rises / _UPPER_MEAN, variances / _UPPER_MEAN**2)

    now, is_given = slopes(step), experiment.step is not None
    has_coarser = not is_given and experiment.grid(2 * step).steps < 0.75 * grid.steps
    is_suspect = has_coarser and bool(now.shifts_from(slopes(2 * step)).any())
    while True:
        finer = slopes(step / 2)
        shifts = finer.shifts_from(now)
        is_fixed = is_given or experiment.grid(step / 2).steps > most_steps(experiment)
        if not is_fixed and (is_suspect or shifts.any()):
            settings = replace(settings, step=step / 2)
        if is_fixed or not shifts.any():
            return settings, tuple(shifts.tolist())
        now, step, is_suspect = finer, step / 2, True

"""The cells' own values, and each cell's likelihood given them.

A cell is a series. Its `own` are its individual parameters on the scale of their links, and its `z`
the independent standard normals behind those. `theta` is `(..., batch, unknown)`, and both of those
are `(..., batch, cell, effect)`.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.likelihood.mixed.newton import solved, times
from pyro_cle.likelihood.particle.series import Filtered, SeriesFilter
from pyro_cle.simulation.experiment import Experiment, Numbers

_LEAST_SPREAD = 1e-7
#: Of paths, in one call of the filter.
_MOST_NUMBERS = 2**21


class Law(NamedTuple):
    """Of `own`, which is normal."""

    centre: Tensor
    #: The Cholesky factor of the covariance.
    factor: Tensor

    @property
    def inverse(self) -> Tensor:
        identity = torch.eye(self.factor.shape[-1], dtype=torch.float64)
        return solved(self.factor[..., None, :, :], identity).mT

    def own(self, z: Tensor) -> Tensor:
        return self.centre + times(self.factor, z)

    def z(self, own: Tensor) -> Tensor:
        return solved(self.factor, own - self.centre)


def law_of(experiment: Experiment, theta: Tensor) -> Law:
    numbers, population = experiment.numbers(theta.detach().flatten(0, -2)), experiment.population
    medians = [population.link(name).forward(numbers[name]) for name in population.spreads]
    centre = torch.stack(medians, -1).detach()
    spread = population.sizes(numbers).detach().abs().clamp(min=_LEAST_SPREAD).expand_as(centre)
    # An effect whose spread is 0 changes nothing, and its name stays shared.
    is_idle = torch.tensor([spread == 0 for spread in population.spreads.values()])
    centre, spread = centre.masked_fill(is_idle, 0.0), spread.masked_fill(is_idle, 1.0)
    root = population.root(numbers)[0] if population.correlations else torch.eye(len(is_idle))
    return Law(*(x.unflatten(0, theta.shape[:-1]) for x in (centre, spread[..., None] * root)))


def shared_unknowns(series: SeriesFilter, theta: Tensor) -> Tensor:
    """The positions of those that a cell's likelihood depends on once its own values are given.

    `theta` are prior draws. Medians, spreads and correlations count only if they have another use.
    """
    experiment, size = series.experiment, theta.shape[1]
    # The medians of several correlations may contradict each other. One draw's do not.
    is_correlation = [name in experiment.correlations.values() for name in experiment.unknowns]
    theta = torch.where(torch.tensor(is_correlation), 0.9 * theta[0], theta.abs().median(0).values)
    nudged = theta + torch.cat([theta.new_zeros(1, size), torch.diag(0.01 * theta.abs() + 1e-6)])
    law = law_of(experiment, nudged)
    z = law.z(law.centre[0] + 0.5 * law.factor[0].sum(-1))
    numbers = experiment.numbers(nudged, z)
    used = {*series.routines.number_names, *experiment.network.state_names} & numbers.keys()
    values = torch.cat([numbers[name] for name in used], 1)
    return (~values[1:].isclose(values[0], 1e-9, 0.0, True)).any(1).nonzero()[:, 0]


@dataclass(frozen=True)
class Cells:
    series: SeriesFilter
    settings: FilterSettings
    threads: int = 1
    #: Is told of the simulations and the work that are about to be done.
    spend: Callable[[int, float], None] = lambda simulations, work: None

    @property
    def experiment(self) -> Experiment:
        return self.series.experiment

    def approximate(self, theta: Tensor, z: Tensor) -> Tensor:
        """`(..., batch, cell)`, by the Kalman pass."""
        settings = self.settings.for_kalman()
        if not self.series.routines.is_random:
            settings = replace(self.settings, particles=1)
        parts = [
            self.series.approximate(numbers, self.settings, self.threads)
            for numbers, _ in self._chunks(theta, z, settings)
        ]
        return torch.cat(parts).view(z.shape[:-1]).nan_to_num(*[-math.inf] * 3)

    def estimates(
        self, theta: Tensor, z: Tensor, streams: Tensor, seed: int, traces: bool = False
    ) -> Iterator[Filtered]:
        """In chunks of flattened rows. A cell's run follows from the seed and its stream."""
        streams = streams.expand(z.shape[:-1]).flatten(0, -2)
        for numbers, rows in self._chunks(theta, z, self.settings):
            yield self.series.estimate(
                numbers, self.settings, seed, self.threads, streams[rows], traces
            )

    def estimate(self, theta: Tensor, z: Tensor, streams: Tensor, seed: int) -> Tensor:
        """`(..., batch, cell)`, by the particle filter."""
        parts = [part.log_likelihood for part in self.estimates(theta, z, streams, seed)]
        return torch.cat(parts).view(z.shape[:-1])

    def _chunks(
        self, theta: Tensor, z: Tensor, settings: FilterSettings
    ) -> Iterator[tuple[Numbers, slice]]:
        (count, rows_of_data, _), (guide, particle) = (
            self.experiment.shape,
            self.series.work(settings),
        )
        theta, z = theta.expand(*z.shape[:-2], -1).flatten(0, -2), z.flatten(0, -3)
        each = self.series.routines.num_states * (rows_of_data if settings.particles else 4)
        # Where each row has a data set of its own, a chunk holds all of them.
        sets = len(self.series.data) // count
        size = sets * max(1, _MOST_NUMBERS // (each * count * sets))
        for first in range(0, len(z), size):
            rows = slice(first, first + size)
            runs = len(z[rows])
            self.spend(
                runs * max(1, settings.particles),
                runs * count * (guide + settings.particles * particle),
            )
            yield self.experiment.numbers(theta[rows], z[rows]), rows

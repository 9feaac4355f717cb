"""The guided particle filter's unbiased likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import count
from typing import Self

import torch
from torch import Tensor

from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.likelihood.kalman.likelihood import KalmanLikelihood
from pyro_cle.likelihood.particle.one_step import OneStep
from pyro_cle.likelihood.particle.series import Filtered, SeriesFilter
from pyro_cle.likelihood.particle.step import with_fine_step, with_step
from pyro_cle.likelihood.particle.tuning import REPEATS, tune
from pyro_cle.likelihood.protocol import Accuracy, Cost, Estimate, Hidden, Meter
from pyro_cle.simulation.streams import derive_seed

#: The values at which the filter's noise is measured.
_VALUES = 16
#: The most work in one estimate, unless 8 particles take more: it leaves a fit 4,000 of them.
_MOST_WORK = 1.2e8
#: Particles are doubled up to this on the sampler's word alone.
_MOST_DOUBLED = 1024


@dataclass(frozen=True, eq=False)
class ParticleLikelihood(OneStep):
    series: SeriesFilter
    settings: FilterSettings
    #: None leaves their number to `adapt`.
    given_particles: int | None = None
    accuracy: Accuracy = Accuracy()  # noqa: RUF009
    #: The mean of the values that it was adapted to.
    centre: Tensor | None = None

    kind = "unbiased"

    @property
    def surrogate(self) -> KalmanLikelihood:
        return KalmanLikelihood(self.series, self.settings)

    def with_surrogate(self, surrogate: KalmanLikelihood) -> Self:
        return replace(self, settings=surrogate.settings)

    @property
    def cost(self) -> Cost:
        return Cost(self.series.cost(self.settings), self.settings.particles)

    def run(self, theta: Tensor, streams: Tensor, threads: int, traces: bool = False) -> Filtered:
        numbers = self.series.experiment.numbers(theta)
        return self.series.estimate(numbers, self.settings, 0, threads, streams[:, None], traces)

    def __call__(self, theta: Tensor, streams: Tensor, threads: int = 1) -> Estimate:
        terms = self.run(theta, streams, threads).log_likelihood
        return Estimate(terms.sum(1), len(theta) * self.cost.work)

    def hidden(self, theta: Tensor, streams: Tensor, threads: int = 1) -> Hidden:
        # Series that ran on their own times run afresh on all. More particles make up for that.
        particles = self.settings.particles * (2 if self.series.parts else 1)
        again = replace(self, settings=replace(self.settings, particles=particles))
        paths = again.run(theta, streams, threads, traces=True).paths
        return Hidden(self.series.experiment.numbers(theta), paths)

    def adapt(self, theta: Tensor, seed: int, meter: Meter) -> Self:
        series, centre, calls = self.series, theta.mean(0), count()
        settings = self.surrogate.adapt(theta, seed, meter).settings
        settings = with_step(series.experiment, settings, theta[: 2 * _VALUES])
        is_again = self.centre is not None and bool(
            ((centre - self.centre).abs() < theta.std(0)).all()
        )
        repeated = theta[: _VALUES * (1 + is_again)].repeat(REPEATS, 1)
        if meter.room < 20 * len(repeated) * settings.particles:
            return replace(self, settings=replace(settings, particles=self.given_particles or 4))

        def run(tried: FilterSettings, rows: Tensor, streams: Tensor) -> Filtered:
            meter.spend(len(rows) * tried.particles, len(rows) * series.cost(tried))
            return replace(self, settings=tried).run(rows, streams, meter.threads)

        def trial(tried: FilterSettings) -> tuple[Tensor, Tensor]:
            first = derive_seed(seed, next(calls)) % 2**30
            found = run(tried, repeated, first + torch.arange(len(repeated)))
            return found.log_likelihood.sum(1), found.leaps.mean(1)

        work = max(_MOST_WORK, 3 * series.cost(replace(settings, particles=8, sweeps=1)))
        most = (work, meter.room / (8 * len(repeated)))
        settings, _, variance = tune(series, settings, trial, most, self.given_particles, is_again)
        affordable = min(settings.particles * work / series.cost(settings), most[1], _MOST_DOUBLED)
        least = int(min(2 * self.settings.particles, series.most_particles(settings), affordable))
        if is_again and not self.given_particles and settings.particles < least:
            variance *= settings.particles / least
            settings = replace(settings, particles=least)
        shifts: tuple[float, ...] = ()
        if meter.room > 20 * len(theta) * settings.particles:
            settings, shifts = with_fine_step(
                series.experiment, settings, theta, lambda *x: run(*x).log_likelihood.sum(1)
            )
        accuracy = Accuracy(variance, step_shifts=shifts)
        return replace(self, settings=settings, accuracy=accuracy, centre=centre)

    def stored(self) -> dict[str, Tensor]:
        stored = self.settings.stored() | self.accuracy.stored()
        return stored if self.centre is None else stored | {"centre": self.centre}

    def restored(self, stored: Mapping[str, Tensor]) -> Self:
        settings, accuracy = self.settings.restored(stored), Accuracy.restored(stored)
        return replace(self, settings=settings, accuracy=accuracy, centre=stored.get("centre"))

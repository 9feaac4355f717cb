"""The likelihood of many cells, integrated over their random effects by importance sampling."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.likelihood.kalman.likelihood import first_settings
from pyro_cle.likelihood.mixed.importance import ImportanceSample, importance_sample
from pyro_cle.likelihood.mixed.laplace import Shared
from pyro_cle.likelihood.mixed.mixture import CommonDraws, Mixture, fitted_mixture
from pyro_cle.likelihood.mixed.modes import THOROUGH, taken
from pyro_cle.likelihood.mixed.population import Cells, shared_unknowns
from pyro_cle.likelihood.mixed.step import DRAWS, with_fine_step
from pyro_cle.likelihood.mixed.surrogate import LaplaceLikelihood, restored_laplace, stored_laplace
from pyro_cle.likelihood.mixed.tuning import best_guide, best_particles, variance_of_a_pick
from pyro_cle.likelihood.particle.one_step import OneStep
from pyro_cle.likelihood.particle.series import SeriesFilter
from pyro_cle.likelihood.particle.step import with_step
from pyro_cle.likelihood.protocol import Accuracy, Cost, Estimate, Hidden, Meter
from pyro_cle.simulation.streams import derive_seed, generator_for

#: Draws for each cell: in a trial, and at least and at most in the end.
_TRIAL_SIZE, _LEAST_SIZE, _MOST_SIZE = 128, 1024, 2**14
#: In the log evidence, and the work for one cell that may go into reaching it.
_WANTED_ERROR, _CELL_WORK = 0.1, 2e7
_MOST_PICKS = 48
#: A cell is poorly served by fewer effective draws.
_LEAST_DRAWS = 8
_MOST_NUMBERS = 2**21


@dataclass(frozen=True, eq=False)
class MixedLikelihood(OneStep):
    #: Its settings are the filter's too.
    approximation: LaplaceLikelihood
    given_particles: int | None = None
    sample: ImportanceSample | None = None
    #: The draws of the sample that one estimate takes, for each cell.
    picks: int = 1
    accuracy: Accuracy = Accuracy()  # noqa: RUF009
    #: The mean of the values that it was adapted to.
    centre: Tensor | None = None

    kind = "unbiased"

    @classmethod
    def of(cls, series: SeriesFilter, theta: Tensor, particles: int | None) -> Self:
        """`theta` are prior draws."""
        low, high = theta.nanquantile(theta.new_tensor([0.16, 0.84]), 0)
        scales = torch.where((theta > 0).all(0), 0.0, ((high - low) / 2).clamp(min=1e-12))
        positions = shared_unknowns(series, theta)
        settings = first_settings(series)
        if not series.routines.is_random:
            settings = with_step(series.experiment, settings, theta[:64], most=2000)
        shared = Shared(positions, scales[positions])
        return cls(LaplaceLikelihood(series, settings, shared, scales), particles)

    @property
    def series(self) -> SeriesFilter:  # type: ignore[override]
        return self.approximation.series

    @property
    def settings(self) -> FilterSettings:  # type: ignore[override]
        return self.approximation.settings

    @property
    def surrogate(self) -> LaplaceLikelihood:
        return self.approximation

    def with_surrogate(self, surrogate: LaplaceLikelihood) -> Self:
        return replace(self, approximation=surrogate)

    @property
    def cost(self) -> Cost:
        placing = 4.0 * self.sample.mixture.factors.numel() if self.sample else 0.0
        work = self.picks * (self.series.cost(self.settings) + placing) + 10 * placing
        return Cost(work, self.picks * self.settings.particles)

    @property
    def attributes(self) -> dict[str, object]:
        assert self.sample is not None
        sizes = self.sample.size / (1 + self.sample.variances)
        poor = sizes.argsort()[: int((sizes < _LEAST_DRAWS).sum())]
        return super().attributes | {"poorly_sampled_series": poor.tolist()}

    def _picks(self, streams: Tensor) -> tuple[Tensor, Tensor]:
        """`(pick, batch, cell)`, and a uniform number `(batch, cell)` to choose among them."""
        assert self.sample is not None
        count = self.series.experiment.shape[0]
        uniforms = [np.random.default_rng(stream).random((2, count)) for stream in streams.tolist()]
        offsets, marks = torch.from_numpy(np.stack(uniforms, 1))
        return self.sample.picks(self.picks, offsets), marks

    def _chunks(self, theta: Tensor, streams: Tensor) -> zip:
        assert self.sample is not None
        size = max(1, _MOST_NUMBERS // self.sample.mixture.factors.numel())
        return zip(theta.split(size), streams.split(size), strict=True)

    def __call__(self, theta: Tensor, streams: Tensor, threads: int = 1) -> Estimate:
        assert self.sample is not None
        cells, parts = Cells(self.series, self.settings, threads), []
        for some, their_streams in self._chunks(theta, streams):
            log_weights = self.sample.log_weights(cells, some, self._picks(their_streams)[0])
            parts.append((log_weights.logsumexp(0) - math.log(self.picks)).sum(1))
        return Estimate(torch.cat(parts), len(theta) * self.cost.work)

    def hidden(self, theta: Tensor, streams: Tensor, threads: int = 1) -> Hidden:
        assert self.sample is not None
        cells, sample = Cells(self.series, self.settings, threads), self.sample
        effects, paths = [], []
        for some, their_streams in self._chunks(theta, streams):
            chosen, marks = self._picks(their_streams)
            if self.picks > 1:
                totals = sample.log_weights(cells, some, chosen).softmax(0).cumsum(0)
                chosen = taken(chosen, (totals[:-1] <= marks).sum(0, keepdim=True))
            draws = CommonDraws(*(taken(x, chosen) for x in sample.draws))
            z = sample.mixture.place(cells, some, draws).z
            runs = cells.estimates(some, z, draws.stream, sample.seed, traces=True)
            effects.append(z[0])
            paths += [run.paths for run in runs]
        return Hidden(cells.experiment.numbers(theta, torch.cat(effects)), torch.cat(paths))

    def adapt(self, theta: Tensor, seed: int, meter: Meter) -> Self:
        """A small importance sample serves until the posterior has stopped moving."""
        centre, middle, around = theta.mean(0), theta.median(0, keepdim=True).values, theta[:8]
        is_final = self.centre is not None and bool(
            ((centre - self.centre).abs() < 3 * theta.std(0)).all()
        )
        approximation = self.approximation.adapt(theta, seed, meter, THOROUGH if is_final else 1)
        cells = approximation.cells(meter)
        modes, laplace = approximation.modes, approximation.laplace
        assert modes is not None
        assert laplace is not None
        mixture = fitted_mixture(cells, middle, laplace, generator_for(seed), 8 if is_final else 2)
        # Once chosen, the filter and its step stay.
        settings, shifts = self.settings, self.accuracy.step_shifts
        if self.sample is None:
            settings, _, variance = best_guide(cells, middle, modes, seed)
            particles = self.given_particles or best_particles(
                replace(cells, settings=settings), middle, mixture, around, variance, seed
            )
            settings = replace(settings, particles=particles)
            if meter.room > 20 * DRAWS * theta.shape[1] * particles:
                cells = replace(cells, settings=settings)
                settings, shifts = with_fine_step(cells, theta, mixture, seed)
        cells = replace(cells, settings=settings)
        size = self._final_size(cells) if is_final else _TRIAL_SIZE
        size = int(max(32, min(size, meter.room / 4 / settings.particles)))
        sample = importance_sample(cells, middle, mixture, size, derive_seed(seed, "sample"))
        variance = variance_of_a_pick(cells, sample, around, seed)
        # More picks thin the weights' tail. Uneven weights need that, and few cells can afford it.
        picks = max(variance * (1 + min(float(sample.variances.mean()), 3)), 64 / len(sample.sizes))
        picks = min(math.ceil(picks), _MOST_PICKS)
        # A mean moves by no more sds than the sd of the log likelihood's error over the posterior.
        frozen = math.sqrt(variance * float((1 / sample.sizes).mean()))
        return replace(
            self,
            approximation=replace(approximation, settings=settings),
            sample=sample,
            picks=picks,
            centre=centre,
            accuracy=Accuracy(variance / picks, sample.error, frozen, shifts, not is_final),
        )

    def _final_size(self, cells: Cells) -> int:
        assert self.sample is not None
        count = cells.experiment.shape[0]
        affordable = _CELL_WORK * max(count, 200) / cells.series.cost(cells.settings)
        wanted = max(float(self.sample.variances.sum()) / _WANTED_ERROR**2, 2 * _MOST_SIZE / count)
        return int(max(_LEAST_SIZE, min(wanted, affordable, _MOST_SIZE, _MOST_NUMBERS / count)))

    def stored(self) -> dict[str, Tensor]:
        stored, sample = self.approximation.stored() | self.accuracy.stored(), self.sample
        if sample is None or self.centre is None:
            return stored
        arrays = {
            **{name: getattr(sample.mixture, name) for name in ("shares", "centres", "factors")},
            **dict(zip(("components", "scores", "streams"), sample.draws, strict=True)),
            **{
                name: getattr(sample, name) for name in ("log_factors", "seed", "size", "variances")
            },
        }
        stored |= {f"sample/{name}": torch.as_tensor(value) for name, value in arrays.items()}
        stored |= {"picks": torch.tensor(self.picks), "centre": self.centre}
        return stored | stored_laplace(sample.mixture.laplace, "sample/laplace")

    def restored(self, stored: Mapping[str, Tensor]) -> Self:
        found = replace(self, approximation=self.approximation.restored(stored))
        if "picks" not in stored:
            return found

        def of_sample(*names: str) -> list[Tensor]:
            return [stored[f"sample/{name}"] for name in names]

        laplace = restored_laplace(self.approximation.shared, stored, "sample/laplace")
        log_factors, seed, size, variances = of_sample("log_factors", "seed", "size", "variances")
        sample = ImportanceSample(
            Mixture(laplace, *of_sample("shares", "centres", "factors")),
            CommonDraws(*of_sample("components", "scores", "streams")),
            *(log_factors, int(seed), int(size), variances),
        )
        picks, accuracy = int(stored["picks"]), Accuracy.restored(stored)
        return replace(
            found, sample=sample, picks=picks, accuracy=accuracy, centre=stored["centre"]
        )

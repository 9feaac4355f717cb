"""The exact likelihood of a model whose paths are all the same."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import torch
from torch import Tensor

from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.likelihood.particle.series import SeriesFilter
from pyro_cle.likelihood.protocol import Accuracy, Cost, Derivatives, Estimate, Hidden, Meter
from pyro_cle.simulation.experiment import Experiment, Numbers

_MOST_STEPS, _FIRST_STEPS, _NUDGE = 20_000, 2_000, 1e-5


@dataclass(frozen=True, eq=False)
class DeterministicLikelihood:
    """`data` is `(series, time, column)`, or one such data set for each row of `theta`."""

    experiment: Experiment
    data: Tensor
    chosen_step: float = 0.0
    leaps: float = 200.0

    kind: Literal["exact"] = "exact"
    name = "ode"
    accuracy = Accuracy()

    @cached_property
    def _filter(self) -> SeriesFilter:
        return SeriesFilter(self.experiment, self.data)

    @property
    def _settings(self) -> FilterSettings:
        return FilterSettings(self.step, math.inf, particles=1, leaps=self.leaps)

    @property
    def step(self) -> float:
        experiment = self.experiment
        duration = experiment.times[-1] - experiment.engine.start
        return experiment.step or self.chosen_step or duration / _FIRST_STEPS or math.inf

    @property
    def surrogate(self) -> Self:
        return self

    @property
    def attributes(self) -> dict[str, object]:
        return {}

    @property
    def cost(self) -> Cost:
        return Cost(self.experiment.shape[0] * self._filter.work(self._settings)[1])

    def rough(self) -> Self:
        """Cheaper and less accurate, for the first steps of a search."""
        return self

    def terms(self, numbers: Numbers, threads: int = 1) -> Tensor:
        """`(batch, series)`: each series' log likelihood."""
        return self._filter.estimate(numbers, self._settings, 0, threads).log_likelihood

    def __call__(self, theta: Tensor, streams: Tensor | None = None, threads: int = 1) -> Estimate:
        terms = self.terms(self.experiment.numbers(theta), threads)
        return Estimate(terms.sum(1), len(theta) * self.cost.work)

    def derivatives(self, theta: Tensor, threads: int = 1) -> Derivatives:
        experiment, size = self.experiment, theta.shape[1]
        by = _NUDGE * torch.where(theta == 0, 1.0, theta.abs())
        nudged = torch.cat([theta[None], theta + torch.eye(size)[:, None] * by]).flatten(0, 1)
        numbers = experiment.numbers(nudged)
        paths = self._filter.estimate(numbers, self._settings, 0, threads).paths[:, :, None]
        values = experiment.values(numbers, paths, experiment.times)
        signal, data = experiment.signal(numbers, paths, experiment.times), self.data.double().cpu()
        terms, peaks = (
            experiment.measurement.log_density(values, data, at).view(size + 1, len(theta), -1)
            for at in (signal, data[:, None].expand_as(signal))
        )
        side = (data[:, None] - signal).sign().view_as(terms)
        both = torch.cat([side * (2 * (peaks - terms)).abs().sqrt(), peaks], -1)
        rows = ((both[1:] - both[0]) / by.T[..., None]).nan_to_num(0.0, 0.0, 0.0).transpose(0, 1)
        gradient = ((terms[1:] - terms[0]).sum(-1).T / by).nan_to_num(0.0, 0.0, 0.0)
        return Derivatives(terms[0].sum(-1), gradient, rows @ rows.mT, len(nudged) * self.cost.work)

    def adapt(self, theta: Tensor, seed: int, meter: Meter) -> Self:
        return replace(self, chosen_step=self.experiment.step_for(theta, _MOST_STEPS))

    def stored(self) -> dict[str, Tensor]:
        return {"step": torch.tensor(self.chosen_step, dtype=torch.float64, device="cpu")}

    def restored(self, stored: Mapping[str, Tensor]) -> Self:
        return replace(self, chosen_step=float(stored["step"]))

    def hidden(self, theta: Tensor, streams: Tensor, threads: int = 1) -> Hidden:
        numbers = self.experiment.numbers(theta)
        return Hidden(numbers, self._filter.estimate(numbers, self._settings, 0, threads).paths)

    def log_densities(self, numbers: Numbers, seed: int, threads: int = 1) -> Tensor:
        return self._filter.increments(numbers, self._settings, 0, threads)

    def predicted(self, numbers: Numbers, repeats: int, seed: int, threads: int = 1) -> Tensor:
        paths = self._filter.estimate(numbers, self._settings, 0, threads).paths
        return paths[:, :, None].expand(-1, -1, repeats, -1, -1)

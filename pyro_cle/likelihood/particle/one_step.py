"""What every likelihood that runs a filter tells a result: each row, given the rows before."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.likelihood.particle.series import SeriesFilter
from pyro_cle.likelihood.protocol import ModelLikelihood
from pyro_cle.simulation.experiment import Numbers
from pyro_cle.simulation.streams import derive_seed

_CHECKED_ROWS = 16
#: The Kalman pass stands in for the filter while their log likelihoods are this close.
_CLOSE = 1.0
#: A filter that does not look ahead needs more particles: so many a run, in all, and in work.
_LEAST_PARTICLES, _ALL_PARTICLES, _MOST_WORK = 32, 4096, 2e9


class OneStep(ModelLikelihood):
    series: SeriesFilter
    settings: FilterSettings

    @property
    def name(self) -> str:
        return "particle filter" if self.series.routines.is_random else "ode"

    @property
    def step(self) -> float:
        return self.settings.step

    @property
    def attributes(self) -> dict[str, object]:
        found: dict[str, object] = {"num_filter_particles": self.settings.particles}
        tolerance = list(self.settings.tolerance)
        return found | {"data_tolerance": tolerance} if tolerance else found

    def _settings_for(self, numbers: Numbers) -> FilterSettings:
        rows, usual = len(next(iter(numbers.values()))), self.settings.particles
        wanted = min(max(_LEAST_PARTICLES, 2 * usual), _ALL_PARTICLES // rows)
        affordable = int(usual * _MOST_WORK / (rows * self.series.cost(self.settings)))
        return replace(self.settings, particles=max(4, min(max(usual, wanted), affordable)))

    def log_densities(self, numbers: Numbers, seed: int, threads: int = 1) -> Tensor:
        series = self.series
        if series.routines.is_random:
            stride = math.ceil(len(next(iter(numbers.values()))) / _CHECKED_ROWS)
            some = {name: values[::stride] for name, values in numbers.items()}
            exact = series.estimate(some, self._settings_for(some), seed, threads, traces=False)
            gaps = exact.log_likelihood - series.approximate(some, self.settings, threads)
            rows = len(series.experiment.times)
            if gaps.median(0).values.abs().mean() < _CLOSE + 0.1 * math.sqrt(rows):
                return series.predictions(numbers, self.settings, threads).log_density.sum(-1)
        settings = self._settings_for(numbers)
        return series.increments(numbers, settings, derive_seed(seed, "increments"), threads)

    def predicted(self, numbers: Numbers, repeats: int, seed: int, threads: int = 1) -> Tensor:
        """The filter's own predictive law: its state at each row, simulated on to the next."""
        experiment, device = self.series.experiment, self.series.data.device
        states = self.series.filtered_states(numbers, self._settings_for(numbers), seed, threads)
        if not self.series.routines.is_random:
            return states[:, :, None].expand(-1, -1, repeats, -1, -1)
        state, parameters = (x.to(device) for x in experiment.start(numbers, repeats))
        later = states.flatten(0, 1).permute(1, 2, 0).to(state)
        found = []
        for row, grid in enumerate(experiment.grid(self.step).intervals()):
            found.append(experiment.engine.run(state, parameters, grid, seed)[0].double().cpu())
            state = later[row].repeat_interleave(repeats, 1)
        return torch.stack(found).permute(2, 0, 1).unflatten(0, (*states.shape[:2], repeats))

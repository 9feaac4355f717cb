"""Trials: what a run would report, simulated again in another way and compared."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cle.simulation.engine import Engine
from pyro_cle.simulation.experiment import Experiment
from pyro_cle.simulation.grid import Grid
from pyro_cle.simulation.steps.moments import gaps_between, losses_differ
from pyro_cle.simulation.steps.pilot import Pilot, spread
from pyro_cle.simulation.steps.step_size import least_sd

# A difference within this share of an amount is never called far off.
_NEGLIGIBLE = 0.02
_MOST_TIMES = 32
_MOST_SERIES_APART = 4


class Finding(NamedTuple):
    #: In sd, beyond sampling error.
    size: float
    #: The worst place, such as "X at t = 5 is 12 ± 3", and what the reference has there.
    found: str
    reference: str


class Trial:
    """Of the species and variables at `times`. Paths with different numbers are pooled."""

    #: The paths that one draw of a sample takes.
    paths_a_draw = 1

    def __init__(self, pilot: Pilot, times: Sequence[float]) -> None:
        self.pilot, self.times = pilot, times
        self.names: Sequence[str] = pilot.network.state_names
        self._kept = (len(times) - 1 - spread(min(len(times), _MOST_TIMES), len(times))).flip(0)

    def grid(self, step: float, engine: Engine | None = None) -> Grid:
        return (engine or self.pilot.given).grid(self.times, step, self.pilot.constants)

    def sample(self, grid: Grid, count: int, seed: int, engine: Engine | None = None) -> Tensor:
        """`(path, time, name)`."""
        states = self.pilot.run(grid, spread(count, self.pilot.count), seed, engine)
        return states[self._kept, : len(self.names)].permute(2, 0, 1)

    def _least_sd(self, mean: Tensor) -> Tensor:
        return least_sd(self.pilot, mean, _NEGLIGIBLE)

    def compare(self, sample: Tensor, reference: Tensor) -> Finding:
        kept = [x.isfinite().flatten(1).all(1) for x in (sample, reference)]
        counts = [int(flags.sum()) for flags in kept]
        if counts[0] < counts[1] and losses_differ(counts[0], counts[1], len(sample), 0.05):
            lost = [f"{1 - count / len(sample):.0%}" for count in counts]
            return Finding(math.inf, f"{lost[0]} of the paths explode", lost[1])
        # Only where next to no path is lost, since those that are left are not typical.
        whole = (~torch.cat([sample, reference]).isfinite()).sum(0) <= len(sample) // 200
        gaps = gaps_between(
            *(
                torch.where(whole, x.where(x.isfinite(), x.nanmedian(0).values), 0.0).double()
                for x in (sample, reference)
            )
        )
        scale = torch.maximum(gaps.sd, self._least_sd(gaps.second[0]))
        sizes = (gaps.beyond_chance(0.01) / scale).amax(0)
        time, column = divmod(int(sizes.argmax()), sizes.shape[1])
        found, right = ("{:.3g} ± {:.2g}".format(*x[:, time, column].tolist()) for x in gaps[:2])
        place = f"{self.names[column]} at t = {self.times[int(self._kept[time])]:g}"
        return Finding(float(sizes.max()), f"{place} is {found}", right)


class DataTrial(Trial):
    """Of the data that an experiment gives at the rows of `theta`, measurement noise included."""

    def __init__(self, experiment: Experiment, theta: Tensor) -> None:
        self._experiment, self._theta = experiment, theta.detach().cpu()
        start = experiment.start(experiment.drawn_numbers(self._theta, 0))
        pilot = Pilot(experiment.engine, *start, experiment.times[-1], experiment.constants)
        super().__init__(pilot, experiment.times)
        self._series = len(experiment.conditions)
        self.paths_a_draw = self._series if self._series <= _MOST_SERIES_APART else 1
        self.names = [f"measured {name}" for name in experiment.observation.observed]
        self.names = self.names * self.paths_a_draw

    def sample(self, grid: Grid, count: int, seed: int, engine: Engine | None = None) -> Tensor:
        experiment, engine = self._experiment, engine or self.pilot.compiled or self.pilot.given
        rows = math.ceil(count * self.paths_a_draw / self._series)
        numbers = experiment.drawn_numbers(self._theta[spread(rows, len(self._theta))], 0)
        states = engine.run(*experiment.start(numbers), grid, seed)
        states = states.permute(2, 0, 1).unflatten(0, (rows, self._series, 1))
        data = experiment.measure(numbers, states, seed)[:, :, 0, self._kept]
        return data.flatten(0, 1).unflatten(0, (-1, self.paths_a_draw)).transpose(1, 2).flatten(2)

    def _least_sd(self, mean: Tensor) -> Tensor:
        return (1e-3 * mean.abs().amax(0)).clamp(min=1e-300)

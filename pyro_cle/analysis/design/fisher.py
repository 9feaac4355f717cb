"""The Fisher information of any set of rows, from simulated moments of the data.

For statistics `T` of the data, with covariance `C` and slopes `J` of their means, `J' C^-1 J` is
at most the information, and equals it if they are sufficient (the Cramér-Rao inequality). Here they
are each datum and its square, which suffice for normal noise and for counts. Process noise and
random effects tie the rows of a series together in `C`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_cle.analysis.design.belief import Belief
from pyro_cle.analysis.design.rows import Part
from pyro_cle.likelihood.filtering.routines import is_random
from pyro_cle.simulation.experiment import Experiment
from pyro_cle.simulation.streams import generator_for

#: In the belief's sds. A jump process shows no slope over much less.
NUDGE = 0.25
MOST_STEPS = 2_000
_NUMBERS, _LEAST_PATHS, _MOST_PATHS = 1.2e7, 128, 2048
#: Of a square's variance. It is a fourth moment, which few paths tell badly.
_RIDGE_OF_SQUARES = 0.05


class Conditional(NamedTuple):
    """Of one series, given some of its rows."""

    #: `(draw, size, size)`: of those rows.
    information: Tensor
    #: `(draw, time, statistic, size)`: a further row would add its `slopes' slopes`.
    slopes: Tensor


def nudged(points: Tensor) -> Tensor:
    """`(2, size, draw, size)`: up and down in each coordinate."""
    moves = NUDGE * torch.eye(points.shape[1], dtype=points.dtype)[:, None]
    return torch.stack([points + moves, points - moves])


class Moments:
    """At each of `points` `(draw, size)` of the belief. Series and times count within the part."""

    def __init__(self, part: Part, belief: Belief, points: Tensor, seed: int) -> None:
        experiment, size = part.experiment, belief.size
        each = len(points) * math.prod(experiment.shape) * (2 * size + 1)
        paths = int(np.clip(_NUMBERS / each, _LEAST_PATHS, _MOST_PATHS))
        step = experiment.step_for(belief.theta(points), MOST_STEPS)

        def simulated(at: Tensor) -> tuple[Tensor, Tensor]:
            return _simulated(experiment, belief.theta(at), paths, step, seed)

        found = [_centred(simulated(at)[0])[1:] for at in nudged(points).flatten(0, 1)]
        means, variances = (
            torch.stack(x, -1).unflatten(-1, (2, -1)) for x in zip(*found, strict=True)
        )
        data, signal = simulated(points)
        data, _, variance = _centred(data)
        rises = means[..., 0, :] - means[..., 1, :]
        # What never happened at a point itself may still happen near it.
        nearby = (variances.mean((-2, -1)) - variance).relu()
        scale = (variance + nearby + 1e-12 * rises.square().sum(-1)).sqrt().clamp(min=1e-150)
        up, down = variances.unbind(-2)
        growth = 2 * (up - down) / (up + down)
        growth = torch.where((growth.abs() < 1.5), 2 * (growth / 2).atanh(), growth)
        slopes = torch.cat([rises / scale[..., None], growth], -2) / (2 * NUDGE)
        self.slopes = slopes.nan_to_num(0.0, 0.0, 0.0)

        own = _with_squares(data / scale[..., None])
        self._own = own @ own.mT
        spread, squares = self._own.diagonal(dim1=-2, dim2=-1).chunk(2, -1)
        # Two counts that are close in time differ on too few paths to tell by how much.
        spread += (1 - spread).relu() + (2 / paths if experiment.process.jumps else 1e-6)
        squares += _RIDGE_OF_SQUARES * (squares + 1) + 2 * (1 - variance / scale**2)
        self._shared = _explained(own, signal) if signal.shape[-1] > 1 else None
        self._columns: dict[tuple[int, int], Tensor] = {}

    def _column(self, series: int, time: int) -> Tensor:
        """`(draw, time, statistic, statistic)`: the covariance of every row with this one."""
        if (series, time) not in self._columns:
            column = torch.zeros_like(self._own[:, series])
            if self._shared is not None:
                shared = self._shared[:, series]
                column = (shared.flatten(1, 2) @ shared[:, time].mT).view(column.shape)
            column[:, time] = self._own[:, series, time]
            self._columns[series, time] = column
        return self._columns[series, time]

    def given(self, series: int, times: Sequence[int]) -> Conditional:
        slopes, own, times = self.slopes[:, series], self._own[:, series], list(times)
        information = slopes.new_zeros(len(slopes), *[slopes.shape[-1]] * 2)
        if times:
            across = torch.cat([self._column(series, time) for time in times], -1)
            factor = _factor(across[:, times].flatten(1, 2))
            known = _whitened(factor, slopes[:, times].flatten(1, 2))
            across = _whitened(factor, across.flatten(1, 2).mT).mT.unflatten(1, own.shape[1:3])
            information, own = known.mT @ known, own - across @ across.mT
            slopes = slopes - across @ known[:, None]
        return Conditional(information, _whitened(_factor(own), slopes))


def _factor(covariance: Tensor) -> Tensor:
    identity = torch.eye(covariance.shape[-1], dtype=covariance.dtype)
    return torch.linalg.cholesky_ex(covariance + 1e-9 * identity).L


def _whitened(factor: Tensor, values: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, values, upper=False).nan_to_num(0.0, 0.0, 0.0)


def _simulated(
    experiment: Experiment, theta: Tensor, paths: int, step: float, seed: int
) -> tuple[Tensor, Tensor]:
    """Data and signals `(draw, series, time, column, path)`. If all paths agree, one signal.

    Every time has the same draws of noise, so that chance does not tell near times apart.
    """
    repeats = paths if experiment.random_effects or is_random(experiment) else 1
    numbers = experiment.drawn_numbers(theta.repeat_interleave(repeats, 0), seed)
    states = experiment.states(numbers, experiment.grid(step), seed).double()
    values = experiment.values(numbers, states, experiment.times)
    signal = experiment.measurement.signal(values, states.shape[:-1])
    shape, data = (*states.shape[:2], paths // repeats, 1), []
    for time in range(len(experiment.times)):
        now = slice(time, time + 1)
        row = experiment.measurement.sample(
            {k: v[..., now] if v.ndim and v.shape[-1] > 1 else v for k, v in values.items()},
            states[..., now, 0].isfinite().expand(shape),
            generator_for(seed, "noise"),
            {key: array[:, now] for key, array in experiment.measurement.per_datum.items()},
            signal[..., now, :].expand(*shape, -1),
        )
        data.append(_by_path(row.double(), repeats))
    return torch.cat(data, 2), _by_path(signal, repeats)


def _by_path(values: Tensor, repeats: int) -> Tensor:
    return values.unflatten(0, (-1, repeats)).permute(0, 2, 4, 5, 1, 3).flatten(-2)


def _centred(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """With the mean and the variance over paths. One that failed lies at the mean."""
    mean = values.nanmean(-1)
    centred = (values - mean[..., None]).nan_to_num_(0.0, 0.0, 0.0)
    variance = torch.linalg.vector_norm(centred, dim=-1).square() / values.shape[-1]
    return centred, mean, variance


def _with_squares(standard: Tensor) -> Tensor:
    """Scaled so that a product over the paths is a covariance."""
    squares = standard.square()
    both = torch.cat([standard, squares - squares.mean(-1, keepdim=True)], -2)
    return both / standard.shape[-1] ** 0.5


def _explained(statistics: Tensor, signal: Tensor) -> Tensor:
    """By regression on the signals: all that one row shares with another."""
    signal, mean, variance = _centred(signal.contiguous())
    scale = torch.where(variance > 1e-14 * mean.square(), variance.rsqrt(), 0.0)
    basis = _with_squares(signal * scale[..., None])
    ridge = 1e-8 * torch.eye(basis.shape[-2], dtype=basis.dtype)
    return torch.linalg.solve(basis @ basis.mT + ridge, basis @ statistics.mT).mT @ basis

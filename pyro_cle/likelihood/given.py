"""The smooth likelihoods at values that a caller gives, where no fit has adapted them."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from pyro_cle.likelihood.choice import enumerated_likelihood, filter_for
from pyro_cle.likelihood.deterministic.likelihood import DeterministicLikelihood
from pyro_cle.likelihood.filtering.routines import is_random
from pyro_cle.likelihood.kalman.likelihood import KalmanLikelihood, first_settings
from pyro_cle.likelihood.master.lattice import OutOfReach
from pyro_cle.likelihood.master.likelihood import MasterLikelihood
from pyro_cle.likelihood.master.truncation import Trials, for_posterior
from pyro_cle.likelihood.mixed.likelihood import MixedLikelihood
from pyro_cle.likelihood.particle.series import SeriesFilter
from pyro_cle.likelihood.protocol import Smooth
from pyro_cle.simulation.experiment import Experiment

#: The Kalman pass's legs: at least, for each row, and at most for the sake of a user's short step.
_LEAST_LEGS, _LEGS_A_ROW, _MOST_LEGS, _STEPS_A_LEG = 256, 4, 4096, 4
#: The caps of the master equation are trusted this share beyond the values that they were tried at.
_BEYOND, _MOST_TRIED = 0.2, 32
_MOST_DATA_SETS = 64
_NUDGE = 1e-4
#: The times that the cells' modes are followed to new values, at most, and the change that ends it.
_MOST_EXPANSIONS, _SETTLED = 6, 1e-3


class Found(NamedTuple):
    log_likelihood: Tensor
    #: None unless it was asked for.
    gradient: Tensor | None


class AtValues(Protocol):
    def __call__(self, theta: Tensor, threads: int, with_gradient: bool) -> Found | None:
        """None where it cannot serve, and the filter has to."""


def smooth_likelihood(experiment: Experiment, data: Tensor, approximate: bool) -> AtValues | None:
    """`data` is `(series, time, column)`, or one such data set for each row of `theta`."""
    series, count = filter_for(experiment, data), experiment.shape[0]
    if experiment.random_effects and approximate:
        return _for_each_set(_Laplace, experiment, data)
    if not experiment.random_effects and not is_random(experiment):
        return _Fixed(DeterministicLikelihood(experiment, data).unbounded())
    if approximate:
        return _Fixed(_kalman(series))
    if experiment.process.jumps and len(data) <= _MOST_DATA_SETS * count:
        master = _for_each_set(_Master, experiment, data)
        # Data sets are solved one by one, which only a gradient is worth.
        return master if len(data) == count else lambda *call: master(*call) if call[2] else None
    return None


def _kalman(series: SeriesFilter) -> KalmanLikelihood:
    """Its legs follow from the experiment alone, so that all calls see one function."""
    experiment = series.experiment
    duration = experiment.times[-1] - experiment.engine.start
    span = duration / max(_LEAST_LEGS, _LEGS_A_ROW * len(experiment.times))
    span = min(span, max(_STEPS_A_LEG * (experiment.step or math.inf), duration / _MOST_LEGS))
    return KalmanLikelihood(series, replace(first_settings(series), span=span or math.inf))


class _Fixed(NamedTuple):
    likelihood: Smooth

    def __call__(self, theta: Tensor, threads: int, with_gradient: bool) -> Found:
        if with_gradient:
            return Found(*self.likelihood.gradient(theta, threads)[:2])
        return Found(self.likelihood(theta, torch.zeros(0), threads).log_likelihood, None)


def _for_each_set(
    kind: Callable[[Experiment, Tensor], AtValues], experiment: Experiment, data: Tensor
) -> AtValues:
    each = [kind(experiment, own) for own in data.split(experiment.shape[0])]

    def by_row(theta: Tensor, threads: int, with_gradient: bool) -> Found | None:
        found = [
            one(row, threads, with_gradient) for one, row in zip(each, theta.split(1), strict=True)
        ]
        return _joined([own for own in found if own]) if all(found) else None

    return by_row if len(each) > 1 else each[0]


def _joined(rows: list[Found]) -> Found:
    gradients = [row.gradient for row in rows if row.gradient is not None]
    values = torch.cat([row.log_likelihood for row in rows])
    return Found(values, torch.cat(gradients) if gradients else None)


def by_central_differences(
    function: Callable[[Tensor], Tensor], theta: Tensor, by: Tensor
) -> Tensor:
    """The gradient, with nudges `by` in the shape of `theta`. At an edge, one side has to do."""
    moves = torch.diag_embed(by).transpose(0, 1)
    values = function(torch.cat([theta[None], theta + moves, theta - moves]).flatten(0, 1))
    here, up, down = values.view(-1, len(theta)).T.split([1, *[theta.shape[1]] * 2], 1)
    rise = torch.where(
        up.isfinite(), torch.where(down.isfinite(), (up - down) / 2, up - here), here - down
    )
    return (rise / by).nan_to_num(0.0, 0.0, 0.0)


class _Master:
    """Its caps are checked, and raised if need be, at any values beyond those seen so far."""

    def __init__(self, experiment: Experiment, data: Tensor) -> None:
        self._experiment, self._data = experiment, data
        self._likelihood: MasterLikelihood | None = None
        #: The least and the greatest values that the caps hold for.
        self._low = torch.full((len(experiment.unknowns),), math.inf, device="cpu").double()
        self._high, self._is_unsuitable = -self._low, False

    def __call__(self, theta: Tensor, threads: int, with_gradient: bool) -> Found | None:
        refused = self._experiment.out_of_range(self._experiment.numbers(theta)).values()
        sound = theta[
            ~torch.stack([*refused, ~theta.isfinite().all(1, True).expand(-1, len(self._data))])
            .any(0)
            .any(1)
        ]
        if self._likelihood is None and len(sound) and (with_gradient or not self._is_unsuitable):
            found = enumerated_likelihood(self._experiment, self._data, sound)
            self._likelihood = found if isinstance(found, MasterLikelihood) else None
            self._is_unsuitable = self._likelihood is None
        if self._likelihood is None:
            return None
        beyond = sound[((sound < self._low) | (sound > self._high)).any(1)]
        if len(beyond) and not self._raise_caps(beyond, threads):
            if not (with_gradient or self._experiment.times[-1] == math.inf):
                return None
            warnings.warn(
                "At some of these values the master equation has too many states, and the "
                "likelihood may be too low. If that is so in the posterior, set approximate=True.",
                stacklevel=1,
            )
        likelihood = self._likelihood

        def values(points: Tensor) -> Tensor:
            return likelihood(points, None, threads).log_likelihood

        by = _NUDGE * torch.where(theta == 0, 1.0, theta.abs())
        return Found(
            values(theta), by_central_differences(values, theta, by) if with_gradient else None
        )

    def _raise_caps(self, theta: Tensor, threads: int) -> bool:
        assert self._likelihood
        outer = torch.cat([theta.argmin(0), theta.argmax(0)]).unique()
        tried = torch.cat([theta[outer], theta[:: -(-len(theta) // _MOST_TRIED)]])
        try:
            truncation = for_posterior(self._likelihood.truncation, Trials(tried, threads))[0][0]
        except OutOfReach:
            return False
        most = max(truncation.most_steps, self._likelihood.truncation.most_steps)
        truncation = replace(truncation, most_steps=most)
        focus = type(self._likelihood.focus)(truncation.equation, most)
        self._likelihood = replace(self._likelihood, truncation=truncation, focus=focus)
        self._low = self._low.minimum((theta - _BEYOND * theta.abs()).amin(0))
        self._high = self._high.maximum((theta + _BEYOND * theta.abs()).amax(0))
        return True


class _Unlimited(NamedTuple):
    threads: int
    room: float = math.inf

    def spend(self, simulations: int, work: float) -> None:
        pass


class _Laplace:
    """The integral over the cells. It is expanded anew at each row, from the last row's modes."""

    def __init__(self, experiment: Experiment, data: Tensor) -> None:
        self._series, self._last = SeriesFilter(experiment, data), list[Smooth]()

    def __call__(self, theta: Tensor, threads: int, with_gradient: bool) -> Found:
        return _joined([self._at(row, threads, with_gradient) for row in theta.split(1)])

    def _at(self, theta: Tensor, threads: int, with_gradient: bool) -> Found:
        experiment = self._series.experiment
        if any(
            wrong.any() for wrong in experiment.out_of_range(experiment.numbers(theta)).values()
        ):
            return Found(theta.new_full((1,), -math.inf), 0 * theta if with_gradient else None)
        # Values about theta stand for draws of a prior, which tell the unknowns' sizes and signs.
        about = theta + (theta.abs() + (theta == 0)) * theta.new_tensor([[-0.3], [0.0], [0.3]])
        (likelihood,) = self._last or [MixedLikelihood.of(self._series, about, None).surrogate]
        before = math.inf
        for _ in range(_MOST_EXPANSIONS):
            likelihood = likelihood.adapt(theta, 0, _Unlimited(threads))
            found = _Fixed(likelihood)(theta, threads, False)
            if not abs(before - (before := float(found.log_likelihood))) > _SETTLED:
                break
        self._last = [likelihood]
        return _Fixed(likelihood)(theta, threads, True) if with_gradient else found

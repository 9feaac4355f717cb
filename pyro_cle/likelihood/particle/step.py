"""Choosing the integrator's step, by what halving it does to the posterior."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.simulation.experiment import Experiment
from pyro_cle.simulation.steps.step_size import ERROR_OF_JUMPS

#: Steps in all: at most, unless the rows are very many.
_MOST_STEPS, _STEPS_A_ROW = 20_000, 32
#: In the posterior's sd. With an error of first order, all further halvings add as much again.
_MOST_SHIFT = 0.06
_FIRST_PAIRS = 32
#: How often, at most, noise alone makes the step look coarse for any unknown.
_FALSE_ALARMS = 0.003


def most_steps(experiment: Experiment) -> int:
    return max(_MOST_STEPS, _STEPS_A_ROW * len(experiment.times))


def with_step(
    experiment: Experiment, settings: FilterSettings, theta: Tensor, most: int = 0
) -> FilterSettings:
    """The step that suits single paths. One that is nearly the same is not worth a new grid."""
    step = experiment.step_for(theta, most or most_steps(experiment))
    if settings.tolerance and experiment.step is None:
        # The last step before a datum has to hit it, which a short one does far more surely.
        step /= 2
    return settings if 0.8 * step < settings.step <= step else replace(settings, step=step)


def with_fine_step(
    experiment: Experiment,
    settings: FilterSettings,
    theta: Tensor,
    run: Callable[[FilterSettings, Tensor, Tensor], Tensor],
) -> tuple[FilterSettings, tuple[float, ...]]:
    """Halved while that moves the posterior of `theta`, and the shifts that are then left.

    An error that no single path shows adds up over many data, while the posterior narrows.
    `run(settings, theta, streams)` gives log likelihoods. A step of the user's own is kept.
    """
    if experiment.process.max_leaps or experiment.engine.is_discrete_time or len(theta) < 8:
        return settings, ()
    if _is_surely_fine(experiment, settings.step):
        return settings, ()
    while True:
        grid = experiment.grid(settings.step)
        if not (longest := max(segment.h for segment in grid.segments)):
            return settings, ()
        finer = replace(settings, step=longest / 2)
        shifts = _shifts(theta, lambda *rows, a=settings, b=finer: run(b, *rows) - run(a, *rows))
        is_fixed = experiment.step is not None or 2 * grid.steps > most_steps(experiment)
        if is_fixed or not shifts.any():
            return settings, tuple(shifts.tolist())
        settings = finer


def _is_surely_fine(experiment: Experiment, step: float) -> bool:
    """A default step in whole numbers errs so little that it takes many data to add up."""
    is_default = experiment.step is None and experiment.grid(step).steps < 0.9 * most_steps(
        experiment
    )
    shift = ERROR_OF_JUMPS * math.sqrt(math.prod(experiment.shape))
    return experiment.process.in_whole_numbers and is_default and shift < _MOST_SHIFT


def _shifts(theta: Tensor, change: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """A mean moves by its covariance with the change in the log likelihood. 0 if that is slight.

    Two draws that share their random numbers show it with less noise.
    """
    pairs = theta[: len(theta) // 2 * 2].unflatten(0, (-1, 2))
    apart = ((pairs[:, 0] - pairs[:, 1]) / theta.std(0)).nan_to_num(0.0)
    changes = theta.new_zeros(0)
    for rows in torch.arange(len(pairs)).tensor_split([min(_FIRST_PAIRS, len(pairs) // 2)]):
        found = change(pairs[rows].flatten(0, 1), rows.repeat_interleave(2)).view(-1, 2)
        changes = torch.cat([changes, (found[:, 0] - found[:, 1]).nan_to_num(0.0, 0.0, 0.0)])
        products = apart[: len(changes)] * changes.clamp(-20, 20)[:, None] / 2
        shifts, errors = products.mean(0).abs(), products.std(0) / math.sqrt(len(changes))
        chance = errors * math.sqrt(2 * math.log(theta.shape[1] / _FALSE_ALARMS))
        if (shifts < _MOST_SHIFT + chance / 3).all():
            break
    return torch.where(shifts > _MOST_SHIFT + chance, shifts, 0.0)

"""Each row of the data as the model foresaw it from the rows before."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.likelihood.likelihood import Likelihood
from pyro_cle.simulation.experiment import Numbers
from pyro_cle.simulation.streams import derive_seed, generator_for

#: Simulated for each datum, if memory allows.
_PREDICTIONS, _MOST_NUMBERS = 1000, 2**23
_CHECKED_ROWS = 16
#: The Kalman pass stands in for the filter while their log likelihoods are this close.
_CLOSE = 1.0
_LEAST_PARTICLES, _MOST_WORK = 32, 3e9


def _rows(numbers: Numbers, count: int) -> tuple[Numbers, slice]:
    chosen = slice(None, None, -(-len(next(iter(numbers.values()))) // count))
    return {name: values[chosen] for name, values in numbers.items()}, chosen


def residuals(
    likelihood: Likelihood, plan: FilterSettings, numbers: Numbers, paths: Tensor, seed: int
) -> Tensor:
    """Normal scores `(series, time, column)`: standard and independent if the model is right.

    `numbers` are posterior draws, and `paths` `(draw, series, time, state)` go with them.
    """
    experiment, data = likelihood.experiment, likelihood.data.double().cpu()
    total = int(max(64, min(_PREDICTIONS, _MOST_NUMBERS / data.numel())))
    # A cell's own values follow its few data, so that only a single draw leaves standard scores.
    numbers, chosen = _rows(numbers, 1 if experiment.random_effects else min(total, 200))
    states, generator = paths[chosen, :, None].double(), generator_for(seed, "residuals")
    values = experiment.values(numbers, states, experiment.times)
    signal = experiment.measurement.signal(values, states.shape[:-1])
    shape = (*signal.shape[:2], -(-total // len(signal)), *signal.shape[3:])
    signal = signal.expand(shape)
    if likelihood.filter.routines.is_random:
        mean, variance, _ = (x[:, :, None] for x in likelihood.filter.predictions(numbers, plan))
        normals = torch.randn(shape, generator=generator, dtype=torch.float64)
        signal = mean + variance.sqrt() * normals
    alive = torch.ones(shape[:-1], dtype=torch.bool)
    drawn = experiment.measurement.sample(values, alive, generator, signal=signal)
    drawn = drawn.transpose(1, 2).flatten(0, 1)
    below, ties, count = (drawn < data).sum(0), (drawn == data).sum(0), drawn.isfinite().sum(0)
    # Counts tie, and a random place among the ties keeps the ranks uniform.
    place = torch.rand(data.shape, generator=generator, dtype=torch.float64).clamp(0.1, 0.9)
    scores = torch.special.ndtri((below + place * (ties + 1)) / (count + 1))
    # Past the last prediction ranks say no more, and the spacing of the tail is carried on.
    low, inner_low, inner_high, high = (
        drawn.nan_to_num(math.inf).kthvalue(k, 0).values
        for k in (1, 1 + len(drawn) // 6, len(drawn) - len(drawn) // 6, len(drawn))
    )
    edge = -float(torch.special.ndtri(torch.tensor(1 / (len(drawn) + 1)))) - 1
    beyond = (data - high).relu() / (high - inner_high) - (low - data).relu() / (inner_low - low)
    scores = scores + edge * beyond.nan_to_num(0.0, 0.0, 0.0)
    return torch.where(data.isnan(), math.nan, scores)


def log_densities(
    likelihood: Likelihood, plan: FilterSettings, numbers: Numbers, seed: int, threads: int
) -> Tensor:
    """`(draw, series, time)`. They add up to the log likelihood."""
    series = likelihood.filter
    if not series.routines.is_random:
        return series.increments(numbers, plan, seed, threads)
    plan, (some, _) = (
        replace(plan, particles=max(_LEAST_PARTICLES, 2 * plan.particles)),
        _rows(numbers, _CHECKED_ROWS),
    )
    gaps = series.estimate(some, plan, seed, threads).log_likelihood - series.approximate(
        some, plan, threads
    )
    if gaps.median(0).values.abs().mean() < _CLOSE + 0.1 * math.sqrt(len(series.experiment.times)):
        return series.predictions(numbers, plan, threads).log_density.sum(-1)
    draws = len(next(iter(numbers.values())))
    share = min(1.0, _MOST_WORK / (draws * likelihood.costs(plan)[1]))
    plan = replace(plan, particles=max(8, int(share * plan.particles)))
    return series.increments(numbers, plan, derive_seed(seed, "increments"), threads)

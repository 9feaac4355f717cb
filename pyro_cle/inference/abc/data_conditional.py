"""Clouds of forward paths, and data-conditional paths drawn from them (the paper's Algorithm 1)."""

import math
from itertools import pairwise

import torch
from torch import Tensor

from pyro_cle.inference.linear_algebra import gaussian_log_density, scatter
from pyro_cle.simulation.experiment import Experiment, Numbers
from pyro_cle.simulation.streams import generator_for

#: The share of the forward scatter added to the data-conditional one, which can be singular.
_RIDGE = 1e-3


def simulate_cloud(
    experiment: Experiment, data: Tensor, theta: Tensor, step: float, size: int, seed: int
) -> tuple[Tensor, Tensor]:
    """Simulated data `(batch, series, size, time, column)`, and how near each row is to `data`.

    Nearness is a log density, `(batch, series, size, time)`, before any inflation.
    """
    numbers = experiment.drawn_numbers(theta, seed)
    if experiment.has_density:
        states = experiment.states(numbers, experiment.grid(step), seed, size)
        cloud = experiment.measure(numbers, states, seed)
        return cloud, experiment.log_density(numbers, states, data, cloud)
    times = experiment.times
    earlier = [
        t - min(step, (t - last) / 2) for last, t in pairwise([experiment.engine.start, *times])
    ]
    both = sorted({*times, *earlier})
    place = {time: position for position, time in enumerate(both)}
    states = experiment.states(numbers, experiment.grid(step, both), seed, size)
    cloud = experiment.measure(numbers, states[..., [place[t] for t in times], :], seed)
    before = states[..., [place[t] for t in earlier], :]
    return cloud, _euler_log_density(experiment, numbers, data, before, earlier)


def _euler_log_density(
    experiment: Experiment, numbers: Numbers, data: Tensor, before: Tensor, earlier: list[float]
) -> Tensor:
    """Of the data, one Euler step on from the states `before`, on the observed coordinates."""
    process, times, t = experiment.process, experiment.times, before.new_tensor(earlier)
    values = experiment.values(numbers, before, times)
    parameters, row = (
        [values.get(name, t) for name in names]
        for names in (process.parameter_names, process.row_names)
    )
    signal = experiment.signal(numbers, before, times)
    present = ~data.isnan()[:, None]
    gap = torch.where(present, data[:, None] - signal, 0.0)
    # The floor stands for the counts' graininess, and keeps conserved totals from being singular.
    floor = torch.where(present, 1e-4 * data[:, None].abs() + 1e-6, 1.0)
    covariance = torch.diag_embed(floor)
    for changes, mean, variance in process.channels(list(before.unbind(-1)), parameters, row, t):
        change = before.new_tensor([changes.get(i, 0.0) for i in range(before.shape[-1])])
        jump = (experiment.signal(numbers, before + change, times) - signal) * present
        h = before.new_tensor(times) - t
        gap = gap - (mean * h)[..., None] * jump
        # Without noise, the scatter that the counts would have is still a scale to judge by.
        events = ((mean.abs() if variance is None else variance) * h)[..., None]
        covariance = covariance + (events * jump)[..., None] * jump[..., None, :]
    return gaussian_log_density(gap[..., None, :], torch.zeros_like(t[0]), covariance)[..., 0]


def conditional_paths(
    cloud: Tensor, nearness: Tensor, inflation: float, count: int, seed: int
) -> Tensor:
    """`count` paths that take, at each time, the row of a forward path drawn by its nearness.

    Dividing a Gaussian's log density by `inflation` multiplies its covariance by it.
    """
    # Where no path is possible all are equally so; a failed one is then drawn, and rejected.
    scaled = (nearness / inflation).nan_to_num(-math.inf).clamp(-1e30, 1e30)
    totals = scaled.softmax(2).cumsum(2).transpose(2, 3).contiguous()
    generator = generator_for(seed, "conditional", device=cloud.device)
    marks = torch.rand(*totals.shape[:3], count, generator=generator, device=cloud.device)
    chosen = torch.searchsorted(totals, marks * totals[..., -1:], right=True)
    chosen = chosen.clamp(max=cloud.shape[2] - 1).transpose(2, 3)
    return cloud.gather(2, chosen[..., None].expand(*chosen.shape, cloud.shape[-1]))


def log_density_ratio(points: Tensor, forward: Tensor, conditional: Tensor) -> Tensor:
    """log p - log q at `points` `(batch, n, summary)`, for Gaussians fitted to the two samples.

    NaN where a sample holds a failed simulation, or does not span the summaries.
    """
    points, forward, conditional = points.double(), forward.double(), conditional.double()
    spread = scatter(forward)
    log_p = gaussian_log_density(points, forward.mean(1, keepdim=True), spread)
    narrow = scatter(conditional) + _RIDGE * spread
    return log_p - gaussian_log_density(points, conditional.mean(1, keepdim=True), narrow)

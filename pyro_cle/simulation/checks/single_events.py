"""Noticing data that are fine enough to show single reactions, which no diffusion has.

A change between two data says no more of a log rate than the number of events in it. The Langevin
equation credits its scatter with half an event however few there are, unless noise hides it. Where
it credits more than there is, the posterior is too sure, and can be far off.
"""

import math

import torch
from torch import Tensor

from pyro_cle.simulation.checks.few_molecules import remedy
from pyro_cle.simulation.experiment import Experiment
from pyro_cle.simulation.steps.pilot import Pilot, spread

_PATHS = 64
#: In events, for one column of one series.
_MOST_FALSE_CREDIT = 1.0


def about_single_events(experiment: Experiment, pilot: Pilot, theta: Tensor, step: float) -> str:
    if experiment.snapshots or not pilot.moving_species:
        return ""
    events, scatter, noise = _changes(experiment, pilot, theta, step)
    # Data without noise have a tolerance in its place, which is as wide as rounding.
    credit = torch.where(noise > 0, (scatter / (scatter + 2 * noise)) ** 2 / 2, 0.0)
    false = (credit - events).relu().nan_to_num(0.0).sum(2).mean((0, 1))
    if false.max() <= _MOST_FALSE_CREDIT:
        return ""
    return (
        f"Measured {experiment.observation.observed[int(false.argmax())]} has too few molecules "
        "for the Langevin equation: its noise is so small that single reactions show. "
        + remedy(pilot)
    )


def _changes(
    experiment: Experiment, pilot: Pilot, theta: Tensor, step: float
) -> tuple[Tensor, Tensor, Tensor]:
    """From each datum to the next: the events that move it, their variance, and the noise's.

    They broadcast to `(draw, series, time, column)`.
    """
    series, grid = len(experiment.conditions), experiment.grid(step)
    numbers = experiment.drawn_numbers(theta[spread(math.ceil(_PATHS / series), len(theta))], 0)
    state, parameters = experiment.start(numbers)
    states = (pilot.compiled or pilot.given).run(state, parameters, grid, seed=8).double()

    def measured(states: Tensor, seed: int) -> Tensor:
        by_series = states.permute(2, 0, 1).unflatten(0, (-1, series, 1))
        return experiment.measure(numbers, by_series, seed)[:, :, 0].double()

    data = measured(states, 0)
    noise = (measured(states, 1) - data).square().nanmean((0, 1)) / 2
    times = states.new_tensor(experiment.times)
    gaps = times.diff(append=times[-1:])
    scatter, fourth = torch.zeros_like(data), torch.zeros_like(data)
    propensities = pilot.values_at(states, parameters.double(), grid, grid.reported)[1]
    for changes, propensity in zip(pilot.network.stoichiometry, propensities, strict=True):
        change = torch.zeros_like(states[0, :, :1])
        change[: len(changes), 0] = change.new_tensor(changes)
        # With what it uses up added first, so that no amount falls below zero.
        after, before = (measured(states + (sign * change).relu(), 0) for sign in (1, -1))
        jump = (after - before).nanmean((0, 1))
        expected = (propensity.relu().T * gaps).unflatten(0, (-1, series))[..., None]
        scatter, fourth = scatter + expected * jump**2, fourth + expected * jump**4
    return scatter**2 / fourth, scatter, noise

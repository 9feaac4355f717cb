"""The states and the random effects of cells that were measured once."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from pyro_cle.likelihood.master.chain import Stage
from pyro_cle.likelihood.master.lattice import distinct
from pyro_cle.likelihood.master.paths import Smoother, drawn
from pyro_cle.simulation.experiment import Numbers


def drawn_effects(smoother: Smoother, theta: Tensor, spacing: float, uniforms: Tensor) -> Tensor:
    """`(batch, cell, effect)`: for each cell one of the nodes, given its datum."""
    equation = smoother.equation
    rates, readings = equation.nodes(spacing)
    z = (rates.z + readings.z[:, None]).flatten(0, 1)
    weights = (rates.log_weights + readings.log_weights[:, None]).flatten()
    reading, nodes = torch.from_numpy(equation.layout.reading.max(1)), []
    parts = equation.at_nodes(theta, smoother.forward, smoother.most_steps, spacing)
    for rows, found in parts:
        terms = found.terms.unflatten(-1, (-1, len(rates.z))).permute(2, 1, 0, 3).flatten(2)
        # The last row is for cells with no datum.
        chances = (torch.nn.functional.pad(terms, (0, 0, 0, 1)) + weights).softmax(-1)
        for own, lots in zip(chances.nan_to_num(1.0), uniforms[rows], strict=True):
            nodes.append(drawn(own[reading].T, lots[:, None])[:, 0])
    return z[torch.stack(nodes)]


def drawn_states(
    smoother: Smoother, numbers: Numbers, uniforms: Tensor, given_data: bool
) -> Tensor:
    """`(batch, cell, repeat, time, state)`, for `uniforms` `(batch, cell, repeat, time)`.

    The times are drawn apart, and are no path. Only a cell's own time follows its datum.
    """
    equation, layout = smoother.equation, smoother.equation.layout
    table = torch.stack(list(numbers.values())).flatten(1).numpy()
    lanes, lane = distinct(table)
    series = len(layout.known)
    own = dict(zip(numbers, torch.from_numpy(lanes)[..., None].expand(-1, -1, series), strict=True))
    cell = np.arange(len(lane)) % len(layout.series)
    lots = uniforms.flatten(0, 1)
    states = lots.new_full((*lots.shape, layout.changes.shape[1]), math.nan)
    for rows, part in smoother.parts(own):
        settings, first = equation.densities.formulas(part), 0
        for stage, law in zip(smoother.forward.stages, smoother.filtered(part), strict=True):
            if stage.time is None:
                continue
            is_here = (lane >= rows.start) & (lane < rows.stop)
            members = np.flatnonzero(is_here & (layout.series[cell] == stage.series))
            reading = layout.reading[cell[members], stage.time] - first
            first += len(stage.readings)
            for some, number in _by_reading(members, reading if given_data else -1 + 0 * reading):
                used, at = map(torch.from_numpy, np.unique(lane[some], return_inverse=True))
                used, chances = used - rows.start, law[:, used - rows.start]
                if number >= 0:
                    chances = _given(smoother, stage, number, chances, settings[:, used])
                ends = drawn(chances, lots[some, :, stage.time], at)
                values = {name: v[used[at]] for name, v in part.items()}
                found = smoother.states(stage, ends, values)
                is_possible = (chances.sum(0) > 0)[at, None, None]
                states[some, :, stage.time] = found.where(is_possible, math.nan)
    return states.unflatten(0, uniforms.shape[:2])


def _by_reading(members: np.ndarray, reading: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
    for number in np.unique(reading.clip(-1)):
        yield members[reading.clip(-1) == number], int(number)


def _given(smoother: Smoother, stage: Stage, number: int, law: Tensor, settings: Tensor) -> Tensor:
    """`law` `(end, lane)` times the density of one of the stage's readings."""
    reading, given = stage.readings[number], torch.zeros_like(law)
    logs = smoother.equation.densities.log_densities(reading, settings)
    densities = (logs - logs.amax(0)).exp().nan_to_num(0.0)
    given[reading.ends] = law[reading.ends] * densities[reading.row]
    return given

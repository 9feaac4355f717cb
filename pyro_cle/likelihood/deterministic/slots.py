"""Where the kernel finds each number of each series, so that no call has to assemble them."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_cle.likelihood.deterministic.equations import Equations, formula_flag
from pyro_cle.simulation.experiment import Experiment, Numbers


class Slots(NamedTuple):
    #: `(series, slot)`: the position among the values that a call gives, or -1 for the constant.
    sources: np.ndarray
    constants: np.ndarray

    @property
    def varied(self) -> tuple[int, ...]:
        """Those that are no constant in some series."""
        return tuple(np.flatnonzero((self.sources >= 0).any(0)).tolist())


def trial_values(experiment: Experiment) -> Tensor:
    """Two rows of `theta` that are like no other number."""
    count = len(experiment.unknowns)
    steps = torch.arange(2 * count, dtype=torch.float64, device="cpu").view(2, count)
    return 0.3183098861837907 + steps * (0.5772156649015329 / (2 * count + 1))


def slots_of_unknowns(experiment: Experiment, equations: Equations) -> Slots | None:
    """For calls that give `theta`. None if some number is neither an unknown nor a constant."""
    theta = trial_values(experiment)
    with torch.no_grad():
        numbers = {name: x.cpu().numpy() for name, x in experiment.numbers(theta).items()}
    shape = (experiment.shape[0], len(equations.slots))
    found = np.zeros((2, *shape))
    hidden = experiment.process.initial(experiment.engine.start)
    for slot, name in enumerate(equations.slots):
        found[..., slot] = numbers.get(name, hidden.get(name, 0.0))
    for name in experiment.network.initial.keys() - {*experiment.unknowns}:
        is_computed = np.array([own.get(name) is None for own in experiment.conditions])
        found[:, is_computed, equations.slots.index(name)] = 0.0
        found[..., equations.slots.index(formula_flag(name))] = is_computed
    values = np.pad(theta.numpy(), ((0, 0), (0, 1)), constant_values=np.inf)
    sources = np.searchsorted(values[0], found[0]).clip(max=theta.shape[1])
    is_constant = (found[0] == found[1]) | np.isnan(found).all(0)
    if not (is_constant | (values[:, sources] == found).all(0)).all():
        return None
    return Slots(np.where(is_constant, -1, sources), np.where(is_constant, found[0], 0.0))


def slots_of_numbers(experiment: Experiment, equations: Equations) -> Slots:
    """For calls that give `stacked` numbers."""
    shape = (experiment.shape[0], len(equations.slots))
    return Slots(np.tile(np.arange(shape[1]), (shape[0], 1)), np.zeros(shape))


@torch.no_grad()
def stacked(experiment: Experiment, equations: Equations, numbers: Numbers) -> np.ndarray:
    """`(batch, series, slot)`."""
    state, parameters = (part.cpu().numpy() for part in experiment.start(numbers))
    values = np.zeros((state.shape[1], len(equations.slots)))
    given = len(equations.order) + len(parameters)
    values[:, : len(equations.order)] = state[list(equations.order)].T
    values[:, len(equations.order) : given] = parameters.T
    for slot, name in enumerate(equations.slots[given:], given):
        if name in numbers:
            values[:, slot] = numbers[name].cpu().numpy().reshape(-1)
    return values.reshape(-1, experiment.shape[0], values.shape[1])

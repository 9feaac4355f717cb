"""Fewer states for a time course: those that are likely under some draws of the posterior."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pyro_cle.likelihood.master.chain import restricted
from pyro_cle.likelihood.master.equation import Equation
from pyro_cle.likelihood.master.paths import Smoother
from pyro_cle.likelihood.master.solver import Solver

#: A state is dropped from a time if no draw gives it this chance.
_UNLIKELY = 1e-5


@dataclass(frozen=True, eq=False)
class Focus:
    equation: Equation
    most_steps: float
    #: None keeps all states.
    draws: Tensor | None = None
    #: A log likelihood below this has to be worked out again, on more states.
    floor: float = -math.inf

    @cached_property
    def _likely(self) -> list[list[np.ndarray]]:
        """Masks of each stage's ends: those likely given the data so far, and given all."""
        assert self.draws is not None
        numbers = self.equation.experiment.numbers(self.draws)
        smoother = Smoother(self.equation, self.equation.wide, self.most_steps, 1)
        filtered = smoother.filtered(numbers)
        return [
            [(law.amax(1) >= min(_UNLIKELY, float(law.max()))).numpy() for law in laws]
            for laws in (filtered, smoother.smoothed(numbers, filtered))
        ]

    @cached_property
    def whole(self) -> Solver:
        """For the likelihood of all data together."""
        if self.draws is None:
            return self.equation.pruned
        return self.equation.solver(restricted(self.equation.stages, self._likely[1]))

    @cached_property
    def row_by_row(self) -> Solver:
        """No row's density in it knows of later data."""
        if self.draws is None:
            return self.equation.wide
        masks = [so_far | given_all for so_far, given_all in zip(*self._likely, strict=True)]
        return self.equation.solver(restricted(self.equation.stages, masks, looks_ahead=False))


def outermost(theta: Tensor, count: int) -> Tensor:
    """Draws that lie far from the middle and from each other."""
    points = torch.where((theta > 0).all(0), theta.log(), theta)
    left, sizes, _ = torch.linalg.svd(points - points.mean(0), full_matrices=False)
    points = left[:, sizes > 1e-9 * sizes.max()]
    distance, chosen = points.norm(dim=1), []
    for _ in range(min(count, len(theta))):
        chosen.append(int(distance.argmax()))
        distance = distance.minimum((points - points[chosen[-1]]).norm(dim=1))
    return theta[chosen]

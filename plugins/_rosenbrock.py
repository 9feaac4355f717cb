"""One try of Rodas4, an L-stable Rosenbrock method of order 4 with an error estimate of order 3.

Hairer and Wanner, Solving Ordinary Differential Equations II, section VI.4.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cle.hookspecs import System, combine

from ._sparse_lu import SparseLU

_GAMMA = 0.25
_LATE = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
#: For each stage: its time, the weight of the slope in time, and the weights of the earlier stages
#: in its state and in its right-hand side.
_STAGES = (
    (0.0, 0.25, (), ()),
    (0.386, -0.1043, (1.544,), (-5.6688,)),
    (
        0.21,
        0.1035,
        (0.9466785280815826, 0.2557011698983284),
        (-2.430093356833875, -0.2063599157091915),
    ),
    (
        0.63,
        -0.0362,
        (3.314825187068521, 2.896124015972201, 0.9986419139977817),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    ),
    (
        1.0,
        0.0,
        _LATE,
        (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    ),
    (
        1.0,
        0.0,
        (*_LATE, 1.0),
        (
            8.083246795921522,
            -7.981132988064893,
            -31.52159432874371,
            16.31930543123136,
            -6.058818238834054,
        ),
    ),
)
# Float64's rounding, as the stages' weights magnify it.
_ROUNDING = 1e-14


class Attempt(NamedTuple):
    state: list[Tensor]
    #: Squared, as a share of what is allowed.
    error: Tensor
    #: Whether a rate jumped on the way.
    jumped: Tensor


class Linearisation:
    """The rate equations at the start of a leap. `moving` are the states that can change."""

    def __init__(self, system: System, state: Sequence[Tensor], t: Tensor) -> None:
        self.system, self.state, self.t = system, state, t
        columns = zip(*system.stoichiometry, strict=True)
        self.moving = [i for i, column in enumerate(columns) if any(column)]
        self.derivatives = system.derivatives(self.state, t)
        # A root has no finite slope at 0. Without it the try is less accurate, and says so.
        slopes = {
            place: torch.where(slope.abs() < math.inf, slope, 0.0)
            for place, slope in system.jacobian(state, t).items()
        }
        moving = set(self.moving)
        self.jacobian = {place: slope for place, slope in slopes.items() if moving >= set(place)}
        self.in_time = {i: slope for (i, j), slope in slopes.items() if j == len(state)}

    def attempt(self, h: Tensor, floor: Tensor, rtol: float) -> Attempt:
        """Each state is allowed an error of `floor`, and `rtol` times itself."""
        per_h = 1 / h
        factors = SparseLU(per_h * (1 / _GAMMA), self.jacobian, self.moving)
        # A dip below 0 within the tolerance is the method's own, and a root of it would be NaN.
        dips = {i: -floor - rtol * self.state[i] for i in self.moving}
        stages: list[dict[int, Tensor]] = []

        def moved(weights: Sequence[float]) -> list[Tensor]:
            state = list(self.state)
            for i in self.moving:
                x = state[i] + combine(zip(weights, (k[i] for k in stages), strict=True), h)
                state[i] = torch.where((x < 0) & (x > dips[i]), 0.0, x)
            return state

        pieces, jumped = self.system.pieces(self.state, self.t), h < 0
        for time, in_time, in_state, in_right in _STAGES:
            derivatives = self.derivatives
            if stages:
                place = moved(in_state), self.t + time * h
                derivatives = self.system.derivatives(*place)
                for piece, first in zip(self.system.pieces(*place), pieces, strict=True):
                    jumped = jumped | (piece != first)
            right = {i: derivatives[i] for i in self.moving}
            for weight, stage in zip(in_right, stages, strict=True):
                scaled = weight * per_h
                right = {i: x + scaled * stage[i] for i, x in right.items()}
            for i, slope in self.in_time.items() if in_time else ():
                right[i] = right[i] + (in_time * h) * slope
            stages.append(factors.solve(right))
        after = moved((*_LATE, 1.0, 1.0))
        return Attempt(after, self._error(after, stages[-1], factors, floor, rtol), jumped)

    def _error(
        self,
        after: Sequence[Tensor],
        estimate: Mapping[int, Tensor],
        factors: SparseLU,
        floor: Tensor,
        rtol: float,
    ) -> Tensor:
        # No tolerance can be tighter than the rounding of the terms that a derivative sums.
        terms: dict[int, list[tuple[float, Tensor]]] = {i: [] for i in self.moving}
        for (i, j), slope in self.jacobian.items():
            terms[i].append((1, (slope * self.state[j]).abs()))
        squares = []
        for i, inverse in factors.inverse_pivots.items():
            size = torch.maximum(self.state[i].abs(), after[i].abs())
            allowed = floor + rtol * size + _ROUNDING * inverse.abs() * combine(terms[i], floor)
            # A leap far too long for a growing state damps it, and the estimate with it.
            damped = torch.where(inverse < 0, 2 * rtol * (after[i] - self.state[i]).abs(), 0.0)
            squares.append((1, ((estimate[i].abs() + damped) / allowed) ** 2))
        return combine(squares, floor).detach()

"""The rate equations, without noise."""

import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from pyro_cle.hookspecs import Noise, System, hookimpl

from ._rosenbrock import Linearisation
from ._splitting import Sweep

_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.9, 0.1, 6.0
# Shares of the stretch to be crossed: the first try, and one so short that the path has failed.
_FIRST, _HOPELESS = 1e-4, 1e-40
_SMALLEST_UNIT = 1e-30
# After so many tries in one stretch have met a jump, jumps are located to this share of it.
_MOST_JUMPS, _COARSE_JUMP = 3000, 1e-4


@dataclass(frozen=True)
class ODE:
    """The rate equations as written, stiff or not, in leaps whose error is controlled.

    Every path is the same.

    Args:
        rtol: The error allowed in one leap, as a share of each amount.
        atol: The error allowed in an amount near 0. If amounts start below 1, it is scaled down
            by the smallest of them.
        max_leaps: A path that needs more between two reported times counts as exploded.
    """

    rtol: float = 1e-6
    atol: float = 1e-10
    max_leaps: int = 1_000_000

    order = 2
    memory = 4

    def __post_init__(self) -> None:
        if not 1e-13 <= self.rtol < 1:
            raise ValueError(f"rtol must be at least 1e-13 and below 1, not {self.rtol!r}.")
        if not 0 < self.atol < math.inf:
            raise ValueError(f"atol must be a positive number, not {self.atol!r}.")
        if not isinstance(self.max_leaps, int) or not 0 < self.max_leaps < 2**31:
            raise ValueError(
                f"max_leaps must be a whole number from 1 to 2e9, not {self.max_leaps!r}."
            )
        # Checkpoints hold the instance's own attributes, of which stored ones have none.
        for field in fields(ODE):
            if getattr(self, field.name) == getattr(type(self), field.name):
                del self.__dict__[field.name]

    @property
    def tolerances(self) -> tuple[float, float]:
        """They say that any solver which keeps them may stand in for `leap`."""
        return self.rtol, self.atol

    def leap(
        self, system: System, state: list[Tensor], t: Tensor, remaining: Tensor, noise: Noise
    ) -> tuple[list[Tensor], Tensor]:
        """One try, which takes no time if its error is too large."""
        *state, wanted, unit, stretch, jumps = state
        start = Linearisation(system, state, t)
        stretch = torch.maximum(stretch, remaining).detach()
        wanted = torch.where(wanted > 0, wanted, _FIRST * stretch)
        unit = torch.where(unit > 0, unit, _smallest_amount(start, stretch)).detach()
        # Paths that have arrived idle along, in leaps that must stay finite.
        h = torch.where(remaining > 0, torch.minimum(wanted, remaining), 1e-100)
        floor = self.atol * unit.clamp(min=_SMALLEST_UNIT)
        after, error, jumped = start.attempt(h, floor, self.rtol)

        # A state can slide along a jump, as under where(X > 0, k, 0), and cross it without end.
        sliding = jumped & (jumps > _MOST_JUMPS) & (error < math.inf)
        accepted = (error <= 1) | (sliding & (h <= _COARSE_JUMP * stretch))
        factor = (_SAFETY / error.sqrt().sqrt().sqrt()).clamp(max=_MOST_GROWTH)
        factor = torch.where(factor > _MOST_SHRINKING, factor, _MOST_SHRINKING)
        # A leap that was cut short to arrive is no reason to shorten the next.
        following = (h * factor).detach()
        following = torch.where(factor > 1, torch.maximum(following, wanted), following)
        following = torch.where(sliding, _COARSE_JUMP * stretch, following)
        arrived = accepted & (h >= remaining)
        failed = ~accepted & (h < _HOPELESS * stretch)
        state = list(state)
        for i in start.moving:
            state[i] = torch.where(accepted, after[i], state[i])
        memory = [
            following.clamp(max=1e29),
            unit,
            torch.where(arrived, 0.0, stretch),
            torch.where(arrived, 0.0, torch.where(jumped, jumps + 1, jumps)),
        ]
        state[0] = torch.where(failed, math.nan, state[0])
        return [*state, *memory], torch.where(accepted, h, 0.0)

    def step(
        self, system: System, state: list[Tensor], t: Tensor, h: Tensor, noise: Noise
    ) -> list[Tensor]:
        """A fixed step of Strang splitting, of order 2, for schemes that build on this one."""
        return Sweep(system, state, t, h).out_and_back()


def _smallest_amount(start: Linearisation, stretch: Tensor) -> Tensor:
    """Of those that states have or are heading for, at most 1. It is 0 while all rest at 0."""
    none = torch.full_like(stretch, math.inf)
    smallest = none
    for i in start.moving:
        rate = 1 / stretch + (start.jacobian[i, i].abs() if (i, i) in start.jacobian else 0.0)
        size = torch.where(start.state[i] != 0, start.state[i], start.derivatives[i] / rate).abs()
        smallest = torch.minimum(smallest, torch.where(size > 0, size, none))
    return torch.where(smallest < math.inf, smallest.clamp(max=1.0), 0.0)


@hookimpl
def pyro_cle_integrators() -> dict[str, type]:
    return {"ode": ODE}

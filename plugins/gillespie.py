"""Exact simulation of the jump process, by Gillespie's direct method."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from pyro_cle.hookspecs import Noise, Structure, System, hookimpl


@dataclass(frozen=True)
class Gillespie:
    """Every reaction event, one at a time. Amounts that move in whole molecules are rounded.

    Args:
        max_leaps: A path with more events between two reported times counts as exploded.
    """

    max_leaps: int = 2_000_000

    def __post_init__(self) -> None:
        if not isinstance(self.max_leaps, int) or not 0 < self.max_leaps < 2**32:
            raise ValueError(
                f"max_leaps must be a whole number from 1 to 4e9, not {self.max_leaps}."
            )

    def leap(
        self, system: System, state: list[Tensor], t: Tensor, remaining: Tensor, noise: Noise
    ) -> tuple[list[Tensor], Tensor]:
        *bounds, total = accumulate(self.hazards(system, state, t, remaining))
        wait = -torch.log(noise.uniform()) / total
        target = noise.uniform() * total
        happens = wait < remaining
        passed = [happens, *(happens & (target >= bound) for bound in bounds)]
        zero, one = torch.zeros_like(t), torch.ones_like(t)
        stairs = [*(torch.where(flag, one, zero) for flag in passed), zero]
        jumps = system.changes([above - below for above, below in pairwise(stairs)])
        # Adding 0 * total hands a NaN or infinite propensity on, to be flagged.
        taken = torch.where(happens, wait, remaining) + 0 * total
        return [x + dx for x, dx in zip(_whole(system, state), jumps, strict=True)], taken

    def hazards(
        self, system: System, state: list[Tensor], t: Tensor, remaining: Tensor
    ) -> list[Tensor]:
        """The rates that race in a leap: the propensities, or 0 where a reactant is short."""
        _refuse_drifting_rates(system.structure)
        state = _whole(system, state)
        rates = system.propensities(state, t + 0.5 * remaining)
        for j, changes in enumerate(system.stoichiometry):
            for x, change in zip(state, changes, strict=True):
                if change < 0:
                    rates[j] = torch.where(x < -change, 0.0, rates[j])
        return rates


def _whole(system: System, state: list[Tensor]) -> list[Tensor]:
    columns = zip(*system.stoichiometry, strict=True)
    return [
        torch.round(x) if any(column) and all(c % 1 == 0 for c in column) else x
        for x, column in zip(state, columns, strict=True)
    ]


@lru_cache(maxsize=64)
def _refuse_drifting_rates(structure: Structure) -> None:
    for rate in map(structure.rate, range(len(structure.stoichiometry))):
        if rate.varies_in_time:
            raise ValueError(
                f"'gillespie' cannot simulate reaction {rate.label}: its propensity depends on "
                "time other than by switching at set times, as where(t < 5, a, b) does. "
                "Use 'tau_leap' or 'strang', or a Variable(0, rate=1) in place of t, which is "
                "followed in short steps."
            )


@hookimpl
def pyro_cle_integrators() -> dict[str, type]:
    return {"gillespie": Gillespie}

"""Exact simulation of the jump process, by Gillespie's direct method."""

from dataclasses import dataclass
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from pyro_cle.hookspecs import Noise, System, hookimpl
from pyro_cle.model.structure import switch_times, varies_between_switches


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
        columns = zip(*system.stoichiometry, strict=True)
        state = [
            torch.round(x) if any(column) and all(c % 1 == 0 for c in column) else x
            for x, column in zip(state, columns, strict=True)
        ]
        horizon = _until_next_switch(system, state, t, remaining)
        rates = system.propensities(state, t + 0.5 * horizon)
        for j, changes in enumerate(system.stoichiometry):
            for x, change in zip(state, changes, strict=True):
                if change < 0:
                    rates[j] = torch.where(x < -change, 0.0, rates[j])
        *bounds, total = accumulate(rates)
        wait = -torch.log(noise.uniform()) / total
        target = noise.uniform() * total
        happens = wait < horizon
        passed = [happens, *(happens & (target >= bound) for bound in bounds)]
        zero, one = torch.zeros_like(t), torch.ones_like(t)
        stairs = [*(torch.where(flag, one, zero) for flag in passed), zero]
        jumps = system.changes([above - below for above, below in pairwise(stairs)])
        # Adding 0 * total hands a NaN or infinite propensity on, to be flagged.
        taken = torch.where(happens, wait, horizon) + 0 * total
        return [x + dx for x, dx in zip(state, jumps, strict=True)], taken


def _until_next_switch(system: System, state: list[Tensor], t: Tensor, remaining: Tensor) -> Tensor:
    network = system._network
    for law, label in zip(network.propensities, network.labels, strict=True):
        if varies_between_switches(law, network):
            raise ValueError(
                f"'gillespie' cannot simulate reaction {label}: its propensity depends on time "
                "other than by switching at set times, as where(t < 5, a, b) does. Use 'strang'."
            )
    for switch in switch_times(network):
        ahead = system._evaluate(switch, state, t) - t
        remaining = torch.where(
            (ahead > 1e-12 * (t + remaining)) & (ahead < remaining), ahead, remaining
        )
    return remaining


@hookimpl
def pyro_cle_integrators() -> dict[str, type]:
    return {"gillespie": Gillespie}

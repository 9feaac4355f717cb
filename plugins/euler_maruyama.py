"""The Euler-Maruyama scheme."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_cle.hookspecs import Noise, System, hookimpl

_GUARDS = {"truncate": torch.relu, "reflect": torch.abs}


@dataclass(frozen=True)
class EulerMaruyama:
    """The usual baseline. Either guard biases amounts near zero, and breaks totals there.

    Args:
        guard: `"truncate"` sets a negative amount to zero; `"reflect"` drops its sign.
    """

    guard: str = "truncate"

    def __post_init__(self) -> None:
        if self.guard not in _GUARDS:
            raise ValueError(f"guard must be one of {', '.join(_GUARDS)}, not {self.guard!r}.")

    def step(
        self, system: System, state: list[Tensor], t: Tensor, h: Tensor, noise: Noise
    ) -> list[Tensor]:
        means = [propensity * h for propensity in system.propensities(state, t)]
        changes = system.changes([mean + torch.sqrt(mean) * noise.normal() for mean in means])
        return [_GUARDS[self.guard](x + dx) for x, dx in zip(state, changes, strict=True)]


@hookimpl
def pyro_cle_integrators() -> dict[str, type]:
    return {"euler_maruyama": EulerMaruyama}

"""The rate equations, without noise."""

from dataclasses import dataclass

from torch import Tensor

from pyro_cle.hookspecs import Noise, System, hookimpl

from ._splitting import Sweep


@dataclass(frozen=True)
class ODE:
    """Conditionally linear Strang splitting of the drift alone. Every path is the same."""

    order = 2

    def step(
        self, system: System, state: list[Tensor], t: Tensor, h: Tensor, noise: Noise
    ) -> list[Tensor]:
        return Sweep(system, state, t, h).out_and_back()


@hookimpl
def pyro_cle_integrators() -> dict[str, type]:
    return {"ode": ODE}

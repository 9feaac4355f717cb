"""Strang splitting, the default integrator."""

from torch import Tensor

from pyro_cle.hookspecs import Noise, System, hookimpl

from ._splitting import SplittingScheme, Sweep


class Strang(SplittingScheme):
    """Blocks of species move out and back in half steps.

    Args:
        flow: `"moment"` matches each sub-step's mean and variance; `"lamperti"` is the paper's.
    """

    order = 2

    def step(
        self, system: System, state: list[Tensor], t: Tensor, h: Tensor, noise: Noise
    ) -> list[Tensor]:
        return Sweep(system, state, t, h, noise, self.flow).out_and_back()


@hookimpl
def pyro_cle_integrators() -> dict[str, type]:
    return {"strang": Strang}

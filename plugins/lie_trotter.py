"""Lie-Trotter splitting."""

from torch import Tensor

from pyro_cle.hookspecs import Noise, System, hookimpl

from ._splitting import SplittingScheme, Sweep


class LieTrotter(SplittingScheme):
    """Blocks of species move in turn, each by a whole step.

    Args:
        flow: `"moment"` matches each sub-step's mean and variance; `"lamperti"` is the paper's.
    """

    def step(
        self, system: System, state: list[Tensor], t: Tensor, h: Tensor, noise: Noise
    ) -> list[Tensor]:
        return Sweep(system, state, t, h, noise, self.flow).in_turn()


@hookimpl
def pyro_cle_integrators() -> dict[str, type]:
    return {"lie_trotter": LieTrotter}

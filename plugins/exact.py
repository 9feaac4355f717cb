"""Observation without measurement noise."""

from collections.abc import Mapping

import torch
from torch import Tensor

from pyro_cle.hookspecs import hookimpl

from ._noise_settings import Observed, columns_of


class Exact:
    """Measurements `(..., column)` are the signal itself. It has no density.

    Args:
        observed: One species or expression a column.
    """

    parameters = ()
    noiseless = True

    def __init__(self, observed: Observed) -> None:
        self.observed = columns_of(observed)

    def sample(
        self, signal: Tensor, parameters: Mapping[str, Tensor], generator: torch.Generator
    ) -> Tensor:
        return signal


@hookimpl
def pyro_cle_observation_models() -> dict[str, type]:
    return {"exact": Exact}

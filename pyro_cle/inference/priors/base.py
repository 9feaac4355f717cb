"""Every kind of prior as one thing: a density over a vector of named real numbers."""

import math
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from pyro_cle.inference.priors.coordinates import Unconstrained

_global_state = threading.RLock()


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """For code that can only draw from torch's global generator, which is put back after."""
    devices = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ()
    with _global_state, torch.random.fork_rng(devices):
        torch.default_generator.manual_seed(seed)
        for device in devices:
            torch.cuda.default_generators[device].manual_seed(seed)
        yield


class Prior:
    """Points are float64 rows `(batch, name)` on the CPU.

    `names` are the prior's own random quantities. They are the simulator's unknowns, except in a
    Pyro model, which may compute those from others.
    """

    names: tuple[str, ...]
    #: Bounds that hold whatever the other coordinates are, `(name,)`, infinite where none do.
    lower: Tensor
    upper: Tensor
    #: The user's own object, if that is one distribution over the vector.
    given: Any = None
    #: The names whose two bounds are one point of a circle.
    circular: frozenset[str] = frozenset()

    @cached_property
    def coordinates(self) -> Unconstrained:
        return Unconstrained(self.lower, self.upper)

    def sample(self, count: int, seed: int) -> Tensor:
        with seeded(seed), torch.no_grad():
            return self.draw(count).double().cpu()

    def log_prob(self, points: Tensor) -> Tensor:
        """`(batch,)`, minus infinity outside the support."""
        if not len(points):
            return torch.zeros(0, dtype=torch.float64)
        with torch.no_grad():
            return self._log_prob(points).double().cpu().nan_to_num(*[-math.inf] * 3)

    def theta(self, points: Tensor) -> Tensor:
        """The simulator's unknowns, `(batch, unknown)`."""
        return points

    def points_of(self, values: Mapping[str, Tensor]) -> Tensor:
        """From `(batch,)` values of the unknowns, and of whatever else the prior draws."""
        return torch.stack([values[name] for name in self.names], -1)

    def log_prob_of_unknowns(self, theta: Tensor) -> Tensor:
        """`log_prob` as a density of `theta`, for a prior that has no other names."""
        return self.log_prob(theta)

    def describe(self) -> dict[str, str]:
        """The laws of those names that have one of their own, for a reader."""
        return {}

    def draw(self, count: int) -> Tensor:
        """`sample`, from torch's global generator as it stands."""
        raise NotImplementedError

    def _log_prob(self, points: Tensor) -> Tensor:
        raise NotImplementedError

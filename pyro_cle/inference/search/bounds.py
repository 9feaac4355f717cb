"""The likelihood alone, between the bounds of a prior that has no weight."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_cle.inference.priors.base import Prior
from pyro_cle.inference.priors.coordinates import Unconstrained
from pyro_cle.inference.priors.distributions import NamedPrior
from pyro_cle.inference.search.objective import Expansion, Objective

_DRAWS = 1000
#: Where the prior has no bound: so far past its draws, in the logarithm or in their range.
_FAR_IN_LOGS, _FAR = 50.0, 1e12
#: A density may have no value on a bound itself.
_INSIDE = 1e-12
_NUDGE = 1e-3


class Logarithms(Unconstrained):
    """`log(value - floor)` where there is a floor. A ridge such as `k1 * k2 = c` is straight."""

    def __init__(self, floors: Tensor) -> None:
        super().__init__(floors, torch.full_like(floors, math.inf))

    def log_volume(self, points: Tensor) -> Tensor:
        return points.new_zeros(len(points))


class Bounds(Prior):
    """It draws as `prior` does, and is level wherever that is not 0."""

    def __init__(self, prior: Prior) -> None:
        self.prior, self.names = prior, prior.names
        lower, upper = self.lower, self.upper = prior.lower, prior.upper
        low, high = prior.sample(_DRAWS, 0).quantile(lower.new_tensor([0.01, 0.99]), 0)
        # With a floor just below 0, a value can reach 0 and leave it again.
        margin = (0.1 * low).clamp(min=1e-100) * (lower == 0)
        self.is_log = lower >= 0
        self.coordinates = Logarithms(torch.where(self.is_log, -margin, -math.inf))
        ends = torch.stack([lower + 1e-9 * margin, upper])
        far = torch.stack([low - _FAR * (high - low), high + _FAR * (high - low)])
        far[1] = (high * math.exp(_FAR_IN_LOGS)).where(self.is_log, far[1])
        ends = ends.where(ends.isfinite(), far)
        inset = _INSIDE * ends.abs().maximum((high - low) * ~self.is_log)
        #: `(2, name)`, in `coordinates`.
        self.box = self.coordinates.forward(ends + inset * lower.new_tensor([[1.0], [-1.0]]))

    def draw(self, count: int) -> Tensor:
        return self.prior.draw(count).double().cpu().clamp(*self.coordinates.inverse(self.box))

    def theta(self, points: Tensor) -> Tensor:
        return self.prior.theta(points)

    def _log_prob(self, points: Tensor) -> Tensor:
        inside = ((points > self.lower) & (points < self.upper)).all(1)
        # A joint prior may rule out more than its bounds do.
        if not isinstance(self.prior, NamedPrior):
            inside &= self.prior.log_prob(points).isfinite()
        return inside.double().log()


@dataclass(frozen=True)
class Unweighted(Objective):
    """Its evaluator's prior is a `Bounds`."""

    travels = True

    @property
    def tie(self) -> float:
        """Never outside a 95% interval."""
        return min(super().tie, 1.92)

    @property
    def bounds(self) -> Bounds:
        assert isinstance(self.evaluator.prior, Bounds)
        return self.evaluator.prior

    @property
    def box(self) -> Tensor:
        return self.bounds.box

    def jacobian(self, points: Tensor) -> Tensor:
        """`(batch, name, unknown)`."""
        nudges = (_NUDGE * self.scales).diag()
        ends = torch.stack([points[:, None] + nudges, points[:, None] - nudges]).clamp(*self.box)
        above, below = self.evaluator.theta(ends.flatten(0, 2)).unflatten(0, ends.shape[:3])
        lengths = (ends[0] - ends[1]).diagonal(dim1=1, dim2=2)
        return ((above - below) / lengths[..., None]).nan_to_num(0.0, 0.0, 0.0)

    def expansion(self, points: Tensor) -> Expansion:
        return self._of_likelihood(self.evaluator.theta(points), self.jacobian(points))

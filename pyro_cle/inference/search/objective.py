"""What a search climbs: the log posterior in unconstrained coordinates, and its curvature."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from pyro_cle.inference.evaluator import Evaluator
from pyro_cle.likelihood.protocol import Smooth

#: For differences of the prior, in `Objective.scales`. It suffices for a prior in float32.
_NUDGE = 1e-2


def tie_among(unknowns: int) -> float:
    return 0.5 + unknowns / 10


class Expansion(NamedTuple):
    height: Tensor
    gradient: Tensor
    #: The likelihood's information, and the prior's.
    precision: Tensor


@dataclass(frozen=True)
class Objective:
    evaluator: Evaluator
    likelihood: Smooth
    #: Whether whole ascents, and so the prior, may be sent to a cluster.
    travels: ClassVar[bool] = False

    @property
    def box(self) -> Tensor | None:
        """`(2, name)`: the bounds of the coordinates, if they have any."""
        return None

    @property
    def scales(self) -> Tensor:
        """A long step in each coordinate: a factor of e in a rate, or else the prior's sd."""
        prior, sd = self.evaluator.prior, self.evaluator.spread.sd
        return torch.where(prior.lower.isfinite() | prior.upper.isfinite(), sd.clamp(max=1), sd)

    @property
    def tie(self) -> float:
        """In log density: an end this near the best lies well within its posterior."""
        return tie_among(self.evaluator.size)

    def __call__(self, points: Tensor) -> Tensor:
        priors = self.evaluator.log_prior(points)
        inside = priors.isfinite()
        found = self.evaluator.log_likelihood(self.likelihood, points, inside)
        return torch.where(inside, found + priors, -math.inf)

    def expansion(self, points: Tensor) -> Expansion:
        """At points inside the prior."""
        evaluator, nudges, size = self.evaluator, _NUDGE * self.scales, points.shape[1]
        offsets = torch.cat([nudges.new_zeros(1, size), nudges.diag(), -nudges.diag()])
        around = (points[:, None] + offsets).flatten(0, 1)
        priors = evaluator.log_prior(around).view(len(points), -1)
        here, up, down = priors.split([1, size, size], 1)
        slope = ((up - down) / (2 * nudges)).nan_to_num(0.0, 0.0, 0.0)
        curvature = ((2 * here - up - down) / nudges**2).nan_to_num(0.0, 0.0, 0.0)
        # Where the prior is flat, its width still bounds that of the posterior.
        usual = evaluator.spread.precision
        of_prior = usual + torch.diag_embed((curvature - usual.diagonal()).relu())

        values = evaluator.theta(around).unflatten(0, (len(points), -1))
        theta, above, below = values.split([1, size, size], 1)
        jacobian = ((above - below) / (2 * nudges[:, None])).nan_to_num(0.0, 0.0, 0.0)
        height, gradient, information = self._of_likelihood(theta[:, 0], jacobian)
        return Expansion(height + here[:, 0], gradient + slope, information + of_prior)

    def _of_likelihood(self, theta: Tensor, jacobian: Tensor) -> Expansion:
        found = self.evaluator.derivatives(self.likelihood, theta)
        gradient = (jacobian @ found.gradient[..., None])[..., 0].nan_to_num(0.0, 0.0, 0.0)
        information = (jacobian @ found.information @ jacobian.mT).nan_to_num(0.0, 0.0, 0.0)
        return Expansion(found.log_likelihood, gradient, information)

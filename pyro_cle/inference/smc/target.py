"""The two ends of a bridge, and draws with their densities under both."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cle.inference.evaluator import Evaluator
from pyro_cle.inference.smc.reference import Reference
from pyro_cle.likelihood.protocol import Likelihood

#: In sds.
_TILT_REACH = 4.0


class Population(NamedTuple):
    """A likelihood that is an estimate is kept, not made again (Andrieu and Roberts 2009)."""

    points: Tensor
    streams: Tensor
    log_prior: Tensor
    log_likelihood: Tensor
    log_mixture: Tensor
    log_reference: Tensor

    def only(self, chosen: Tensor | slice) -> "Population":
        return Population(*(values[chosen] for values in self))

    @property
    def log_ratio(self) -> Tensor:
        """Of the target over the reference."""
        return (self.log_prior + self.log_likelihood - self.log_reference).nan_to_num(
            *[-torch.inf] * 3
        )


@dataclass(frozen=True)
class Bridge:
    """From `reference` to the prior times `likelihood`."""

    evaluator: Evaluator
    reference: Reference
    likelihood: Likelihood
    generator: torch.Generator
    #: A slope that is added to the log likelihood.
    tilt: Tensor | None = None

    def at(self, points: Tensor, narrowing: float = 1.0) -> Population:
        """`log_mixture` is of the reference's mixture, `widened` by this factor."""
        streams = torch.randint(2**31, (len(points),), generator=self.generator)
        priors = self.evaluator.log_prior(points)
        found = self.evaluator.log_likelihood(self.likelihood, points, priors.isfinite(), streams)
        if self.tilt is not None:
            found = found + self._tilted(points @ self.tilt, self.tilt)
        mixture, narrowed = self.reference.mixture.log_probs(points, 1.0, narrowing)
        return Population(
            points, streams, priors, found, narrowed, self.reference.log_prob(mixture, priors)
        )

    def _tilted(self, terms: Tensor, tilt: Tensor) -> Tensor:
        """Level beyond the reference, or it would lead off to wherever the surrogate is flat."""
        fitted = self.reference.fitted
        middles = fitted.centres @ tilt
        middle = fitted.shares @ middles
        variances = (tilt @ fitted.factors).square().sum(1) + (middles - middle).square()
        reach = _TILT_REACH * (fitted.shares @ variances).sqrt()
        return (terms - middle).clamp(-reach, reach)

    def draw(self, count: int) -> Population:
        return self.at(self.reference.sample(self.evaluator, count, self.generator))

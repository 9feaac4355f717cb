"""Where a bridge starts: a guess of the posterior, in a defensive mixture (Hesterberg 1995)."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from pyro_cle.inference.evaluator import Evaluator
from pyro_cle.inference.smc.mixture import StudentMixture, blend, refitted
from pyro_cle.inference.weights import Particles

#: The share of each defence: a wider copy of the fit, the optima, and the prior.
DEFENSIVE_SHARE = 0.05


@dataclass(frozen=True)
class Reference:
    fitted: StudentMixture
    #: Every optimum that the search found, however low. Refitting never drops one.
    anchors: StudentMixture
    #: It covers a broad mode that no optimum stands for, and bounds the weights.
    prior_share: float = DEFENSIVE_SHARE
    #: Above 1, all of it is so much wider. Tempering from there passes over the flanks too.
    width: float = 1.0
    #: Whether it was fitted to a finished posterior, whose tails have been explored already.
    is_earlier: bool = False

    @cached_property
    def mixture(self) -> StudentMixture:
        """All but the prior."""
        if self.width > 1:
            both = [(1 - DEFENSIVE_SHARE, self.fitted), (DEFENSIVE_SHARE, self.anchors)]
            return blend(both).widened(self.width)
        wide = self.fitted.widened(1 + 2 / math.sqrt(self.fitted.centres.shape[1]))
        share = DEFENSIVE_SHARE
        return blend([(1 - 3 * share, self.fitted), (2 * share, wide), (share, self.anchors)])

    def sample(self, evaluator: Evaluator, count: int, generator: torch.Generator) -> Tensor:
        """The prior's draws come last. They can be slow, and a kernel's lanes wait for them."""
        wild = int((torch.rand(count, generator=generator) < self.prior_share).sum())
        seed = int(torch.randint(2**62, (), generator=generator))
        parts = [self.mixture.sample(count - wild, generator)] if wild < count else []
        return torch.cat(parts + ([evaluator.draw(wild, seed)] if wild else []))

    def log_prob(self, log_mixture: Tensor, log_prior: Tensor) -> Tensor:
        shares = log_prior.new_tensor([1 - self.prior_share, self.prior_share]).log()
        return torch.logaddexp(log_mixture + shares[0], log_prior + shares[1])

    def refitted(self, sample: Particles, generator: torch.Generator) -> "Reference":
        """Far tails count for more than their mass, since they hold much of an sd."""
        size = sample.points.shape[1]
        farthest = ((sample.points - sample.mean) / sample.sd).nan_to_num(0.0).abs().amax(1)
        weights = sample.weights * (farthest / math.sqrt(1 + math.log(size))).clamp(1, 5) ** 2
        sample = replace(sample, weights=weights / weights.sum())
        fitted = refitted(blend([(1, self.fitted), (1e-3, self.anchors)]), sample, generator)
        return replace(
            self,
            fitted=fitted,
            prior_share=min(self.prior_share, DEFENSIVE_SHARE),
            is_earlier=False,
        )


def prior_reference(evaluator: Evaluator) -> Reference:
    centre, sd, _ = evaluator.spread
    law = StudentMixture(sd.new_ones(1), centre[None], sd.diag()[None])
    return Reference(law, law, 1.0)


def reference_at(centres: Tensor, factors: Tensor, log_masses: Tensor) -> Reference:
    """Around optima. A Laplace approximation's mass is rough, so their shares are evened out."""
    shares = (log_masses.nan_to_num(neginf=-1e300) / 2).softmax(0)
    optima = StudentMixture(shares, centres, factors)
    anchors = replace(optima, shares=torch.full_like(shares, 1 / len(shares)))
    return Reference(optima.only(shares > 1e-3 * shares.max()), anchors.widened(1.5))

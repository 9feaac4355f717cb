"""Weighted draws with their evidence. Each keeps its random stream, and no path."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pyro_cle.inference.weights import Particles, pareto_shape, tempering_power

#: Above this tail shape, averages of the weights converge too slowly (Vehtari et al. 2024).
PARETO_LIMIT = 0.7
#: An effective share of the draws above which their weights have no tail to speak of.
_EVEN = 0.25
#: So many draws after tempering are worth at least one for fitting a law.
_DRAWS_A_SHAPE = 8


@dataclass(frozen=True)
class Sample:
    #: In unconstrained coordinates.
    points: Tensor
    #: Their weights add up to the evidence.
    log_weights: Tensor
    streams: Tensor
    #: Of the log evidence.
    evidence_variance: float = 0.0
    #: What the moves of a bridge have left of it: see `Particles`.
    dependence: float = 0.0
    is_tempered: bool = False
    #: Its say when it is pooled. A share that followed its own weights would bias the pool.
    worth: float = 1.0

    @property
    def particles(self) -> Particles:
        return Particles(self.points, self.log_weights.softmax(0), self.dependence)

    @property
    def ess(self) -> float:
        return self.particles.ess if self.log_weights.isfinite().any() else 0.0

    @property
    def log_evidence(self) -> float:
        return float(self.log_weights.logsumexp(0))

    @property
    def pareto_k(self) -> float:
        return pareto_shape(self.log_weights)

    @property
    def is_sound(self) -> bool:
        evenness = replace(self, dependence=0.0).ess / max(len(self.points), 1)
        return evenness > _EVEN or (evenness > 0 and self.pareto_k < PARETO_LIMIT)

    def normalised(self, worth: float) -> "Sample":
        return replace(self, log_weights=self.log_weights.log_softmax(0), worth=worth)

    def truncated(self) -> "Sample":
        """With the heaviest weights cut, so that luck does not decide a fit (Ionides 2008)."""
        count = int(min(math.sqrt(len(self.points)) / 2, self.ess / 4))
        most = self.log_weights.topk(count + 1).values[-1]
        return replace(self, log_weights=self.log_weights.clamp(max=most))

    def flattened(self, ess: float) -> Particles:
        """With the weights tempered until they have this effective size, to fit a law to."""
        alive = self.log_weights.isfinite()
        log_weights = self.log_weights[alive]
        power = tempering_power(log_weights, min(ess, len(log_weights) / 2))
        # Slow moves leave the weights of regions unsure, and still show their shapes.
        dependence = min(self.dependence, _DRAWS_A_SHAPE / len(log_weights))
        return Particles(self.points[alive], (power * log_weights).softmax(0), dependence)

    def reweighted(self, kept: Tensor, log_weights: Tensor) -> "Sample":
        before, after = (
            float(w.softmax(0).square().sum()) for w in (self.log_weights, log_weights)
        )
        return replace(
            self,
            points=self.points[kept],
            log_weights=log_weights,
            streams=self.streams[kept],
            evidence_variance=max(self.evidence_variance + after - before, after / 100),
        )

    def thinned(self, count: float, generator: torch.Generator) -> "Sample":
        """To about `count` draws. The heavy ones all stay, and so the weights' tail does."""
        chances = inclusion_chances(self.log_weights, count)
        kept = included(chances, generator)
        return self.reweighted(kept, (self.log_weights - chances.log())[kept])

    def __add__(self, other: "Sample") -> "Sample":
        worth = self.worth + other.worth
        logs = [part.log_weights + math.log(part.worth / worth) for part in (self, other)]
        ours, theirs = torch.stack([x.logsumexp(0) for x in logs]).softmax(0).square().tolist()
        return Sample(
            torch.cat([self.points, other.points]),
            torch.cat(logs),
            torch.cat([self.streams, other.streams]),
            ours * self.evidence_variance + theirs * other.evidence_variance,
            ours * self.dependence + theirs * other.dependence,
            self.is_tempered or other.is_tempered,
            worth,
        )


def inclusion_chances(log_weights: Tensor, count: float) -> Tensor:
    """In proportion to the weights, at most 1, `count` in all (Fearnhead and Clifford 2003)."""
    weights = log_weights.softmax(0).nan_to_num(0.0)
    if count >= (weights > 0).sum():
        return (weights > 0).double()
    ordered = weights.sort(descending=True).values
    rest = ordered.flip(0).cumsum(0).flip(0)[: math.ceil(count)]
    level = (rest / (count - torch.arange(len(rest)))).min()
    return (weights / level).clamp(max=1)


def included(chances: Tensor, generator: torch.Generator) -> Tensor:
    """Indices, by systematic sampling."""
    totals = chances.cumsum(0) + torch.rand((), generator=generator, dtype=torch.float64)
    return ((totals.floor() > (totals - chances).floor()) | (chances == 1)).nonzero()[:, 0]

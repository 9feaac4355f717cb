"""Metropolis moves of a whole population, until it has forgotten where it was."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cle.inference.exact.evaluator import Evaluator
from pyro_cle.inference.exact.student_mixture import fit_mixture
from pyro_cle.inference.linear_algebra import whitening
from pyro_cle.inference.weights import Particles

#: The most that a coordinate may stay correlated with its value before the moves.
_MEMORY = 0.35
_WANTED_ACCEPTANCE = 0.25


class Walkers(NamedTuple):
    """Equally weighted. A likelihood that is an estimate is kept, not made again."""

    free: Tensor
    log_likelihoods: Tensor

    def only(self, chosen: Tensor) -> "Walkers":
        return Walkers(self.free[chosen], self.log_likelihoods[chosen])

    @property
    def sample(self) -> Particles:
        return Particles(self.free, torch.full_like(self.log_likelihoods, 1 / len(self.free)))


def move(
    evaluator: Evaluator,
    walkers: Walkers,
    log_likelihood: Callable[[Tensor], Tensor],
    power: float,
    most_moves: int,
    generator: torch.Generator,
) -> tuple[Walkers, float]:
    """With the correlation that is left.

    A walker either jumps to a draw from a law fitted to all, which crosses between modes, or adds
    part of the difference of two others, which follows a ridge. The better kind is used more.
    """
    (start, likelihoods), (count, size) = walkers, walkers.free.shape
    distinct = len(likelihoods.unique())
    law = fit_mixture(
        walkers.sample, generator, most_components=_components(distinct, size), iterations=6
    )
    axes = whitening(walkers.sample.covariance)
    free, priors, laws = start, evaluator.log_prior(start)[1], law.log_prob(start)
    share, reach, memory = 0.6, 2.38 / math.sqrt(2 * size), 1.0
    for _ in range(most_moves):
        kind, scale, chance = torch.rand(3, count, generator=generator, dtype=torch.float64)
        one, other = start[torch.randint(count, (2, count), generator=generator)]
        jumps = kind < share
        walked = free + reach * (2 * scale[:, None] - 1.4).exp() * (one - other)
        proposed = torch.where(jumps[:, None], law.sample(count, generator), walked)
        (points, new_priors), new_laws = evaluator.log_prior(proposed), law.log_prob(proposed)
        new_likelihoods, inside = torch.full_like(priors, -math.inf), new_priors.isfinite()
        if inside.any():
            new_likelihoods[inside] = log_likelihood(points[inside])
        ratio = new_priors - priors + power * (new_likelihoods - likelihoods)
        accepted = chance.log() < ratio + torch.where(jumps, laws - new_laws, 0.0)
        travel = ((proposed - free) @ axes).square().sum(1).clamp(max=4 * size) * accepted
        free = torch.where(accepted[:, None], proposed, free)
        priors, laws, likelihoods = torch.where(
            accepted,
            torch.stack([new_priors, new_laws, new_likelihoods]),
            torch.stack([priors, laws, likelihoods]),
        )
        gains = [
            float(travel[kinds].sum()) / max(int(kinds.sum()), 1) + 1e-9
            for kinds in (jumps, ~jumps)
        ]
        share = min(max(gains[0] / sum(gains), 0.15), 0.7)
        reach *= math.exp(
            2 * (int(accepted[~jumps].sum()) / max(int((~jumps).sum()), 1) - _WANTED_ACCEPTANCE)
        )
        if (memory := _correlation(start @ axes, free @ axes)) < _MEMORY:
            break
    return Walkers(free, likelihoods), memory


def _components(distinct: int, size: int) -> int:
    return max(1, min(4, distinct // (2 * (size + 1) * (size + 2))))


def _correlation(before: Tensor, after: Tensor) -> float:
    """The largest of any coordinate. A few far walkers must not decide it."""
    centre = before.median(0).values
    one, other = ((x - centre).clamp(-2.5, 2.5) for x in (before, after))
    one, other = one - one.mean(0), other - other.mean(0)
    scale = (one.square().sum(0) * other.square().sum(0)).sqrt()
    return float(((one * other).sum(0) / scale).nan_to_num(1.0).max())

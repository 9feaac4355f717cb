"""Metropolis-Hastings moves that rejuvenate a whole population.

There are four kinds, and those that travel furthest are used most:

- a fresh draw from the reference's mixture, which crosses between modes;
- a Crank-Nicolson step that leaves that mixture invariant, whose length need not shrink as the
  unknowns grow in number (Cotter et al. 2013; for Student-t laws, Kamatani 2018);
- part of the difference of two other particles, which follows a ridge (ter Braak 2006);
- the same in a few coordinates, for those that the data leave open (Vrugt et al. 2009).
"""

import math

import torch
from torch import Tensor

from pyro_cle.inference.linear_algebra import whitening
from pyro_cle.inference.smc.target import Bridge, Population

_FRESH, _CRANK_NICOLSON, _DIFFERENCE, _FEW_COORDINATES = range(4)
_WANTED_ACCEPTANCE = 0.25
#: A kind is used at least this often beside the best, since travel is not all that matters.
_LEAST_USE = 0.15


class Moves:
    """It learns lengths and shares as it goes, from the whole population."""

    def __init__(self, bridge: Bridge) -> None:
        self.bridge, self.sweeps = bridge, 0
        self.lengths = [1.0, 0.5, 1 / math.sqrt(bridge.evaluator.size), 0.5]
        self.travels, self.credits = [0.0] * 4, [0.0] * 4

    def prepare(self, now: Population, temperature: float) -> Population:
        """For moves under `reference^(1 - temperature) * target^temperature`."""
        reference, self.temperature = self.bridge.reference, temperature
        # Differences are those of the particles as they are now.
        self.partners, self.axes = now.points, whitening(now.points.T.cov())
        self.narrowing = (1 + temperature * (reference.width**2 - 1)) ** -0.5
        self.mixture = reference.mixture.widened(self.narrowing)
        return now._replace(log_mixture=self.mixture.log_prob(now.points))

    def sweep(self, now: Population) -> Population:
        """One move of each particle."""
        kind, generator = self._next_kind(), self.bridge.generator
        new = self.bridge.at(self._proposed(kind, now.points), self.narrowing)
        log_ratio = self.temperature * (new.log_ratio - now.log_ratio)
        log_ratio += new.log_reference - now.log_reference
        if kind < _DIFFERENCE:
            log_ratio -= new.log_mixture - now.log_mixture
        accepted = torch.rand(len(log_ratio), generator=generator).log() < log_ratio
        travel = ((new.points - now.points)[accepted] @ self.axes).square().clamp(max=4).sum()
        self.travels[kind] += (float(travel) - self.travels[kind]) / 2
        change = math.exp(2 * (float(accepted.double().mean()) - _WANTED_ACCEPTANCE))
        # An estimate's noise also lowers the acceptance, and no shorter step would cure that.
        least = 0.2 if self.bridge.likelihood.kind == "unbiased" else 1e-4
        self.lengths[kind] = min(max(self.lengths[kind] * change, least), 1.5)
        return Population(
            torch.where(accepted[:, None], new.points, now.points),
            *(torch.where(accepted, *pair) for pair in zip(new[1:], now[1:], strict=True)),
        )

    def _next_kind(self) -> int:
        best, self.sweeps = max(self.travels), self.sweeps + 1
        if self.sweeps <= len(self.travels):
            return self.sweeps - 1
        uses = [_LEAST_USE + travel / (best or 1) for travel in self.travels]
        self.credits = [c + use / sum(uses) for c, use in zip(self.credits, uses, strict=True)]
        kind = self.credits.index(max(self.credits))
        self.credits[kind] -= 1
        return kind

    def _proposed(self, kind: int, points: Tensor) -> Tensor:
        mixture, generator = self.mixture, self.bridge.generator
        count, size = points.shape
        if kind == _FRESH:
            return mixture.sample(count, generator)
        # The posterior is thinner in some places than in others, so the lengths vary.
        uniform = torch.rand(count, 1, generator=generator, dtype=torch.float64)
        lengths = self.lengths[kind] * (3 * uniform - 1.5).exp()
        if kind == _CRANK_NICOLSON:
            distances, lengths = mixture.distances(points), lengths.clamp(max=1)
            totals = mixture.terms(distances).softmax(0).cumsum(0)[:-1]
            which = (totals < torch.rand(count, generator=generator)).sum(0)
            offsets = mixture.offsets(which, generator, distances[which, torch.arange(count)])
            centres = mixture.centres[which]
            return centres + (1 - lengths**2).sqrt() * (points - centres) + lengths * offsets
        one, other = self.partners[torch.randint(count, (2, count), generator=generator)]
        steps = lengths * (one - other)
        if kind == _FEW_COORDINATES:
            marks = torch.rand(count, size, generator=generator)
            steps *= marks <= marks.amin(1, keepdim=True) + 1 / size
        return points + steps

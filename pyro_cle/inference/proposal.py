"""Where a round's parameters come from: the prior, or a smoothed copy of the last population."""

import math
from dataclasses import dataclass
from typing import Protocol, Self

import torch
from torch import Tensor

from pyro_cle.inference.linear_algebra import whitening
from pyro_cle.inference.priors import Prior
from pyro_cle.inference.weights import Particles
from pyro_cle.simulation.streams import generator_for

_PAIRS_AT_ONCE = 2**22
_SKEWED = 1.0


class Proposal(Protocol):
    def sample(self, count: int, seed: int) -> Tensor: ...
    def log_prob(self, points: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Coordinates:
    """Axes in which a population is roughly a standard normal: logs where it is skewed, whitened."""

    logged: Tensor
    centre: Tensor
    matrix: Tensor

    @classmethod
    def of(cls, population: Particles, positive: Tensor) -> Self:
        """Only the `positive` coordinates may be logged."""
        plain = _skewness(population)
        logs = _skewness(Particles(population.points.abs().clamp(min=1e-300).log(), population.weights))
        logged = positive & (plain > _SKEWED) & (logs.abs() < plain)
        bent = Particles(_bend(population.points, logged), population.weights)
        return cls(logged, bent.mean, whitening(bent.covariance))

    def forward(self, points: Tensor) -> Tensor:
        return (_bend(points, self.logged) - self.centre) @ self.matrix

    def inverse(self, scores: Tensor) -> Tensor:
        bent = torch.linalg.solve(self.matrix, scores, left=False) + self.centre
        return torch.where(self.logged, bent.exp(), bent)

    def log_jacobian(self, points: Tensor) -> Tensor:
        """Of `forward`, up to a constant."""
        return -points[:, self.logged].log().sum(1)


def _bend(points: Tensor, logged: Tensor) -> Tensor:
    return torch.where(logged, points.clamp(min=1e-300).log(), points)


def _skewness(population: Particles) -> Tensor:
    return population.weights @ ((population.points - population.mean) / population.sd) ** 3


class KernelProposal:
    """Gaussian kernels on the particles, cut to the prior's support, which only rescales them.

    `kernels` lists (share of draws, variance as a multiple of the population's).
    """

    def __init__(
        self,
        population: Particles,
        prior: Prior,
        coordinates: Coordinates,
        kernels: tuple[tuple[float, float], ...],
    ) -> None:
        self._prior, self._coordinates = prior, coordinates
        self._centres, self._weights = coordinates.forward(population.points), population.weights
        self._shares, self._variances = torch.tensor(kernels, dtype=torch.float64).T

    def sample(self, count: int, seed: int) -> Tensor:
        generator = generator_for(seed, "proposal")
        kept: list[Tensor] = []
        for _ in range(1000):
            centre, kernel = (
                torch.multinomial(odds, count, replacement=True, generator=generator)
                for odds in (self._weights, self._shares)
            )
            centres = self._centres[centre]
            jumps = torch.randn(centres.shape, generator=generator, dtype=torch.float64)
            points = self._coordinates.inverse(centres + self._variances[kernel, None].sqrt() * jumps)
            kept.append(points[self._prior.log_prob(points) > -math.inf])
            if sum(map(len, kept)) >= count:
                return torch.cat(kept)[:count]
        raise RuntimeError(
            "Almost no proposal lies in the prior's support. Write the prior in parameters that "
            "are free to move, without an equality between them."
        )

    def log_prob(self, points: Tensor) -> Tensor:
        """Up to a constant."""
        variances = self._variances[:, None, None]
        heights = self._shares.log()[:, None, None] - 0.5 * points.shape[1] * variances.log()
        parts = []
        for scores in self._coordinates.forward(points).split(_PAIRS_AT_ONCE // len(self._centres) + 1):
            terms = heights + self._weights.log() - torch.cdist(scores, self._centres) ** 2 / (2 * variances)
            parts.append(terms.logsumexp((0, 2)))
        return torch.cat(parts) + self._coordinates.log_jacobian(points)

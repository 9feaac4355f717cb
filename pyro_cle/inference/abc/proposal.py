"""Where a round's parameters come from: the prior, or a smoothed copy of the last population."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from pyro_cle.inference.linear_algebra import scatter, whitening
from pyro_cle.inference.priors.base import Prior
from pyro_cle.inference.weights import Particles
from pyro_cle.simulation.streams import generator_for

_PAIRS_AT_ONCE = 2**18
_DRAWS_AT_ONCE = 2**15
_SKEWED = 0.6


class Proposal(Protocol):
    def sample(self, count: int, seed: int) -> Tensor: ...
    def log_prob(self, points: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Coordinates:
    """Axes in which a population is near a standard normal: logs where it is skewed, whitened."""

    logged: Tensor
    centre: Tensor
    matrix: Tensor

    @classmethod
    def of(cls, population: Particles, positive: Tensor) -> Self:
        """Only the `positive` coordinates may be logged."""
        plain = _skewness(population)
        logs = _skewness(
            Particles(population.points.abs().clamp(min=1e-300).log(), population.weights)
        )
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


class Kernel(NamedTuple):
    share: float
    #: As a multiple of the population's covariance, or of a particle's neighbours' if `local`.
    variance: float
    local: bool = False


class KernelProposal:
    """Gaussian kernels on the particles, cut to the prior's support, which only rescales them."""

    def __init__(
        self,
        population: Particles,
        prior: Prior,
        coordinates: Coordinates,
        kernels: Sequence[Kernel],
    ) -> None:
        self._prior, self._coordinates = prior, coordinates
        centres = coordinates.forward(population.points)
        unit = torch.eye(centres.shape[1], dtype=torch.float64).expand(len(centres), -1, -1)
        covariances = [
            k.variance * (_neighbourhoods(centres) if k.local else unit) for k in kernels
        ]
        self._centres = centres.repeat(len(kernels), 1)
        self._factors = torch.linalg.cholesky(torch.cat(covariances))
        self._odds = torch.cat([kernel.share * population.weights for kernel in kernels])

    def sample(self, count: int, seed: int) -> Tensor:
        generator = generator_for(seed, "proposal")
        kept: list[Tensor] = []
        size = min(count, _DRAWS_AT_ONCE)
        for _ in range(1000 * math.ceil(count / size)):
            which = torch.multinomial(self._odds, size, replacement=True, generator=generator)
            centres = self._centres[which]
            normals = torch.randn(centres.shape, generator=generator, dtype=torch.float64)
            jumps = (self._factors[which] * normals[:, None]).sum(2)
            points = self._coordinates.inverse(centres + jumps)
            kept.append(points[self._prior.log_prob(points) > -math.inf])
            if sum(map(len, kept)) >= count:
                return torch.cat(kept)[:count]
        raise RuntimeError(
            "Almost no proposal lies in the prior's support. Write the prior in parameters that "
            "are free to move, without an equality between them."
        )

    def log_prob(self, points: Tensor) -> Tensor:
        """Up to a constant. Expanding the squares makes all kernels one matrix product."""
        precisions = torch.cholesky_inverse(self._factors)
        linear = (precisions @ self._centres[..., None])[..., 0]
        heights = self._odds.log() - self._factors.diagonal(dim1=1, dim2=2).log().sum(1)
        constant = heights - 0.5 * (linear * self._centres).sum(1)
        coefficients = torch.cat([linear, -0.5 * precisions.flatten(1)], 1).T
        parts = []
        for z in self._coordinates.forward(points).split(_PAIRS_AT_ONCE // len(linear) + 1):
            powers = torch.cat([z, (z[:, None] * z[..., None]).flatten(1)], 1)
            parts.append(torch.addmm(constant, powers, coefficients).logsumexp(1))
        return torch.cat(parts) + self._coordinates.log_jacobian(points)


def _neighbourhoods(centres: Tensor) -> Tensor:
    """The covariance about each centre, which follows a curved ridge or one of several modes."""
    count, size = centres.shape
    neighbours = min(count, max(5 * size, count // 12))
    nearest = torch.cdist(centres, centres).topk(neighbours, largest=False).indices
    spread = scatter(centres[nearest]).nan_to_num(0.0)
    least = 1e-4 * spread.diagonal(dim1=1, dim2=2).mean(1) + 1e-8
    return spread + least[:, None, None] * torch.eye(size)

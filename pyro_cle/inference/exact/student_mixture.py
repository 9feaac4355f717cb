"""The importance proposal: a mixture of Student-t laws, in coordinates without bounds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from pyro_cle.inference.weights import Particles

_DEGREES = 7
_AT_ONCE = 2**17
#: Effective points that a fit asks for each number that it estimates.
_POINTS_A_NUMBER = 3


@dataclass(frozen=True)
class StudentMixture:
    #: `(component,)`, summing to 1.
    shares: Tensor
    #: `(component, name)`.
    centres: Tensor
    #: `(component, name, name)`: the Cholesky factors of the scale matrices.
    factors: Tensor

    @property
    def at_once(self) -> int:
        """So many points' offsets from all centres stay in the processor's cache."""
        return _AT_ONCE // self.centres.numel() + 1

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        size = self.centres.shape[1]
        which = torch.multinomial(self.shares, count, replacement=True, generator=generator)
        normals = torch.randn(count, size + _DEGREES, generator=generator, dtype=torch.float64)
        draws = normals[:, :size] / normals[:, size:].square().mean(1, keepdim=True).sqrt()
        for component, factor in enumerate(self.factors):
            draws[which == component] = draws[which == component] @ factor.T
        return self.centres[which] + draws

    def log_prob(self, free: Tensor) -> Tensor:
        chunks = free.split(self.at_once)
        return torch.cat([self.terms(self.distances(chunk)).logsumexp(0) for chunk in chunks])

    def widened(self, factor: float) -> "StudentMixture":
        return StudentMixture(self.shares, self.centres, factor * self.factors)

    def distances(self, free: Tensor) -> Tensor:
        """Squared Mahalanobis distances `(component, batch)`."""
        standard = (free - self.centres[:, None]) @ self._whitenings
        return torch.linalg.vector_norm(standard, dim=2).square()

    @cached_property
    def _whitenings(self) -> Tensor:
        identity = torch.eye(self.centres.shape[1], dtype=self.factors.dtype)
        return torch.linalg.solve_triangular(self.factors, identity, upper=False).mT

    def terms(self, distances: Tensor) -> Tensor:
        size = self.centres.shape[1]
        power = (_DEGREES + size) / 2
        constant = math.lgamma(power) - math.lgamma(_DEGREES / 2)
        constant -= size / 2 * math.log(_DEGREES * math.pi)
        heights = self.shares.log() - self.factors.diagonal(dim1=1, dim2=2).log().sum(1)
        return constant + heights[:, None] - power * torch.log1p(distances / _DEGREES)


def blend(parts: Sequence[tuple[float, StudentMixture]]) -> StudentMixture:
    shares = torch.cat([share * part.shares for share, part in parts])
    return StudentMixture(
        shares / shares.sum(),
        torch.cat([part.centres for _, part in parts]),
        torch.cat([part.factors for _, part in parts]),
    )


def fit_mixture(
    sample: Particles,
    generator: torch.Generator,
    least_variance: Tensor | float = 0.0,
    most_components: int = 8,
    iterations: int = 12,
) -> StudentMixture:
    """Expectation-maximisation, with as many components as the effective size can support."""
    size, ess = sample.points.shape[1], sample.ess
    numbers = (size + 1) * (size + 2) / 2
    count = max(1, min(most_components, int(ess / (_POINTS_A_NUMBER * numbers))))
    ridge = torch.diag(1e-10 * sample.sd**2 + 1e-24 * (1 + sample.mean**2) + least_variance)
    total = int(min(max(2 * ess, 200), 3000 + 20 * numbers * count))
    points = sample.resample(total, generator)
    mixture = StudentMixture(
        torch.full((count,), 1 / count, dtype=torch.float64),
        points[torch.randperm(total, generator=generator)[:count]],
        torch.linalg.cholesky(sample.covariance + ridge).expand(count, -1, -1),
    )
    for _ in range(iterations):
        parts = [_moments(mixture, chunk) for chunk in points.split(mixture.at_once)]
        shares, pulls, shifts, scatter = (
            torch.stack(part).sum(0) / total for part in zip(*parts, strict=True)
        )
        centres = mixture.centres + shifts / pulls[:, None]
        scatter -= shifts[:, :, None] * (shifts / pulls[:, None])[:, None]
        # Borrowing from the others keeps a component from shrinking onto a few heavy points.
        borrowed = (size + 2) / ess
        scales = (scatter + borrowed * scatter.sum(0)) / (shares + borrowed)[:, None, None]
        mixture = StudentMixture(shares, centres, torch.linalg.cholesky(scales + ridge))
    return mixture


def _moments(mixture: StudentMixture, points: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For each component: the belonging, the pull, and its two moments about the centre."""
    distances, offsets = mixture.distances(points), points - mixture.centres[:, None]
    belonging = mixture.terms(distances).softmax(0).clamp(min=1e-100)
    pull = belonging * (_DEGREES + points.shape[1]) / (_DEGREES + distances)
    pulled = offsets * pull[..., None]
    return belonging.sum(1), pull.sum(1), pulled.sum(1), pulled.mT @ offsets

"""The importance proposal: a mixture of Student-t laws, in coordinates without bounds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_cle.inference.weights import Particles

_DEGREES = 5
_MAX_COMPONENTS = 8
#: Effective points that a fit asks for each number that it estimates.
_POINTS_A_NUMBER = 3
_FIT_POINTS = 3000
_FIT_ITERATIONS = 20


@dataclass(frozen=True)
class FreeCoordinates:
    """The logit between two bounds, the log beside one. Points are `(batch, name)`."""

    lower: Tensor
    upper: Tensor

    def to_free(self, points: Tensor) -> Tensor:
        above = torch.where(self.lower.isfinite(), (points - self.lower).log(), 0.0)
        below = torch.where(self.upper.isfinite(), (self.upper - points).log(), 0.0)
        return torch.where(self.lower.isinf() & self.upper.isinf(), points, above - below)

    def to_points(self, free: Tensor) -> Tensor:
        lower, upper = self.lower, self.upper
        between = lower + (upper - lower) * free.sigmoid()
        from_below = torch.where(upper.isfinite(), between, lower + free.exp())
        from_above = torch.where(upper.isfinite(), upper - (-free).exp(), free)
        return torch.where(lower.isfinite(), from_below, from_above)

    def log_volume(self, points: Tensor) -> Tensor:
        """`(batch,)`: what turns a log density of points into one of free coordinates."""
        slopes = 1 / (points - self.lower) + 1 / (self.upper - points)
        return -torch.where(self.lower.isinf() & self.upper.isinf(), 0.0, slopes.log()).sum(1)


@dataclass(frozen=True)
class StudentMixture:
    #: `(component,)`, summing to 1.
    shares: Tensor
    #: `(component, name)`.
    centres: Tensor
    #: `(component, name, name)`: the Cholesky factors of the scale matrices.
    factors: Tensor

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        size = self.centres.shape[1]
        which = torch.multinomial(self.shares, count, replacement=True, generator=generator)
        normals = torch.randn(count, size + _DEGREES, generator=generator, dtype=torch.float64)
        draws = normals[:, :size] / normals[:, size:].square().mean(1, keepdim=True).sqrt()
        return self.centres[which] + (self.factors[which] @ draws[..., None])[..., 0]

    def log_prob(self, free: Tensor) -> Tensor:
        return self.terms(self.distances(free)).logsumexp(0)

    def widened(self, factor: float) -> "StudentMixture":
        return StudentMixture(self.shares, self.centres, factor * self.factors)

    def distances(self, free: Tensor) -> Tensor:
        """Squared Mahalanobis distances `(component, batch)`."""
        offsets = (free - self.centres[:, None]).mT
        return torch.linalg.solve_triangular(self.factors, offsets, upper=False).square().sum(1)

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
    sample: Particles, generator: torch.Generator, least_variance: Tensor | float = 0.0
) -> StudentMixture:
    """Expectation-maximisation, with as many components as the effective size can support."""
    size, ess = sample.points.shape[1], sample.ess
    numbers = (size + 1) * (size + 2) / 2
    count = max(1, min(_MAX_COMPONENTS, int(ess / (_POINTS_A_NUMBER * numbers))))
    ridge = torch.diag(1e-10 * sample.sd**2 + 1e-24 * (1 + sample.mean**2) + least_variance)
    points = sample.resample(_FIT_POINTS, generator)
    mixture = StudentMixture(
        torch.full((count,), 1 / count, dtype=torch.float64),
        points[torch.randperm(_FIT_POINTS, generator=generator)[:count]],
        torch.linalg.cholesky(sample.covariance + ridge).expand(count, -1, -1),
    )
    for _ in range(_FIT_ITERATIONS):
        distances = mixture.distances(points)
        belonging = mixture.terms(distances).softmax(0).clamp(min=1e-100) / _FIT_POINTS
        pull = belonging * (_DEGREES + size) / (_DEGREES + distances)
        shares, centres = belonging.sum(1), pull @ points / pull.sum(1, keepdim=True)
        offsets = points - centres[:, None]
        scatter = (offsets * pull[..., None]).mT @ offsets
        # Borrowing from the others keeps a component from shrinking onto a few heavy points.
        borrowed = (size + 2) / ess
        scales = (scatter + borrowed * scatter.sum(0)) / (shares + borrowed)[:, None, None]
        mixture = StudentMixture(shares, centres, torch.linalg.cholesky(scales + ridge))
    return mixture

"""Mixtures of Student-t laws, and their fit to weighted points (Cappé et al. 2008)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pyro_cle.inference.weights import Particles, systematic_resample

#: Numbers that stay in the processor's cache.
_AT_ONCE = 2**17
#: Effective points that a fit asks for each number that it estimates.
_POINTS_A_NUMBER = 3
_MOST_COMPONENTS, _ITERATIONS = 20, 10


@dataclass(frozen=True)
class StudentMixture:
    #: `(component,)`, summing to 1.
    shares: Tensor
    #: `(component, name)`.
    centres: Tensor
    #: `(component, name, name)`: the Cholesky factors of the scale matrices.
    factors: Tensor

    @property
    def degrees(self) -> int:
        """With a fixed number, ever fewer draws would lie at a normal law's radius."""
        return 5 + self.centres.shape[1]

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        which = torch.multinomial(self.shares, count, replacement=True, generator=generator)
        return self.centres[which] + self.offsets(which, generator)

    def offsets(
        self, which: Tensor, generator: torch.Generator, distances: Tensor | None = None
    ) -> Tensor:
        """From the centres of components `which`.

        A Student-t draw is a normal one of random scale. With `distances`, that scale is drawn
        given a point so far out.
        """
        size = self.centres.shape[1]
        rng = np.random.default_rng(int(torch.randint(2**62, (), generator=generator)))
        degrees = self.degrees + size * (distances is not None)
        squares = torch.from_numpy(rng.chisquare(degrees, len(which)))
        scales = (self.degrees + (0 if distances is None else distances)) / squares
        draws = torch.from_numpy(rng.standard_normal((len(which), size))) * scales.sqrt()[:, None]
        order = which.argsort(stable=True)
        parts = draws[order].split(which.bincount(minlength=len(self.shares)).tolist())
        draws[order] = torch.cat([x @ L.T for x, L in zip(parts, self.factors, strict=True)])
        return draws

    def log_terms(self, points: Tensor) -> Tensor:
        """`(component, batch)`: each one's share of the density."""
        chunks = points.split(_AT_ONCE // self.centres.numel() + 1)
        return self.terms(torch.cat([self.distances(chunk) for chunk in chunks], 1))

    def log_prob(self, points: Tensor) -> Tensor:
        return self.log_probs(points, 1.0)[0]

    def log_probs(self, points: Tensor, *widths: float) -> list[Tensor]:
        """Of the mixture `widened` by each factor. The distances are found only once."""
        parts: dict[float, list[Tensor]] = {width: [] for width in widths}
        for chunk in points.split(_AT_ONCE // self.centres.numel() + 256):
            distances = self.distances(chunk)
            for width, part in parts.items():
                part.append(self.terms(distances / width**2).logsumexp(0))
        return [torch.cat(parts[w]) - points.shape[1] * math.log(w) for w in widths]

    def widened(self, factor: float) -> "StudentMixture":
        return StudentMixture(self.shares, self.centres, factor * self.factors)

    def distances(self, points: Tensor) -> Tensor:
        """Squared Mahalanobis distances `(component, batch)`."""
        matrix, shifts = self._whitenings
        standard = torch.addmm(shifts, matrix, (points - self.centres[0]).T)
        return standard.square_().view(*self.centres.shape, -1).sum(1)

    @cached_property
    def _whitenings(self) -> tuple[Tensor, Tensor]:
        """Of all components, for one product. It is about the first centre, to keep the digits."""
        identity = torch.eye(self.centres.shape[1], dtype=self.factors.dtype)
        inverses = torch.linalg.solve_triangular(self.factors, identity, upper=False)
        shifts = inverses @ (self.centres[0] - self.centres)[..., None]
        return inverses.flatten(0, 1), shifts.flatten(0, 1)

    def terms(self, distances: Tensor) -> Tensor:
        size, degrees = self.centres.shape[1], self.degrees
        power = (degrees + size) / 2
        constant = math.lgamma(power) - math.lgamma(degrees / 2)
        constant -= size / 2 * math.log(degrees * math.pi)
        heights = self.shares.log() - self.factors.diagonal(dim1=1, dim2=2).log().sum(1)
        return (constant + heights)[:, None] - power * torch.log1p(distances / degrees)

    def only(self, chosen: Tensor) -> "StudentMixture":
        shares = self.shares[chosen]
        return StudentMixture(shares / shares.sum(), self.centres[chosen], self.factors[chosen])


def blend(parts: Sequence[tuple[float, StudentMixture]]) -> StudentMixture:
    shares = torch.cat([share * part.shares for share, part in parts])
    return StudentMixture(
        shares / shares.sum(),
        torch.cat([part.centres for _, part in parts]),
        torch.cat([part.factors for _, part in parts]),
    )


def refitted(
    earlier: StudentMixture, sample: Particles, generator: torch.Generator
) -> StudentMixture:
    """By expectation-maximisation, with as many components as the effective size can support."""
    size, ess = sample.points.shape[1], sample.ess
    numbers = (size + 1) * (size + 2) / 2
    count = max(1, min(_MOST_COMPONENTS, int(ess / (_POINTS_A_NUMBER * numbers))))
    total = int(min(max(3 * ess, 200), 2000 + 6 * numbers * count, 2**24 / numbers))
    picks = systematic_resample(sample.weights, total, generator)
    mixture = first = _first_guess(earlier, sample.points[picks], count, generator)
    origin, (rows, columns) = sample.mean, torch.tril_indices(size, size)
    distinct, counts = picks.unique_consecutive(return_counts=True)
    points = sample.points[distinct]
    offsets = points - origin
    powers = torch.cat([offsets[:, :1] ** 0, offsets, offsets[:, rows] * offsets[:, columns]], 1)
    for _ in range(_ITERATIONS if len(first.shares) > 1 else 2):
        chunks = points.split(_AT_ONCE // mixture.centres.numel() + 256)
        distances = torch.cat([mixture.distances(chunk) for chunk in chunks], 1)
        belonging = mixture.terms(distances).softmax(0).clamp(min=1e-100) * (
            counts.double() / total
        )
        pulls = belonging * (mixture.degrees + size) / (mixture.degrees + distances)
        shares, (pull, sums, products) = (
            belonging.sum(1),
            (pulls @ powers).tensor_split([1, 1 + size], 1),
        )
        scatter = products.new_zeros(len(shares), size, size)
        scatter[:, rows, columns] = scatter[:, columns, rows] = products
        scatter -= sums[:, :, None] * (sums / pull)[:, None]
        factors = _shrunk(scatter / shares[:, None, None], first.factors, shares * min(ess, total))
        mixture = StudentMixture(shares, origin + sums / pull, factors)
    return mixture.only(mixture.shares * total > 0.5)


def _first_guess(
    earlier: StudentMixture, points: Tensor, count: int, generator: torch.Generator
) -> StudentMixture:
    """The earlier components that hold any points, and then copies of them at random points."""
    # A component on a few repeated points would shrink at each refit, until it is singular.
    distinct = earlier.log_terms(points.unique(dim=0)).argmax(0)
    counts = distinct.bincount(minlength=len(earlier.shares))
    earlier = earlier.only(counts >= min(points.shape[1] + 1, 4, int(counts.max())))
    nearest = earlier.log_terms(points).argmax(0)
    held, order = nearest.bincount().sort(descending=True, stable=True)
    kept = order[held > 0][:_MOST_COMPONENTS]
    rows = torch.randperm(len(points), generator=generator)[: max(0, count - len(kept))]
    shares = torch.cat([held[: len(kept)] / len(points), points.new_full((len(rows),), 1 / count)])
    return StudentMixture(
        shares / shares.sum(),
        torch.cat([earlier.centres[kept], points[rows]]),
        earlier.factors[torch.cat([kept, nearest[rows]])],
    )


def _shrunk(scales: Tensor, earlier: Tensor, sizes: Tensor) -> Tensor:
    """Cholesky factors of `scales`, less what chance explains of their change from `earlier`.

    Eigenvalues within the Marchenko-Pastur law go back to 1, and the others lose their bias
    (Donoho, Gavish and Johnstone 2018). So few points can refit a law of many unknowns.
    """
    half = torch.linalg.solve_triangular(earlier, scales, upper=False)
    values, axes = torch.linalg.eigh(torch.linalg.solve_triangular(earlier, half.mT, upper=False))
    ratio = ((scales.shape[1] + 2) / sizes)[:, None]
    middle = (values + 1 - ratio) / 2
    spiked = middle + (values - 1).sign() * (middle**2 - values).relu().sqrt()
    is_chance = (values < (1 + ratio.sqrt()) ** 2) & (values.relu().sqrt() >= 1 - ratio.sqrt())
    values = torch.where(is_chance, 1.0, spiked).clamp(min=1e-6)
    upper = torch.linalg.qr((earlier @ (axes * values.sqrt()[:, None])).mT).R
    return upper.mT * upper.diagonal(dim1=1, dim2=2).sign()[:, None]

"""The optimum of a likelihood that can only be estimated, by way of its smooth surrogate.

The gap between the two is far simpler than either. A quadratic fitted to it over a cloud of points
corrects the surrogate, which is then climbed for as far as the cloud reaches.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cle.inference.search.ascent import ascend
from pyro_cle.inference.search.bounds import Unweighted
from pyro_cle.inference.search.curvature import widths
from pyro_cle.inference.search.objective import Expansion
from pyro_cle.likelihood.protocol import Likelihood
from pyro_cle.simulation.streams import generator_for

#: In standard errors: the cloud's sd, and the longest step.
_RADIUS, _REACH = 0.7, 3.0
_LEAST_POINTS, _POINTS_A_NAME, _POINTS_A_TERM = 64, 24, 6
_FIRST_REPEATS = 32


class Gap(NamedTuple):
    """`slope . d - d' curvature d / 2`, with `d` from the centre."""

    centre: Tensor
    slope: Tensor
    curvature: Tensor
    #: From `d` to standard errors.
    whitening: Tensor
    #: What the noise in `slope` alone would promise, in log likelihood.
    chance: float


@dataclass(frozen=True)
class Corrected(Unweighted):
    gap: Gap

    def _at(self, points: Tensor) -> tuple[Tensor, Tensor]:
        offsets = points - self.gap.centre
        bent = offsets @ self.gap.curvature
        return (offsets * (self.gap.slope - bent / 2)).sum(1), self.gap.slope - bent

    def distances(self, points: Tensor) -> Tensor:
        return ((points - self.gap.centre) @ self.gap.whitening.T).norm(dim=1)

    def __call__(self, points: Tensor) -> Tensor:
        heights = super().__call__(points) + self._at(points)[0]
        return heights.where(self.distances(points) <= _REACH, -math.inf)

    def expansion(self, points: Tensor) -> Expansion:
        (height, gradient, precision), (gap, slope) = super().expansion(points), self._at(points)
        return Expansion(height + gap, gradient + slope, precision + self.gap.curvature)


class Noisy:
    """`smooth` has the surrogate of `likelihood`."""

    def __init__(self, smooth: Unweighted, likelihood: Likelihood, seed: int) -> None:
        self.smooth, self.likelihood, self.generator = smooth, likelihood, generator_for(seed)
        self.evaluator = smooth.evaluator

    def _estimates(self, points: Tensor, repeats: int) -> Tensor:
        """`(repeat, batch)`."""
        rows = points.repeat(repeats, 1)
        streams = torch.randint(2**31, (len(rows),), generator=self.generator)
        inside = self.evaluator.log_prior(rows).isfinite()
        found = self.evaluator.log_likelihood(self.likelihood, rows, inside, streams)
        return found.view(repeats, -1)

    def height(self, point: Tensor, wanted: float, most: int) -> tuple[float, float]:
        """The log of the mean of up to `most` estimates, and its standard error."""
        logs = self._estimates(point, min(most, _FIRST_REPEATS))[:, 0]
        while True:
            error = float(logs.softmax(0).std() * len(logs) ** 0.5)
            if not error > wanted or len(logs) >= most or self.evaluator.spent >= 1:
                error = math.inf if math.isnan(error) else error
                return float(logs.logsumexp(0)) - math.log(len(logs)), error
            logs = torch.cat([logs, self._estimates(point, len(logs))[:, 0]])

    def cloud(self, point: Tensor, root: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Opposite pairs with their heights, which are minus infinity far off a curved ridge."""
        normals = torch.randn(count // 2, len(root), generator=self.generator, dtype=root.dtype)
        offsets, top = _RADIUS * torch.cat([normals, -normals]) @ root.T, self.smooth(point)
        for _ in range(6):
            points = (point + offsets).clamp(*self.smooth.box)
            heights = self.smooth(points)
            # The surrogate's slope cancels in a pair, and it is steep where that is biased.
            own = top - heights
            falls = (own + own.roll(count // 2)) / 2
            falls = falls.where(falls.isfinite(), own)
            if falls.median() < len(root) + 2:
                break
            offsets = offsets / 2
        return points, heights.where(falls < 4 * (len(root) + 2), -math.inf)

    def corrected(self, point: Tensor, held: Tensor, effort: float = 1.0) -> Corrected:
        """With more `effort` there are points enough for the curvature of more unknowns."""
        smooth, size = self.smooth, point.shape[1]
        root = widths(smooth, smooth.expansion(point).precision[0], held, 1.0)
        count = int(effort * (_LEAST_POINTS + _POINTS_A_NAME * size))
        points, heights = self.cloud(point, root, count)
        # The log of one estimate is too low by half its variance, which may vary.
        repeats = min(8, math.ceil(2 * self.likelihood.accuracy.variance) or 1)
        gaps = self._estimates(points, repeats).logsumexp(0) - heights
        usable = gaps.isfinite()
        whitening = torch.linalg.pinv(root / smooth.scales[:, None]) / smooth.scales
        z, gaps = (points[usable] - point) @ whitening.T, gaps[usable]
        i, j = torch.triu_indices(size, size)
        if len(z) < _POINTS_A_TERM * len(i):
            i = j = torch.arange(size)
        terms = torch.cat([z, z[:, i] * z[:, j]], 1)
        terms, gaps = terms - terms.mean(0), gaps - gaps.mean()
        inverse = torch.linalg.inv(terms.T @ terms + 0.1 * torch.eye(terms.shape[1]))
        fitted = inverse @ (terms.T @ gaps)
        noise = (gaps - terms @ fitted).square().sum() / max(1, len(z) - len(fitted))
        bends = torch.zeros_like(root).index_put((i, j), fitted[size:])
        slope, curvature = whitening.T @ fitted[:size], -whitening.T @ (bends + bends.T) @ whitening
        chance = float(noise * (inverse.diagonal()[:size] * (z != 0).any(0)).sum() / 2)
        gap = Gap(point[0], slope, curvature, whitening, chance)
        return Corrected(smooth.evaluator, smooth.likelihood, gap)

    def step(self, point: Tensor, held: Tensor, effort: float = 1.0) -> tuple[Tensor, bool]:
        """The next point, and whether the optimum is within the cloud that led to it."""
        corrected = self.corrected(point, held, effort)
        (after, top) = ascend(corrected, point, most_steps=8, held=held[None])
        gain = float(top - corrected(point))
        return after, not gain > 0.3 + 2 * corrected.gap.chance

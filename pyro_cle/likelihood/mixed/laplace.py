"""Each cell's log likelihood as a quadratic about each of its modes.

It is a quadratic in the cell's own values and the shared unknowns. The population's medians,
spreads and correlations do not enter it, so the integral has a closed form for any of those.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cle.likelihood.mixed.modes import Modes
from pyro_cle.likelihood.mixed.newton import WIDTH, Quadratic, expansion, moved, solved, times
from pyro_cle.likelihood.mixed.population import Cells, Law, law_of

_NUDGE = 0.05
#: In log density. Differences larger than this were too wide for their mode.
_MOST_SAG = 4.0


class Shared(NamedTuple):
    """Coordinates for the shared unknowns: the logarithm where the scale is 0."""

    positions: Tensor
    scales: Tensor

    def of(self, theta: Tensor) -> Tensor:
        values = theta[..., self.positions]
        return torch.where(self.scales > 0, values / self.scales, values.clamp(min=1e-300).log())

    def shifted(self, theta: Tensor, by: Tensor) -> Tensor:
        theta = theta.expand(*by.shape[:-2], *theta.shape).clone()
        values = theta[..., self.positions]
        theta[..., self.positions] = torch.where(
            self.scales > 0, values + by * self.scales, values * by.exp()
        )
        return theta


class Normal(NamedTuple):
    """The law of a cell's `z` near one mode, given its data."""

    mean: Tensor
    #: The Cholesky factor of the precision.
    root: Tensor
    log_mass: Tensor


@dataclass(frozen=True)
class Laplace:
    """Its tensors start with `(mode, batch, cell)`, and own values come before shared ones."""

    shared: Shared
    centre: Tensor
    quadratic: Quadratic

    def given(self, cells: Cells, theta: Tensor) -> Normal:
        centre, factor = law_of(cells.experiment, theta)
        height, slope, curvature = self.quadratic
        size, shared = centre.shape[-1], self.shared.of(theta)[:, None]
        away = torch.cat([centre, shared.expand(*centre.shape[:2], -1)], -1) - self.centre
        curved = torch.einsum("...ij,...j->...i", curvature, away)
        precision = _congruent(curvature[..., :size, :size], factor)
        root = torch.linalg.cholesky_ex(precision + torch.eye(size)).L
        pull = solved(root, times(factor.mT, (slope - curved)[..., :size]))
        log_mass = height + ((slope - curved / 2) * away).sum(-1) + pull.square().sum(-1) / 2
        return Normal(solved(root, pull, True), root, log_mass - log_volume(root))


def _congruent(matrix: Tensor, factor: Tensor) -> Tensor:
    return factor.mT @ matrix @ factor


def log_volume(triangle: Tensor) -> Tensor:
    return triangle.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def expanded_at(cells: Cells, theta: Tensor, modes: Modes, shared: Shared | None = None) -> Laplace:
    """Without `shared`, it holds only for this `theta`'s shared unknowns."""
    shared = shared or Shared(torch.zeros(0, dtype=torch.long), theta.new_zeros(0))
    law, size, count = law_of(cells.experiment, theta), modes.own.shape[-1], len(shared.positions)
    nudges, follow = theta.new_full((count,), _NUDGE), theta.new_zeros(*modes.own.shape, count)

    def at(offsets: Tensor) -> Tensor:
        own = moved(modes.own, torch.cat([modes.stencil, follow * nudges], -1), offsets)
        there = shared.shifted(theta, (offsets[:, size:] * nudges)[:, None, None])
        return cells.approximate(there, law_of(cells.experiment, there).z(own))

    def expanded() -> Quadratic:
        found = expansion(at, size + count)
        sags = found.curvature.diagonal(dim1=-2, dim2=-1)[..., :size].abs().clamp(min=WIDTH**2)
        if count:
            found.slope[..., size:] += _widening(at, found.slope[..., size:], sags)
        stencil = found.curvature.new_zeros(found.curvature.shape)
        stencil[..., :size, :] = torch.cat([modes.stencil, follow * nudges], -1)
        stencil[..., size:, size:] = torch.diag(nudges)
        return _tamed(found.through(stencil), law, modes.own, sags.amax(-1))

    quadratic = expanded()
    if count:
        # Own values can make up for most of a shared one. Only differences along that ridge show
        # how little is left.
        curvature = quadratic.curvature
        precision = curvature[..., :size, :size] + law.inverse.mT @ law.inverse
        follow = -torch.linalg.solve_ex(precision, curvature[..., :size, size:]).result.nan_to_num(
            0.0
        )
        left = curvature[..., size:, size:] + curvature[..., size:, :size] @ follow
        usual = left[0].diagonal(dim1=-2, dim2=-1).abs().flatten(0, 1).mean(0)
        nudges = (WIDTH / usual.sqrt()).clamp(_NUDGE / 100, _NUDGE)
        quadratic = expanded()
    centre = torch.cat([modes.own, shared.of(theta)[:, None].expand(*follow.shape[:3], -1)], -1)
    height = torch.where(modes.log_mass.isfinite(), quadratic.height, -math.inf)
    return Laplace(shared, centre, quadratic._replace(height=height))


def _widening(at: Callable[[Tensor], Tensor], slope: Tensor, sags: Tensor) -> Tensor:
    """How a mode's width changes with each shared unknown, as a slope of the log mass.

    Without it, the noise's sd would shrink until the own values fitted the data exactly.
    """
    size, count = sags.shape[-1], slope.shape[-1]
    axes = torch.eye(size + count, dtype=torch.float64)
    aside = torch.cat([axes[:size], -axes[:size]])[:, None]
    up, down = at(torch.cat([aside + axes[size:], aside - axes[size:]]).flatten(0, 1)).chunk(2)
    slopes = ((up - down) / 2).unflatten(0, (2, size, count)).movedim((1, 2), (-2, -1))
    changes = (slopes - slope[..., None, :]).sum(0) / (2 * sags[..., None])
    return changes.sum(-2).nan_to_num(0.0, 0.0, 0.0)


def _tamed(quadratic: Quadratic, law: Law, own: Tensor, sag: Tensor) -> Quadratic:
    """Concave in the own values, so that any spread has an integral. If not finite, it is flat."""
    usable, size = quadratic.is_finite[..., None], own.shape[-1]
    slope = torch.where(usable, quadratic.slope, 0.0)
    curvature = torch.where(usable[..., None], quadratic.curvature, 0.0)
    curvatures, axes = torch.linalg.eigh(_congruent(curvature[..., :size, :size], law.factor))
    concave = (axes * curvatures.relu()[..., None, :]) @ axes.mT
    curvature[..., :size, :size] = _congruent(concave, law.inverse)
    # A mode on a kink, or one not climbed to the top, must not promise more than it has shown.
    excess = slope[..., :size] - times(law.inverse.mT, law.z(own))
    way = (times((law.factor @ axes).mT, excess) / (1 + curvatures.relu()).sqrt()).norm(dim=-1)
    doubt = torch.maximum(way, sag / _MOST_SAG).nan_to_num(math.inf)
    trust = (1 / doubt).clamp(max=1)[..., None] ** 2
    slope[..., :size] -= usable * (1 - trust) * excess
    curvature[..., :size, size:] *= trust[..., None]
    curvature[..., size:, :size] *= trust[..., None]
    return Quadratic(quadratic.height, slope, curvature)

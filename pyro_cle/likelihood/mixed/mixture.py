"""Each cell's importance proposal: Student-t laws that move with its Laplace approximation."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cle.likelihood.mixed.laplace import Laplace, log_volume
from pyro_cle.likelihood.mixed.modes import taken
from pyro_cle.likelihood.mixed.newton import Quadratic, solved, times
from pyro_cle.likelihood.mixed.population import Cells

_DEGREES = 8
#: The share of the population's own law, which bounds the weights, and the least of any other.
_SAFE_SHARE, _LEAST_SHARE = 0.03, 0.01
_MOST_COMPONENTS, _COPY_WIDTH = 6, 1.6
#: A usual cell's relative variance of the weights, below which the proposal is good enough.
_GOOD = 0.5
_MOST_NUMBERS = 2**20


class CommonDraws(NamedTuple):
    """Common random numbers, each `(draw, batch, cell)`. They hold for any `theta`."""

    component: Tensor
    #: Standard Student-t vectors.
    scores: Tensor
    #: Which random numbers the filter uses.
    stream: Tensor


class Placed(NamedTuple):
    z: Tensor
    #: The population's log density over the proposal's.
    log_ratio: Tensor


@dataclass(frozen=True)
class Mixture:
    """Its tensors start with `(component, batch, cell)`. The last is the population's own law."""

    laplace: Laplace
    shares: Tensor
    #: Each component's centre and Cholesky factor, where its approximation is standard normal.
    centres: Tensor
    factors: Tensor

    def draw(self, count: int, generator: torch.Generator) -> CommonDraws:
        shape, size = (count, *self.shares.shape[1:]), self.centres.shape[-1]
        # Evenly spaced marks give each component its share of the draws.
        marks = torch.rand(shape[1:], generator=generator) + torch.arange(count)[:, None, None]
        component = sum(marks > count * total for total in self.shares.cumsum(0)[:-1])
        normals = torch.randn(*shape, size, generator=generator, dtype=torch.float64)
        uniforms = 1 - torch.rand(_DEGREES // 2, *shape, generator=generator)
        squares = -2 * uniforms.prod(0).double().log()
        scores = normals / (squares[..., None].clamp(min=1e-9) / _DEGREES).sqrt()
        return CommonDraws(component, scores, torch.arange(count)[:, None, None].expand(shape))  # type: ignore[arg-type]

    def place(self, cells: Cells, theta: Tensor, draws: CommonDraws) -> Placed:
        mean, root, _ = self.laplace.given(cells, theta)
        parts, size = [], max(1, _MOST_NUMBERS // root.numel())
        for component, scores in zip(*(x.split(size) for x in draws[:2]), strict=True):
            its_mean, its_root, centre, factor = (
                taken(x, component) for x in (mean, root, self.centres, self.factors)
            )
            z = its_mean + solved(its_root, centre + times(factor, scores), True)
            terms, _ = self._terms(_standardised(z, mean, root))
            proposal = (terms + log_volume(root)).logsumexp(1)
            parts.append((z, -0.5 * (z.square() + math.log(2 * math.pi)).sum(-1) - proposal))
        z, log_ratio = map(torch.cat, zip(*parts, strict=True))
        return Placed(z.nan_to_num(0.0), log_ratio.nan_to_num(*[-math.inf] * 3))

    def _terms(self, standard: Tensor) -> tuple[Tensor, Tensor]:
        """Each component's share of the log density, and its squared distance."""
        size = standard.shape[-1]
        distances = solved(self.factors, standard - self.centres).square().sum(-1)
        power = (_DEGREES + size) / 2
        constant = math.lgamma(power) - math.lgamma(_DEGREES / 2)
        constant -= size / 2 * math.log(_DEGREES * math.pi)
        heights = constant + self.shares.log() - log_volume(self.factors)
        return heights - power * torch.log1p(distances / _DEGREES), distances

    def refitted(self, cells: Cells, theta: Tensor, z: Tensor, log_weights: Tensor) -> "Mixture":
        """One step of expectation-maximisation, held back by a few draws' worth of the old fit."""
        mean, root, _ = self.laplace.given(cells, theta)
        standard, size = _standardised(z, mean, root), z.shape[-1]
        (terms, distances), weights = self._terms(standard), log_weights.softmax(0).nan_to_num(0.0)
        # Cutting the largest weights keeps one draw from deciding the fit.
        weights = weights.clamp(max=len(z) ** -0.5)
        weights = (weights * weights.sum(0) / weights.square().sum(0)).nan_to_num(0.0)
        terms = (terms + log_volume(root))[:, :-1]
        counts = terms.softmax(1).nan_to_num(0.0) * weights[:, None]
        pulls = (counts * (_DEGREES + size) / (_DEGREES + distances[:, :-1]))[..., None]
        held, offsets = size + 2, (standard - self.centres)[:, :-1]
        shift = (pulls * offsets).sum(0) / (pulls.sum(0) + held)
        offsets, old = offsets - shift, self.factors[:-1] @ self.factors[:-1].mT
        scatter = torch.einsum("k...i,k...j->...ij", pulls * offsets, offsets) + held * old
        factors, failed = torch.linalg.cholesky_ex(
            scatter / (counts.sum(0) + held)[..., None, None]
        )
        is_sound = (failed == 0)[..., None]
        centres = self.centres[:-1] + torch.where(is_sound, shift, 0.0)
        factors = torch.where(is_sound[..., None], factors, self.factors[:-1])
        return replace(
            self,
            shares=_with_safety(counts.sum(0) + self.shares[:-1]),
            centres=torch.cat([centres, self.centres[-1:]]),
            factors=torch.cat([factors, self.factors[-1:]]),
        )


def _standardised(z: Tensor, mean: Tensor, root: Tensor) -> Tensor:
    return torch.einsum("cbnji,kcbnj->kcbni", root, z[:, None] - mean)


def _with_safety(masses: Tensor) -> Tensor:
    shares = (masses / masses.sum(0)).nan_to_num(1.0) + _LEAST_SHARE
    shares = (1 - _SAFE_SHARE) * shares / shares.sum(0)
    return torch.cat([shares, torch.full_like(shares[:1], _SAFE_SHARE)])


def _first_mixture(
    cells: Cells, theta: Tensor, laplace: Laplace, copies: int, generator: torch.Generator
) -> Mixture:
    """Copies of a mode start apart and wider, so that they can spread along a curved ridge."""
    masses = laplace.given(cells, theta).log_mass.softmax(0).nan_to_num(0.0).repeat(copies, 1, 1)

    def repeated(values: Tensor) -> Tensor:
        return torch.cat([*[values] * copies, torch.zeros_like(values[:1])])

    quadratic = Quadratic(*map(repeated, laplace.quadratic))
    size = len(cells.experiment.random_effects)
    centres = torch.randn(*quadratic.height.shape, size, generator=generator, dtype=torch.float64)
    centres[: len(laplace.centre)] = centres[-1] = 0.0
    factors = torch.eye(size, dtype=torch.float64).repeat(*centres.shape[:-1], 1, 1)
    factors[len(laplace.centre) : -1] *= _COPY_WIDTH
    return Mixture(
        Laplace(laplace.shared, repeated(laplace.centre), quadratic),
        _with_safety(masses + 0.1 * (copies > 1) / len(masses)),
        0.8 * centres,
        factors,
    )


def relative_variances(log_weights: Tensor) -> Tensor:
    """Of weights `(draw, ...)`. Where all are zero, the worst that so many draws can show."""
    return len(log_weights) * log_weights.softmax(0).square().sum(0).nan_to_num(1.0) - 1


def fitted_mixture(
    cells: Cells, theta: Tensor, laplace: Laplace, generator: torch.Generator, most_fits: int = 8
) -> Mixture:
    """One component a mode if that will do. Else more, fitted under the Kalman pass."""
    mixture = _first_mixture(cells, theta, laplace, 1, generator)
    count = 32 * (2 + mixture.centres.shape[-1])
    for fit in range(most_fits + 1):
        z, log_ratio = mixture.place(cells, theta, mixture.draw(count, generator))
        log_weights = log_ratio + cells.approximate(theta, z)
        if fit:
            mixture = mixture.refitted(cells, theta, z, log_weights)
        if relative_variances(log_weights).mean() < _GOOD:
            break
        if not fit:
            copies = min(3, _MOST_COMPONENTS // len(laplace.centre))
            mixture, count = _first_mixture(cells, theta, laplace, copies, generator), 2 * count
    return mixture

"""One species over one sub-step, the others frozen: dX = (a - bX) dt + noise of rate s0 + s1 X."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cle.hookspecs import combine

_TINY = 1e-18
_SERIES_BELOW = 0.25
# Enough to explode, but finite, so that an extinct or bounded species does not turn NaN.
_MOST_GROWTH = 80.0
_SWITCH = 1.5
_ABUNDANT_BELOW = 0.05
# Taylor series in psi, of the quadratic draw's 2 sqrt(r w) and w.
_SLOPE, _CURVATURE = (1, -1 / 16, -9 / 512, -49 / 8192), (1 / 4, 1 / 32, 1 / 128)
# A ceiling of this many jump sizes cuts under 1% off the exponential's mean.
_ROOMY = 2.5


class Source(NamedTuple):
    """One Brownian motion's share of the species' noise. Its rate is `s0 + s1 X`."""

    sign: float
    s0: Tensor | None
    s1: Tensor | None
    normal: Tensor


class SubStep(NamedTuple):
    x: Tensor
    h: Tensor
    a: Tensor
    b: Tensor
    sources: Sequence[Source]
    #: `a` without any of the increments in `sources`: what may scale the noise.
    foreseen_a: Tensor
    #: The most that the species could reach by using up its reactants, if totals bound it.
    ceiling: Tensor | None = None


def root(x: Tensor) -> Tensor:
    """A square root whose gradient at zero is zero."""
    return torch.sqrt(torch.relu(x))


def _relaxation(b: Tensor, h: Tensor) -> Tensor:
    """p = (1 - exp(-bh)) / b, for any sign of b."""
    z = b * h
    small = z.abs() < _SERIES_BELOW
    series = _series(z, [(-1) ** k / math.factorial(k + 1) for k in range(7)])
    away = torch.where(small, 1.0, z)
    return h * torch.where(small, series, -torch.expm1((-away).clamp(max=_MOST_GROWTH)) / away)


def mean_flow(sub: SubStep) -> Tensor:
    return torch.relu(sub.x + (sub.a - sub.b * sub.x) * _relaxation(sub.b, sub.h))


def moment_flow(sub: SubStep) -> Tensor:
    """A non-negative draw with the exact mean and variance: Andersen's quadratic-exponential rule.

    It is written as an increment to x, which float32 rounds without bias.
    """
    x = sub.x
    p = _relaxation(sub.b, sub.h)
    e = torch.relu(1 - sub.b * p)
    drift = (sub.a - sub.b * x) * p
    exposures = (p * (1 + e) * 0.5, p * (x * e + torch.relu(sub.foreseen_a) * p * 0.5))
    shares = [
        combine(
            ((1, s * w) for s, w in zip(source[1:3], exposures, strict=True) if s is not None), x
        )
        for source in sub.sources
    ]
    variance = combine(((1, share) for share in shares), x)
    kick = combine(
        ((s.sign, root(share) * s.normal) for s, share in zip(sub.sources, shares, strict=True)), x
    )

    # The draw's shape must not depend on the increments that drive it, or its mean would.
    foreseen = x + (sub.foreseen_a - sub.b * x) * p
    mean = foreseen.clamp(min=_TINY)
    per_mean = 1 / mean
    psi = variance * per_mean * per_mean
    bend = per_mean * (kick * kick - variance)
    r = torch.sqrt(1 - 0.5 * psi.clamp(max=_SWITCH))
    w = 0.5 / (1 + r)
    quadratic = x + (drift + 2 * torch.sqrt(r * w) * kick + w * bend)

    z = kick / torch.sqrt(variance.clamp(min=_TINY**2))
    rare = _zero_or_jump(mean, mean + variance * per_mean, z, sub.ceiling)
    drawn = torch.where(psi > _SWITCH, rare, quadratic)
    scarce = torch.where(foreseen <= _TINY, _flushed(x + drift), drawn)

    # Far from zero, series replace the two roots and the division, to float32's rounding.
    abundant = (psi < _ABUNDANT_BELOW) & (foreseen > _TINY)
    small = torch.where(abundant, psi, 0.0)
    usual = x + (drift + _series(small, _SLOPE) * kick + _series(small, _CURVATURE) * bend)
    return torch.relu(torch.where(abundant, usual, scarce))


def _series(x: Tensor, coefficients: Sequence[float]) -> Tensor:
    total = x * coefficients[-1]
    for coefficient in coefficients[-2:0:-1]:
        total = x * (total + coefficient)
    return total + coefficients[0]


def _flushed(x: Tensor) -> Tensor:
    return torch.where(x <= _TINY, 0.0, x)


def _zero_or_jump(mean: Tensor, size: Tensor, z: Tensor, ceiling: Tensor | None) -> Tensor:
    """Mostly zero, with the given mean and a second moment of `mean * size`."""
    tail = (0.5 * torch.erfc(z * math.sqrt(0.5))).clamp(min=_TINY)
    exponential = 0.5 * size * torch.relu(torch.log((2 * mean / size / tail).clamp(min=_TINY)))
    if ceiling is None:
        return exponential
    # A conserved total would cut the exponential's tail off, and with it part of the mean.
    jump = torch.maximum(torch.minimum(size, ceiling), mean)
    two_point = torch.where(tail * jump < mean, jump, 0.0)
    return torch.where(ceiling < _ROOMY * size, two_point, exponential)


def lamperti_flow(sub: SubStep) -> Tensor:
    """The paper's flow: the additive noise, then drift and noise of the square root of X."""
    x, root_h = sub.x, torch.sqrt(sub.h)
    additive = [(s.sign, root(s.s0) * s.normal) for s in sub.sources if s.s0 is not None]
    scaled = [(s.sign, root(s.s1) * s.normal) for s in sub.sources if s.s1 is not None]
    s1 = combine(((1, s.s1) for s in sub.sources if s.s1 is not None), x)
    perturbed = torch.relu(x + root_h * combine(additive, x))
    square = perturbed + (sub.a - 0.25 * s1 - sub.b * perturbed) * _relaxation(sub.b, sub.h)
    kick = 0.5 * root_h * combine(scaled, x)
    absorbed = (sub.a <= 0) & ((square <= 0) | (root(square) + kick <= 0))
    moved = torch.relu(square) + kick * (2 * root(square) + kick)
    return torch.where(absorbed, 0.0, torch.relu(moved))


FLOWS = {"moment": moment_flow, "lamperti": lamperti_flow}

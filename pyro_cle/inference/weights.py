"""Weighted particles and their statistics."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


def effective_size(weights: Tensor) -> Tensor:
    """Along the last axis; 0 where all weights are."""
    return (weights.sum(-1) ** 2 / (weights**2).sum(-1)).nan_to_num(0.0)


def systematic_resample(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Indices `(..., count)` into the last axis, in increasing order."""
    totals = weights.cumsum(-1)
    options = {"dtype": weights.dtype, "device": weights.device}
    offset = torch.rand(totals[..., :1].shape, generator=generator, **options)  # type: ignore[call-overload]
    marks = (torch.arange(count, **options) + 1 - offset) / count * totals[..., -1:]  # type: ignore[call-overload]
    return torch.searchsorted(totals, marks).clamp(max=weights.shape[-1] - 1)


@dataclass(frozen=True)
class Particles:
    """Points `(particle, name)` of a prior's space, and weights `(particle,)` that sum to 1."""

    points: Tensor
    weights: Tensor
    #: What correlation among the points adds to the variance of a mean, in units of their own.
    dependence: float = 0.0

    @property
    def ess(self) -> float:
        size = float(effective_size(self.weights))
        return size / (1 + size * self.dependence)

    @property
    def mean(self) -> Tensor:
        return self.weights @ self.points

    @property
    def covariance(self) -> Tensor:
        centred = self.points - self.mean
        return (centred * self.weights[:, None]).T @ centred

    @property
    def sd(self) -> Tensor:
        return self.covariance.diagonal().sqrt()

    def quantiles(self, levels: Tensor) -> Tensor:
        """`(level, name)`."""
        ordered, order = self.points.T.sort(1)
        totals = self.weights[order].cumsum(1).contiguous()
        positions = torch.searchsorted(totals, levels.to(totals).repeat(len(totals), 1))
        return ordered.gather(1, positions.clamp(max=totals.shape[1] - 1)).T

    def resample(self, count: int, generator: torch.Generator) -> Tensor:
        return self.points[systematic_resample(self.weights, count, generator)]


def tempering_power(log_weights: Tensor, ess: float) -> float:
    """The greatest power up to 1 that leaves the weights this effective size."""
    low, high = -60.0, 0.0
    if effective_size(log_weights.softmax(0)) >= ess:
        return 1.0
    for _ in range(20):
        middle = (low + high) / 2
        enough = effective_size((math.exp(middle) * log_weights).softmax(0)) >= ess
        low, high = (middle, high) if enough else (low, middle)
    return math.exp(low)


def pareto_shape(log_weights: Tensor) -> float:
    """The shape of a generalised Pareto law fitted to the largest weights.

    The estimator is that of Zhang and Stephens (2009), on the tail that Vehtari et al. (2024) use.
    """
    size = math.ceil(min(len(log_weights) / 5, 3 * math.sqrt(len(log_weights))))
    if size < 5:
        return math.inf
    largest = (log_weights - log_weights.max()).topk(size + 1).values.flip(0).exp()
    excess = largest[1:] - largest[0]
    quartile = excess[int(size / 4 + 0.5) - 1]
    if quartile < 1e-100:
        return math.inf if largest[0] < 0.5 else 0.0
    ranks = torch.arange(30 + math.isqrt(size), dtype=excess.dtype) + 0.5
    slopes = 1 / excess[-1] + (1 - (len(ranks) / ranks).sqrt()) / (3 * quartile)
    shapes = torch.log1p(-slopes[:, None] * excess).mean(1)
    profile = size * ((-slopes / shapes).log() - shapes - 1)
    slope = profile.nan_to_num(-math.inf).softmax(0) @ slopes
    return (size * float(torch.log1p(-slope * excess).mean()) + 5) / (size + 10)

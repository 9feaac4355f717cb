"""Weighted particles and their statistics."""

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

    @property
    def ess(self) -> float:
        return float(effective_size(self.weights))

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

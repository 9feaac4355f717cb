"""Weighted draws, each with the hidden path of the filter run that weighted it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_cle.inference.weights import Particles


@dataclass(frozen=True)
class Draws:
    """The draws of positive weight, among `count` made."""

    points: Tensor
    log_weights: Tensor
    paths: Tensor
    count: int

    def __add__(self, other: "Draws") -> "Draws":
        return Draws(
            torch.cat([self.points, other.points]),
            torch.cat([self.log_weights, other.log_weights]),
            torch.cat([self.paths, other.paths]),
            self.count + other.count,
        )

    def particles(self, power: float = 1.0) -> Particles:
        return Particles(self.points, (power * self.log_weights).softmax(0))

    @property
    def ess(self) -> float:
        return self.particles().ess if len(self.points) else 0.0

    @property
    def log_evidence(self) -> float:
        return float(self.log_weights.logsumexp(0)) - math.log(self.count)

    @property
    def log_evidence_error(self) -> float:
        return math.sqrt(max(1 / self.ess - 1 / self.count, 0.0))

"""A prior under which each entry of an array lies near the one before."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal


@dataclass(frozen=True)
class RandomWalk:
    """The prior of a `Spline` or an indexed parameter: `{"f": RandomWalk(HalfNormal(0.5))}`.

    Each value is the one before plus a normal step. Where knots or numbered labels are unevenly
    spaced, a step's variance is in proportion to its gap.

    Args:
        scale: The sd of a step over the mean gap. A number; the name of another entry of the
            prior; or a distribution, which makes it the unknown `f_scale`.
        first: The law of the first value.
    """

    scale: float | str | Distribution
    first: Distribution = field(default_factory=lambda: Normal(0.0, 1.0))

    def __post_init__(self) -> None:
        is_positive = isinstance(self.scale, Real) and 0 < float(self.scale) < math.inf
        if not (is_positive or isinstance(self.scale, str | Distribution)):
            raise ValueError(
                "The scale of a RandomWalk must be a positive number, a name or a distribution, "
                f"not {self.scale!r}."
            )
        if not isinstance(self.first, Distribution):
            raise TypeError(
                f"first must be a distribution, such as Normal(0.0, 1.0): {self.first!r}."
            )


def step_sizes(places: Sequence[str | float]) -> Tensor:
    """The sd of each step at a scale of 1."""
    if not any(isinstance(place, str) for place in places):
        gaps = torch.tensor(places, dtype=torch.float64, device="cpu").diff()
        if (gaps > 0).all():
            return (gaps / gaps.mean()).sqrt()
    return torch.ones(len(places) - 1, dtype=torch.float64, device="cpu")

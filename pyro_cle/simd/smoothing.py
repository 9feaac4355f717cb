"""Tracing a step with its quantiles replaced by `mean + sd * z`, which has slopes.

A skewed or lumpy draw follows its normal only in part: a rare count hardly moves with it. The
squared correlation of the two is about `size / (size + 0.2)`, where `size` is a count's variance
or a gamma law's shape. That share of the variance can be steered, and the rest cannot.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import torch
from torch import Tensor

_HALF_STEERED = 0.2
# Keeps the slope of a root finite at no variance.
_TINY = 1e-30


@dataclass
class Smoothing:
    """The weights of the two shares of each draw's variance."""

    steered: Tensor | float = 1.0
    unsteered: Tensor | float = 1.0
    #: Whether the step has taken a quantile.
    is_used: bool = False

    def draw(self, z: Tensor, mean: Tensor, size: Tensor) -> Tensor:
        self.is_used = True
        weight = (self.steered * size + self.unsteered * _HALF_STEERED) / (size + _HALF_STEERED)
        return mean + torch.sqrt(torch.relu(size * weight) + _TINY) * z


_current: ContextVar[Smoothing | None] = ContextVar("smoothing", default=None)


def current_smoothing() -> Smoothing | None:
    return _current.get()


@contextmanager
def smoothed(smoothing: Smoothing) -> Iterator[None]:
    token = _current.set(smoothing)
    try:
        yield
    finally:
        _current.reset(token)

"""Where every quantile of a step passes, so that a filter can trace the step with other draws."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol

import torch
from torch import Tensor


class Law(Protocol):
    """Of a count or a gamma draw."""

    @property
    def mean(self) -> Tensor: ...

    @property
    def variance(self) -> Tensor: ...

    def quantile(self, z: Tensor) -> Tensor:
        """At the probability of a standard normal `z`."""

    def tilted(self, z: Tensor, tilt: Tensor) -> tuple[Tensor, Tensor]:
        """That of the law times about `exp(tilt * x)`, and the log of this law over that one."""


class Drawing:
    """How a step draws. This is the plain way."""

    def draw(self, z: Tensor, law: Law) -> Tensor:
        return law.quantile(z)

    def whole(self, amount: Tensor) -> Tensor:
        return torch.round(amount)


_other: ContextVar[Drawing | None] = ContextVar("drawing", default=None)


def drawing() -> Drawing:
    return _other.get() or Drawing()


@contextmanager
def drawn_by(other: Drawing) -> Iterator[None]:
    token = _other.set(other)
    try:
        yield
    finally:
        _other.reset(token)

"""A step that takes quantiles, as the Kalman pass, the guide and the particles each see it."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyro_cle.simd.laws import Drawing, Law, drawn_by
from pyro_cle.simd.program import Program

#: What a probe adds to a draw for a normal of 1.
PROBE = 0.01


class Smooth(Drawing):
    """Each draw is `mean + sd * z`, which has slopes."""

    def draw(self, z: Tensor, law: Law) -> Tensor:
        return law.mean + torch.sqrt(torch.relu(law.variance)) * z

    def whole(self, amount: Tensor) -> Tensor:
        return amount


class _Numbered:
    """A `Noise` that knows its normals again."""

    def __init__(self, noise: Any) -> None:
        self._noise, self.uniform = noise, noise.uniform
        self.normals: list[Tensor] = []

    def normal(self) -> Tensor:
        self.normals.append(self._noise.normal())
        return self.normals[-1]

    def number_of(self, z: Tensor) -> int | None:
        return next((k for k, normal in enumerate(self.normals) if normal is z), None)


class Probing(Smooth):
    """The `tilted` draws move by `PROBE * z`, which shows the direction of each."""

    def __init__(self, noise: Any, tilted: Sequence[int] | None) -> None:
        """With None it only finds those that can be tilted."""
        self.noise, self._tilted = _Numbered(noise), tilted
        self.variances: dict[int, Tensor] = {}
        #: The quantiles taken, by the number of their normal.
        self.drawn: Counter[int | None] = Counter()

    def draw(self, z: Tensor, law: Law) -> Tensor:
        self.drawn[k := self.noise.number_of(z)] += 1
        if k is None or (self._tilted is not None and k not in self._tilted):
            return super().draw(z, law)
        self.variances[k] = law.variance
        return law.mean + PROBE * z

    def alone(self, traced: Program) -> tuple[int, ...]:
        """The normals that serve one quantile and nothing else.

        A tilt's weight holds only for a draw that is independent of all before it.
        """
        normals = [i for i, node in enumerate(traced.nodes) if node.op == "normal"]
        uses = Counter(arg for node in traced.nodes for arg in node.args)
        return tuple(k for k in sorted(self.variances) if self.drawn[k] == uses[normals[k]] == 1)


class Tilting(Drawing):
    """`tilts` go by the numbers of the normals. `log_ratios` make up for them."""

    def __init__(self, noise: Any, tilts: dict[int, Tensor]) -> None:
        self.noise, self._tilts = _Numbered(noise), tilts
        self.log_ratios: list[Tensor] = []

    def draw(self, z: Tensor, law: Law) -> Tensor:
        k = self.noise.number_of(z)
        if k is None or k not in self._tilts:
            return law.quantile(z)
        value, log_ratio = law.tilted(z, self._tilts[k])
        self.log_ratios.append(log_ratio)
        return value


def quantile_steps(
    trace: Callable[..., Program], step: Callable[[Any, Any], list[Tensor]]
) -> tuple[tuple[int, ...], Program, Program] | None:
    """The normals that can be tilted, the probing step and the tilted one. None with no quantile.

    `step` takes arguments and a noise. `trace` takes such a function, and a count of `further`
    arguments.
    """
    probings: list[Probing] = []

    def probed(arguments: Any, noise: Any, tilted: Sequence[int] | None = None) -> list[Tensor]:
        probings.append(own := Probing(noise, tilted))
        with drawn_by(own):
            return [*step(arguments, own.noise), *(own.variances[k] for k in tilted or ())]

    def with_tilts(arguments: Any, noise: Any) -> list[Tensor]:
        own = Tilting(noise, dict(zip(tilted, arguments.further, strict=True)))
        with drawn_by(own):
            state = step(arguments, own.noise)
        return [*state, sum(own.log_ratios[1:], own.log_ratios[0])] if tilted else state

    traced = trace(probed)
    if not probings[0].drawn:
        return None
    tilted = probings[0].alone(traced)
    return tilted, trace(partial(probed, tilted=tilted)), trace(with_tilts, len(tilted))

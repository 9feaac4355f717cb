"""The kernel's random draws."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir

from pyro_cle.simd.functions import fitted, layout, log_of_normal, polynomial, to_float
from pyro_cle.simd.vector import FLOAT32, Vector
from pyro_cle.simulation.streams import Stream


class KernelStream(Stream[Vector, Vector]):
    """The same draws as `TorchStream`."""

    def __init__(self, key: Sequence[Vector], place: Sequence[Vector], element: ir.Type) -> None:
        super().__init__(key, *place)
        self._element = element

    def reserve(self, blocks: int) -> int:
        """The number of the first of so many blocks of the generator, which it will then skip."""
        self._blocks += blocks
        return self._blocks - blocks

    def at_block(self, block: Any) -> "KernelStream":
        """Its draws from that block on, for a loop that counts the blocks as it runs."""
        stream = KernelStream(self._key, self._place, self._element)
        stream._blocks = block
        return stream

    def _box_muller(self, radial: Vector, angular: Vector) -> list[Vector]:
        unit = (radial >> 1).convert("sitofp", FLOAT32) * 2.0**-31 + 2.0**-32
        radius = log_of_normal(unit, -2.0).intrinsic("sqrt")
        signed = (radius.bits() ^ (angular & 0x80000000)).convert("bitcast", FLOAT32)
        # With y = pi/2 - |angle|, the angle's cosine is sin(y), and its sine is cos(y) up to sign.
        y = abs(angular.convert("sitofp", FLOAT32)) * (-math.pi * 2.0**-31) + math.pi / 2
        cosine, sinc = (
            polynomial(y * y, fitted(wave, math.pi / 2, 5))
            for wave in (np.cos, lambda x: np.sin(x) / x)
        )
        return [to_float(z, self._element) for z in (signed * cosine, radius * (sinc * y))]

    def _open_unit(self, word: Vector) -> Vector:
        unit = ((word >> 1).convert("sitofp", self._element) + 0.5) * 2.0**-31
        return unit.at_most(1 - 2.0 ** -layout(unit)[0])

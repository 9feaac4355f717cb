"""Counter-based random streams.

A draw is a function of (seed, path, segment, step, position) alone, so paths do not depend on the
driver, the device, or how the work is cut up.
"""

import math
import operator
import os
from collections.abc import Sequence
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

_ROUNDS = 13
_ROTATIONS = ((10, 26), (11, 21), (13, 27), (23, 5), (6, 20), (17, 11), (25, 10), (18, 20))
_PARITY = 0x1BD11BDA
_MASK = 0xFFFFFFFF


class _Forks:
    """A forked process inherits torch's generator, and would draw its siblings' seeds.

    So each gets a mark of its own, to mix into them. The generator holds the mark as its initial
    seed, which changes none of its draws, and `torch.manual_seed` wipes it out.
    """

    count = 0
    mark = -1

    def note(self) -> None:
        self.count += 1

    def mark_child(self) -> None:
        self.mark = derive_seed(torch.initial_seed(), "fork", self.count)
        state = torch.get_rng_state()
        state.numpy()[:8].view(np.uint64)[0] = self.mark
        torch.set_rng_state(state)


_forks = _Forks()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_forks.note, after_in_child=_forks.mark_child)


def resolve_seed(seed: int | None) -> int:
    """The seed itself, or one drawn from torch's global generator."""
    if seed is None:
        drawn = int(torch.randint(2**62, (), device="cpu"))
        return derive_seed(drawn, _forks.mark) if _forks.mark == torch.initial_seed() else drawn
    if not hasattr(seed, "__index__") or not 0 <= operator.index(seed) < 2**63:
        raise ValueError(f"seed must be a whole number from 0 to 2**63 - 1, or None, not {seed!r}.")
    return operator.index(seed)


def derive_seed(seed: int, *labels: int | str) -> int:
    """An independent seed for the purpose that `labels` name."""
    path = [int.from_bytes(x.encode()) if isinstance(x, str) else x for x in labels]
    return int(np.random.SeedSequence(seed, spawn_key=path).generate_state(1, np.uint64)[0]) >> 1


def generator_for(seed: int, *labels: int | str, device: Any = "cpu") -> torch.Generator:
    return torch.Generator(device).manual_seed(derive_seed(seed, *labels))


def key_of(seed: int) -> tuple[int, int]:
    return seed & _MASK, seed >> 32


class Word(Protocol):
    """Unsigned 32-bit integers, one a path."""

    def __add__(self, other: Any) -> Self: ...
    def __xor__(self, other: Any) -> Self: ...
    def rotate(self, bits: int) -> Self: ...


W = TypeVar("W", bound=Word)
V = TypeVar("V")


def threefry(key: Sequence[W], counter: Sequence[Any]) -> list[W]:
    """Threefry-4x32-13 (Salmon et al. 2011), with the upper half of the key zero."""
    zero = key[0] ^ key[0]
    schedule = [key[0], key[1], zero, zero, key[0] ^ key[1] ^ _PARITY]
    x = [schedule[i] + counter[i] for i in range(4)]
    for number in range(_ROUNDS):
        pairs = ((0, 3), (2, 1)) if number % 2 else ((0, 1), (2, 3))
        for (left, right), bits in zip(pairs, _ROTATIONS[number % 8], strict=True):
            x[left] = x[left] + x[right]
            x[right] = x[right].rotate(bits) ^ x[left]
        if number % 4 == 3:
            turn = number // 4 + 1
            x = [x[i] + (schedule[(turn + i) % 5] + (turn if i == 3 else 0)) for i in range(4)]
    return x


class Stream(Generic[W, V]):
    """One step's draws, in the order asked for. Each driver supplies the two conversions."""

    def __init__(self, key: Sequence[W], path: W, segment: W, step: W) -> None:
        self._key, self._place = key, (path, segment, step)
        self._blocks = 0
        self._words: list[W] = []
        self._pairs: list[tuple[W, W]] = []
        self._normals: list[V] = []

    def _block(self) -> list[W]:
        self._blocks += 1
        return threefry(self._key, (*self._place, self._blocks - 1))

    def _pair(self) -> tuple[W, W]:
        """A radius's word and an angle's. One block gives three pairs, so six normals.

        The three angles are rotations of one word. Each is uniform on all 32 bits, and together
        they form a lattice on which every joint moment below order 1024 is that of independent
        angles.
        """
        if not self._pairs:
            *radial, angular = self._block()
            angles = (angular.rotate(22), angular.rotate(11), angular)
            self._pairs = list(zip(radial, angles, strict=True))
        return self._pairs.pop()

    def normal(self) -> V:
        if not self._normals:
            self._normals = self._box_muller(*self._pair())
        return self._normals.pop()

    def uniform(self) -> V:
        if not self._words:
            self._words = self._block()
        return self._open_unit(self._words.pop())

    def _box_muller(self, radial: W, angular: W) -> list[V]:
        """Two normals, always computed in float32. The angle's word is signed: -pi to pi."""
        raise NotImplementedError

    def _open_unit(self, word: W) -> V:
        raise NotImplementedError


class TorchWord:
    """A word in int64, since torch has no unsigned arithmetic."""

    def __init__(self, bits: Any) -> None:
        self.bits = bits

    def __add__(self, other: Any) -> "TorchWord":
        return TorchWord((self.bits + _bits(other)) & _MASK)

    def __xor__(self, other: Any) -> "TorchWord":
        return TorchWord(self.bits ^ _bits(other))

    def rotate(self, bits: int) -> "TorchWord":
        return TorchWord(((self.bits << bits) & _MASK) | (self.bits >> (32 - bits)))


def _bits(word: TorchWord | int) -> Any:
    return word.bits if isinstance(word, TorchWord) else word


class TorchStream(Stream[TorchWord, Tensor]):
    def __init__(self, key: Sequence[Any], place: Sequence[Any], dtype: torch.dtype) -> None:
        super().__init__([TorchWord(k) for k in key], *(TorchWord(p) for p in place))
        self._dtype = dtype

    def _box_muller(self, radial: TorchWord, angular: TorchWord) -> list[Tensor]:
        radius = torch.sqrt(-2 * torch.log(((radial.bits >> 1).float() + 0.5) * 2.0**-31))
        angle = ((angular.bits ^ 2**31) - 2**31).float() * (math.pi * 2.0**-31)
        return [(radius * wave(angle)).to(self._dtype) for wave in (torch.sin, torch.cos)]

    def _open_unit(self, word: TorchWord) -> Tensor:
        unit = ((word.bits >> 1).to(self._dtype) + 0.5) * 2.0**-31
        return unit.clamp(max=1 - torch.finfo(self._dtype).eps)

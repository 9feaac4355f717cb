"""The machine of dual numbers: it writes a kernel that also gives an algorithm's derivatives.

A block of lanes is one run. A value is one number, and its lanes are its slopes in as many
directions, so the directions share all that depends on the values alone.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from pathlib import Path
from typing import Any

from pyro_cle.likelihood.machines.base import Declared, Routine
from pyro_cle.likelihood.machines.compiled import Compiler
from pyro_cle.simd.derivatives import along
from pyro_cle.simd.hoisting import split
from pyro_cle.simd.memory import Scalar, spread
from pyro_cle.simd.operations import ON_NUMBERS
from pyro_cle.simd.program import Node, Program
from pyro_cle.simd.terms import new_program
from pyro_cle.simd.vector import Vector


def slopes_of(name: str) -> str:
    """The array that holds the slopes of an input or an output."""
    return f"{name}'"


@dataclass(frozen=True)
class Differentiated:
    """`algorithm`, which has no particles, with slopes for some inputs and for all outputs."""

    algorithm: Any
    inputs: tuple[str, ...]

    @property
    def written_in(self) -> tuple[Path, ...]:
        return self.algorithm.written_in

    @property
    def counts(self) -> tuple[str, ...]:
        return self.algorithm.counts

    @property
    def local_room(self) -> int:
        return 2 * self.algorithm.local_room

    @property
    def declared(self) -> dict[str, Declared]:
        own = self.algorithm.declared
        varied = (name for name in own if name in self.inputs or own[name].kind == "output")
        return own | {slopes_of(name): own[name] for name in varied}

    def run(self, m: Compiler) -> None:
        self.algorithm.run(_DualMachine(m, self.algorithm.declared))


class Dual:
    """`slope` is None where it is known to be 0."""

    def __init__(self, value: Vector, slope: Vector | None = None) -> None:
        self.value, self.slope = value, slope

    def _like(self, other: Any) -> "Dual":
        return other if isinstance(other, Dual) else Dual(self.value.like(other))

    def _scaled(self, factor: Vector) -> Vector | None:
        return self.slope and self.slope * spread(factor, self.slope.lanes)

    def __add__(self, other: Any) -> "Dual":
        other = self._like(other)
        return Dual(self.value + other.value, _sum(self.slope, other.slope))

    def __neg__(self) -> "Dual":
        return Dual(-self.value, self.slope and -self.slope)

    def __sub__(self, other: Any) -> "Dual":
        return self + -self._like(other)

    def __rsub__(self, other: Any) -> "Dual":
        return -self + other

    def __mul__(self, other: Any) -> "Dual":
        other = self._like(other)
        parts = [self._scaled(other.value), other._scaled(self.value)]
        product = _Product(self.value * other.value, _sum(*parts))
        product.parts = parts
        return product

    def __truediv__(self, other: Any) -> "Dual":
        other = self._like(other)
        quotient = self.value / other.value
        rise = Dual(quotient, _sum(self.slope, other._scaled(-quotient)))
        return Dual(quotient, rise._scaled(1 / other.value))

    def __rtruediv__(self, other: Any) -> "Dual":
        return self._like(other) / self

    __radd__, __rmul__ = __add__, __mul__

    def __lt__(self, other: Any) -> Vector:
        return self.value < self._like(other).value

    def __gt__(self, other: Any) -> Vector:
        return self.value > self._like(other).value


class _Product(Dual):
    """Added to something, each part of its slope is a fused multiply-add."""

    parts: list[Vector | None]

    def __radd__(self, other: Any) -> Dual:
        other = self._like(other)
        return Dual(other.value + self.value, _sum(other.slope, *self.parts))


def _sum(*slopes: Vector | None) -> Vector | None:
    present = [slope for slope in slopes if slope is not None]
    return reduce(Vector.__add__, present) if present else None


class _Array:
    def __init__(self, m: "_DualMachine", values: Any, slopes: Any = None) -> None:
        self.m, self.values, self.slopes = m, values, slopes

    def __getitem__(self, place: Any) -> Dual:
        return Dual(spread(self.values[place], 1), self.slopes and self.slopes[place])

    def __setitem__(self, place: Any, value: Any) -> None:
        dual = self.m.number(value)
        self.values[place] = spread(dual.value, self.values.m.lanes)
        self.slopes[place] = dual.slope or 0.0


class _DualMachine:
    def __init__(self, wide: Compiler, declared: dict[str, Declared]) -> None:
        self.wide, self.narrow, self.counts = wide, wide.with_one_lane(), wide.counts
        self.arrays: dict[str, Any] = {}
        for name, (kind, _) in declared.items():
            array = wide.arrays[name]
            array = array.read_by(self.narrow) if kind in ("shared", "series") else array
            slopes = wide.arrays.get(slopes_of(name))
            self.arrays[name] = array if kind == "whole" else _Array(self, array, slopes)
        self.range, self.when, self.repeat = wide.range, wide.when, wide.repeat
        self.table = wide.table

    def local(self, *shape: int) -> _Array:
        return _Array(self, self.narrow.local(*shape), self.wide.local(*shape))

    def number(self, value: Any) -> Dual:
        return value if isinstance(value, Dual) else Dual(self.narrow.number(value))

    def apply(self, op: str, *args: Any) -> Any:
        duals = [self.number(arg) for arg in args]
        result = ON_NUMBERS[op][1](*(dual.value for dual in duals))
        if not result.is_float:
            return result
        nodes = (*(Node("input", value=k) for k in range(len(args))), Node(op, (0, 1)[: len(args)]))
        return self.call(Routine(Program(len(args), nodes, (len(args),))), duals)[0]

    def where(self, condition: Vector, then: Any, otherwise: Any) -> Dual:
        one, other = self.number(then), self.number(otherwise)
        holds, zero = Scalar(condition.builder, condition.any()), self.wide.zero
        slope = (one.slope or other.slope) and holds.select(one.slope or zero, other.slope or zero)
        return Dual(condition.select(one.value, other.value), slope)

    def call(self, routine: Routine, inputs: Sequence[Any], draws: Any = None) -> list[Dual]:
        assert routine.program
        duals, count = [self.number(value) for value in inputs], len(routine.program.outputs)
        varied = tuple(i for i, dual in enumerate(duals) if dual.slope)
        taped, tangents, outputs = _linearised(routine.program, varied)
        values = self.narrow.call(Routine(taped), [d.value for d in duals] + [0.0] * len(varied))
        given = [duals[i].slope for i in varied] + [
            spread(x, self.wide.lanes) for x in values[count:]
        ]
        found = self.wide.call(Routine(tangents), given) if outputs else []
        slopes = dict(zip(outputs, found, strict=True))
        return [Dual(value, slopes.get(k)) for k, value in enumerate(values[:count])]

    def partial(self, routine: Routine, inputs: Sequence[Any]) -> Callable[..., list[Dual]]:
        def call(*rest: Dual) -> list[Dual]:
            missing: Iterator[Dual] = iter(rest)
            return self.call(routine, [next(missing) if x is None else x for x in inputs])

        return call

    def sum(self, stop: Any, term: Callable[[Any], Dual], start: Any = 0) -> Dual:
        total = self.local(1)
        total[0] = 0.0
        for i in self.range(stop, start):
            total[0] = total[0] + term(i)
        return total[0]


@lru_cache(maxsize=64)
def _linearised(program: Program, varied: tuple[int, ...]) -> tuple[Program, Program, list[int]]:
    """The program with a tape, the slopes from the inputs' and the tape, and whose those are."""
    count = program.num_inputs
    inputs = new_program(count + len(varied))
    values, slopes = along(program, inputs[:count], dict(zip(varied, inputs[count:], strict=True)))
    found = {k: slope.position for k, slope in enumerate(slopes) if slope is not None}
    tape, tangents = split(inputs[0].builder.finish(found.values()), range(count, len(inputs)))
    outputs = (*(value.position for value in values), *tape.outputs)
    return replace(tape, outputs=outputs), tangents, list(found)

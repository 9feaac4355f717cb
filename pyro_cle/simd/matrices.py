"""Small float32 matrices in memory, and their products in register-sized tiles."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Self

from llvmlite import ir

from pyro_cle.simd.compiler import register_bytes
from pyro_cle.simd.control import Variable, loop
from pyro_cle.simd.vector import FLOAT32, INT64, Vector

#: Neighbouring columns, held in one vector.
Span = range
#: A multiple of any tile's rows.
TILE_ROWS = 8


@dataclass(frozen=True)
class Matrix:
    """Stored row by row, `width` numbers to a row. Only `at` heeds `transposed`."""

    builder: ir.IRBuilder
    pointer: ir.Value
    width: int
    transposed: bool = False

    @classmethod
    def on_the_stack(cls, builder: ir.IRBuilder, rows: int, width: int) -> Self:
        with builder.goto_entry_block():
            pointer = builder.alloca(FLOAT32, rows * width)
        pointer.align = 64
        return cls(builder, pointer, width)

    def transpose(self) -> Self:
        return replace(self, transposed=not self.transposed)

    def _address(self, row: ir.Value, column: ir.Value) -> ir.Value:
        start = self.builder.gep(self.pointer, [self.builder.mul(row, INT64(self.width))])
        return self.builder.gep(start, [column])

    def _vector_address(self, row: ir.Value, span: Span) -> ir.Value:
        kind = ir.VectorType(FLOAT32, len(span))
        return self.builder.bitcast(self._address(row, INT64(span.start)), kind.as_pointer())

    def at(self, row: ir.Value, column: ir.Value, lanes: int) -> Vector:
        """One number, in every lane."""
        address = self._address(column, row) if self.transposed else self._address(row, column)
        return Vector.splat(self.builder, self.builder.load(address), lanes)

    def __getitem__(self, place: tuple[ir.Value, Span]) -> Vector:
        return Vector(self.builder, self.builder.load(self._vector_address(*place), align=4))

    def __setitem__(self, place: tuple[ir.Value, Span], vector: Vector) -> None:
        self.builder.store(vector.value, self._vector_address(*place), align=4)


@dataclass(frozen=True)
class Tiling:
    """A product's running sums stay in registers, for `rows` rows of `lanes` columns at a time."""

    builder: ir.IRBuilder
    rows: int
    lanes: int

    @classmethod
    def for_this_processor(cls, builder: ir.IRBuilder) -> Self:
        """Two registers wide, and half of all registers in all."""
        return cls(builder, register_bytes() // 8, register_bytes() // 2)

    def count(self, stop: int | ir.Value, stride: int = 1) -> AbstractContextManager[ir.Value]:
        return loop(self.builder, INT64(0), INT64(stop) if isinstance(stop, int) else stop, stride)

    def spans(self, width: int) -> Iterator[Span]:
        """Of lengths that are powers of two, which LLVM handles best."""
        start = 0
        while start < width:
            length = min(self.lanes, 1 << (width - start).bit_length() - 1)
            yield range(start, start + length)
            start += length

    def multiply(
        self,
        left: Matrix,
        right: Matrix,
        shape: tuple[int | ir.Value, int | ir.Value],
        into: Matrix,
        plus: Callable[[ir.Value, Span], Vector] | None = None,
        scale: float = 1.0,
    ) -> None:
        """`into = (left @ right + plus) * scale`, where `plus` is by default `into` itself.

        `shape` is that of `left`. A height known only at run time is a multiple of `TILE_ROWS`.
        """
        height, depth = shape

        def tile(first: ir.Value, size: int) -> None:
            rows = [self.builder.add(first, INT64(i)) for i in range(size)]
            for span in self.spans(right.width):
                sums = [Variable(plus(row, span) if plus else into[row, span]) for row in rows]
                with self.count(depth) as k:
                    factor = right[k, span]
                    for row, total in zip(rows, sums, strict=True):
                        total.set(total.get() + left.at(row, k, len(span)) * factor)
                for row, total in zip(rows, sums, strict=True):
                    into[row, span] = total.get() * scale

        rest = height % self.rows if isinstance(height, int) else 0
        with self.count(height - rest if rest else height, self.rows) as first:
            tile(first, self.rows)
        if rest:
            tile(INT64(height - rest), rest)

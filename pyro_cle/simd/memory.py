"""Whole numbers, and arrays of them or of vectors, in a kernel that is being written."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from llvmlite import ir

from pyro_cle.simd.vector import FLOAT64, INT32, INT64, Vector


class Scalar:
    """A whole number or a truth, whose operators write instructions."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value

    def _emit(self, instruction: str, other: Any) -> "Scalar":
        return Scalar(self.builder, getattr(self.builder, instruction)(self.value, raw(other)))

    def __add__(self, other: Any) -> "Scalar":
        return self if other == 0 else self._emit("add", other)

    def __mul__(self, other: Any) -> "Scalar":
        return self if other == 1 else self._emit("mul", other)

    def __sub__(self, other: Any) -> "Scalar":
        return self._emit("sub", other)

    def __rsub__(self, other: Any) -> "Scalar":
        return Scalar(self.builder, raw(other)) - self

    __radd__, __rmul__ = __add__, __mul__

    def __floordiv__(self, other: Any) -> "Scalar":
        return self._emit("udiv", other)

    def __mod__(self, other: Any) -> "Scalar":
        return self._emit("urem", other)

    def __and__(self, other: Any) -> "Scalar":
        return self._emit("and_", other)

    def __or__(self, other: Any) -> "Scalar":
        return self._emit("or_", other)

    def __invert__(self) -> "Scalar":
        return Scalar(self.builder, self.builder.not_(self.value))

    def compare(self, relation: str, other: Any) -> "Scalar":
        return Scalar(self.builder, self.builder.icmp_signed(relation, self.value, raw(other)))

    def __lt__(self, other: Any) -> "Scalar":
        return self.compare("<", other)

    def __gt__(self, other: Any) -> "Scalar":
        return self.compare(">", other)

    def select(self, then: Any, otherwise: Any) -> Any:
        """Of whole numbers, or of vectors."""
        if isinstance(then, Vector):
            chosen = self.builder.select(self.value, then.value, then.like(otherwise).value)
            return Vector(self.builder, chosen)
        return Scalar(self.builder, self.builder.select(self.value, raw(then), raw(otherwise)))

    def real(self, lanes: int) -> Vector:
        return Vector.splat(self.builder, self.builder.sitofp(self.value, FLOAT64), lanes)


def raw(index: Scalar | int) -> ir.Value:
    return index.value if isinstance(index, Scalar) else INT64(index)


def spread(vector: Vector, lanes: int) -> Vector:
    """The first lane, in every lane."""
    if vector.lanes == lanes:
        return vector
    return Vector.splat(
        vector.builder, vector.builder.extract_element(vector.value, INT32(0)), lanes
    )


@dataclass(frozen=True)
class Cells:
    """Entries of `lanes` float64, or with no lanes of one int64. Strides count such numbers."""

    builder: ir.IRBuilder
    pointer: ir.Value
    strides: Sequence[Any]
    lanes: int
    offset: Any = 0
    #: If not 0, an entry of one lane is read into so many.
    spread_over: int = 0

    def _offset(self, place: Any) -> Any:
        indices = place if type(place) is tuple else (place,)
        steps = [index * stride for index, stride in zip(indices, self.strides, strict=False)]
        # The known part last, where it becomes part of an address.
        return sum(sorted([self.offset, *steps], key=lambda step: isinstance(step, int)))

    def _address(self, place: Any) -> ir.Value:
        address = self.builder.gep(self.pointer, [raw(self._offset(place))], inbounds=True)
        kind = ir.VectorType(FLOAT64, self.lanes) if self.lanes else INT64
        return self.builder.bitcast(address, kind.as_pointer())

    def __getitem__(self, place: Any) -> Any:
        loaded = self.builder.load(self._address(place), align=8)
        if not self.lanes:
            return Scalar(self.builder, loaded)
        return spread(Vector(self.builder, loaded), self.spread_over or self.lanes)

    def __setitem__(self, place: Any, value: Any) -> None:
        if not self.lanes:
            stored = raw(value)
        elif isinstance(value, Vector):
            stored = value.value
        else:
            stored = Vector.splat(self.builder, FLOAT64(float(value)), self.lanes).value
        self.builder.store(stored, self._address(place), align=8)

    def at(self, *place: Any) -> "Cells":
        """Without its first axes."""
        return replace(self, offset=self._offset(place), strides=self.strides[len(place) :])

    def since(self, first: Any) -> "Cells":
        return replace(self, offset=self._offset(first))

    def lane(self, lane: Any) -> "Cells":
        return replace(self, offset=self.offset + lane, lanes=1)

    def spread(self, lanes: int) -> "Cells":
        return replace(self, spread_over=lanes)

    def regrouped(self, lanes: int) -> "Cells":
        """The same numbers in a row, so many to an entry."""
        return replace(self, strides=(lanes,), lanes=lanes)

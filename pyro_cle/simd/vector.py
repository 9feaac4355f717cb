"""SIMD values, one lane a path, whose operators write LLVM instructions.

Writing the vectors out leaves nothing to an auto-vectoriser, which gives up on long steps.
"""

import struct
from typing import Any

from llvmlite import ir

BOOL, INT32, INT64 = ir.IntType(1), ir.IntType(32), ir.IntType(64)
FLOAT32, FLOAT64 = ir.FloatType(), ir.DoubleType()

# Fused multiply-add is the only liberty taken: NaN and infinity keep their meaning.
_FLAGS = ("contract",)


def _suffix(kind: ir.Type) -> str:
    return {"float": "f32", "double": "f64"}.get(str(kind), str(kind))


class _Splat(ir.Constant):
    """The same constant in every lane, which takes no instruction."""

    def _get_reference(self) -> str:
        return f"splat ({self.constant[0]})"


class Vector:
    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value
        self.element, self.lanes = value.type.element, value.type.count

    @classmethod
    def splat(cls, builder: ir.IRBuilder, scalar: ir.Value, lanes: int) -> "Vector":
        if isinstance(scalar, ir.Constant):
            return cls(builder, _Splat(ir.VectorType(scalar.type, lanes), scalar))
        empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
        first = builder.insert_element(empty, scalar, INT32(0))
        zeros = ir.Constant(ir.VectorType(INT32, lanes), None)
        return cls(builder, builder.shuffle_vector(first, empty, zeros))

    @property
    def is_float(self) -> bool:
        return not isinstance(self.element, ir.IntType)

    @property
    def is_double(self) -> bool:
        return self.element == FLOAT64

    def like(self, value: Any) -> "Vector":
        """`value` itself, or a constant of this vector's type."""
        if isinstance(value, Vector):
            return value
        if self.element == FLOAT32 and abs(value) > 3.4e38:
            value = value * float("inf")
        scalar = self.element(float(value) if self.is_float else int(value))
        return Vector.splat(self.builder, scalar, self.lanes)

    def emit(self, instruction: str, other: Any, **options: Any) -> "Vector":
        write = getattr(self.builder, instruction)
        return Vector(self.builder, write(self.value, self.like(other).value, **options))

    def convert(self, instruction: str, element: ir.Type) -> "Vector":
        write = getattr(self.builder, instruction)
        return Vector(self.builder, write(self.value, ir.VectorType(element, self.lanes)))

    def intrinsic(self, name: str, *others: Any) -> "Vector":
        args = [self.value, *(self.like(other).value for other in others)]
        return Vector(self.builder, self._call(name, self.value.type, args))

    def _call(self, name: str, result: ir.Type, args: list[ir.Value]) -> ir.Value:
        module = self.builder.module
        full_name = f"llvm.{name}.v{self.lanes}{_suffix(self.element)}"
        signature = ir.FunctionType(result, [arg.type for arg in args])
        function = module.globals.get(full_name) or ir.Function(module, signature, full_name)
        return self.builder.call(function, args)

    def _arithmetic(self, name: str, other: Any) -> "Vector":
        return (
            self.emit(f"f{name}", other, flags=_FLAGS) if self.is_float else self.emit(name, other)
        )

    def __add__(self, other: Any) -> "Vector":
        return self._arithmetic("add", other)

    def __sub__(self, other: Any) -> "Vector":
        return self._arithmetic("sub", other)

    def __mul__(self, other: Any) -> "Vector":
        return self._arithmetic("mul", other)

    def __truediv__(self, other: Any) -> "Vector":
        return self._arithmetic("div", other)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: Any) -> "Vector":
        return self.like(other) - self

    def __rtruediv__(self, other: Any) -> "Vector":
        return self.like(other) / self

    def __neg__(self) -> "Vector":
        return Vector(self.builder, self.builder.fneg(self.value, flags=_FLAGS))

    def __abs__(self) -> "Vector":
        return self.intrinsic("fabs")

    def __and__(self, other: Any) -> "Vector":
        return self.emit("and_", other)

    def __or__(self, other: Any) -> "Vector":
        return self.emit("or_", other)

    def __xor__(self, other: Any) -> "Vector":
        return self.emit("xor", other)

    def __invert__(self) -> "Vector":
        return self ^ 1

    def __lshift__(self, bits: int) -> "Vector":
        return self.emit("shl", bits)

    def __rshift__(self, bits: int) -> "Vector":
        return self.emit("lshr", bits)

    def rotate(self, bits: int) -> "Vector":
        return self.intrinsic("fshl", self, bits)

    def compare(self, relation: str, other: Any) -> "Vector":
        """As in IEEE arithmetic, only != holds for NaN."""
        if not self.is_float:
            write = self.builder.icmp_unsigned
        else:
            write = self.builder.fcmp_unordered if relation == "!=" else self.builder.fcmp_ordered
        return Vector(self.builder, write(relation, self.value, self.like(other).value))

    def __lt__(self, other: Any) -> "Vector":
        return self.compare("<", other)

    def __gt__(self, other: Any) -> "Vector":
        return self.compare(">", other)

    def select(self, then: "Vector", otherwise: Any) -> "Vector":
        chosen = self.builder.select(self.value, then.value, then.like(otherwise).value)
        return Vector(self.builder, chosen)

    def at_least(self, bound: Any) -> "Vector":
        """A NaN here stays NaN."""
        return (self < bound).select(self.like(bound), self)

    def at_most(self, bound: Any) -> "Vector":
        return (self > bound).select(self.like(bound), self)

    def any(self) -> ir.Value:
        return self._call("vector.reduce.or", BOOL, [self.value])

    def bits(self) -> "Vector":
        return self.convert("bitcast", INT64 if self.is_double else INT32)

    def bits_of(self, number: float) -> int:
        return int.from_bytes(struct.pack(">d" if self.is_double else ">f", number))

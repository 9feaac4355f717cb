"""The machine that writes a kernel: a block of lanes is one vector."""

import builtins
import copy
import ctypes
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from pathlib import Path
from typing import Any

from llvmlite import ir

from pyro_cle.likelihood.machines.base import Declared, Routine
from pyro_cle.simd.compiler import load_kernel, register_bytes
from pyro_cle.simd.control import Variable, loop, new_function
from pyro_cle.simd.interpreter import lowering_for
from pyro_cle.simd.memory import Scalar, raw, spread
from pyro_cle.simd.operations import ON_NUMBERS
from pyro_cle.simd.subroutines import Subroutines
from pyro_cle.simd.vector import FLOAT64, INT32, INT64, Vector
from pyro_cle.simulation import kernel, streams
from pyro_cle.simulation.kernel.draws import KernelStream

# Loops this short are written out, so that small matrices stay in registers.
_UNROLLED_LOOP, _UNROLLED_SUM = 3, 16
_CACHE_LINE = 8


def lanes() -> int:
    """Two registers side by side hide the latency of a chain of operations."""
    return 2 * register_bytes() // 8


def kernel_for(algorithm: Any, width: int = 0) -> Any:
    """`algorithm` has `declared`, `counts` and `run(machine)`, and its `repr` is its identity.
    Its `written_in` are the files and folders of its source, a change to which compiles it anew.

    The kernel takes a table of whole numbers, and the first and last block to work on. The table
    holds the seed, the address of room for local arrays, the counts, and the arrays' addresses.
    A block has `width` lanes, by default `lanes()`.
    """
    writers = (Path(__file__).parent, Path(kernel.__file__).parent, Path(streams.__file__))
    arguments = [ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64]
    settings = (algorithm, width or lanes())
    return load_kernel(_write, settings, arguments, (*writers, *algorithm.written_in))


def _write(algorithm: Any, width: int) -> ir.Module:
    builder = new_function([INT64.as_pointer(), INT64, INT64])
    builder.function.is_a_hot_loop = True
    table, first, last = builder.function.args
    with loop(builder, first, last) as block:
        algorithm.run(Compiler(builder, table, Scalar(builder, block), algorithm, width))
    builder.ret_void()
    return builder.module


class _Array:
    """Row by row. An entry is a vector, but for the kinds that the lanes share."""

    def __init__(self, m: "Compiler", pointer: ir.Value, shape: Sequence[Any], kind: str) -> None:
        self.m, self.pointer, self.shape, self.kind = m, pointer, shape, kind

    def read_by(self, m: "Compiler") -> "_Array":
        return _Array(m, self.pointer, self.shape, self.kind)

    def _offset(self, place: Any) -> Any:
        offset = 0
        for index, length in zip(
            place if type(place) is tuple else (place,), self.shape, strict=True
        ):
            offset = offset * length + index
        return offset

    def _address(self, place: Any) -> ir.Value:
        return self.m.builder.gep(self.pointer, [raw(self._offset(place))], inbounds=True)

    def __getitem__(self, place: Any) -> Any:
        m = self.m
        if self.kind == "series":
            size = reduce(operator.mul, self.shape)
            return self._gather(m.series * m.number(size) + m.number(self._offset(place)))
        loaded = m.builder.load(self._address(place), align=8)
        if self.kind == "whole":
            return Scalar(m.builder, loaded)
        if self.kind == "shared":
            return Vector.splat(m.builder, loaded, m.lanes)
        return Vector(m.builder, loaded)

    def __setitem__(self, place: Any, value: Any) -> None:
        self.m.builder.store(self.m.number(value).value, self._address(place), align=8)

    def take(self, particle: Vector, *place: Any) -> Vector:
        m, stride = self.m, reduce(operator.mul, self.shape[1:], 1)
        entry = particle * m.number(stride) + m.number(self._offset((0, *place)))
        lane = ir.Constant(m.zero.value.type, [float(i) for i in range(m.lanes)])
        return self._gather(entry * m.lanes + Vector(m.builder, lane))

    def _gather(self, positions: Vector) -> Vector:
        builder, whole = self.m.builder, positions.convert("fptosi", INT32).value
        numbers, result = builder.bitcast(self.pointer, FLOAT64.as_pointer()), positions.value
        for lane in map(INT32, range(positions.lanes)):
            number = builder.load(builder.gep(numbers, [builder.extract_element(whole, lane)]))
            result = builder.insert_element(result, number, lane)
        return Vector(builder, result)


class Compiler:
    def __init__(
        self, builder: ir.IRBuilder, table: ir.Value, block: Scalar, algorithm: Any, width: int
    ) -> None:
        self.builder, self.lanes = builder, width
        self.zero = Vector.splat(builder, FLOAT64(0.0), self.lanes)
        entries = (builder.load(builder.gep(table, [INT64(i)])) for i in range(10**6))
        self.seed, self.room = Scalar(builder, next(entries)), self._pointer(next(entries), FLOAT64)
        self.counts = {name: Scalar(builder, next(entries)) for name in algorithm.counts}
        self.arrays: dict[str, Any] = {}
        declared: Mapping[str, Declared] = algorithm.declared
        for name, (kind, lengths) in declared.items():
            shape = [self.counts[n] if isinstance(n, str) else n for n in lengths]
            element = {"whole": INT64, "shared": FLOAT64, "series": FLOAT64}.get(kind)
            pointer = self._pointer(next(entries), element)
            if kind in ("input", "output"):
                pointer = builder.gep(pointer, [raw(reduce(operator.mul, shape, block))])
            self.arrays[name] = _Array(self, pointer, shape, kind)
        self.lane, self.series = self.arrays["lane"][0], self.arrays["lane"][1]
        #: The numbers of the room that are left, and the first of them.
        self.free = [algorithm.local_room * width, 0]
        self.subroutines = Subroutines(self.zero)

    def with_one_lane(self) -> "Compiler":
        """For the first lane alone. It shares the room, and has no arrays."""
        other = copy.copy(self)
        other.lanes, other.series = 1, spread(self.series, 1)
        other.zero = Vector.splat(self.builder, FLOAT64(0.0), 1)
        other.subroutines = Subroutines(other.zero)
        return other

    def _pointer(self, address: ir.Value, element: ir.Type | None = None) -> ir.Value:
        return self.builder.inttoptr(address, (element or self.zero.value.type).as_pointer())

    def local(self, *shape: int) -> _Array:
        size = math.prod(shape)
        if size <= 256:
            with self.builder.goto_entry_block():
                slot = self.builder.alloca(ir.ArrayType(self.zero.value.type, max(size, 1)))
                pointer = self.builder.gep(slot, [INT32(0), INT32(0)])
        else:
            # A thread's stack may be as small as half a megabyte.
            (left, first), taken = self.free, -(-size * self.lanes // _CACHE_LINE) * _CACHE_LINE
            assert taken <= left
            self.free[:] = left - taken, first + taken
            pointer = self.builder.gep(self.room, [INT64(first)])
            pointer = self.builder.bitcast(pointer, self.zero.value.type.as_pointer())
        return _Array(self, pointer, shape, "scratch")

    def table(self, numbers: Sequence[int]) -> _Array:
        module, kind = self.builder.module, ir.ArrayType(INT64, len(numbers))
        table = ir.GlobalVariable(module, kind, module.get_unique_name("table"))
        table.initializer, table.linkage, table.global_constant = kind(numbers), "private", True
        return _Array(self, self.builder.gep(table, [INT32(0), INT32(0)]), [len(numbers)], "whole")

    def number(self, value: Any) -> Vector:
        if isinstance(value, Scalar):
            real = self.builder.sitofp(value.value, FLOAT64)
            return Vector.splat(self.builder, real, self.lanes)
        if isinstance(value, Vector):
            return value
        return Vector(self.builder, ir.Constant(self.zero.value.type, [float(value)] * self.lanes))

    def apply(self, op: str, *args: Any) -> Vector:
        return ON_NUMBERS[op][1](*map(self.number, args))

    def where(self, condition: Vector, then: Any, otherwise: Any) -> Vector:
        return condition.select(self.number(then), self.number(otherwise))

    def call(self, routine: Routine, inputs: Sequence[Any], draws: Any = None) -> list[Vector]:
        return self.partial(routine, [None] * len(inputs))(*inputs, draws=draws)

    def partial(self, routine: Routine, inputs: Sequence[Any]) -> Callable[..., list[Vector]]:
        assert routine.program is not None
        known = {i: self.number(value) for i, value in enumerate(inputs) if value is not None}
        missing = [i for i in builtins.range(len(inputs)) if i not in known]

        def named(rest: Sequence[Any]) -> dict[int, Vector]:
            return dict(zip(missing, map(self.number, rest), strict=True))

        if shared := self.subroutines.partial(routine.program, known):
            return lambda *rest, draws=None: shared(named(rest))
        lowering = lowering_for(routine.program, missing)
        lowering.prepare(known, self.zero)
        return lambda *rest, draws=None: lowering.run(named(rest), draws)

    def draws(self, purpose: int, particle: Any, step: Any, piece: Any = 0) -> KernelStream:
        def word(index: Any) -> Vector:
            return Vector.splat(self.builder, self.builder.trunc(raw(index), INT32), self.lanes)

        high = Scalar(self.builder, self.builder.lshr(self.seed.value, INT64(32)))
        key = [word(self.seed + purpose), word(high + piece)]
        place = (self.lane.convert("fptosi", INT32), word(particle), word(step))
        return KernelStream(key, place, FLOAT64)

    def range(self, stop: Any, start: Any = 0) -> Iterator[Any]:
        if _is_short(start, stop, _UNROLLED_LOOP):
            yield from builtins.range(start, stop)
            return
        with loop(self.builder, raw(start), raw(stop)) as index:
            yield Scalar(self.builder, index)

    def sum(self, stop: Any, term: Callable[[Any], Vector], start: Any = 0) -> Vector:
        if _is_short(start, stop, _UNROLLED_SUM):
            terms = [term(i) for i in builtins.range(start, stop)]
            return reduce(operator.add, terms) if terms else self.zero
        total = Variable(self.zero)
        for i in self.range(stop, start):
            total.set(total.get() + term(i))
        return total.get()

    def when(self, condition: Any) -> Iterator[None]:
        if isinstance(condition, bool):
            yield from [None] * condition
            return
        with self.builder.if_then(
            condition.any() if isinstance(condition, Vector) else condition.value
        ):
            yield

    def repeat(self, most: Any, condition: Callable[[], Vector]) -> Iterator[Scalar]:
        with loop(self.builder, INT64(0), raw(most), only_while=condition) as index:
            yield Scalar(self.builder, index)

    def particles(self) -> Iterator[Any]:
        return self.range(self.counts["particles"])

    def accumulate(self, op: str, array: Any) -> Vector:
        for p in self.range(self.counts["particles"], 1):
            array[p] = self.apply(op, array[p - 1], array[p])
        return array[self.counts["particles"] - 1]


def _is_short(start: Any, stop: Any, most: int) -> bool:
    return isinstance(start, int) and isinstance(stop, int) and stop - start <= most

"""The kernel around a step: loops over blocks of paths, segments and steps."""

import ctypes
import math
from pathlib import Path
from typing import Any

from llvmlite import ir

from pyro_cle.simd.compiler import load_kernel, register_bytes
from pyro_cle.simd.control import Variable, loop, new_function
from pyro_cle.simd.functions import to_float
from pyro_cle.simd.interpreter import Interpreter, lowering_for
from pyro_cle.simd.lowering import Lowering
from pyro_cle.simd.vector import FLOAT32, FLOAT64, INT32, INT64, Vector
from pyro_cle.simulation import streams
from pyro_cle.simulation.kernel.draws import KernelStream
from pyro_cle.simulation.tracing import ARRIVAL, TracedProcess

# inputs (state + parameter, path), path numbers, each path's series, segments (segment, 5), rows
# (segment, series, value), out (time, state, path); then the numbers of segments and of series,
# the length of the path axis, the first and last path, the seed; the limit.
_ARGUMENTS = [*[ctypes.c_void_p] * 6, *[ctypes.c_int64] * 6, ctypes.c_double]
_SEGMENT_FIELDS = 5


def lanes_for(traced: TracedProcess, double: bool) -> int:
    """Several registers side by side hide a step's latency, until they no longer fit."""
    registers = 4 if len(traced.step.nodes) < 1500 else 1
    return registers * register_bytes() // (8 if double else 4)


def kernel_for(traced: TracedProcess, double: bool) -> Any:
    writers = (Path(__file__).parent, Path(streams.__file__))
    return load_kernel(_write, (traced, double), _ARGUMENTS, writers)


def _write(traced: TracedProcess, double: bool) -> ir.Module:
    real = FLOAT64 if double else FLOAT32
    arrays = [kind.as_pointer() for kind in (real, INT32, INT32, FLOAT64, real, real)]
    builder = new_function([*arrays, *[INT64] * 6, FLOAT64])
    _Writer(traced, builder, real, lanes_for(traced, double)).write()
    return builder.module


class _Writer:
    def __init__(
        self, traced: TracedProcess, builder: ir.IRBuilder, real: ir.Type, lanes: int
    ) -> None:
        self.traced, self.builder, self.real, self.lanes = traced, builder, real, lanes
        arguments = builder.function.args
        self.inputs, self.paths, self.series, self.segments, self.rows, self.out = arguments[:6]
        self.count, self.num_series, self.width, self.first, self.last = arguments[6:11]
        self.seed, self.limit = arguments[11:]
        self.time = traced.num_states + traced.num_parameters + traced.row_length
        varying = [*range(traced.num_states), self.time, *[self.time + 1] * bool(traced.max_pieces)]
        self.lowering = lowering_for(traced.step, varying)

    def address(self, array: ir.Value, row: ir.Value, path: ir.Value) -> ir.Value:
        element = self.builder.gep(
            array, [self.builder.add(self.builder.mul(row, self.width), path)]
        )
        block = ir.VectorType(array.type.pointee, self.lanes)
        return self.builder.bitcast(element, block.as_pointer())

    def load(self, array: ir.Value, row: int, path: ir.Value) -> Vector:
        return Vector(
            self.builder, self.builder.load(self.address(array, INT64(row), path), align=4)
        )

    def number(self, scalar: ir.Value) -> Vector:
        return to_float(Vector.splat(self.builder, scalar, self.lanes), self.real)

    def word(self, scalar: ir.Value) -> Vector:
        return Vector.splat(self.builder, self.builder.trunc(scalar, INT32), self.lanes)

    def alive(self) -> Vector:
        return self.peak.get().compare("<=", self.number(self.limit).bits())

    def move_to(self, state: list[Vector]) -> None:
        # As unsigned bits, NaN is larger than any number.
        peak = self.peak.get()
        for variable, amount in zip(self.state, state, strict=True):
            variable.set(amount)
            peak = peak.intrinsic("umax", abs(amount).bits())
        self.peak.set(peak)

    def write(self) -> None:
        builder, states = self.builder, self.traced.num_states
        self.key = [self.word(self.seed), self.word(builder.lshr(self.seed, INT64(32)))]
        with loop(builder, self.first, self.last, self.lanes) as path:
            rows = range(states + self.traced.num_parameters)
            inputs = [self.load(self.inputs, row, path) for row in rows]
            self.path = self.load(self.paths, 0, path)
            self.state = [Variable(amount) for amount in inputs[:states]]
            self.peak = Variable(inputs[0].bits().like(0))
            self.move_to(inputs[:states])
            with loop(builder, INT64(0), self.count) as segment:
                record = builder.gep(self.segments, [builder.mul(segment, INT64(_SEGMENT_FIELDS))])
                number, start, end, steps, place = (
                    builder.load(builder.gep(record, [INT64(k)])) for k in range(_SEGMENT_FIELDS)
                )
                self.segment = self.word(builder.fptosi(number, INT64))
                steady = dict(enumerate([*inputs[states:], *self.row(segment, path)], states))
                self.cross(start, end, steps, steady)
                self.arrive(self.number(end), steady)
                first = builder.mul(builder.fptosi(place, INT64), INT64(states))
                for i, variable in enumerate(self.state):
                    amount = self.alive().select(variable.get(), math.inf)
                    address = self.address(self.out, builder.add(first, INT64(i)), path)
                    builder.store(amount.value, address, align=4)
        builder.ret_void()

    def row(self, segment: ir.Value, path: ir.Value) -> list[Vector]:
        """The segment's row values, gathered from each lane's series."""
        builder, length = self.builder, self.traced.row_length
        if not length:
            return []
        values = [Variable(self.number(FLOAT64(0))) for _ in range(length)]
        with loop(builder, INT64(0), INT64(self.lanes)) as lane:
            series = builder.load(builder.gep(self.series, [builder.add(path, lane)]))
            row = builder.add(builder.mul(segment, self.num_series), builder.sext(series, INT64))
            source = builder.gep(self.rows, [builder.mul(row, INT64(length))])
            for k, value in enumerate(values):
                lanes = builder.bitcast(value.slot, self.real.as_pointer())
                own = builder.load(builder.gep(source, [INT64(k)]))
                builder.store(own, builder.gep(lanes, [lane]))
        return [value.get() for value in values]

    def cross(
        self, start: ir.Value, end: ir.Value, steps: ir.Value, steady: dict[int, Vector]
    ) -> None:
        builder, traced = self.builder, self.traced
        most = builder.add(builder.fptosi(steps, INT64), INT64(traced.max_pieces))
        if traced.leaps:
            steps = builder.uitofp(builder.fcmp_ordered(">", steps, FLOAT64(0)), FLOAT64)
        h = builder.fdiv(builder.fsub(end, start), steps)
        self.lowering.prepare(steady | {self.time + 1: self.number(h)}, self.number(h))
        count = builder.select(self.alive().any(), builder.fptosi(steps, INT64), INT64(0))
        with loop(builder, INT64(0), count) as step:
            if traced.max_pieces:
                later = builder.sitofp(builder.sub(builder.sub(count, step), INT64(1)), FLOAT64)
                until = builder.fsub(end, builder.fmul(later, h))
                self.in_pieces(self.number(h), self.number(until), most, count, step)
            else:
                t = builder.fadd(start, builder.fmul(builder.sitofp(step, FLOAT64), h))
                self.move_to(self.apply(self.lowering, step, self.number(t), self.number(h)))

    def apply(
        self, lowering: Lowering | Interpreter, step: ir.Value, t: Vector, h: Vector
    ) -> list[Vector]:
        noise = KernelStream(self.key, (self.path, self.segment, self.word(step)), self.real)
        state = dict(enumerate(variable.get() for variable in self.state))
        return lowering.run(state | {self.time: t, self.time + 1: h}, noise)

    def in_pieces(
        self, length: Vector, end: Vector, most: ir.Value, steps: ir.Value, step: ir.Value
    ) -> None:
        builder, remaining = self.builder, Variable(length)

        def active() -> Vector:
            return (remaining.get() > 0) & self.alive()

        with loop(builder, INT64(0), most, only_while=active) as piece:
            left, moving = remaining.get(), active()
            key = builder.add(builder.mul(piece, steps), step)
            *state, taken = self.apply(self.lowering, key, end - left, left)
            remaining.set(moving.select(left - taken, left))
            pairs = zip(state, self.state, strict=True)
            self.move_to([moving.select(new, old.get()) for new, old in pairs])
        arrived = remaining.get().compare("<=", 0)
        self.peak.set(arrived.select(self.peak.get(), length.bits_of(math.inf)))

    def arrive(self, t: Vector, steady: dict[int, Vector]) -> None:
        if self.traced.arrival is not None:
            varying = [*range(self.traced.num_states), self.time, self.time + 1]
            lowering = lowering_for(self.traced.arrival, varying)
            lowering.prepare(steady, t)
            self.move_to(self.apply(lowering, INT64(ARRIVAL), t, t))

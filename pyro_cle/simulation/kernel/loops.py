"""The kernel around a step: loops over blocks of paths, segments and steps."""

import ctypes
import math
from pathlib import Path
from typing import Any

from llvmlite import ir

from pyro_cle.simd.compiler import load_kernel, register_bytes
from pyro_cle.simd.control import Variable, loop, new_function
from pyro_cle.simd.functions import to_float
from pyro_cle.simd.lowering import Lowering
from pyro_cle.simd.vector import FLOAT32, FLOAT64, INT32, INT64, Vector
from pyro_cle.simulation import streams
from pyro_cle.simulation.kernel.draws import KernelStream
from pyro_cle.simulation.tracing import TracedStep

# inputs (species + parameter, path), path numbers, segments (segment, 4), out (segment, species,
# path); then the number of segments, a row's length, the first and last path, the seed; the limit.
_ARGUMENTS = [*[ctypes.c_void_p] * 4, *[ctypes.c_int64] * 5, ctypes.c_double]


def lanes_for(traced: TracedStep, double: bool) -> int:
    """Several registers side by side hide a step's latency, until they no longer fit."""
    registers = 4 if len(traced.program.nodes) < 1500 else 1
    return registers * register_bytes() // (8 if double else 4)


def kernel_for(traced: TracedStep, double: bool) -> Any:
    writers = (Path(__file__).parent, Path(streams.__file__))
    return load_kernel(_write, (traced, double), _ARGUMENTS, writers)


def _write(traced: TracedStep, double: bool) -> ir.Module:
    real = FLOAT64 if double else FLOAT32
    arrays = [kind.as_pointer() for kind in (real, INT32, FLOAT64, real)]
    builder = new_function([*arrays, *[INT64] * 5, FLOAT64])
    _Writer(traced, builder, real, lanes_for(traced, double)).write()
    return builder.module


class _Writer:
    def __init__(
        self, traced: TracedStep, builder: ir.IRBuilder, real: ir.Type, lanes: int
    ) -> None:
        self.traced, self.builder, self.real, self.lanes = traced, builder, real, lanes
        arguments = builder.function.args
        self.inputs, self.paths, self.segments, self.out = arguments[:4]
        self.count, self.row, self.first, self.last, self.seed, self.limit = arguments[4:]
        self.time = traced.num_species + traced.num_parameters
        varying = [*range(traced.num_species), self.time, *[self.time + 1] * bool(traced.max_leaps)]
        self.lowering = Lowering(traced.program, varying)

    def address(self, array: ir.Value, row: ir.Value, path: ir.Value) -> ir.Value:
        element = self.builder.gep(array, [self.builder.add(self.builder.mul(row, self.row), path)])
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
        builder, species = self.builder, self.traced.num_species
        self.key = [self.word(self.seed), self.word(builder.lshr(self.seed, INT64(32)))]
        with loop(builder, self.first, self.last, self.lanes) as path:
            rows = range(species + self.traced.num_parameters)
            inputs = [self.load(self.inputs, row, path) for row in rows]
            self.path = self.load(self.paths, 0, path)
            self.state = [Variable(amount) for amount in inputs[:species]]
            self.peak = Variable(inputs[0].bits().like(0))
            self.move_to(inputs[:species])
            with loop(builder, INT64(0), self.count) as segment:
                self.cross(segment, inputs[species:])
                for i, variable in enumerate(self.state):
                    row = builder.add(builder.mul(segment, INT64(species)), INT64(i))
                    amount = self.alive().select(variable.get(), math.inf)
                    builder.store(amount.value, self.address(self.out, row, path), align=4)
        builder.ret_void()

    def cross(self, segment: ir.Value, parameters: list[Vector]) -> None:
        builder = self.builder
        record = builder.gep(self.segments, [builder.mul(segment, INT64(4))])
        number, start, end, steps = (
            builder.load(builder.gep(record, [INT64(k)])) for k in range(4)
        )
        self.segment = self.word(builder.fptosi(number, INT64))
        length = builder.fsub(end, start)
        h = builder.fdiv(length, steps)
        steady = dict(enumerate(parameters, self.traced.num_species))
        self.lowering.prepare(steady | {self.time + 1: self.number(h)}, self.number(h))
        if self.traced.max_leaps:
            self.leap(self.number(length), self.number(end))
            return
        count = builder.select(self.alive().any(), builder.fptosi(steps, INT64), INT64(0))
        with loop(builder, INT64(0), count) as step:
            t = builder.fadd(start, builder.fmul(builder.sitofp(step, FLOAT64), h))
            self.move_to(self.apply(step, self.number(t), self.number(h)))

    def apply(self, step: ir.Value, t: Vector, h: Vector) -> list[Vector]:
        noise = KernelStream(self.key, (self.path, self.segment, self.word(step)), self.real)
        state = dict(enumerate(variable.get() for variable in self.state))
        return self.lowering.run(state | {self.time: t, self.time + 1: h}, noise)

    def leap(self, length: Vector, end: Vector) -> None:
        remaining, most = Variable(length), INT64(self.traced.max_leaps)

        def active() -> Vector:
            return (remaining.get() > 0) & self.alive()

        with loop(self.builder, INT64(0), most, only_while=active) as step:
            left, moving = remaining.get(), active()
            *state, taken = self.apply(step, end - left, left)
            remaining.set(moving.select(left - taken, left))
            pairs = zip(state, self.state, strict=True)
            self.move_to([moving.select(new, old.get()) for new, old in pairs])
        arrived = remaining.get().compare("<=", 0)
        self.peak.set(arrived.select(self.peak.get(), length.bits_of(math.inf)))

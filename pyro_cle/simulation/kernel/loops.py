"""The kernel around a step: loops over blocks of paths, segments and steps."""

import ctypes
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from llvmlite import ir

from pyro_cle.simulation.kernel.functions import KernelStream, to_float
from pyro_cle.simulation.kernel.lowering import Lowering
from pyro_cle.simulation.kernel.program import Program
from pyro_cle.simulation.kernel.vector import FLOAT32, FLOAT64, INT32, INT64, Vector

NAME = "advance"
# inputs (species + parameter, path), path numbers, segments (segment, 4), out (segment, species,
# path); then the number of segments, a row's length, the first and last path, the seed; the limit.
SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, *[ctypes.c_int64] * 5, ctypes.c_double)


def build_module(program: Program, double: bool, lanes: int) -> ir.Module:
    module = ir.Module()
    real = FLOAT64 if double else FLOAT32
    arrays = [kind.as_pointer() for kind in (real, INT32, FLOAT64, real)]
    kind = ir.FunctionType(ir.VoidType(), [*arrays, *[INT64] * 5, FLOAT64])
    function = ir.Function(module, kind, NAME)
    function.attributes.add("nounwind")
    _Writer(program, function, real, lanes).write()
    return module


class _Variable:
    def __init__(self, builder: ir.IRBuilder, initial: Vector) -> None:
        self.builder = builder
        with builder.goto_entry_block():
            self.slot = builder.alloca(initial.value.type)
        self.set(initial)

    def get(self) -> Vector:
        return Vector(self.builder, self.builder.load(self.slot))

    def set(self, vector: Vector) -> None:
        self.builder.store(vector.value, self.slot)


class _Writer:
    def __init__(self, program: Program, function: ir.Function, real: ir.Type, lanes: int) -> None:
        self.program, self.real, self.lanes = program, real, lanes
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.inputs, self.paths, self.segments, self.out = function.args[:4]
        self.count, self.row, self.first, self.last, self.seed, self.limit = function.args[4:]
        self.lowering = Lowering(program)

    @contextmanager
    def loop(
        self,
        start: ir.Value,
        stop: ir.Value,
        stride: int = 1,
        only_while: Callable[[], Vector] | None = None,
    ) -> Iterator[ir.Value]:
        builder, before = self.builder, self.builder.block
        head, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        index = builder.phi(INT64)
        index.add_incoming(start, before)
        go_on = builder.icmp_signed("<", index, stop)
        builder.cbranch(
            builder.and_(go_on, only_while().any()) if only_while else go_on, body, after
        )
        builder.position_at_end(body)
        yield index
        index.add_incoming(builder.add(index, INT64(stride)), builder.block)
        builder.branch(head)
        builder.position_at_end(after)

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
        builder, species = self.builder, self.program.num_species
        self.key = [self.word(self.seed), self.word(builder.lshr(self.seed, INT64(32)))]
        with self.loop(self.first, self.last, self.lanes) as path:
            rows = range(species + self.program.num_parameters)
            inputs = [self.load(self.inputs, row, path) for row in rows]
            self.path = self.load(self.paths, 0, path)
            self.state = [_Variable(builder, amount) for amount in inputs[:species]]
            self.peak = _Variable(builder, inputs[0].bits().like(0))
            self.move_to(inputs[:species])
            with self.loop(INT64(0), self.count) as segment:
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
        self.lowering.before_steps(parameters, self.number(h))
        if self.program.max_leaps:
            self.leap(self.number(length), self.number(end))
            return
        count = builder.select(self.alive().any(), builder.fptosi(steps, INT64), INT64(0))
        with self.loop(INT64(0), count) as step:
            t = builder.fadd(start, builder.fmul(builder.sitofp(step, FLOAT64), h))
            self.move_to(self.apply(step, self.number(t), self.number(h)))

    def apply(self, step: ir.Value, t: Vector, h: Vector) -> list[Vector]:
        noise = KernelStream(self.key, (self.path, self.segment, self.word(step)), self.real)
        return self.lowering.step([variable.get() for variable in self.state], t, h, noise)

    def leap(self, length: Vector, end: Vector) -> None:
        remaining = _Variable(self.builder, length)

        def active() -> Vector:
            return (remaining.get() > 0) & self.alive()

        with self.loop(INT64(0), INT64(self.program.max_leaps), only_while=active) as step:
            left, moving = remaining.get(), active()
            *state, taken = self.apply(step, end - left, left)
            remaining.set(moving.select(left - taken, left))
            pairs = zip(state, self.state, strict=True)
            self.move_to([moving.select(new, old.get()) for new, old in pairs])
        arrived = remaining.get().compare("<=", 0)
        self.peak.set(arrived.select(self.peak.get(), length.bits_of(math.inf)))

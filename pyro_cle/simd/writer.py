"""Writing a kernel whose lanes each go their own way, over arrays of any width."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from llvmlite import ir

from pyro_cle.simd.control import loop, new_function
from pyro_cle.simd.functions import to_float
from pyro_cle.simd.lowering import Lowering
from pyro_cle.simd.memory import Cells, Scalar, raw
from pyro_cle.simd.program import Program
from pyro_cle.simd.vector import FLOAT64, INT64, Vector

#: A vector, a number, or a function that loads a vector where it is needed.
Input = Any

# In entries: loops this short are written out, and arrays this small may live in registers.
_SHORT = 64
_CACHE_LINE = 8


class Writer:
    """The kernel takes a table of whole numbers: the address of its room, then one for each name.

    Given the address 0, it only writes there how many numbers of room it needs.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self.builder = builder = new_function([INT64.as_pointer()])
        builder.function.is_a_hot_loop = True
        self._table = Cells(builder, builder.function.args[0], (1,), 0)
        self._entries = {name: self._table[i] for i, name in enumerate(("room", *names))}
        self._room = builder.inttoptr(self._entries["room"].value, FLOAT64.as_pointer())
        self._fixed, self._growing = 0, Scalar(builder, INT64(0))
        self._entry, self._body = builder.block, builder.append_basic_block()
        builder.position_at_end(self._body)

    def finish(self) -> ir.Module:
        builder, asked = self.builder, self.builder.append_basic_block()
        builder.ret_void()
        builder.position_at_end(self._entry)
        builder.cbranch(self._entries["room"].compare("==", 0).value, asked, self._body)
        builder.position_at_end(asked)
        self._table[0], self._table[1] = self._growing + self._fixed, self._growing
        builder.ret_void()
        return builder.module

    def count(self, name: str) -> Scalar:
        return self._entries[name]

    def given(self, name: str, *shape: Any, lanes: int = 1) -> Cells:
        """The caller's array. `shape` leaves out its first axis."""
        pointer = self.builder.inttoptr(self._entries[name].value, FLOAT64.as_pointer())
        return Cells(self.builder, pointer, _strides((0, *shape), lanes), lanes)

    def room(self, *shape: Any, lanes: int) -> Cells:
        """An array with nothing in it yet. Those of a fixed size lie after the room's address,
        and the others before it."""
        offset: Any = self._fixed
        with self.builder.goto_entry_block():
            strides = _strides(shape, lanes)
            size = (shape[0] * strides[0] + (_CACHE_LINE - 1)) // _CACHE_LINE * _CACHE_LINE
            if isinstance(size, int):
                self._fixed += size
            else:
                self._growing += size
                offset = 0 - self._growing
        return Cells(self.builder, self._room, strides, lanes, offset)

    def local(self, size: int, lanes: int) -> Cells:
        """As `room`, for entries that may as well be in registers."""
        if size > _SHORT:
            return self.room(size, lanes=lanes)
        with self.builder.goto_entry_block():
            pointer = self.builder.alloca(FLOAT64, max(size, 1) * max(lanes, 1))
        pointer.align = 64
        return Cells(self.builder, pointer, _strides((size,), lanes), lanes)

    def number(self, value: Input, lanes: int) -> Vector:
        if isinstance(value, Vector):
            return to_float(value, FLOAT64)
        return Vector.splat(self.builder, FLOAT64(float(value)), lanes)

    def loop(self, stop: Any, start: Any = 0) -> Iterator[Scalar]:
        with loop(self.builder, raw(start), raw(stop)) as index:
            yield Scalar(self.builder, index)

    def range(self, stop: Any, start: Any = 0) -> Iterator[Any]:
        """A loop that is written out if it is short."""
        is_short = isinstance(stop, int) and isinstance(start, int) and stop - start <= _SHORT
        yield from range(start, stop) if is_short else self.loop(stop, start)

    def when(self, condition: Vector | Scalar | bool) -> Iterator[None]:
        """Once if it holds, in any lane."""
        if isinstance(condition, bool):
            yield from [None] * condition
            return
        holds = condition.any() if isinstance(condition, Vector) else condition.value
        with self.builder.if_then(holds):
            yield

    def repeat(self, condition: Callable[[], Vector | Scalar]) -> Iterator[None]:
        """While it holds, in any lane."""
        builder = self.builder
        head, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        holds = condition()
        builder.cbranch(holds.any() if isinstance(holds, Vector) else holds.value, body, after)
        builder.position_at_end(body)
        yield
        builder.branch(head)
        builder.position_at_end(after)

    def any(self, truths: Vector) -> Scalar:
        return Scalar(self.builder, truths.any())

    def _mask(self, truths: Vector) -> Scalar:
        bits = self.builder.bitcast(truths.value, ir.IntType(truths.lanes))
        return Scalar(self.builder, self.builder.zext(bits, INT64))

    def how_many(self, truths: Vector) -> Scalar:
        return Scalar(self.builder, self.builder.ctpop(self._mask(truths).value))

    def lanes_where(self, truths: Vector) -> Iterator[Any]:
        if truths.lanes == 1:
            yield from (0 for _ in self.when(truths))
            return
        left = self.local(1, 0)
        left[0] = self._mask(truths)
        for _ in self.repeat(lambda: left[0] > 0):
            mask = left[0]
            left[0] = mask & (mask - 1)
            yield Scalar(self.builder, self.builder.cttz(mask.value, ir.IntType(1)(1)))

    def copy(self, source: Cells, into: Cells, size: Any) -> None:
        for i in self.range(size):
            into[i] = source[i]

    def run(
        self,
        program: Program,
        inputs: Sequence[Input],
        into: Callable[[int, Vector], None],
        lanes: int,
    ) -> None:
        """Each output goes to `into(number, value)` as soon as it is known."""
        _Streaming(self, program, inputs, into, lanes).write()

    def call(self, program: Program, inputs: Sequence[Input], lanes: int) -> list[Vector]:
        outputs: dict[int, Vector] = {}
        self.run(program, inputs, outputs.__setitem__, lanes)
        return [outputs[number] for number in range(len(program.outputs))]


def reading(cells: Cells, size: int) -> list[Input]:
    return [partial(cells.__getitem__, i) for i in range(size)]


def _strides(shape: Sequence[Any], lanes: int) -> list[Any]:
    return [math.prod(shape[axis + 1 :], start=max(lanes, 1)) for axis in range(len(shape))]


class _Streaming(Lowering):
    """It loads an input where it is used, and keeps no output waiting, which spares registers."""

    def __init__(
        self,
        writer: Writer,
        program: Program,
        inputs: Sequence[Input],
        into: Callable[[int, Vector], None],
        lanes: int,
    ) -> None:
        assert len(inputs) == program.num_inputs
        super().__init__(program, range(program.num_inputs))
        self.writer, self.inputs, self.into = writer, inputs, into
        self.template = writer.number(0.0, lanes)
        self.waiting: dict[int, list[int]] = {}
        for number, position in enumerate(program.outputs):
            self.waiting.setdefault(position, []).append(number)

    def write(self) -> None:
        for position in self.steady:
            self._node(position, ())
        self._outermost(self.members[()])

    def _value(self, position: int) -> Vector:
        if position >= len(self.inputs):
            return self.values[position]
        given = self.inputs[position]
        return self.writer.number(given() if callable(given) else given, self.template.lanes)

    def _node(self, position: int, scope: Any) -> None:
        super()._node(position, scope)
        for number in self.waiting.pop(position, ()):
            self.into(number, self._number(position))

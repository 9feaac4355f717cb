"""A very long program as a table, which one short loop in the kernel walks.

It runs a few times slower than compiled code, but takes no time to compile. Every value is a
vector in a slot of memory, and a truth is 1 or 0.
"""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from llvmlite import ir

from pyro_cle.simd.control import loop
from pyro_cle.simd.functions import to_float
from pyro_cle.simd.lowering import Lowering
from pyro_cle.simd.operations import ON_NUMBERS, ON_TRUTHS
from pyro_cle.simd.program import Program
from pyro_cle.simd.terms import needed_nodes
from pyro_cle.simd.vector import FLOAT64, INT32, INT64, Vector

#: In nodes. A longer program would take LLVM over ten seconds.
_LONGEST_COMPILED = 40_000
#: The draws that one block of the generator gives.
_IN_A_BLOCK = {"normal": 6, "uniform": 4}
_BYTE = ir.IntType(8)
_ALIGNMENT = 64


def lowering_for(program: Program, varying: Collection[int]) -> "Lowering | Interpreter":
    """By the length alone, so that a seed's result never depends on what ran before."""
    is_long = len(program.nodes) > _LONGEST_COMPILED
    if is_long and len(needed := needed_nodes(program, list(program.outputs))) > _LONGEST_COMPILED:
        return Interpreter(program, needed)
    return Lowering(program, varying)


class Interpreter:
    """It is used as a `Lowering` is. A row of its table is an operation, a slot and operands."""

    def __init__(self, program: Program, needed: Collection[int]) -> None:
        # Draws take their words in order, so one that nothing uses still counts.
        draws = (position for position, node in enumerate(program.nodes) if node.op in _IN_A_BLOCK)
        self._program, self._order = program, sorted({*needed, *draws})
        self._steady: Mapping[int, Vector] = {}

    def prepare(self, inputs: Mapping[int, Vector], template: Vector) -> None:
        self._steady, self._template = dict(inputs), template

    def run(self, inputs: Mapping[int, Vector], noise: Any = None) -> list[Vector]:
        builder, given = self._template.builder, {**self._steady, **inputs}
        table = _Table(self._program, self._order, by_blocks=hasattr(noise, "at_block"))
        # On the heap, since a thread's stack may be as small as half a megabyte.
        size = self._template.lanes * (8 if self._template.is_double else 4)
        room = _external(builder, "malloc", _BYTE.as_pointer(), INT64(table.size * size + size))
        address = builder.add(builder.ptrtoint(room, INT64), INT64(size - 1))
        address = builder.and_(address, INT64(-min(size, _ALIGNMENT)))
        self._slots = builder.inttoptr(address, self._template.value.type.as_pointer())
        for position, slot in table.given.items():
            op = self._program.nodes[position].op
            self._store(INT64(slot), given[position] if op == "input" else getattr(noise, op)())
        self._walk(table, noise)
        outputs = [self._load(INT64(table.slots[position])) for position in self._program.outputs]
        _external(builder, "free", ir.VoidType(), room)
        return outputs

    def _load(self, slot: ir.Value) -> Vector:
        builder = self._template.builder
        return Vector(builder, builder.load(builder.gep(self._slots, [slot]), align=4))

    def _store(self, slot: ir.Value, value: Vector) -> None:
        builder, number = value.builder, to_float(value, self._template.element)
        builder.store(number.value, builder.gep(self._slots, [slot]), align=4)

    def _walk(self, table: "_Table", noise: Any) -> None:
        builder, rows = self._template.builder, table.as_array()
        fields = _embedded(builder, rows, ir.IntType(8 * rows.itemsize))
        constants = _embedded(builder, np.array([*table.constants, 0.0]), FLOAT64)
        first_block = noise.reserve(table.blocks) if table.blocks else 0
        with loop(builder, INT64(0), INT64(rows.size), rows.shape[1]) as start:
            row = builder.gep(fields, [start])

            def field(k: int) -> ir.Value:
                return builder.zext(builder.load(builder.gep(row, [INT64(k)])), INT64)

            done = builder.append_basic_block()
            switch = builder.switch(field(0), done)
            for op, code in table.codes.items():
                switch.add_case(INT64(code), case := builder.append_basic_block())
                builder.position_at_end(case)
                if op in _IN_A_BLOCK:
                    block = builder.trunc(builder.add(field(2), INT64(first_block)), INT32)
                    stream = noise.at_block(Vector.splat(builder, block, self._template.lanes))
                    for k in range(_IN_A_BLOCK[op]):
                        self._store(builder.add(field(1), INT64(k)), getattr(stream, op)())
                else:
                    self._store(field(1), self._result(op, field, constants))
                builder.branch(done)
            builder.position_at_end(done)

    def _result(self, op: str, field: Any, constants: ir.Value) -> Vector:
        builder, like = self._template.builder, self._template
        if op in ("constant", "scale"):
            number = builder.load(builder.gep(constants, [field(2)]))
            constant = to_float(Vector.splat(builder, number, like.lanes), like.element)
            return constant * self._load(field(3)) if op == "scale" else constant
        if op == "where":
            condition, then, otherwise = (self._load(field(k)) for k in (2, 3, 4))
            return condition.compare("!=", 0).select(then, otherwise)
        arity, function = (ON_NUMBERS | ON_TRUTHS)[op]
        args = [self._load(field(2 + k)) for k in range(arity)]
        return function(*([x.compare("!=", 0) for x in args] if op in ON_TRUTHS else args))


class _Table:
    """A slot is used again once its last reader has run, so that the slots stay in the cache."""

    def __init__(self, program: Program, order: list[int], by_blocks: bool) -> None:
        self.codes: dict[str, int] = {}
        self.constants: dict[float, int] = {}
        self.rows: list[tuple[int, ...]] = []
        self.slots: dict[int, int] = {}
        self.size = self.blocks = 0
        self._free: list[int] = []
        self._drawn: dict[str, list[int]] = {op: [] for op in _IN_A_BLOCK}
        nodes = program.nodes
        outer = ("input",) if by_blocks else ("input", *_IN_A_BLOCK)
        #: The slots that are filled before the walk.
        self.given = {position: self._new() for position in order if nodes[position].op in outer}
        self.slots |= self.given
        steps = [self._step(program, position) for position in order]
        last = {arg: position for position, _, args, _ in steps for arg in args}
        last |= dict.fromkeys(program.outputs, len(nodes))
        for position, op, args, constant in steps:
            if op in _IN_A_BLOCK and by_blocks:
                self.slots[position] = self._draw(op)
            elif position not in self.given and position in last:
                operands = [self.slots[arg] for arg in args]
                if constant is not None:
                    operands.insert(0, self.constants.setdefault(constant, len(self.constants)))
                self._free += [self.slots[arg] for arg in set(args) if last[arg] == position]
                self.slots[position] = self._free.pop() if self._free else self._new()
                self._add(op, self.slots[position], *operands)

    def _step(self, program: Program, position: int) -> tuple[int, str, tuple, float | None]:
        """A constant factor takes no slot, since a large matrix has thousands."""
        op, args, value = program.nodes[position]
        if op in ("constant", "zero"):
            return position, "constant", (), value
        for own, other in (args, args[::-1]) if op == "mul" else ():
            if program.nodes[own].op == "constant":
                return position, "scale", (other,), program.nodes[own].value
        return position, op, args, None

    def _new(self) -> int:
        self.size += 1
        return self.size - 1

    def _draw(self, op: str) -> int:
        if not self._drawn[op]:
            self._drawn[op] = [self._new() for _ in range(_IN_A_BLOCK[op])]
            self._add(op, self._drawn[op][0], self.blocks)
            self.blocks += 1
        return self._drawn[op].pop(0)

    def _add(self, op: str, *fields: int) -> None:
        self.rows.append((self.codes.setdefault(op, len(self.codes)), *fields))

    def as_array(self) -> np.ndarray:
        width = max(map(len, self.rows), default=1)
        rows = np.array([row + (0,) * (width - len(row)) for row in self.rows]).reshape(-1, width)
        return rows.astype(np.uint16 if rows.max(initial=0) < 2**16 else np.uint32)


def _embedded(builder: ir.IRBuilder, array: np.ndarray, element: ir.Type) -> ir.Value:
    """The address of a copy in the kernel's own code."""
    content, module = bytearray(array.tobytes()), builder.module
    kind = ir.ArrayType(_BYTE, len(content))
    variable = ir.GlobalVariable(module, kind, module.get_unique_name("table"))
    variable.initializer, variable.global_constant = ir.Constant(kind, content), True
    variable.linkage, variable.align = "internal", 8
    return builder.bitcast(variable, element.as_pointer())


def _external(builder: ir.IRBuilder, name: str, result: ir.Type, argument: ir.Value) -> ir.Value:
    signature, module = ir.FunctionType(result, [argument.type]), builder.module
    return builder.call(
        module.globals.get(name) or ir.Function(module, signature, name), [argument]
    )

"""Values of a program that is being built, with Python's operators."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from pyro_cle.simd.program import Program, ProgramBuilder


def _binary(op: str, swapped: bool = False) -> Callable[["Term", Any], "Term"]:
    def apply(self: "Term", other: Any) -> "Term":
        return self.like(other).apply(op, self) if swapped else self.apply(op, other)

    return apply


class Term:
    def __init__(self, builder: ProgramBuilder, position: int) -> None:
        self.builder, self.position = builder, position

    def like(self, value: Any) -> "Term":
        """`value` itself, or a constant of the same program."""
        if isinstance(value, Term):
            return value
        return Term(self.builder, self.builder.operand(float(value)))

    def apply(self, op: str, *others: Any) -> "Term":
        args = [self.position, *(self.like(other).position for other in others)]
        if op == "mul" and (one := self.like(1.0).position) in args:
            return Term(self.builder, args[args[0] == one])
        return Term(self.builder, self.builder.add(op, *args))

    def select(self, then: Any, otherwise: Any) -> "Term":
        return self.apply("where", then, otherwise)

    __add__, __radd__ = _binary("add"), _binary("add", True)
    __sub__, __rsub__ = _binary("sub"), _binary("sub", True)
    __mul__, __rmul__ = _binary("mul"), _binary("mul", True)
    __truediv__, __rtruediv__ = _binary("truediv"), _binary("truediv", True)
    __lt__, __gt__ = _binary("lt"), _binary("gt")
    __and__, __or__ = _binary("and_"), _binary("or_")

    def __abs__(self) -> "Term":
        return self.apply("abs")

    @property
    def is_zero(self) -> bool:
        """Whether it is the constant 0."""
        op, _, value = self.builder.nodes[self.position]
        return op in ("constant", "zero") and value == 0

    def finite_or(self, otherwise: Any) -> "Term":
        return (abs(self) < math.inf).select(self, otherwise)

    def __neg__(self) -> "Term":
        return self.apply("neg")


def new_program(num_inputs: int) -> list[Term]:
    """The inputs of an empty program."""
    builder = ProgramBuilder(num_inputs)
    return [Term(builder, position) for position in range(num_inputs)]


def program_of(outputs: Sequence[Term]) -> Program:
    return outputs[0].builder.finish(output.position for output in outputs)


def needed_nodes(program: Program, outputs: Sequence[int]) -> set[int]:
    """The positions of the nodes that those at `outputs` are computed from, themselves included."""
    needed = set(outputs)
    for position in reversed(range(len(program.nodes))):
        if position in needed:
            needed.update(program.nodes[position].args)
    return needed


def reached_from(program: Program, sources: Iterable[int]) -> set[int]:
    """The positions of the nodes that are computed from those at `sources`, themselves included."""
    reached = set(sources)
    for position, node in enumerate(program.nodes):
        if not reached.isdisjoint(node.args):
            reached.add(position)
    return reached


def inputs_of(program: Program, outputs: Sequence[int] | None = None) -> set[int]:
    """The inputs that the outputs are computed from."""
    needed = needed_nodes(program, program.outputs if outputs is None else outputs)
    return {position for position in needed if position < program.num_inputs}


def inline(program: Program, inputs: Sequence[Term]) -> list[Term]:
    """The outputs, as terms of the program that `inputs` belong to."""
    builder, positions = inputs[0].builder, dict(enumerate(x.position for x in inputs))
    for position in sorted(needed_nodes(program, program.outputs) - positions.keys()):
        op, args, constant = program.nodes[position]
        positions[position] = builder.add(op, *(positions[arg] for arg in args), value=constant)
    return [Term(builder, positions[output]) for output in program.outputs]

"""Functions, loops and variables."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from llvmlite import ir

from pyro_cle.simd.vector import INT64, Vector

#: Of a module's one function.
NAME = "kernel"


class Function(ir.Function):
    def __init__(self, arguments: Sequence[ir.Type]) -> None:
        super().__init__(ir.Module(), ir.FunctionType(ir.VoidType(), arguments), NAME)
        self.attributes.add("nounwind")
        #: The positions of the blocks in each stretch that is compiled apart.
        self.pieces: list[range] = []
        #: Whether what lies outside the pieces is worth optimising all the same.
        self.is_a_hot_loop = False


def new_function(arguments: Sequence[ir.Type]) -> ir.IRBuilder:
    return ir.IRBuilder(Function(arguments).append_basic_block())


@contextmanager
def piece(builder: ir.IRBuilder) -> Iterator[None]:
    """What is written inside is compiled as a function of its own."""

    def next_block() -> int:
        block = builder.append_basic_block()
        builder.branch(block)
        builder.position_at_end(block)
        return len(builder.function.blocks) - 1

    first = next_block()
    yield
    builder.function.pieces.append(range(first, next_block()))


@contextmanager
def loop(
    builder: ir.IRBuilder,
    start: ir.Value,
    stop: ir.Value,
    stride: int = 1,
    only_while: Callable[[], Vector] | None = None,
) -> Iterator[ir.Value]:
    before = builder.block
    head, body, after = (builder.append_basic_block() for _ in range(3))
    builder.branch(head)
    builder.position_at_end(head)
    index = builder.phi(INT64)
    index.add_incoming(start, before)
    go_on = builder.icmp_signed("<", index, stop)
    builder.cbranch(builder.and_(go_on, only_while().any()) if only_while else go_on, body, after)
    builder.position_at_end(body)
    yield index
    index.add_incoming(builder.add(index, INT64(stride)), builder.block)
    builder.branch(head)
    builder.position_at_end(after)


class Variable:
    def __init__(self, initial: Vector) -> None:
        self.builder = initial.builder
        with self.builder.goto_entry_block():
            self.slot = self.builder.alloca(initial.value.type)
        self.set(initial)

    def get(self) -> Vector:
        return Vector(self.builder, self.builder.load(self.slot))

    def set(self, vector: Vector) -> None:
        self.builder.store(vector.value, self.slot)

"""A traced function as a plain list of operations, with repeats merged."""

import gc
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import fx

from pyro_cle.simd.operations import ALIASES, ON_NUMBERS, ON_TRUTHS

_ARITY = {name: arity for name, (arity, _) in (ON_NUMBERS | ON_TRUTHS).items()} | {"where": 3}


class Untraceable(Exception):
    pass


class Node(NamedTuple):
    """`args` are positions of earlier nodes. `value` is a constant, or a place in the trace."""

    op: str
    args: tuple[int, ...] = ()
    value: float = 0.0


@dataclass(frozen=True)
class Program:
    """An elementwise function. Its first `num_inputs` nodes are its inputs."""

    num_inputs: int
    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]


@contextmanager
def no_garbage_collection() -> Iterator[None]:
    """Writing code makes a great many objects and no garbage, and each search visits them all."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def trace(function: Callable[[list[Any]], Sequence[Any]], num_inputs: int) -> fx.Graph:
    """Inputs are numbered, so that no user's name reaches generated code."""
    graph = fx.Graph()
    tracer = fx.proxy.GraphAppendingTracer(graph)
    inputs = [fx.Proxy(graph.placeholder(f"input_{i}"), tracer) for i in range(num_inputs)]
    graph.output(tracer.create_arg(tuple(function(inputs))))
    return graph


def trace_program(function: Callable[[list[Any], Any], Sequence[Any]], num_inputs: int) -> Program:
    """`function(inputs, noise)` is elementwise torch. `noise` has `normal()` and `uniform()`."""
    builder = ProgramBuilder(num_inputs)
    tracer = _Tracer(builder)
    inputs = [_Value(position, tracer) for position in range(num_inputs)]
    try:
        with no_garbage_collection():
            outputs = list(function(inputs, tracer))
    except Exception as error:
        raise Untraceable(f"torch.fx cannot trace it ({error})") from error
    for refusal in tracer.refusals:
        raise refusal
    return builder.finish([builder.operand(output) for output in outputs])


class _Value(fx.Proxy):
    """A proxy whose operations go straight into a program. A graph's nodes cost ten times more."""

    def __init__(self, position: int, tracer: "_Tracer") -> None:
        self.position, self.tracer = position, tracer

    def __repr__(self) -> str:
        return f"<traced value {self.position}>"

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        for arg in (*args, *(kwargs or {}).values()):
            if isinstance(arg, _Value):
                return arg.tracer.create_proxy("call_function", function, args, kwargs or {})
        raise Untraceable(f"it uses {function.__name__!r}, which is not elementwise")


class _Tracer(fx.proxy.TracerBase):
    """It is also the step's source of noise."""

    def __init__(self, builder: "ProgramBuilder") -> None:
        self._builder = builder
        #: They wait, since a branch on a value that follows would be the plainer reason.
        self.refusals: list[Untraceable] = []

    def normal(self) -> _Value:
        return _Value(self._builder.add("normal", value=len(self._builder.nodes)), self)

    def uniform(self) -> _Value:
        return _Value(self._builder.add("uniform", value=len(self._builder.nodes)), self)

    def create_proxy(self, kind: str, target: Any, args: Any, kwargs: Any, *_: Any) -> _Value:
        try:
            return _Value(self._operation(kind, target, args, kwargs), self)
        except Untraceable as refusal:
            self.refusals.append(refusal)
            return _Value(0, self)

    def _operation(self, kind: str, target: Any, args: Any, kwargs: Any) -> int:
        name = getattr(target, "__name__", target)
        if name in ("max", "min") and not isinstance(args[-1], _Value):
            raise Untraceable(f"it reduces with {name!r}, which is not elementwise")
        if name == "where" and kind == "call_method":
            raise Untraceable("it calls the method 'where'; write torch.where")
        return self._builder.call(ALIASES.get(name, name), args, kwargs)


class ProgramBuilder:
    """Values are positions of nodes."""

    def __init__(self, num_inputs: int) -> None:
        self.num_inputs = num_inputs
        self.nodes = [Node("input", value=number) for number in range(num_inputs)]
        self.positions: dict[tuple, int] = {}
        self.zero: int | None = None

    def finish(self, outputs: Iterable[int]) -> Program:
        return Program(self.num_inputs, tuple(self.nodes), tuple(outputs))

    def add(self, op: str, *args: int, value: float = 0.0) -> int:
        if self.zero in args and (same := self.without_zeros(op, args)) is not None:
            return same
        # A plain tuple equals a node, and is made faster.
        if (position := self.positions.get((op, args, value))) is None:
            self.nodes.append(node := Node(op, args, value))
            position = self.positions[node] = len(self.nodes) - 1
        return position

    def without_zeros(self, op: str, args: tuple[int, ...]) -> int | None:
        """The operand that is the result, where `zeros_like` stands for a sum with no terms."""
        if op in ("mul", "relu"):
            return self.zero
        if op == "add" or (op == "sub" and args[1] == self.zero):
            return args[args[0] == self.zero]
        return None

    def operand(self, arg: Any) -> int:
        if isinstance(arg, _Value):
            return arg.position
        if isinstance(arg, int | float):
            return self.add("constant", value=float(arg))
        if isinstance(arg, fx.proxy.Attribute):
            raise Untraceable(
                f"it uses {arg.attr!r}, which is not among the elementwise operations"
            )
        raise Untraceable(f"the argument {arg!r} is neither a number nor one value a path")

    def call(self, name: str, args: tuple[Any, ...], options: dict[str, Any]) -> int:
        if name == "clamp":
            bounds = dict(zip(("min", "max"), args[1:], strict=False)) | options
            result = self.operand(args[0])
            for side, op in (("min", "maximum"), ("max", "minimum")):
                if bounds.get(side) is not None:
                    result = self.add(op, result, self.operand(bounds[side]))
            return result
        if options:
            raise Untraceable(f"it passes {', '.join(options)} to {name!r} by keyword")
        if name == "zeros_like":
            self.zero = self.add("zero")
            return self.zero
        if name in ("ones_like", "full_like"):
            return self.operand(args[1] if name == "full_like" else 1.0)
        if name == "pow" and isinstance(args[1], int | float) and args[1] in (0.5, *range(9)):
            return self.small_power(self.operand(args[0]), args[1])
        if _ARITY.get(name) != len(args):
            raise Untraceable(f"it uses {name!r}, which is not among the elementwise operations")
        return self.add(name, *map(self.operand, args))

    def small_power(self, base: int, exponent: float) -> int:
        if exponent == 0.5:
            return self.add("sqrt", base)
        result = base if exponent else self.operand(1.0)
        for _ in range(int(exponent) - 1):
            result = self.add("mul", result, base)
        return result

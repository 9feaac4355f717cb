"""A traced function as a plain list of operations, with repeats merged."""

from collections.abc import Callable, Iterable, Sequence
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


class _TracedNoise:
    def __init__(self, anchor: Any) -> None:
        self._anchor = anchor

    def normal(self) -> Any:
        return self._anchor.draw_normal()

    def uniform(self) -> Any:
        return self._anchor.draw_uniform()


def trace(function: Callable[[list[Any]], Sequence[Any]], num_inputs: int) -> fx.Graph:
    """Inputs are numbered, so that no user's name reaches generated code."""
    graph = fx.Graph()
    tracer = fx.proxy.GraphAppendingTracer(graph)
    inputs = [fx.Proxy(graph.placeholder(f"input_{i}"), tracer) for i in range(num_inputs)]
    graph.output(tracer.create_arg(tuple(function(inputs))))
    return graph


def trace_program(function: Callable[[list[Any], Any], Sequence[Any]], num_inputs: int) -> Program:
    """`function(inputs, noise)` is elementwise torch. `noise` has `normal()` and `uniform()`."""
    try:
        graph = trace(lambda inputs: function(inputs, _TracedNoise(inputs[0])), num_inputs)
    except Exception as error:
        raise Untraceable(f"torch.fx cannot trace it ({error})") from error
    return ProgramBuilder(num_inputs).read(graph)


class ProgramBuilder:
    """Values are positions of nodes."""

    def __init__(self, num_inputs: int) -> None:
        self.num_inputs = num_inputs
        self.nodes = [Node("input", value=number) for number in range(num_inputs)]
        self.positions: dict[Node, int] = {}
        self.seen: dict[fx.Node, int] = {}
        self.zero: int | None = None

    def finish(self, outputs: Iterable[int]) -> Program:
        return Program(self.num_inputs, tuple(self.nodes), tuple(outputs))

    def add(self, op: str, *args: int, value: float = 0.0) -> int:
        if (same := self.without_zeros(op, args)) is not None:
            return same
        node = Node(op, args, value)
        if node not in self.positions:
            self.positions[node] = len(self.nodes)
            self.nodes.append(node)
        return self.positions[node]

    def without_zeros(self, op: str, args: tuple[int, ...]) -> int | None:
        """The operand that is the result, where `zeros_like` stands for a sum with no terms."""
        if self.zero not in args:
            return None
        if op in ("mul", "relu"):
            return self.zero
        if op == "add" or (op == "sub" and args[1] == self.zero):
            return args[args[0] == self.zero]
        return None

    def operand(self, arg: Any) -> int:
        if isinstance(arg, fx.Node):
            return self.seen[arg]
        if isinstance(arg, int | float):
            return self.add("constant", value=float(arg))
        raise Untraceable(f"the argument {arg!r} is neither a number nor one value a path")

    def read(self, graph: fx.Graph) -> Program:
        for number, node in enumerate(graph.nodes):
            name = str(getattr(node.target, "__name__", node.target))
            if node.op == "output":
                results: Any = node.args[0]
            elif node.op == "placeholder":
                self.seen[node] = number
            elif name in ("draw_normal", "draw_uniform"):
                self.seen[node] = self.add(name.removeprefix("draw_"), value=number)
            elif name in ("max", "min") and not isinstance(node.args[-1], fx.Node):
                raise Untraceable(f"it reduces with {name!r}, which is not elementwise")
            else:
                self.seen[node] = self.call(ALIASES.get(name, name), node.args, dict(node.kwargs))
                if node.op == "call_method" and name == "where":
                    raise Untraceable("it calls the method 'where'; write torch.where")
        return self.finish([self.operand(result) for result in results])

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
        return self.add(name, *(self.operand(arg) for arg in args))

    def small_power(self, base: int, exponent: float) -> int:
        if exponent == 0.5:
            return self.add("sqrt", base)
        result = base if exponent else self.operand(1.0)
        for _ in range(int(exponent) - 1):
            result = self.add("mul", result, base)
        return result

"""A function of small tensors as a program, found by running it on tensors of node numbers.

Whatever only moves entries about is left to torch. Arithmetic adds nodes, entry by entry.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from pyro_cle.simd.operations import ALIASES, ON_NUMBERS, ON_TRUTHS
from pyro_cle.simd.program import Program, ProgramBuilder, Untraceable
from pyro_cle.simd.terms import Term

_MOVES = {
    *("getitem", "view", "view_as", "reshape", "reshape_as", "flatten", "unflatten", "squeeze"),
    *("unsqueeze", "expand", "expand_as", "broadcast_to", "broadcast_tensors", "atleast_1d"),
    *("cat", "concat", "stack", "unbind", "split", "chunk", "narrow", "select", "index_select"),
    *("movedim", "permute", "transpose", "repeat", "diagonal", "flip", "roll", "contiguous"),
}
#: Their results do not depend on the entries.
_ABOUT = {
    *("size", "dim", "numel", "len", "is_floating_point", "zeros_like", "ones_like", "full_like"),
    *("new_full", "new_tensor", "new_zeros", "new_ones", "new_empty", "broadcast_shapes"),
}
_NAMES = ALIASES | {
    **{"and": "and_", "or": "or_", "bitwise_and": "and_", "bitwise_or": "or_"},
    **{"bitwise_not": "invert", "special_gammaln": "lgamma", "special_expit": "sigmoid"},
}


def _bounded(x: Term, min: Any = None, max: Any = None) -> Term:
    x = x if min is None else x.apply("maximum", min)
    return x if max is None else x.apply("minimum", max)


def _made_finite(x: Term, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Term:
    largest = torch.finfo(torch.float64).max
    x = x.apply("eq", math.inf).select(largest if posinf is None else posinf, x)
    x = x.apply("eq", -math.inf).select(-largest if neginf is None else neginf, x)
    return x.apply("ne", x).select(nan, x)


def _softplus(x: Term) -> Term:
    return x.apply("relu") + (-x.apply("abs")).apply("exp").apply("log1p")


def _log_of_sum(x: Term, y: Term) -> Term:
    return x.apply("maximum", y) + _softplus(-x.apply("eq", y).select(0.0, x - y).apply("abs"))


def _power(x: Term, y: Term) -> Term:
    op, _, exponent = x.builder.nodes[y.position]
    if op == "constant" and exponent in (0.5, *range(9)):
        return Term(x.builder, x.builder.small_power(x.position, exponent))
    return x.apply("pow", y)


_COMPOSITES: dict[str, Callable[..., Term]] = {
    "where": Term.select,
    "clamp": _bounded,
    "pow": _power,
    "nan_to_num": _made_finite,
    "softplus": _softplus,
    "logaddexp": _log_of_sum,
    "log_sigmoid": lambda x: -_softplus(-x),
    "masked_fill": lambda x, mask, value: mask.select(value, x),
    "addcmul": lambda x, y, z, value=1.0: x + y * z * value,
    "isnan": lambda x: x.apply("ne", x),
    "isinf": lambda x: x.apply("abs").apply("eq", math.inf),
    "isfinite": lambda x: x.apply("abs") < math.inf,
    "bool": lambda x: x.apply("ne", 0.0),
    "frac": lambda x: x - x.apply("trunc"),
    "remainder": lambda x, y: x - y * (x / y).apply("floor"),
    "mod": lambda x, y: x - y * (x / y).apply("floor"),
    "log2": lambda x: x.apply("log") / math.log(2),
    "erf": lambda x: 1 - x.apply("erfc"),
    "ndtr": lambda x: 0.5 * (x * -math.sqrt(0.5)).apply("erfc"),
    "xlogy": lambda x, y: x.apply("eq", 0.0).select(0.0, x * y.apply("log")),
    "xlog1py": lambda x, y: x.apply("eq", 0.0).select(0.0, x * y.apply("log1p")),
}
_REDUCTIONS: dict[str, Callable[[Term, Term], Term]] = {
    "sum": operator.add,
    "prod": operator.mul,
    "logsumexp": _log_of_sum,
    "all": lambda x, y: x.apply("and_", y),
    "any": lambda x, y: x.apply("or_", y),
    "amax": lambda x, y: x.apply("maximum", y),
    "amin": lambda x, y: x.apply("minimum", y),
}


def trace_tensors(function: Callable[[Tensor], Tensor], num_inputs: int) -> Program:
    """`function` maps a vector of the inputs to a tensor, whose entries are the outputs."""
    builder = ProgramBuilder(num_inputs)

    class Nodes(Tensor):
        @classmethod
        def __torch_function__(
            cls, func: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            with torch._C.DisableTorchFunctionSubclass():  # noqa: SLF001
                return tracer.call(func, args, kwargs or {})

    tracer = _Tracer(builder, Nodes)
    try:
        result = function(tracer.wrap(torch.arange(num_inputs, device="cpu")))
        with torch._C.DisableTorchFunctionSubclass():  # noqa: SLF001
            return builder.finish(map(int, tracer.nodes(result).flatten().tolist()))
    except Untraceable:
        raise
    except Exception as error:
        raise Untraceable(f"it cannot be traced ({error})") from error


class _Tracer:
    def __init__(self, builder: ProgramBuilder, kind: type[Tensor]) -> None:
        self.builder, self.kind = builder, kind

    def wrap(self, result: Any) -> Any:
        if isinstance(result, Tensor):
            return result.double().as_subclass(self.kind)
        return tuple(map(self.wrap, result))

    def nodes(self, value: Any) -> Tensor:
        if isinstance(value, self.kind):
            return value.as_subclass(Tensor)
        numbers = torch.as_tensor(value, dtype=torch.float64, device="cpu")
        positions = [self.builder.operand(number) for number in numbers.flatten().tolist()]
        return numbers.new_tensor(positions).view(numbers.shape)

    def call(self, func: Any, args: Sequence[Any], options: dict[str, Any]) -> Any:
        name = func.__name__.strip("_")
        name = _NAMES.get(name, name.removeprefix("special_"))
        if name == "get":
            found = func(*args)
            return self.wrap(found) if isinstance(found, Tensor) else found
        if name in _ABOUT:
            return func(*args, **options)
        if name in _MOVES:
            return self.move(name, func, args, options)
        if name in ("clone", "to", "type_as"):
            kinds = [a for a in (*args, *options.values()) if isinstance(a, torch.dtype)]
            if all(kind.is_floating_point for kind in kinds):
                return self.wrap(self.nodes(args[0]))
        if name == "is_all_true":
            # torch.distributions validates with it. Out of range, a density is NaN in any case.
            return torch.tensor(True, device="cpu")
        if name in _REDUCTIONS:
            return self.reduction(_REDUCTIONS[name], *args, **options)
        if func.__name__ == f"{name}_" and isinstance(args[0], self.kind):
            # Also what `x += y` comes as.
            return args[0].copy_(self.call(getattr(Tensor, name), args, options))
        if func.__name__ == f"{name}_":
            raise Untraceable(f"it fills a tensor of its own, with {func.__name__!r}")
        if func.__name__.startswith("__r") or name == "rsub":
            name, args = _NAMES.get(name[1:], name[1:]), args[::-1]
        if name == "where" and func is not torch.where:
            args = (args[1], args[0], *args[2:])
        if name in _COMPOSITES and func.__name__ != "__bool__":
            return self.elementwise(_COMPOSITES[name], args, options)
        if (ON_NUMBERS | ON_TRUTHS).get(name, (0,))[0] == len(args) and not options:
            return self.elementwise(lambda x, *others: x.apply(name, *others), args, options)
        if name in ("bool", "item"):
            raise Untraceable("it branches on a tensor's value")
        raise Untraceable(f"it uses {name!r}, which is not among the operations that compile")

    def move(self, name: str, func: Any, args: Sequence[Any], options: dict[str, Any]) -> Any:
        if name in ("cat", "concat", "stack"):
            return self.wrap(func([self.nodes(x) for x in args[0]], *args[1:], **options))
        if name in ("broadcast_tensors", "atleast_1d"):
            return self.wrap(func(*map(self.nodes, args)))
        return self.wrap(func(self.nodes(args[0]), *args[1:], **options))

    def elementwise(
        self, function: Callable[..., Term], args: Sequence[Any], options: dict[str, Any]
    ) -> Tensor:
        given = {k: v for k, v in [*enumerate(args), *options.items()] if v is not None}
        spread = torch.broadcast_tensors(*map(self.nodes, given.values()))
        results = []
        for entries in zip(*(x.flatten().tolist() for x in spread), strict=True):
            terms = {k: Term(self.builder, int(e)) for k, e in zip(given, entries, strict=True)}
            named = {key: terms.get(key) for key in options}
            results.append(function(*map(terms.get, range(len(args))), **named).position)
        return self.wrap(spread[0].new_tensor(results).view(spread[0].shape))

    def reduction(
        self, join: Callable[..., Term], x: Tensor, dim: Any = None, keepdim: bool = False
    ) -> Tensor:
        if not isinstance(dim, int):
            raise Untraceable("it reduces over more than one axis")
        parts = self.wrap(self.nodes(x).unbind(dim))
        result = self.elementwise(lambda *terms: reduce(join, terms), parts, {})
        return self.wrap(result.unsqueeze(dim)) if keepdim else result

"""Expression trees as elementwise torch, in a style that `torch.fx` can trace."""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from pyro_cle.model.expression import (
    COMPARISONS,
    TIME,
    Call,
    Expression,
    Number,
    Symbol,
    is_condition,
    names_in,
)

_MOST_TERMS_IN_A_ROW = 8


def _steady_at_zero(base: Tensor) -> Tensor:
    """Cut the gradient at zero, where a root's is infinite."""
    if isinstance(base, Tensor) and base.requires_grad:
        return torch.where(base == 0, base.detach(), base)
    return base


def _sinh(x: Tensor) -> Tensor:
    return 0.5 * (torch.expm1(x) - torch.expm1(-x))


def _asinh(x: Tensor) -> Tensor:
    size = torch.log1p(x.abs() + x * x / (1 + torch.sqrt(1 + x * x)))
    return torch.where(x < 0, -size, size)


def _factorial(x: Tensor) -> Tensor:
    smooth = torch.exp(torch.lgamma(x + 1))
    return torch.where(x == torch.floor(x), torch.round(smooth), smooth)


_FUNCTIONS: dict[str, Callable[..., Tensor]] = {
    **{
        name: getattr(torch, name)
        for name in ("exp", "log", "log10", "abs", "sin", "cos", "tan", "tanh", "floor", "ceil")
    },
    **{name: getattr(torch, name) for name in ("trunc", "log1p", "expm1", "sigmoid", "erfc")},
    "factorial": _factorial,
    "sinh": _sinh,
    "cosh": lambda x: 0.5 * (torch.exp(x) + torch.exp(-x)),
    "asin": lambda x: 2 * torch.atan(x / (1 + torch.sqrt((1 - x) * (1 + x)))),
    "acos": lambda x: 2 * torch.atan(torch.sqrt((1 - x) / (1 + x))),
    "atan": torch.atan,
    "asinh": _asinh,
    "acosh": lambda x: torch.log(x + torch.sqrt(x - 1) * torch.sqrt(x + 1)),
    "atanh": lambda x: 0.5 * (torch.log1p(x) - torch.log1p(-x)),
    "neg": torch.neg,
    "inv": torch.reciprocal,
    "sqrt": lambda x: torch.sqrt(_steady_at_zero(x)),
    "pow": lambda base, power: torch.pow(_steady_at_zero(base), power),
    "mod": lambda x, period: x - period * torch.floor(x / period),
    "rem": lambda x, period: x - period * torch.trunc(x / period),
    "min": lambda *args: reduce(torch.minimum, args),
    "max": lambda *args: reduce(torch.maximum, args),
}


def evaluate(expression: Expression, values: Mapping[str, Tensor]) -> Tensor:
    """The expression's value. `values` holds the time, which gives constants their type."""
    return _Evaluation(values).value(expression)


def truth(condition: Expression, values: Mapping[str, Tensor]) -> Tensor:
    """As a tensor of booleans."""
    return _Evaluation(values).truth(condition)


class _Evaluation:
    """A part that a tree holds several times is worked out once."""

    def __init__(self, values: Mapping[str, Tensor]) -> None:
        self._values = values
        self._done: dict[int, Tensor] = {}

    def value(self, expression: Expression) -> Tensor:
        if isinstance(expression, Symbol):
            return self._values[expression.name]
        if isinstance(expression, Number):
            return self._constant(expression.value)
        if (found := self._done.get(id(expression))) is None:
            found = self._done[id(expression)] = self._of_call(expression)
        return found

    def _constant(self, value: float) -> Tensor:
        return torch.full_like(self._values[TIME.name], value)

    def _of_call(self, call: Call) -> Tensor:
        op, args, value = call.op, call.args, self.value
        if op == "add":
            return self._sum(args)
        if op == "mul":
            below = [arg.args[0] for arg in args if isinstance(arg, Call) and arg.op == "inv"]
            above = [arg for arg in args if not (isinstance(arg, Call) and arg.op == "inv")]
            numerator = reduce(operator.mul, map(value, above)) if above else self._constant(1.0)
            return reduce(operator.truediv, map(value, below), numerator)
        if op == "pow" and isinstance(args[1], Number):
            return _FUNCTIONS["pow"](value(args[0]), args[1].value)
        if op == "where":
            return torch.where(self.truth(args[0]), value(args[1]), value(args[2]))
        if op in _FUNCTIONS:
            return _FUNCTIONS[op](*map(value, args))
        if not is_condition(call):
            raise ValueError(f"{op.removesuffix('()')}() has no meaning here.")
        return torch.where(self.truth(call), self._constant(1.0), self._constant(0.0))

    def _sum(self, terms: Sequence[Expression]) -> Tensor:
        """By halves, so that a change in one term leaves most of the partial sums as they were."""
        if len(terms) <= _MOST_TERMS_IN_A_ROW:
            return reduce(operator.add, map(self.value, terms))
        return self._sum(terms[: len(terms) // 2]) + self._sum(terms[len(terms) // 2 :])

    def truth(self, condition: Expression) -> Tensor:
        match condition:
            case Call("not", (inner,)):
                return ~self.truth(inner)
            case Call("and", (left, right)):
                return self.truth(left) & self.truth(right)
            case Call("or", (left, right)):
                return self.truth(left) | self.truth(right)
            case Call(op, (left, right)) if op in COMPARISONS:
                return getattr(operator, op)(self.value(left), self.value(right))
        return self.value(condition) != 0


def evaluate_at(expression: Expression, values: Mapping[str, Any], time: Any = 0.0) -> Tensor:
    """`evaluate` in float64 for plain numbers, as checks and time grids need."""
    named = {name: values[name] for name in names_in(expression) if name in values}
    named[TIME.name] = time
    tensors = {k: torch.as_tensor(v, dtype=torch.float64, device="cpu") for k, v in named.items()}
    return evaluate(expression, tensors)

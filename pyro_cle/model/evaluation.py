"""Expression trees as elementwise torch, in a style that `torch.fx` can trace."""

import operator
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from pyro_cle.model.expression import COMPARISONS, TIME, Call, Expression, Number, Symbol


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
    "trunc": torch.trunc,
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
    match expression:
        case Number(value):
            return torch.full_like(values[TIME.name], value)
        case Symbol(name):
            return values[name]
        case Call("add", args):
            return reduce(operator.add, (evaluate(arg, values) for arg in args))
        case Call("mul", args):
            below = [arg.args[0] for arg in args if _is_divisor(arg) and isinstance(arg, Call)]
            above = [arg for arg in args if not _is_divisor(arg)] or [Number(1.0)]
            numerator = reduce(operator.mul, (evaluate(arg, values) for arg in above))
            return reduce(operator.truediv, (evaluate(arg, values) for arg in below), numerator)
        case Call("pow", (base, Number(power))):
            return _FUNCTIONS["pow"](evaluate(base, values), power)
        case Call("where", (condition, then, otherwise)):
            chosen = truth(condition, values)
            return torch.where(chosen, evaluate(then, values), evaluate(otherwise, values))
        case Call(op, args) if op in _FUNCTIONS:
            return _FUNCTIONS[op](*(evaluate(arg, values) for arg in args))
    return evaluate(Call("where", (expression, Number(1.0), Number(0.0))), values)


def _is_divisor(factor: Expression) -> bool:
    return isinstance(factor, Call) and factor.op == "inv"


def truth(condition: Expression, values: Mapping[str, Tensor]) -> Tensor:
    """As a tensor of booleans."""
    match condition:
        case Call("not", (inner,)):
            return ~truth(inner, values)
        case Call("and", (left, right)):
            return truth(left, values) & truth(right, values)
        case Call("or", (left, right)):
            return truth(left, values) | truth(right, values)
        case Call(op, (left, right)) if op in COMPARISONS:
            return getattr(operator, op)(evaluate(left, values), evaluate(right, values))
    return evaluate(condition, values) != 0


def evaluate_at(expression: Expression, values: Mapping[str, Any], time: Any = 0.0) -> Tensor:
    """`evaluate` in float64 for plain numbers, as checks and time grids need."""
    named = {**values, TIME.name: time}
    tensors = {k: torch.as_tensor(v, dtype=torch.float64, device="cpu") for k, v in named.items()}
    return evaluate(expression, tensors)

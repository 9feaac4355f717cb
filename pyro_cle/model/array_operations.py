"""Torch's operations on numpy arrays of expressions, by the names that a trace gives them."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pyro_cle.model.expression import ONE, ZERO, Call, Expression, Number, product, total


def trees(values: Any) -> np.ndarray:
    """Numbers, or arrays of numbers or of expressions, as an array of expressions."""
    array = np.asarray(values, dtype=object)
    return np.asarray(np.frompyfunc(_tree, 1, 1)(array), dtype=object)


def _tree(value: Any) -> Expression:
    return value if isinstance(value, Expression) else Number(float(value))


def _each(function: Callable[..., Expression]) -> Callable[..., np.ndarray]:
    def apply(*arrays: Any) -> np.ndarray:
        return trees(np.frompyfunc(function, len(arrays), 1)(*map(trees, arrays)))

    return apply


def _call(op: str, *args: Expression) -> Expression:
    return Call(op, args)


def _times(left: Expression, right: Expression) -> Expression:
    if isinstance(left, Number) and isinstance(right, Number):
        return Number(left.value * right.value)
    return ZERO if ZERO in (left, right) else product(left, right)


def _inverse(x: Expression) -> Expression:
    return Number(1 / x.value) if isinstance(x, Number) and x.value else Call("inv", (x,))


_PLAIN = ("exp", "expm1", "log", "log1p", "log10", "sqrt", "abs", "sin", "cos", "tanh", "sigmoid")
_of = {op: _each(partial(_call, op)) for op in (*_PLAIN, "erfc", "pow", "min", "max")}
_add, _mul, _inv = _each(total), _each(_times), _each(_inverse)
_neg = _each(lambda x: Number(-x.value) if isinstance(x, Number) else Call("neg", (x,)))


def _sum(x: np.ndarray, dim: int, keepdim: bool = False) -> np.ndarray:
    sums = _add(*np.moveaxis(x, dim, 0)[:, None])[0] if x.shape[dim] < 30 else _halves(x, dim)
    return np.expand_dims(sums, dim) if keepdim else trees(sums)


def _halves(x: np.ndarray, dim: int) -> np.ndarray:
    """A numpy function takes only so many arguments."""
    return _add(*(_sum(half, dim) for half in np.array_split(x, 2, dim)))


def _matmul(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if left.shape[-1] != len(right):
        raise ValueError(f"it multiplies the shapes {left.shape} and {right.shape}")
    return (
        _sum(_mul(left, right), -1) if right.ndim == 1 else _sum(_mul(left[..., None], right), -2)
    )


def _linear(x: np.ndarray, weight: np.ndarray, bias: Any = None) -> np.ndarray:
    return _add(_matmul(x, weight.T), ZERO if bias is None else bias)


def _clamp(x: Any, min: Any = None, max: Any = None) -> np.ndarray:
    # In this order a tie takes the slope on its right, so adjacent ranges count it once.
    x = x if min is None else _of["max"](x, min)
    return x if max is None else _of["min"](max, x)


def _softplus(x: Any, beta: float = 1.0, threshold: float = 20.0) -> np.ndarray:
    """Without a comparison, which would be a switch if `x` held the time."""
    scaled = _mul(x, beta)
    curve = _of["log1p"](_of["exp"](_clamp(scaled, max=threshold)))
    return _mul(_add(curve, _clamp(_add(scaled, -threshold), 0.0)), 1 / beta)


def _leaky_relu(x: Any, negative_slope: float = 0.01, inplace: bool = False) -> np.ndarray:
    return _add(_clamp(x, 0.0), _mul(_clamp(x, max=0.0), negative_slope))


def _elu(x: Any, alpha: float = 1.0, inplace: bool = False) -> np.ndarray:
    return _add(_clamp(x, 0.0), _mul(_of["expm1"](_clamp(x, max=0.0)), alpha))


def _gelu(x: Any, approximate: str = "none") -> np.ndarray:
    if approximate == "none":
        return _mul(_mul(x, 0.5), _of["erfc"](_mul(x, -math.sqrt(0.5))))
    inner = _mul(_add(x, _mul(_of["pow"](x, 3.0), 0.044715)), math.sqrt(2 / math.pi))
    return _mul(_mul(x, 0.5), _add(_of["tanh"](inner), ONE))


def _reshape(x: np.ndarray, *shape: Any) -> np.ndarray:
    return x.reshape(*shape)


OPERATIONS: dict[str, Callable[..., Any]] = {
    **{op: _of[op] for op in (*_PLAIN, "pow")},
    "add": _add,
    "sub": lambda x, y: _add(x, _neg(y)),
    "mul": _mul,
    **dict.fromkeys(("truediv", "div"), lambda x, y: _mul(x, _inv(y))),
    "neg": _neg,
    "reciprocal": _inv,
    "square": lambda x: _of["pow"](x, 2.0),
    "minimum": _of["min"],
    "maximum": _of["max"],
    "clamp": _clamp,
    "relu": lambda x, inplace=False: _clamp(x, 0.0),
    "leaky_relu": _leaky_relu,
    "elu": _elu,
    "gelu": _gelu,
    "silu": lambda x, inplace=False: _mul(x, _of["sigmoid"](x)),
    "softplus": _softplus,
    "linear": _linear,
    "matmul": _matmul,
    "sum": _sum,
    "mean": lambda x, dim, keepdim=False: _mul(_sum(x, dim, keepdim), 1 / x.shape[dim]),
    "getitem": lambda x, at: trees(x[at]) if isinstance(x, np.ndarray) else x[at],
    "cat": lambda parts, dim=0: np.concatenate(parts, dim),
    "stack": lambda parts, dim=0: np.stack(parts, dim),
    "unbind": lambda x, dim=0: [trees(part) for part in np.moveaxis(x, dim, 0)],
    "unsqueeze": lambda x, dim: np.expand_dims(x, dim),
    "squeeze": lambda x, dim: x.squeeze(dim) if x.shape[dim] == 1 else x,
    **dict.fromkeys(("reshape", "view"), _reshape),
    **dict.fromkeys(("to", "type_as", "float", "double", "clone"), lambda x, *_, **__: x),
    "new_tensor": lambda x, values: trees(values),
    "getattr": lambda x, name: getattr(x, name) if name in ("shape", "T") else None,
}

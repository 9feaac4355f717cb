"""The torch operations that the kernel knows, by name."""

import math
import operator
from collections.abc import Callable
from functools import partial

from pyro_cle.simd import functions
from pyro_cle.simd.vector import Vector

Table = dict[str, tuple[int, Callable[..., Vector]]]


def _intrinsic(name: str, x: Vector) -> Vector:
    return x.intrinsic(name)


def _compare(relation: str, left: Vector, right: Vector) -> Vector:
    return left.compare(relation, right)


COSTLY: Table = {
    "exp": (1, functions.exp),
    "expm1": (1, functions.expm1),
    "log": (1, functions.log),
    "log1p": (1, functions.log1p),
    "log10": (1, lambda x: functions.log(x) * (1 / math.log(10))),
    "pow": (2, functions.power),
    "tanh": (1, functions.tanh),
    "sigmoid": (1, lambda x: 1 / (1 + functions.exp(-x))),
    "erfc": (1, functions.erfc),
    "log_ndtr": (1, functions.log_ndtr),
    "lgamma": (1, functions.lgamma),
    "atan": (1, functions.atan),
    "sin": (1, partial(_intrinsic, "sin")),
    "cos": (1, partial(_intrinsic, "cos")),
    "tan": (1, lambda x: x.intrinsic("sin") / x.intrinsic("cos")),
}

ON_NUMBERS: Table = {
    **COSTLY,
    **{name: (2, getattr(operator, name)) for name in ("add", "sub", "mul", "truediv")},
    **{name: (1, partial(_intrinsic, name)) for name in ("sqrt", "floor", "ceil", "trunc")},
    **{
        name: (2, partial(_compare, relation))
        for name, relation in zip(
            ("lt", "le", "gt", "ge", "eq", "ne"), ("<", "<=", ">", ">=", "==", "!="), strict=True
        )
    },
    "neg": (1, operator.neg),
    "abs": (1, abs),
    "round": (1, partial(_intrinsic, "rint")),
    "reciprocal": (1, lambda x: 1 / x),
    "rsqrt": (1, lambda x: 1 / x.intrinsic("sqrt")),
    "square": (1, lambda x: x * x),
    "sign": (1, lambda x: (x > 0).select(x.like(1), (x < 0).select(x.like(-1), x))),
    "relu": (1, lambda x: x.at_least(0)),
    "maximum": (2, lambda x, y: y.compare("!=", y).select(y, x.at_least(y))),
    "minimum": (2, lambda x, y: y.compare("!=", y).select(y, x.at_most(y))),
    "clone": (1, lambda x: x),
    "detach": (1, lambda x: x),
}

ON_TRUTHS: Table = {
    "and_": (2, operator.and_),
    "or_": (2, operator.or_),
    "invert": (1, operator.invert),
}

#: In additions. From this cost on, a branch skips what no lane needs.
WORTH_A_BRANCH = 24


def cost_of(name: str) -> int:
    if name in COSTLY:
        return WORTH_A_BRANCH
    return 8 if name in ("sqrt", "rsqrt", "truediv", "reciprocal") else 1


ALIASES = {
    "special_log_ndtr": "log_ndtr",
    "div": "truediv",
    "clamp_min": "maximum",
    "clamp_max": "minimum",
    "max": "maximum",
    "min": "minimum",
    "logical_and": "and_",
    "logical_or": "or_",
    "logical_not": "invert",
    "clip": "clamp",
    **dict.fromkeys(("pos", "float", "double"), "clone"),
}

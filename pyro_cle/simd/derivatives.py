"""Forward differentiation of a program, which spends nothing on derivatives that are always 0."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from pyro_cle.simd.program import Program
from pyro_cle.simd.terms import Term, new_program, program_of

_TINY = 1e-300


def _of_power(y: Term, base: Term, exponent: Term) -> tuple[Term, Term]:
    positive = base.apply("maximum", _TINY)
    at_zero = exponent.apply("eq", 1.0).select(1.0, 0.0)
    return base.apply("eq", 0.0).select(at_zero, exponent * y / base), y * positive.apply("log")


#: From the result and the arguments, to the slope in each argument. A root's is 0 at 0.
_SLOPES: dict[str, Callable[..., Sequence[Any]]] = {
    "add": lambda y, a, b: (1, 1),
    "sub": lambda y, a, b: (1, -1),
    "mul": lambda y, a, b: (b, a),
    "truediv": lambda y, a, b: (1 / b, -y * (1 / b)),
    "neg": lambda y, x: (-1,),
    "clone": lambda y, x: (1,),
    # Rounding is seen from afar, where it changes nothing.
    "round": lambda y, x: (1,),
    "abs": lambda y, x: (x.apply("sign"),),
    "square": lambda y, x: (2 * x,),
    "reciprocal": lambda y, x: (-y * y,),
    "sqrt": lambda y, x: ((y > 0).select(0.5 / y, 0.0),),
    "rsqrt": lambda y, x: (-0.5 * y / x,),
    "exp": lambda y, x: (y,),
    "expm1": lambda y, x: (y + 1,),
    "log": lambda y, x: (1 / x,),
    "log1p": lambda y, x: (1 / (1 + x),),
    "log10": lambda y, x: (1 / math.log(10) / x,),
    "pow": _of_power,
    "tanh": lambda y, x: (1 - y * y,),
    "sigmoid": lambda y, x: (y * (1 - y),),
    "erfc": lambda y, x: (-2 / math.sqrt(math.pi) * (-x * x).apply("exp"),),
    "sin": lambda y, x: (x.apply("cos"),),
    "cos": lambda y, x: (-x.apply("sin"),),
    "tan": lambda y, x: (1 + y * y,),
    "atan": lambda y, x: (1 / (1 + x * x),),
    "lgamma": lambda y, x: (((x + 1e-5).apply("lgamma") - (x - 1e-5).apply("lgamma")) * 5e4,),
}


def jacobian(program: Program, wrt: Sequence[int]) -> Program:
    """The outputs, and then each one's derivative in each of the inputs `wrt`.

    A derivative that is always 0 is a node of the operation "zero". At a kink, the slope is that
    on the side of larger values, since amounts rest at 0 and can only rise from there.
    """
    values = new_program(program.num_inputs)
    builder = values[0].builder
    slopes: list[dict[int, Term]] = [
        {i: value.like(1.0)} if i in wrt else {} for i, value in enumerate(values)
    ]
    for op, args, constant in program.nodes[program.num_inputs :]:
        operands = [values[arg] for arg in args]
        result = Term(builder, builder.add(op, *(x.position for x in operands), value=constant))
        values.append(result)
        slopes.append(_chain(op, result, operands, [slopes[arg] for arg in args]))
    zero = Term(builder, builder.add("zero"))
    entries = (slopes[output].get(i, zero) for output in program.outputs for i in wrt)
    return program_of([*(values[output] for output in program.outputs), *entries])


def _chain(
    op: str, result: Term, operands: list[Term], inner: list[dict[int, Term]]
) -> dict[int, Term]:
    if not any(inner):
        return {}
    if op == "where":
        return _either(operands[0], inner[1], inner[2])
    if op == "relu":
        return _either(operands[0] < 0, {}, inner[0])
    if op in ("maximum", "minimum"):
        left, right = operands
        return _either(left < right if op == "maximum" else left > right, inner[1], inner[0])
    total: dict[int, Term] = {}
    if op in _SLOPES:
        for outer, slopes in zip(_SLOPES[op](result, *operands), inner, strict=True):
            for i, slope in slopes.items():
                total[i] = total[i] + slope * outer if i in total else slope * outer
    return total


def _either(condition: Term, then: dict[int, Term], otherwise: dict[int, Term]) -> dict[int, Term]:
    return {
        i: condition.select(then.get(i, 0.0), otherwise.get(i, 0.0))
        for i in sorted({*then, *otherwise})
    }

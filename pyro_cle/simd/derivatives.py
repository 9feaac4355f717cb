"""Differentiation of a program, which spends nothing on derivatives that are always 0.

At a kink, the slope is that on the side of larger values, since amounts rest at 0 and can only rise
from there.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from pyro_cle.simd.program import Program
from pyro_cle.simd.terms import Term, inline, needed_nodes, new_program, program_of, reached_from

#: A value's derivative in each direction in which that is not always 0.
Slopes = dict[Any, Term]

#: Operations that jump, and are level in between.
JUMPING = frozenset(("lt", "le", "gt", "ge", "eq", "ne", "floor", "ceil", "trunc", "sign"))
#: Operations whose slope can be infinite.
SINGULAR = frozenset(("sqrt", "rsqrt", "pow", "truediv", "reciprocal", "log", "log1p", "log10"))
_LEVEL = JUMPING | {"and_", "or_", "invert", "detach"}
_DIGAMMA_SERIES = (1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760)


def _of_power(y: Term, base: Term, exponent: Term) -> tuple[Term, Term]:
    is_zero, at_zero = base.apply("eq", 0.0), exponent.apply("eq", 1.0).select(1.0, 0.0)
    in_exponent = is_zero.select(0.0, y * abs(base).apply("log"))
    return is_zero.select(at_zero, exponent * y / base), in_exponent


def _digamma(x: Any) -> Any:
    """By the asymptotic series, ten places further on, and by reflection below 0."""
    y = (x < 0).select(1 - x, x)
    square, series = 1 / ((y + 10) * (y + 10)), 0.0
    for coefficient in reversed(_DIGAMMA_SERIES):
        series = square * (series + coefficient)
    value = (y + 10).apply("log") - 0.5 / (y + 10) - series - sum(1 / (y + k) for k in range(10))
    return (x < 0).select(value - math.pi / (x * math.pi).apply("tan"), value)


#: From the result and the arguments, to the slope in each argument. A root's is 0 at 0.
SLOPES: dict[str, Callable[..., Sequence[Any]]] = {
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
    "log_ndtr": lambda y, x: (
        (x < -1e3).select(-x - 1 / x, (-0.5 * x * x - y).apply("exp") / math.sqrt(2 * math.pi)),
    ),
    "sin": lambda y, x: (x.apply("cos"),),
    "cos": lambda y, x: (-x.apply("sin"),),
    "tan": lambda y, x: (1 + y * y,),
    "atan": lambda y, x: (1 / (1 + x * x),),
    "lgamma": lambda y, x: (_digamma(x),),
}


def differentiated(
    program: Program, inputs: Sequence[Term], seeds: Mapping[int, Slopes], finite: bool = False
) -> tuple[list[Term], list[Slopes]]:
    """The outputs and their slopes, as terms beside `inputs`, some of which have slopes `seeds`.

    With `finite`, an infinite slope of one operation counts as 0. It would else spoil even the
    directions in which its argument happens not to move.
    """
    builder, values = inputs[0].builder, dict(enumerate(inputs))
    slopes = {position: dict(seeds.get(position, {})) for position in values}
    draws = [i for i, node in enumerate(program.nodes) if node.op in ("normal", "uniform")]
    for position in sorted(needed_nodes(program, [*program.outputs, *draws]) - values.keys()):
        op, args, constant = program.nodes[position]
        operands = [values[arg] for arg in args]
        result = Term(builder, builder.add(op, *(x.position for x in operands), value=constant))
        values[position] = result
        slopes[position] = _chain(op, result, operands, [slopes[arg] for arg in args], finite)
    return [values[k] for k in program.outputs], [slopes[k] for k in program.outputs]


def gradients(
    program: Program, inputs: Sequence[Term], wrt: Sequence[int], finite: bool = False
) -> tuple[list[Term], list[Slopes]]:
    """The outputs, and their slopes by the position of each of the inputs `wrt`."""
    return differentiated(program, inputs, {i: {i: inputs[0].like(1.0)} for i in wrt}, finite)


def along(
    program: Program, inputs: Sequence[Term], direction: Mapping[int, Term]
) -> tuple[list[Term], list[Term | None]]:
    """The outputs, and their finite slopes in one direction, or None where that is always 0."""
    seeds = {i: {0: slope} for i, slope in direction.items()}
    values, slopes = differentiated(program, inputs, seeds, finite=True)
    return values, [slope.get(0) for slope in slopes]


def jacobian(program: Program, wrt: Sequence[int]) -> Program:
    """The outputs, and then each one's derivative in each of the inputs `wrt`.

    A derivative that is always 0 is a node of the operation "zero".
    """
    inputs = new_program(program.num_inputs)
    values, slopes = gradients(program, inputs, wrt)
    zero = Term(inputs[0].builder, inputs[0].builder.add("zero"))
    return program_of([*values, *(own.get(i, zero) for own in slopes for i in wrt)])


def pullback(program: Program, outputs: Sequence[int], wrt: Sequence[int]) -> Program:
    """The slopes in the inputs `wrt`, by the chain rule run backward.

    It takes the inputs of `program`, and then the slopes in its `outputs`, which are numbered.
    """
    count, ends = program.num_inputs, [program.outputs[k] for k in outputs]
    inputs, order = new_program(count + len(ends)), sorted(needed_nodes(program, ends))
    values = dict(
        zip(order, inline(replace(program, outputs=tuple(order)), inputs[:count]), strict=True)
    )
    varied, one, slopes = reached_from(program, wrt), inputs[0].like(1.0), dict[int, Term]()
    # A side that is not chosen has the slope 0, which must stay so even if that side is NaN.
    sides = [
        arg for k in order if program.nodes[k].op == "where" for arg in program.nodes[k].args[1:]
    ]
    guarded = needed_nodes(program, sides)

    def add(position: int, slope: Term) -> None:
        slopes[position] = slopes[position] + slope if position in slopes else slope

    for position, slope in zip(ends, inputs[count:], strict=True):
        add(position, slope)
    for position in reversed(order):
        op, args, _ = program.nodes[position]
        inner = [{k: one} if arg in varied else {} for k, arg in enumerate(args)]
        if position in slopes:
            operands = [values[arg] for arg in args]
            for k, factor in _chain(op, values[position], operands, inner, True).items():
                slope = slopes[position] * factor
                is_doubtful = position in guarded and op not in ("add", "sub", "neg", "where")
                add(args[k], slope.finite_or(0.0) if is_doubtful else slope)
    return one.builder.finish([slopes.get(i, one.like(0.0)).position for i in wrt])


def _chain(op: str, result: Any, operands: list[Any], inner: list[Slopes], finite: bool) -> Slopes:
    if not any(inner) or op in _LEVEL:
        return {}
    if op == "where":
        return _either(operands[0], inner[1], inner[2])
    if op == "relu":
        return _either(operands[0] < 0, {}, inner[0])
    if op in ("maximum", "minimum"):
        left, right = operands
        return _either(left < right if op == "maximum" else left > right, inner[1], inner[0])
    if op not in SLOPES:
        raise NotImplementedError(f"The operation {op!r} has no known derivative.")
    total: Slopes = {}
    for outer, slopes in zip(SLOPES[op](result, *operands), inner, strict=True):
        factor = outer.finite_or(0.0) if finite and slopes and op in SINGULAR else outer
        for i, slope in slopes.items():
            total[i] = total[i] + slope * factor if i in total else slope * factor
    return total


def _either(condition: Term, then: Slopes, otherwise: Slopes) -> Slopes:
    return {
        i: condition.select(then.get(i, 0.0), otherwise.get(i, 0.0))
        for i in sorted({*then, *otherwise})
    }

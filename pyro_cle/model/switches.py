"""Switches: the parts of an expression that jump at times which no moving state decides.

Steps end at switches, so a switch has one value over a step. It is read at one moment inside the
step, since at either end rounding would decide on which side of the jump it falls.
"""

import math
from collections.abc import Collection, Iterator

from pyro_cle.model.expression import (
    COMPARISONS,
    ONE,
    TIME,
    ZERO,
    Call,
    Expression,
    Number,
    Symbol,
    difference,
    names_in,
    product,
    slope_in,
    substitute,
)

#: The time at which switches are read.
MOMENT = Symbol("@moment")
#: Times that differ by less than this are one time.
SLACK = Symbol("@slack")

_ROUNDINGS = ("floor", "ceil", "trunc")
_REMAINDERS = {"mod": "floor", "rem": "trunc"}


def frozen(tree: Expression, moving: Collection[str]) -> Expression:
    """`tree` with its switches read at `MOMENT`."""
    if not isinstance(tree, Call) or TIME.name not in names_in(tree):
        return tree
    if tree.op in (*COMPARISONS, *_ROUNDINGS) and names_in(tree).isdisjoint(moving):
        return _at(tree, MOMENT)
    if tree.op in _REMAINDERS and names_in(tree).isdisjoint(moving):
        value, period = (frozen(arg, moving) for arg in tree.args)
        return difference(value, product(period, _at(_periods(tree), MOMENT)))
    return Call(tree.op, tuple(frozen(arg, moving) for arg in tree.args))


def gaps(tree: Expression, moving: Collection[str]) -> Iterator[Expression]:
    """Smooth functions of the time. No switch jumps between `MOMENT` and the first sign change."""
    if not isinstance(tree, Call) or TIME.name not in names_in(tree):
        return
    if tree.op in (*COMPARISONS, *_ROUNDINGS, *_REMAINDERS) and names_in(tree).isdisjoint(moving):
        found: list[Expression] = []
        _smoothed(tree, found)
        yield from (gap for gap in found if TIME.name in names_in(gap))
        return
    for arg in tree.args:
        yield from gaps(arg, moving)


def at_the_instant(condition: Expression, moving: Collection[str]) -> Expression:
    """`condition` without regard to rounding of the time: at 5, `t >= 5` holds and `t > 5` not."""
    if not isinstance(condition, Call) or TIME.name not in names_in(condition):
        return condition
    after = Call("add", (TIME, SLACK))
    if condition.op in ("and", "or", "not"):
        return Call(condition.op, tuple(at_the_instant(arg, moving) for arg in condition.args))
    if condition.op not in COMPARISONS or not names_in(condition).isdisjoint(moving):
        return substitute(frozen(condition, moving), {MOMENT.name: after})
    gap = frozen(difference(*condition.args), moving)
    sides = tuple(
        substitute(gap, {TIME.name: time, MOMENT.name: after})
        for time in (difference(TIME, SLACK), after)
    )
    crosses = Call(
        "and", (Call("le", (Call("min", sides), ZERO)), Call("ge", (Call("max", sides), ZERO)))
    )
    return Call(condition.op, (Call("where", (crosses, ZERO, sides[1])), ZERO))


def _at(tree: Expression, time: Expression) -> Expression:
    return substitute(tree, {TIME.name: time})


def _periods(remainder: Call) -> Expression:
    value, period = remainder.args
    return Call(_REMAINDERS[remainder.op], (product(value, Call("inv", (period,))),))


def _smoothed(tree: Expression, found: list[Expression]) -> Expression:
    """The smooth piece of `tree` that holds at `MOMENT`. `found` gains the gaps that end it."""
    if not isinstance(tree, Call) or TIME.name not in names_in(tree):
        return tree
    args, now = [_smoothed(arg, found) for arg in tree.args], _at(tree, MOMENT)
    assert isinstance(now, Call)

    def ends_at_whole_numbers(value: Expression) -> None:
        below = Call("floor", (_at(value, MOMENT),))
        found.extend(difference(value, edge) for edge in (below, Call("add", (below, ONE))))

    if tree.op in COMPARISONS:
        found.append(difference(*args))
        return now
    if tree.op in _ROUNDINGS:
        ends_at_whole_numbers(args[0])
        return now
    if tree.op in _REMAINDERS:
        ends_at_whole_numbers(product(args[0], Call("inv", (args[1],))))
        return difference(args[0], product(args[1], _periods(now)))
    if tree.op == "abs":
        found.append(args[0])
        return product(Call("where", (Call("lt", (now.args[0], ZERO)), Number(-1.0), ONE)), args[0])
    if tree.op in ("min", "max"):
        chosen = args[0]
        for arg, value in zip(args[1:], now.args[1:], strict=True):
            chosen = Call("where", (Call("eq", (value, now)), arg, chosen))
        found.extend(difference(arg, chosen) for arg in args)
        return chosen
    if tree.op in ("sin", "cos", "tan"):
        # Within a quarter of its period a wave does not turn back.
        ends_at_whole_numbers(product(args[0], Number(2 / math.pi)))
    if tree.op == "exp" and slope_in(args[0], TIME.name) is None:
        # The flanks of a bell are too flat to show where its peak is, but its exponent shows it.
        later = _at(args[0], Call("add", (TIME, product(Number(1e6), SLACK))))
        found.append(difference(later, args[0]))
    return Call(tree.op, tuple(args))

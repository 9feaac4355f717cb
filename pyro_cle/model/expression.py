"""Expression trees and their algebra. Users' text only ever becomes these trees, never code."""

import difflib
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Symbol:
    name: str


@dataclass(frozen=True)
class Call:
    """An operator or a function. `add` and `mul` take any number of arguments."""

    op: str
    args: tuple["Expression", ...]


Expression = Number | Symbol | Call

# Not an identifier, so that no user's name can collide with it.
TIME = Symbol("@time")
ZERO, ONE = Number(0.0), Number(1.0)
COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")


def product(*factors: Expression) -> Expression:
    flat = [f for factor in factors for f in factors_of(factor) if f != ONE]
    return Call("mul", tuple(flat)) if flat else ONE


def difference(left: Expression, right: Expression) -> Expression:
    return Call("add", (left, Call("neg", (right,))))


def is_condition(expression: Expression) -> bool:
    return isinstance(expression, Call) and expression.op in (*COMPARISONS, "and", "or", "not")


def factors_of(expression: Expression) -> tuple[Expression, ...]:
    if isinstance(expression, Call) and expression.op == "mul":
        return expression.args
    return (expression,)


def walk(expression: Expression) -> Iterator[Expression]:
    pending = [expression]
    while pending:
        node = pending.pop()
        yield node
        if isinstance(node, Call):
            pending.extend(node.args)


def names_in(expression: Expression) -> set[str]:
    return {node.name for node in walk(expression) if isinstance(node, Symbol)}


def calls_of(expression: Expression, *ops: str) -> list[Call]:
    return [node for node in walk(expression) if isinstance(node, Call) and node.op in ops]


def substitute(expression: Expression, replacements: Mapping[str, Expression]) -> Expression:
    if isinstance(expression, Symbol):
        return replacements.get(expression.name, expression)
    if isinstance(expression, Number):
        return expression
    args = tuple(substitute(arg, replacements) for arg in expression.args)
    return product(*args) if expression.op == "mul" else Call(expression.op, args)


def divide_out(expression: Expression, name: str) -> Expression | None:
    """`expression / name` with the name cancelled, or None if it is no factor."""
    match expression:
        case Symbol(found) if found == name:
            return ONE
        case Number(0.0):
            return ZERO
        case Call("mul", args):
            for position, arg in enumerate(args):
                if (rest := divide_out(arg, name)) is not None:
                    return product(*args[:position], rest, *args[position + 1 :])
        case Call("pow", (Symbol(found), Number(power))) if found == name and power >= 1:
            return Call("pow", (Symbol(name), Number(power - 1)))
        case Call("add" | "neg" | "where" as op, args):
            kept = args[:1] if op == "where" else ()
            rests = [divide_out(arg, name) for arg in args[len(kept) :]]
            if all(rest is not None for rest in rests):
                return Call(op, (*kept, *(rest for rest in rests if rest is not None)))
    return None


def slope_in(expression: Expression, name: str) -> Expression | None:
    """The `b` of an expression that is `a + b * name`. None for one that is not."""
    if name not in names_in(expression):
        return ZERO
    if not isinstance(expression, Call):
        return ONE
    op, args = expression.op, expression.args
    holders = [position for position, arg in enumerate(args) if name in names_in(arg)]
    if op == "mul" and len(holders) == 1:
        slope = slope_in(args[holders[0]], name)
        return slope and product(*args[: holders[0]], slope, *args[holders[0] + 1 :])
    if op in ("add", "neg") or (op == "where" and holders[0] > 0):
        kept = args[:1] if op == "where" else ()
        slopes = [slope_in(arg, name) for arg in args[len(kept) :]]
        if all(slopes):
            return Call(op, (*kept, *filter(None, slopes)))
    return None


def unknown_name(name: str, known: Collection[str], where: str) -> ValueError:
    """The error for a misspelt name, with the likeliest spelling."""
    by_lower = {candidate.lower(): candidate for candidate in known}
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    hint = f" Did you mean {by_lower[close[0]]!r}?" if close else ""
    listed = ", ".join(list(known)[:40]) + (", ..." if len(known) > 40 else "")
    return ValueError(f"Unknown name {name!r} in {where}.{hint} Known names: {listed or 'none'}.")

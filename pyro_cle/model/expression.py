"""Expression trees and their algebra. Users' text only ever becomes these trees, never code."""

import difflib
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Symbol:
    name: str


@dataclass(frozen=True)
class Call:
    """An operator or a function. `add` and `mul` take any number of arguments.

    Trees share parts, as the units of a neural network do, so each node keeps what is known of it.
    """

    op: str
    args: tuple["Expression", ...]

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset().union(*map(_names, self.args))

    @cached_property
    def _hash(self) -> int:
        return hash((self.op, self.args))

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[type, tuple]:
        # The hash of a text differs between processes.
        return Call, (self.op, self.args)


Expression = Number | Symbol | Call

# Not an identifier, so that no user's name can collide with it.
TIME = Symbol("@time")
ZERO, ONE = Number(0.0), Number(1.0)
COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")


def product(*factors: Expression) -> Expression:
    flat = [f for factor in factors for f in factors_of(factor) if f != ONE]
    return Call("mul", tuple(flat)) if flat else ONE


def total(*terms: Expression) -> Expression:
    kept = tuple(term for term in terms if term != ZERO)
    return Call("add", kept) if len(kept) > 1 else kept[0] if kept else ZERO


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
    return set(_names(expression))


def _names(expression: Expression) -> Collection[str]:
    if isinstance(expression, Call):
        return expression.names
    return (expression.name,) if isinstance(expression, Symbol) else ()


def calls_of(expression: Expression, *ops: str) -> list[Call]:
    return [node for node in walk(expression) if isinstance(node, Call) and node.op in ops]


def substitute(expression: Expression, replacements: Mapping[str, Expression]) -> Expression:
    done: dict[int, Expression] = {}

    def visit(node: Expression) -> Expression:
        if isinstance(node, Symbol):
            return replacements.get(node.name, node)
        if isinstance(node, Number) or replacements.keys().isdisjoint(node.names):
            return node
        if id(node) not in done:
            args = tuple(map(visit, node.args))
            done[id(node)] = product(*args) if node.op == "mul" else Call(node.op, args)
        return done[id(node)]

    return visit(expression)


def rewritten(expression: Expression, rule: Callable[[Call], Expression]) -> Expression:
    """With `rule` applied to each call, from the inside out."""
    if not isinstance(expression, Call):
        return expression
    args = tuple(rewritten(arg, rule) for arg in expression.args)
    tree = product(*args) if expression.op == "mul" else Call(expression.op, args)
    return rule(tree) if isinstance(tree, Call) else tree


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
    if name not in _names(expression):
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

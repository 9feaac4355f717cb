"""Text to expression trees, from a fixed list of operators and functions."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from pyro_cle.model.expression import Call, Expression, Number, Symbol, product, unknown_name

MAX_LENGTH = 100_000
MAX_DEPTH = 100

NAME = r"[^\W\d]\w*"
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
#: A name, which may have subscripts: `C[a, young]`.
ENTRY = rf"{NAME}(?:\s*\[[^\[\]]*\])?"
_ENTRY = re.compile(rf"\s*({NAME})\s*\[([^\[\]]*)\]\s*")
_TOKEN = re.compile(rf"{NUMBER}|{ENTRY}|\*\*|[<>=!]=|&&|\|\||\S")

_WAVES = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCALS = dict(zip(("csc", "sec", "cot", "csch", "sech", "coth"), _WAVES, strict=True))
_UNARY = ("exp", "log", "log10", "sqrt", "abs", "floor", "ceil", "factorial")
#: The fewest and the most arguments.
_ARITY: dict[str, tuple[int, float]] = {
    **dict.fromkeys(_UNARY, (1, 1)),
    **dict.fromkeys(("pow", "mod", "quotient", "rem", "binomial"), (2, 2)),
    **dict.fromkeys(("min", "max", "xor"), (2, math.inf)),
    "where": (3, 3),
    "change": (1, 2),
    "sum": (1, math.inf),
    "pending": (1, 1),
    **{arc + name: (1, 1) for arc in ("", "a") for name in (*_WAVES, *_RECIPROCALS)},
}
_NOT, _COMPARE, _SUM, _PRODUCT, _SIGN, _POWER = range(3, 9)
_BINARY = {
    **dict.fromkeys(("or", "||"), (1, "or")),
    **dict.fromkeys(("and", "&&"), (2, "and")),
    "<": (_COMPARE, "lt"),
    "<=": (_COMPARE, "le"),
    ">": (_COMPARE, "gt"),
    ">=": (_COMPARE, "ge"),
    "==": (_COMPARE, "eq"),
    "!=": (_COMPARE, "ne"),
    "+": (_SUM, "add"),
    "-": (_SUM, "sub"),
    "*": (_PRODUCT, "mul"),
    "/": (_PRODUCT, "div"),
    **dict.fromkeys(("^", "**"), (_POWER, "pow")),
}
KEYWORDS = ("and", "or", "not")


class Grammar(NamedTuple):
    """What differs among languages. A higher rank binds tighter."""

    #: The rank and the operation of each sign between two operands.
    binary: Mapping[str, tuple[int, str]]
    rank_of_bang: int
    comparisons_chain: bool


OWN = Grammar(_BINARY, _NOT, False)
#: There `a || b && c` is `(a || b) && c`, `!a + b` is `(!a) + b`, and `a < b < c` is `(a < b) < c`.
PETAB = Grammar(_BINARY | {"||": (_BINARY["&&"][0], "or")}, _SIGN, True)

Builders = Mapping[str, Callable[..., Expression]]


def parse(
    source: str | float, functions: Builders | None = None, grammar: Grammar = OWN
) -> Expression:
    """The tree of a number or of an arithmetic expression. Names stay unresolved.

    `functions` build the tree of a call from its arguments, and go before the built-in ones.
    Without any, a call of another function is left for the model to resolve: see `called`.
    """
    if not isinstance(source, str):
        return Number(float(source))
    if len(source) > MAX_LENGTH:
        raise ValueError(f"An expression is over the limit of {MAX_LENGTH} characters. Shorten it.")
    parser = _Parser(source, functions or {}, grammar)
    tree = parser.expression(0, 0)
    if parser.peek():
        raise parser.error(f"expected an operator before {parser.peek()!r}")
    return tree


class _Parser:
    def __init__(self, text: str, functions: Builders, grammar: Grammar) -> None:
        self.text, self.functions, self.grammar = text, functions, grammar
        self.tokens = _TOKEN.findall(text)[::-1]

    def peek(self) -> str:
        return self.tokens[-1] if self.tokens else ""

    def rank(self) -> int:
        """That of the operator ahead, or 0 if none is."""
        return self.grammar.binary.get(self.peek(), (0, ""))[0]

    def take(self) -> str:
        return self.tokens.pop() if self.tokens else ""

    def expect(self, token: str) -> None:
        if (found := self.take()) != token:
            raise self.error(f"expected {token!r}, found {repr(found) if found else 'the end'}")

    def error(self, problem: str) -> ValueError:
        shown = self.text if len(self.text) <= 120 else self.text[:120] + "..."
        return ValueError(f"Cannot read the expression {shown!r}: {problem}.")

    def expression(self, floor: int, depth: int) -> Expression:
        """Everything that binds tighter than `floor`."""
        if depth > MAX_DEPTH:
            raise self.error(f"it nests deeper than the limit of {MAX_DEPTH}")
        left = self.operand(depth + 1)
        while (level := self.rank()) > floor:
            if level in (_SUM, _PRODUCT):
                left = self.chain(left, level, depth + 1)
                continue
            op = self.grammar.binary[self.take()][1]
            depth += 1
            left = Call(op, (left, self.expression(_SIGN if op == "pow" else level, depth)))
            if level == _COMPARE == self.rank() and not self.grammar.comparisons_chain:
                raise self.error("comparisons do not chain; write 'a < t and t < b'")
        return left

    def chain(self, first: Expression, level: int, depth: int) -> Expression:
        """A sum or a product as one flat node, so that a long one is not a deep tree."""
        args = [first]
        while self.rank() == level:
            inverse = {"-": "neg", "/": "inv"}.get(self.take())
            arg = self.expression(level, depth)
            args.append(Call(inverse, (arg,)) if inverse else arg)
        return Call("add", tuple(args)) if level == _SUM else product(*args)

    def operand(self, depth: int) -> Expression:
        token = self.take()
        if token == "(":
            inner = self.expression(0, depth)
            self.expect(")")
            return inner
        if token in ("-", "+"):
            signed = self.expression(_SIGN, depth)
            if token == "+":
                return signed
            return Number(-signed.value) if isinstance(signed, Number) else Call("neg", (signed,))
        if token in ("not", "!"):
            rank = self.grammar.rank_of_bang if token == "!" else _NOT
            return Call("not", (self.expression(rank, depth),))
        if re.fullmatch(NUMBER, token):
            if math.isinf(float(token)):
                raise self.error(f"{token} is too large a number")
            return Number(float(token))
        if re.fullmatch(ENTRY, token) and token not in KEYWORDS:
            token = joined(*split(token))
            return self.call(token, depth) if self.peek() == "(" else Symbol(token)
        found = repr(token) if token else "the end"
        raise self.error(f"expected a number, a name or '(', found {found}")

    def call(self, function: str, depth: int) -> Expression:
        function = "log" if function == "ln" else function
        if self.functions and function not in _ARITY and function not in self.functions:
            raise unknown_function(function, (), repr(self.text[:120]))
        self.expect("(")
        args = [self.expression(0, depth)]
        while self.peek() == ",":
            self.take()
            args.append(self.expression(0, depth))
        self.expect(")")
        if function in self.functions:
            return self.functions[function](*args)
        if function not in _ARITY:
            return Call(f"{function}()", tuple(args))
        fewest, most = _ARITY[function]
        if not fewest <= len(args) <= most:
            more = "" if most == fewest else f" or {'more' if most == math.inf else most}"
            raise self.error(f"{function} takes {fewest}{more} argument(s), not {len(args)}")
        return _in_plain_functions(function, tuple(args))


def split(name: str) -> tuple[str, tuple[str, ...]]:
    """`C[a, b]` as `C` and its subscripts. A plain name has none."""
    return _split(name) if isinstance(name, str) and "[" in name else (name, ())


@lru_cache(maxsize=4096)
def _split(name: str) -> tuple[str, tuple[str, ...]]:
    if not (match := _ENTRY.fullmatch(name)):
        return name, ()
    return match[1], tuple(" ".join(part.split()) for part in match[2].split(","))


def joined(base: str, subscripts: Sequence[str]) -> str:
    return f"{base}[{', '.join(subscripts)}]" if subscripts else base


def called(tree: Expression) -> str | None:
    """The name of the function that `tree` calls, if that is none of the built-in ones."""
    return tree.op[:-2] if isinstance(tree, Call) and tree.op.endswith("()") else None


def is_built_in(function: str) -> bool:
    return function in _ARITY or function == "ln"


def unknown_function(function: str, own: Iterable[str], where: str) -> ValueError:
    return unknown_name(function, [*own, *_ARITY], f"the functions of {where}")


def _in_plain_functions(function: str, args: tuple[Expression, ...]) -> Expression:
    if function in _RECIPROCALS:
        return Call("inv", (Call(_RECIPROCALS[function], args),))
    if function[0] == "a" and function[1:] in _RECIPROCALS:
        return Call("a" + _RECIPROCALS[function[1:]], (Call("inv", args),))
    if function == "quotient":
        return Call("trunc", (product(args[0], Call("inv", args[1:])),))
    if function == "xor":
        trues = Call("add", tuple(Call("ne", (arg, Number(0.0))) for arg in args))
        return Call("eq", (Call("mod", (trues, Number(2.0))), Number(1.0)))
    return Call(function, args)

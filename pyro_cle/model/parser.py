"""Text to expression trees, from a fixed list of operators and functions."""

import math
import re

from pyro_cle.model.expression import Call, Expression, Number, Symbol, product, unknown_name

MAX_LENGTH = 100_000
MAX_DEPTH = 100

NAME = r"[^\W\d]\w*"
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"{NUMBER}|{NAME}|\*\*|[<>=!]=|&&|\|\||\S")

_UNARY = ("exp", "log", "log10", "sqrt", "abs", "sin", "cos", "tan", "tanh", "floor", "ceil")
_ARITY: dict[str, int | None] = {
    **dict.fromkeys(_UNARY, 1),
    "pow": 2,
    "mod": 2,
    "where": 3,
    "min": None,
    "max": None,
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


def parse(source: str | float) -> Expression:
    """The tree of a number or of an arithmetic expression. Names stay unresolved."""
    if not isinstance(source, str):
        return Number(float(source))
    if len(source) > MAX_LENGTH:
        raise ValueError(f"An expression is over the limit of {MAX_LENGTH} characters. Shorten it.")
    parser = _Parser(source)
    tree = parser.expression(0, 0)
    if parser.peek():
        raise parser.error(f"expected an operator before {parser.peek()!r}")
    return tree


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = _TOKEN.findall(text)[::-1]

    def peek(self) -> str:
        return self.tokens[-1] if self.tokens else ""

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
        while (level := _BINARY.get(self.peek(), (0, ""))[0]) > floor:
            if level in (_SUM, _PRODUCT):
                left = self.chain(left, level, depth + 1)
                continue
            op = _BINARY[self.take()][1]
            depth += 1
            left = Call(op, (left, self.expression(_SIGN if op == "pow" else level, depth)))
            if level == _COMPARE == _BINARY.get(self.peek(), (0, ""))[0]:
                raise self.error("comparisons do not chain; write 'a < t and t < b'")
        return left

    def chain(self, first: Expression, level: int, depth: int) -> Expression:
        """A sum or a product as one flat node, so that a long one is not a deep tree."""
        args = [first]
        while _BINARY.get(self.peek(), (0, ""))[0] == level:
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
            return Call("not", (self.expression(_NOT, depth),))
        if re.fullmatch(NUMBER, token):
            if math.isinf(float(token)):
                raise self.error(f"{token} is too large a number")
            return Number(float(token))
        if re.fullmatch(NAME, token) and token not in KEYWORDS:
            return self.call(token, depth) if self.peek() == "(" else Symbol(token)
        found = repr(token) if token else "the end"
        raise self.error(f"expected a number, a name or '(', found {found}")

    def call(self, function: str, depth: int) -> Expression:
        function = "log" if function == "ln" else function
        if function not in _ARITY:
            raise unknown_name(function, _ARITY, f"the functions of {self.text[:120]!r}")
        self.expect("(")
        args = [self.expression(0, depth)]
        while self.peek() == ",":
            self.take()
            args.append(self.expression(0, depth))
        self.expect(")")
        if _ARITY[function] not in (None, len(args)):
            raise self.error(f"{function} takes {_ARITY[function]} argument(s), not {len(args)}")
        return Call(function, tuple(args))

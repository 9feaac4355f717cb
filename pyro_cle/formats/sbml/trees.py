"""Building, bounding and writing the expression trees of an SBML model."""

import math

from pyro_cle.model.expression import ONE, TIME, ZERO, Call, Expression, Number, Symbol, factors_of
from pyro_cle.model.network import MAX_TERMS
from pyro_cle.model.parser import MAX_DEPTH

MAX_MODEL_TERMS = 2_000_000

# Binding strengths as in the parser, loosest first.
_OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(9)
_INFIX = {
    "or": ("or", _OR),
    "and": ("and", _AND),
    "lt": ("<", _COMPARE),
    "le": ("<=", _COMPARE),
    "gt": (">", _COMPARE),
    "ge": (">=", _COMPARE),
    "eq": ("==", _COMPARE),
    "ne": ("!=", _COMPARE),
    "pow": ("^", _POWER),
}


def call(op: str, *args: Expression) -> Expression:
    return Call(op, args)


def plus(*terms: Expression) -> Expression:
    flat = [part for term in terms for part in terms_of(term) if part != ZERO]
    return Call("add", tuple(flat)) if len(flat) > 1 else flat[0] if flat else ZERO


def terms_of(tree: Expression) -> tuple[Expression, ...]:
    return tree.args if isinstance(tree, Call) and tree.op == "add" else (tree,)


def times(*factors: Expression) -> Expression:
    flat = [part for factor in factors for part in factors_of(factor) if part != ONE]
    return Call("mul", tuple(flat)) if len(flat) > 1 else flat[0] if flat else ONE


def over(numerator: Expression, denominator: Expression) -> Expression:
    return numerator if denominator == ONE else times(numerator, call("inv", denominator))


def negative(tree: Expression) -> Expression:
    match tree:
        case Number(value):
            return Number(0.0 - value)
        case Call("neg", (inner,)):
            return inner
    return call("neg", tree)


class Budget:
    """Bounds on expansion: functions and rules that use each other twice grow exponentially."""

    def __init__(self) -> None:
        self._left = MAX_MODEL_TERMS

    def charge(self, tree: Expression, where: str) -> Expression:
        level, terms, depth = [tree], 0, 0
        while level:
            terms += len(level)
            depth += 1
            coming = sum(len(node.args) for node in level if isinstance(node, Call))
            if terms + coming > MAX_TERMS or depth > MAX_DEPTH:
                raise ValueError(
                    f"With functions and rules filled in, {where} is over the limit of "
                    f"{MAX_TERMS} terms or {MAX_DEPTH} levels. Simplify it."
                )
            level = [arg for node in level if isinstance(node, Call) for arg in node.args]
        self._left -= terms
        if self._left < 0:
            raise ValueError(
                f"With functions and rules filled in, the model is over the limit of "
                f"{MAX_MODEL_TERMS} terms. Simplify it."
            )
        return tree


def to_text(tree: Expression, clock: str) -> str:
    """Text in the grammar of the model's parser, where `clock` names the time."""

    def text(node: Expression, floor: int = _OR) -> str:
        written, strength = with_strength(node)
        return written if strength >= floor else f"({written})"

    def chain(args: tuple[Expression, ...], inverse: str, signs: str, strength: int) -> str:
        rest = (
            f" {signs[1]} {text(arg.args[0], strength + 1)}"
            if isinstance(arg, Call) and arg.op == inverse
            else f" {signs[0]} {text(arg, strength + 1)}"
            for arg in args[1:]
        )
        return text(args[0], strength) + "".join(rest)

    def with_strength(node: Expression) -> tuple[str, int]:
        match node:
            case Number(value):
                return repr(value).removesuffix(".0"), _ATOM if value > 0 else _SIGN
            case Symbol(name):
                return clock if node == TIME else name, _ATOM
            case Call("add", args):
                return chain(args, "neg", "+-", _SUM), _SUM
            case Call("mul", args):
                return chain(args, "inv", "*/", _PRODUCT), _PRODUCT
            case Call("inv", (inner,)):
                return f"1 / {text(inner, _SIGN)}", _PRODUCT
            case Call("neg", (inner,)):
                return f"-{text(inner, _POWER)}", _SIGN
            case Call("not", (inner,)):
                return f"not {text(inner, _ATOM)}", _NOT
            case Call(op, (left, right)) if op in _INFIX:
                sign, strength = _INFIX[op]
                return f"{text(left, strength + 1)} {sign} {text(right, strength + 1)}", strength
        assert isinstance(node, Call)
        return f"{node.op}({', '.join(map(text, node.args))})", _ATOM

    return text(tree)


def constant(value: float) -> Expression:
    """Any number. The parser has no word for one that is infinite or undefined."""
    if math.isfinite(value):
        return Number(float(value))
    return over(ZERO if math.isnan(value) else Number(math.copysign(1, value)), ZERO)


def rate_symbol(name: str) -> Symbol:
    """Stands for `rateOf(name)`."""
    return Symbol(f"{name}'")


def rated_id(name: str) -> str | None:
    """The id whose `rate_symbol` has this name."""
    return name[:-1] if name.endswith("'") else None


def finite(value: float, where: str) -> Number:
    if not math.isfinite(value):
        raise ValueError(f"The value {value} in {where} is not finite. Give a finite number.")
    return Number(float(value))

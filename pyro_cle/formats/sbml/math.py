"""MathML to expression trees, with function definitions filled in."""

import math
from collections.abc import Callable
from functools import cache, reduce
from itertools import pairwise
from typing import Any

from pyro_cle.formats.sbml.trees import (
    Budget,
    call,
    constant,
    negative,
    over,
    plus,
    rate_symbol,
    times,
)
from pyro_cle.formats.sbml.units import AVOGADRO
from pyro_cle.formats.sbml.unsupported import unsupported
from pyro_cle.model.expression import (
    ONE,
    TIME,
    ZERO,
    Expression,
    Number,
    Symbol,
    names_in,
    substitute,
)
from pyro_cle.model.parser import parse

_Builder = Callable[..., Expression]
_HALF = Number(0.5)


def _named(op: str) -> _Builder:
    return lambda *args: call(op, *args)


def _reciprocal(builder: _Builder) -> _Builder:
    return lambda x: over(ONE, builder(x))


def _joined(op: str, empty: Expression) -> _Builder:
    return lambda *args: reduce(_named(op), args) if args else empty


def _chained(op: str) -> _Builder:
    return lambda *args: _joined("and", ONE)(*(call(op, *pair) for pair in pairwise(args)))


def _extreme(op: str) -> _Builder:
    return lambda *args: args[0] if len(args) == 1 else call(op, *args)


def _sinh(x: Expression) -> Expression:
    return times(_HALF, plus(call("exp", x), negative(call("exp", negative(x)))))


def _cosh(x: Expression) -> Expression:
    return times(_HALF, plus(call("exp", x), call("exp", negative(x))))


def _log(base: Expression, x: Expression) -> Expression:
    return call("log10", x) if base == Number(10) else over(call("log", x), call("log", base))


def _root(degree: Expression, x: Expression) -> Expression:
    return call("sqrt", x) if degree == Number(2) else call("pow", x, over(ONE, degree))


def _quotient(x: Expression, y: Expression) -> Expression:
    ratio = over(x, y)
    return call("where", call("lt", ratio, ZERO), call("ceil", ratio), call("floor", ratio))


def _xor(*args: Expression) -> Expression:
    return reduce(lambda x, y: call("ne", call("not", x), call("not", y)), args) if args else ZERO


def piecewise(*args: Expression) -> Expression:
    # With no otherwise SBML leaves the value undefined, so a gap must not pass for a number.
    result = args[-1] if len(args) % 2 else over(ZERO, ZERO)
    for value, condition in reversed(list(zip(args[::2], args[1::2], strict=False))):
        result = call("where", condition, value, result)
    return result


def _as_parsed(function: str) -> _Builder:
    return lambda x: substitute(parse(f"{function}(x)"), {"x": x})


#: The inverse trigonometric and hyperbolic functions, by their names in MathML and PEtab.
INVERSES = {
    f"arc{wave}{h}": _as_parsed(f"a{wave}{h}")
    for wave in ("sin", "cos", "tan", "sec", "csc", "cot")
    for h in ("", "h")
}
#: By libsbml's name for a node type: the number of arguments (None for any), and the builder.
_OPERATORS: dict[str, tuple[int | None, _Builder]] = {
    "NAME_TIME": (0, lambda: TIME),
    "NAME_AVOGADRO": (0, lambda: Number(AVOGADRO)),
    "CONSTANT_E": (0, lambda: Number(math.e)),
    "CONSTANT_PI": (0, lambda: Number(math.pi)),
    "CONSTANT_TRUE": (0, lambda: ONE),
    "CONSTANT_FALSE": (0, lambda: ZERO),
    "PLUS": (None, plus),
    "TIMES": (None, times),
    "MINUS": (2, lambda x, y: plus(x, negative(y))),
    "DIVIDE": (2, over),
    "POWER": (2, _named("pow")),
    "FUNCTION_POWER": (2, _named("pow")),
    "FUNCTION_ROOT": (2, _root),
    "FUNCTION_LOG": (2, _log),
    "FUNCTION_LN": (1, _named("log")),
    "FUNCTION_CEILING": (1, _named("ceil")),
    **{
        f"FUNCTION_{op.upper()}": (1, _named(op))
        for op in ("exp", "abs", "floor", "sin", "cos", "tan", "tanh")
    },
    "FUNCTION_SINH": (1, _sinh),
    "FUNCTION_COSH": (1, _cosh),
    "FUNCTION_SEC": (1, _reciprocal(_named("cos"))),
    "FUNCTION_CSC": (1, _reciprocal(_named("sin"))),
    "FUNCTION_COT": (1, _reciprocal(_named("tan"))),
    "FUNCTION_SECH": (1, _reciprocal(_cosh)),
    "FUNCTION_CSCH": (1, _reciprocal(_sinh)),
    "FUNCTION_COTH": (1, _reciprocal(_named("tanh"))),
    **{f"FUNCTION_{name.upper()}": (1, builder) for name, builder in INVERSES.items()},
    "FUNCTION_FACTORIAL": (1, _named("factorial")),
    "FUNCTION_MIN": (None, _extreme("min")),
    "FUNCTION_MAX": (None, _extreme("max")),
    "FUNCTION_QUOTIENT": (2, _quotient),
    "FUNCTION_REM": (2, lambda x, y: plus(x, negative(times(y, _quotient(x, y))))),
    "FUNCTION_PIECEWISE": (None, piecewise),
    "LOGICAL_NOT": (1, _named("not")),
    "LOGICAL_AND": (None, _joined("and", ONE)),
    "LOGICAL_OR": (None, _joined("or", ZERO)),
    "LOGICAL_XOR": (None, _xor),
    "LOGICAL_IMPLIES": (2, lambda x, y: call("or", call("not", x), y)),
    "RELATIONAL_LT": (None, _chained("lt")),
    "RELATIONAL_LEQ": (None, _chained("le")),
    "RELATIONAL_GT": (None, _chained("gt")),
    "RELATIONAL_GEQ": (None, _chained("ge")),
    "RELATIONAL_EQ": (None, _chained("eq")),
    "RELATIONAL_NEQ": (2, _named("ne")),
}


@cache
def _type_names() -> dict[int, str]:
    import libsbml

    return {getattr(libsbml, name): name[4:] for name in dir(libsbml) if name.startswith("AST_")}


class MathReader:
    """Reads formulas into trees whose symbols are SBML ids."""

    def __init__(self, model: Any, budget: Budget) -> None:
        self._budget = budget
        self._functions = {f.getId(): f for f in model.getListOfFunctionDefinitions()}
        self._bodies: dict[str, Expression | None] = {}

    def read(self, element: Any, where: str) -> Expression:
        if not element.isSetMath():
            raise ValueError(f"There is no formula in {where}. Give one.")
        return self._budget.charge(self._tree(element.getMath(), where), where)

    def _tree(self, node: Any, where: str) -> Expression:
        kind = _type_names().get(node.getType(), "")
        if node.isNumber():
            return constant(node.getValue())
        if kind == "NAME":
            return Symbol(node.getName())
        args = [self._tree(operand, where) for operand in _operands(node, kind)]
        if kind == "FUNCTION":
            return self._apply(node.getName(), args, where)
        if kind == "MINUS" and len(args) == 1:
            return negative(args[0])
        if kind == "FUNCTION_RATE_OF" and len(args) == 1:
            return _rate_of(args[0], where)
        if kind == "FUNCTION_DELAY":
            if args[1:] == [ZERO]:
                return args[0]
            raise unsupported(f"delay() in {where}", "Model the lag as a chain of reactions.")
        if kind not in _OPERATORS:
            raise unsupported(
                f"{node.getName()}() in {where}", "Write it with arithmetic, exp, ln and piecewise."
            )
        arity, builder = _OPERATORS[kind]
        if arity not in (None, len(args)):
            name = kind.rpartition("_")[2].lower()
            raise ValueError(f"In {where}, {name} takes {arity} argument(s), not {len(args)}.")
        return builder(*args)

    def _apply(self, name: str, args: list[Expression], where: str) -> Expression:
        function = self._functions.get(name)
        if function is None or function.getBody() is None:
            raise ValueError(f"The function {name} in {where} is not defined. Define it.")
        if function.getNumArguments() != len(args):
            raise ValueError(
                f"In {where}, {name} takes {function.getNumArguments()} argument(s), "
                f"not {len(args)}."
            )
        if name not in self._bodies:
            self._bodies[name] = None
            self._bodies[name] = self._budget.charge(
                self._tree(function.getBody(), f"function {name}"), f"function {name}"
            )
        if (body := self._bodies[name]) is None:
            raise ValueError(f"The function {name} calls itself. Write it without recursion.")
        bound = {function.getArgument(i).getName(): arg for i, arg in enumerate(args)}
        for own, arg in list(bound.items()):
            if rate_symbol(own).name in names_in(body):
                bound[rate_symbol(own).name] = _rate_of(arg, where)
        return self._budget.charge(substitute(body, bound), where)


def _rate_of(target: Expression, where: str) -> Expression:
    if not isinstance(target, Symbol) or target == TIME:
        raise ValueError(f"In {where}, rateOf takes the id of a quantity, not a formula.")
    return rate_symbol(target.name)


def _operands(node: Any, kind: str) -> list[Any]:
    """The children, with a sum or a product flat again: libsbml nests them in pairs."""
    found, pending = [], [node]
    while pending:
        parent = pending.pop()
        if parent is node or (kind in ("PLUS", "TIMES") and parent.getType() == node.getType()):
            pending.extend(map(parent.getChild, reversed(range(parent.getNumChildren()))))
        else:
            found.append(parent)
    return found

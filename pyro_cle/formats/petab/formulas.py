"""PEtab's mathematics as trees. The text is parsed, and never evaluated."""

import math
from collections.abc import Callable, Mapping

from pyro_cle.formats.petab.files import Row
from pyro_cle.formats.sbml.math import INVERSES, piecewise
from pyro_cle.formats.sbml.trees import call, constant, negative, over, plus
from pyro_cle.model.expression import ONE, TIME, ZERO, Expression, Number, substitute
from pyro_cle.model.parser import PETAB, parse

_Builder = Callable[..., Expression]
_WORDS: dict[str, Expression] = {
    "time": TIME,
    "true": ONE,
    "True": ONE,
    "false": ZERO,
    "False": ZERO,
    "inf": constant(math.inf),
}


def _log(x: Expression, base: Expression | None = None) -> Expression:
    return call("log", x) if base is None else over(call("log", x), call("log", base))


_FUNCTIONS: dict[str, _Builder] = {
    "log": _log,
    "log2": lambda x: _log(x, Number(2.0)),
    "sign": lambda x: plus(call("gt", x, ZERO), negative(call("lt", x, ZERO))),
    "piecewise": piecewise,
    "Abs": lambda x: call("abs", x),
    **INVERSES,
}


def read_formula(text: str, row: Row, aliases: Mapping[str, Expression]) -> Expression:
    try:
        return substitute(parse(text, _FUNCTIONS, PETAB), {**_WORDS, **aliases})
    except ValueError as error:
        raise row.error(str(error)) from None
    except TypeError:
        raise row.error(f"A function in {text!r:.120} has the wrong number of arguments.") from None

"""Where it matters that molecules come in whole numbers."""

import warnings
from collections.abc import Mapping

from pyro_cle.model.expression import (
    ONE,
    TIME,
    ZERO,
    Call,
    Expression,
    Number,
    Symbol,
    difference,
    names_in,
)
from pyro_cle.model.network import Network

_MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le"}
# Rounding an initial amount by more than this share of it changes the model.
_ROUNDING = 0.05


def counted_species(network: Network) -> set[str]:
    """Those that reactions move, and only by whole molecules."""
    columns = zip(network.species, zip(*network.stoichiometry, strict=True), strict=False)
    return {name for name, column in columns if all(c % 1 == 0 for c in column)} & network.moving


def on_counts(condition: Expression, network: Network) -> Expression:
    """For a diffusion: `X > 30` turns true at 31, where a count of molecules makes it so."""
    if not isinstance(condition, Call):
        return condition
    if condition.op in ("and", "or", "not"):
        return Call(condition.op, tuple(on_counts(arg, network) for arg in condition.args))
    if condition.op not in _MIRRORED:
        return condition
    left, right = condition.args
    for op, amount, level in ((condition.op, left, right), (_MIRRORED[condition.op], right, left)):
        is_count = isinstance(amount, Symbol) and amount.name in counted_species(network)
        if is_count and names_in(level).isdisjoint({*network.state_names, TIME.name}):
            return _at_whole_level(op, amount, level)
    return condition


def _at_whole_level(op: str, amount: Expression, level: Expression) -> Expression:
    below, above = Call("floor", (level,)), Call("ceil", (level,))
    if op in ("gt", "ge"):
        return Call("ge", (amount, Call("add", (below, ONE)) if op == "gt" else above))
    whole = difference(above, ONE) if op == "lt" else below
    # A diffusion may near 0 and never reach it.
    last = Call("min", (level, Number(0.5)))
    return Call("le", (amount, Call("where", (Call("eq", (whole, ZERO)), last, whole))))


def warn_of_fractions(network: Network, numbers: Mapping[str, float], stacklevel: int) -> None:
    """For an integrator in whole numbers, which rounds the initial amounts."""
    names = sorted(counted_species(network) & numbers.keys())
    names = [n for n in names if abs(numbers[n] - round(numbers[n])) > _ROUNDING * numbers[n]]
    if names:
        amount, more = numbers[names[0]], f" and {len(names) - 1} more" if names[1:] else ""
        warnings.warn(
            f"Single reaction events need whole molecules, so the initial amount of {names[0]} "
            f"({amount:g}){more} is rounded. If the amounts are concentrations, convert them to "
            "molecules: for an SBML model, set system_size.",
            stacklevel=stacklevel + 1,
        )

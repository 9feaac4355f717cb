"""Sums over indices, written out term by term."""

from collections.abc import Mapping
from contextlib import suppress

from pyro_cle.model.expression import (
    ZERO,
    Call,
    Expression,
    Number,
    Symbol,
    calls_of,
    factors_of,
    names_in,
    rewritten,
    substitute,
    total,
    walk,
)
from pyro_cle.model.indices import Binding, Indices, PastTheEnd
from pyro_cle.model.parser import called


def without_sums(tree: Expression, indices: Indices, where: str) -> Expression:
    """With the numbers that are built in. Terms that they cancel, or past the end, are left out."""

    def written_out(call: Call) -> Expression:
        if call.op != "sum":
            return call
        term, *over = call.args
        names = [index.name if isinstance(index, Symbol) else "" for index in over]
        if not names or len(set(names) & indices.coordinates.keys()) < len(names):
            raise ValueError(
                f"sum() in {where} takes a term and then the indices to run over, as in "
                f"sum(I[a], a). The indices are: {', '.join(indices.coordinates) or 'none'}."
            )
        indexed = [name for name in names_in(term) if name.endswith("]")]
        has_calls, terms = any(map(called, walk(term))), []
        for binding in indices.bindings(names):
            with suppress(PastTheEnd):
                own = _with_calls_bound(term, indices, binding) if has_calls else term
                flat = {name: indices.bound_name(name, binding) for name in indexed}
                terms.append(_renamed(own, flat, indices))
        return total(*terms)

    built_in = {name: name for name in names_in(tree) if name in indices.built_in}
    tree = _renamed(tree, built_in, indices)
    return rewritten(tree, written_out) if calls_of(tree, "sum") else tree


def _with_calls_bound(tree: Expression, indices: Indices, binding: Binding) -> Expression:
    def bound(call: Call) -> Call:
        return Call(indices.bound(call.op, binding), call.args) if called(call) else call

    return rewritten(tree, bound)


def _renamed(tree: Expression, names: Mapping[str, str], indices: Indices) -> Expression:
    numbers = indices.built_in
    new = {k: Number(numbers[v]) if v in numbers else Symbol(v) for k, v in names.items()}
    if ZERO not in new.values():
        return substitute(tree, new)
    if any(isinstance(f, Symbol) and new.get(f.name) == ZERO for f in factors_of(tree)):
        return ZERO
    return rewritten(substitute(tree, new), _without_zeros)


def _without_zeros(call: Call) -> Expression:
    if call.op == "add":
        return total(*call.args)
    vanishing = call.args if call.op == "mul" else call.args[:1] * (call.op in ("neg", "change"))
    return ZERO if ZERO in vanishing else call

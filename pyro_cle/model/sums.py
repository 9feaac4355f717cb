"""Sums over indices, written out term by term."""

from contextlib import suppress

from pyro_cle.model.expression import (
    ZERO,
    Call,
    Expression,
    Symbol,
    calls_of,
    names_in,
    product,
    rewritten,
    substitute,
    total,
)
from pyro_cle.model.indices import Binding, Indices, PastTheEnd
from pyro_cle.model.parser import called


def without_sums(tree: Expression, indices: Indices, where: str) -> Expression:
    """Terms that are 0 for good are left out, and so are those past the end of an index."""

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
        terms = []
        for binding in indices.bindings(names):
            with suppress(PastTheEnd):
                terms.append(_without_absent(_bound(term, indices, binding), indices))
        return total(*terms)

    return _without_absent(rewritten(tree, written_out) if calls_of(tree, "sum") else tree, indices)


def _bound(tree: Expression, indices: Indices, binding: Binding) -> Expression:
    if isinstance(tree, Symbol):
        return Symbol(indices.bound(tree.name, binding))
    if not isinstance(tree, Call):
        return tree
    op = indices.bound(tree.op, binding) if called(tree) else tree.op
    return Call(op, tuple(_bound(arg, indices, binding) for arg in tree.args))


def _without_absent(tree: Expression, indices: Indices) -> Expression:
    if not (absent := names_in(tree) & indices.absent):
        return tree
    return rewritten(substitute(tree, dict.fromkeys(absent, ZERO)), _without_zeros)


def _without_zeros(call: Call) -> Expression:
    if call.op == "add":
        return total(*call.args)
    if call.op == "mul":
        return ZERO if ZERO in call.args else product(*call.args)
    return ZERO if call.op in ("neg", "change") and call.args[0] == ZERO else call

"""The values that an event assigns, with their binomial draws."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from pyro_cle.hookspecs import Noise, binomial_quantile
from pyro_cle.model.evaluation import evaluate
from pyro_cle.model.expression import Call, Expression, Symbol, calls_of
from pyro_cle.simd.laws import drawing


def assigned(tree: Expression, values: Mapping[str, Tensor], noise: Noise | None) -> Tensor:
    """Each `binomial(n, p)` is a draw of its own, or its mean without `noise`."""
    known = dict(values)

    def drawn(node: Expression) -> Expression:
        if not isinstance(node, Call) or not calls_of(node, "binomial"):
            return node
        args = tuple(drawn(arg) for arg in node.args)
        if node.op != "binomial":
            return Call(node.op, args)
        n, p = (evaluate(arg, known) for arg in args)
        draw = n * p if noise is None else binomial(torch.relu(n), p, noise)
        name = f"@draw {len(known)}"
        known[name] = torch.where((p >= 0) & (p <= 1), draw, math.nan)
        return Symbol(name)

    return evaluate(drawn(tree), known)


def binomial(n: Tensor, p: Tensor, noise: Noise) -> Tensor:
    """A fraction of a molecule is one more trial, so that the mean is `n * p` for any `n`."""
    nearest = drawing().whole(n)
    whole = torch.where(nearest > n, nearest - 1, nearest)
    count = binomial_quantile(noise.normal(), whole, p)
    return count + torch.where(noise.uniform() < p, n - whole, 0.0)

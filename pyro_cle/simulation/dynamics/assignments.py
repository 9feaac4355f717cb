"""The values that an event assigns, with their binomial draws."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from pyro_cle.hookspecs import Noise
from pyro_cle.model.evaluation import evaluate
from pyro_cle.model.expression import Call, Expression, Symbol, calls_of
from pyro_cle.simd.laws import drawing

# Up to this mean a draw is exact. Beyond, its distribution function is off by under 0.001.
_EXACT_MEAN = 20.0
_EXACT_TERMS = 52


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
    whole, z = torch.floor(n), noise.normal()
    rare = torch.minimum(p, 1 - p)
    mean = whole * rare
    few = _by_inversion(whole, rare, 0.5 * torch.erfc(-z * math.sqrt(0.5)))
    count = torch.minimum(torch.where(mean <= _EXACT_MEAN, few, _by_moments(mean, rare, z)), whole)
    count = torch.where(p > 0.5, whole - count, count)
    return drawing().thinned(z, n, p, count + torch.where(noise.uniform() < p, n - whole, 0.0))


def _by_inversion(n: Tensor, p: Tensor, u: Tensor) -> Tensor:
    # The chances may sum to a little under 1, by rounding.
    left, odds = u * (1 - 1e-6), p / (1 - p)
    chance, count = torch.exp(n * torch.log1p(-p)), torch.zeros_like(n)
    for k in range(_EXACT_TERMS):
        left = left - chance
        count = torch.where(left > 0, count + 1, count)
        chance = chance * odds * torch.relu(n - k) * (1 / (k + 1))
    return count


def _by_moments(mean: Tensor, p: Tensor, z: Tensor) -> Tensor:
    """The Cornish-Fisher expansion, less the variance of 1/12 that rounding adds."""
    sd = torch.sqrt((mean * (1 - p)).clamp(min=1.0) - 1 / 12)
    skew, excess = (1 - 2 * p) / sd, (1 - 6 * p * (1 - p)) / (sd * sd)
    bend = skew * (z * z - 1) / 6 + z * (excess * (z * z - 3) / 24 - skew**2 * (2 * z * z - 5) / 36)
    return torch.relu(torch.round(mean + sd * (z + bend)))

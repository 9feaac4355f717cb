"""What can be read off a network: who affects whom, what vanishes, where time switches."""

from collections.abc import Iterator, Mapping

import torch

from pyro_cle.model.evaluation import evaluate_at
from pyro_cle.model.expression import (
    COMPARISONS,
    ONE,
    TIME,
    ZERO,
    Call,
    Expression,
    Symbol,
    divide_out,
    factors_of,
    is_affine_in,
    names_in,
    product,
    substitute,
)
from pyro_cle.model.network import Network

_PROBES = 64


def vanishes_with(
    law: Expression, name: str, parameters: Mapping[str, float] | None = None
) -> bool:
    """Whether a propensity is zero whenever species `name` is.

    Where the name is no plain factor, as in `1 / (1 + (K/X)^n)`, this is found by trial.
    """
    if divide_out(law, name) is not None:
        return True
    if name not in names_in(law):
        return False
    generator = torch.Generator().manual_seed(0)
    trial = {
        other: torch.exp(3 * torch.randn(_PROBES, generator=generator, dtype=torch.float64))
        for other in sorted(names_in(law))
    }
    at_zero = {**trial, **(parameters or {}), name: 0.0}
    return not (evaluate_at(law, at_zero, trial.get(TIME.name, 0.0)) > 0).any()


def rate_constants(network: Network) -> dict[str, str]:
    """The parameters whose sign is a propensity's sign, each with its reaction's label."""
    found = {}
    for law, label in zip(network.propensities, network.labels, strict=True):
        factors = [_without_inverse(factor) for factor in factors_of(law)]
        if not any(_is_signed(factor) for factor in factors):
            for factor in factors:
                if isinstance(factor, Symbol) and factors.count(factor) == 1:
                    found[factor.name] = label
    return {name: label for name, label in found.items() if name in network.parameters}


def _without_inverse(factor: Expression) -> Expression:
    return factor.args[0] if isinstance(factor, Call) and factor.op == "inv" else factor


def _is_signed(factor: Expression) -> bool:
    if isinstance(factor, Call):
        return factor.op == "neg"
    return not isinstance(factor, Symbol) and factor.value < 0


def switch_times(network: Network) -> list[Expression]:
    """The times, as expressions of parameters, at which a comparison with the time flips."""
    uses = (use for law in network.propensities for use in _uses_of_time(law, network))
    return list(dict.fromkeys(use for use in uses if use is not None))


def varies_between_switches(law: Expression, network: Network) -> bool:
    return None in _uses_of_time(law, network)


def _uses_of_time(tree: Expression, network: Network) -> Iterator[Expression | None]:
    """A switch time for each comparison that has one, and None for any other use."""
    if tree == TIME:
        yield None
    if not isinstance(tree, Call) or TIME.name not in names_in(tree):
        return
    if tree.op in COMPARISONS and names_in(tree).isdisjoint(network.species):
        gap = _difference(*tree.args)
        if is_affine_in(gap, TIME.name):
            at_0, at_1 = (substitute(gap, {TIME.name: t}) for t in (ZERO, ONE))
            yield product(at_0, Call("inv", (_difference(at_0, at_1),)))
            return
    for arg in tree.args:
        yield from _uses_of_time(arg, network)


def _difference(left: Expression, right: Expression) -> Expression:
    return Call("add", (left, Call("neg", (right,))))

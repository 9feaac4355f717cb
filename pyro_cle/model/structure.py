"""What can be read off a network: what vanishes, what is a rate, what drifts with the time."""

from collections.abc import Mapping

import torch
from torch import Tensor

from pyro_cle.model.evaluation import evaluate_at
from pyro_cle.model.expression import (
    TIME,
    Call,
    Expression,
    Symbol,
    divide_out,
    factors_of,
    names_in,
)
from pyro_cle.model.network import Network
from pyro_cle.model.switches import frozen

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
    trial = trial_values(law)
    at_zero = {key: (parameters or {}).get(key, v) for key, v in trial.items()} | {name: 0.0}
    return not (evaluate_at(law, at_zero, trial.get(TIME.name, 0.0)) > 0).any()


def trial_values(law: Expression) -> dict[str, Tensor]:
    """Positive values of each name, over several orders of magnitude."""
    generator = torch.Generator().manual_seed(0)
    return {
        name: torch.randn(_PROBES, generator=generator, device="cpu", dtype=torch.float64)
        .mul(3)
        .exp()
        for name in sorted(names_in(law))
    }


def rate_constants(network: Network) -> dict[str, str]:
    """The parameters whose sign is a propensity's sign, each with its reaction's label."""
    found, signed, parameters = {}, {*network.variables, *network.inputs}, set(network.parameters)
    for law, label in zip(network.propensities, network.labels, strict=True):
        factors = [_without_inverse(factor) for factor in factors_of(law)]
        if not any(_is_signed(factor, signed) for factor in factors):
            for factor in factors:
                if isinstance(factor, Symbol) and factors.count(factor) == 1:
                    found[factor.name] = label
    return {name: label for name, label in found.items() if name in parameters}


def _without_inverse(factor: Expression) -> Expression:
    return factor.args[0] if isinstance(factor, Call) and factor.op == "inv" else factor


def _is_signed(factor: Expression, signed: set[str]) -> bool:
    if isinstance(factor, Call):
        return factor.op == "neg"
    return factor.name in signed if isinstance(factor, Symbol) else factor.value < 0


def varies_between_switches(law: Expression, network: Network) -> bool:
    return TIME.name in names_in(frozen(law, network.moving))

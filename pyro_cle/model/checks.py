"""Checks of a model's numbers and of counts, made before anything is simulated."""

import math
import warnings
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from pyro_cle.model.evaluation import evaluate, evaluate_at
from pyro_cle.model.expression import TIME, Expression, calls_of, names_in
from pyro_cle.model.net_rates import net_rates
from pyro_cle.model.network import Network
from pyro_cle.model.structure import rate_constants, vanishes_with

# A rate that is at balance may come out this far below zero.
_ROUNDING = 1e-9


def check_numbers(network: Network, numbers: Mapping[str, Tensor]) -> None:
    """Refuse amounts and parameters that are not finite, and negative amounts and rates."""
    every = torch.cat([values.detach().flatten() for values in numbers.values()])
    if every.isfinite().all() and (every >= 0).all():
        return
    rates, amounts = rate_constants(network), set(network.species) - network.fixed
    for name, values in numbers.items():
        what = f"{'The initial amount of' if name in network.state_names else 'Parameter'} {name}"
        if not torch.isfinite(values).all():
            raise ValueError(f"{what} is NaN or infinite. Give a finite number.")
        if (values < 0).any() and (name in amounts or name in rates):
            role = f" It is a rate of reaction {rates[name]}." if name in rates else ""
            raise ValueError(
                f"{what} is negative ({float(values.detach().min()):g}).{role} Give 0 or more."
            )


def check_propensities(network: Network, numbers: Mapping[str, float]) -> None:
    """Refuse a propensity that starts negative; warn of those that outlive their reactants."""
    check_start(network, numbers, None)
    parameters = {name: numbers[name] for name in network.parameters}
    outliving = [
        (label, name)
        for law, changes, label in zip(
            network.propensities, network.stoichiometry, network.labels, strict=True
        )
        for name, change in zip(network.species, changes, strict=True)
        if change < 0 and not vanishes_with(law, name, parameters)
    ]
    if outliving:
        label, name = outliving[0]
        others = list(dict.fromkeys(other for other, _ in outliving if other != label))
        warnings.warn(
            f"Reaction {label} uses up {name}, but its propensity stays positive when {name} is "
            f"gone. With noise, {name} is held at 0 then, which biases results near zero. "
            f"Multiply the propensity by a term such as {name} / (K + {name})."
            + (f" The same holds for {_listed(others)}." if others else ""),
            stacklevel=4,
        )


def warn_of_clamped_events(network: Network, numbers: Mapping[str, float], stacklevel: int) -> None:
    amounts = set(network.species) - network.fixed
    known = {name: numbers[name] for name in network.parameters if name in numbers}
    for rule in network.events:
        for name, tree in rule.assignments.items():
            is_known = names_in(tree) <= known.keys() and not calls_of(tree, "binomial")
            if name in amounts and is_known and evaluate_at(tree, known) < 0:
                warnings.warn(
                    f"An event sets {name} below 0, but an amount stops at 0. If {name} is no "
                    "count of molecules, make it a Variable.",
                    stacklevel=stacklevel + 1,
                )


def warn_of_net_rates(network: Network, stacklevel: int) -> None:
    if labels := net_rates(network):
        others = f" The same holds for {_listed(labels[1:])}." if labels[1:] else ""
        warnings.warn(
            f"The propensity of reaction {labels[0]} looks like a net rate: one direction less the "
            "other. Its noise is then far too small, and it stops where it would turn negative. "
            "Write two reactions, one a direction. If it is meant to stop at 0, write it as "
            f"max(..., 0).{others}",
            stacklevel=stacklevel + 1,
        )


def _listed(labels: Sequence[str]) -> str:
    return ", ".join(labels[:3]) + (f" and {len(labels) - 3} more" if labels[3:] else "")


def check_start(network: Network, numbers: Mapping[str, float], start: float | None) -> None:
    """Refuse a propensity that is negative at `start`. With None, those that need no time."""
    for law, label in zip(network.propensities, network.labels, strict=True):
        names = names_in(law)
        if (TIME.name in names) == (start is None) or not numbers.keys() >= names - {TIME.name}:
            continue
        used = {name: numbers[name] for name in names - {TIME.name}}
        value = float(evaluate_at(law, used, start or 0.0))
        if not -_ROUNDING <= value < math.inf:
            shown = ", ".join(f"{name} = {number:g}" for name, number in sorted(used.items()))
            raise ValueError(
                f"The propensity of reaction {label} is {value:g} at time {start or 0:g} "
                f"({shown}). It must be finite and not negative. Write a net rate as two "
                "reactions, one a direction."
            )


@torch.no_grad()
def warn_of_lost_digits(
    text: str,
    tree: Expression,
    values: Mapping[str, Tensor],
    rounded: Sequence[str],
    stacklevel: int,
) -> None:
    """The `rounded` names have been through float32, which above 2**24 skips whole numbers."""
    for name in sorted(names_in(tree) & set(rounded)):
        amount = values[name]
        if (amount.abs().nan_to_num(0, 0, 0) > 2**24).any():
            result = evaluate(tree, values)
            error = (evaluate(tree, {**values, name: amount * (1 + 2**-24)}) - result).abs()
            if (error > 0.01 * result.abs()).double().mean() > 0.1:
                warnings.warn(
                    f"{text!r} is a small difference of large amounts, and float32 paths do not "
                    f"hold {name} closely enough. Simulate them with model.double().",
                    stacklevel=stacklevel + 2,
                )


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise ValueError(f"{name} must be a whole number from {least} on, not {value!r}.")

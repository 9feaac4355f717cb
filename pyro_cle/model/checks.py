"""Checks of a model's numbers and of counts, made before anything is simulated."""

import math
import warnings
from collections.abc import Mapping

import torch
from torch import Tensor

from pyro_cle.model.evaluation import evaluate_at
from pyro_cle.model.expression import TIME, names_in
from pyro_cle.model.network import Network
from pyro_cle.model.structure import rate_constants, vanishes_with


def check_numbers(network: Network, numbers: Mapping[str, Tensor]) -> None:
    """Refuse amounts and parameters that are not finite, and negative amounts and rates."""
    rates = rate_constants(network)
    for name, values in numbers.items():
        what = f"The initial amount of {name}" if name in network.species else f"Parameter {name}"
        if not torch.isfinite(values).all():
            raise ValueError(f"{what} is NaN or infinite. Give a finite number.")
        if (values < 0).any() and (name in network.species or name in rates):
            role = f" It is a rate of reaction {rates[name]}." if name in rates else ""
            raise ValueError(
                f"{what} is negative ({float(values.detach().min()):g}).{role} Give 0 or more."
            )


def check_propensities(network: Network, numbers: Mapping[str, float]) -> None:
    """Refuse a propensity that starts negative; warn of one that outlives its reactant."""
    parameters = {name: numbers[name] for name in network.parameters}
    for law, changes, label in zip(
        network.propensities, network.stoichiometry, network.labels, strict=True
    ):
        used = {name: numbers[name] for name in names_in(law) - {TIME.name}}
        value = float(evaluate_at(law, used))
        if not 0 <= value < math.inf:
            shown = ", ".join(f"{name} = {number:g}" for name, number in sorted(used.items()))
            raise ValueError(
                f"The propensity of reaction {label} is {value:g} at time 0 ({shown}). It must be "
                "finite and not negative. Write a net rate as two reactions, one a direction."
            )
        for name, change in zip(network.species, changes, strict=True):
            if change < 0 and not vanishes_with(law, name, parameters):
                warnings.warn(
                    f"Reaction {label} uses up {name}, but its propensity stays positive when "
                    f"{name} is gone. {name} is held at 0 then, which biases results near zero. "
                    f"Multiply the propensity by a term such as {name} / (K + {name}).",
                    stacklevel=4,
                )


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise ValueError(f"{name} must be a whole number from {least} on, not {value!r}.")

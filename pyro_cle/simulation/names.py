"""Checks of the names in an experiment: the unknowns, the conditions and the random effects."""

import re
import warnings
from collections.abc import Collection, Sequence
from numbers import Real

from pyro_cle.model.expression import Symbol, factors_of, names_in, unknown_name
from pyro_cle.model.module import NetworkModule, checked_numbers, network_of
from pyro_cle.model.network import Network
from pyro_cle.model.parser import NAME, NUMBER
from pyro_cle.simulation.conditions import Condition
from pyro_cle.simulation.effects import Population
from pyro_cle.simulation.measurement import Measurement


def check_names(
    model: NetworkModule,
    measuring: Collection[str],
    unknowns: Sequence[str],
    conditions: Sequence[Condition],
    population: Population,
) -> None:
    """`measuring` are the names that the observation model uses."""
    network = network_of(model)
    own = [*network.parameters, *network.state_names]
    borrowed = sorted(n for n in measuring if n[0] != "@" and n not in {*own, *network.inputs})
    settable = [*own, *borrowed]
    if not unknowns or len(set(unknowns)) < len(unknowns):
        raise ValueError(f"parameters must list each unknown once, not {list(unknowns)}.")
    if not conditions:
        raise ValueError("conditions is empty. Give one dict a series, or None.")
    population.check(settable, unknowns)
    referred = {v for condition in conditions for v in condition.values() if isinstance(v, str)}
    referred |= population.unknowns
    for name in unknowns:
        if name in network.inputs:
            raise ValueError(
                f"{name} is an input, which is measured. Infer a factor of it instead."
            )
        if name not in settable and name not in referred:
            raise unknown_name(name, settable, "the parameters to infer")
        if name not in referred and all(name in condition for condition in conditions):
            raise ValueError(
                f"{name} is to be inferred, but every condition sets it, so it has no effect. "
                "Take it out of the parameters to infer, or out of a condition."
            )
    checked: set[tuple] = set()
    for condition in conditions:
        entries = {k: v for k, v in condition.items() if k not in network.inputs}
        for name, value in entries.items():
            if name not in settable:
                raise unknown_name(name, [*settable, *network.inputs], "conditions")
            if isinstance(value, str) and value not in unknowns:
                raise unknown_name(value, unknowns, f"the condition on {name}")
            if not isinstance(value, str | Real):
                raise TypeError(f"The condition on {name} must be a number or a name.")
        numbers = {k: v for k, v in entries.items() if k in own and not isinstance(v, str)}
        if tuple(numbers.items()) not in checked:
            checked.add(tuple(numbers.items()))
            checked_numbers(model, numbers)
        for name in borrowed:
            if name not in unknowns and name not in condition:
                raise ValueError(
                    f"The observation model needs {name!r}, which has no value. Give it a prior, "
                    "among the parameters to infer, or give a number in its place."
                )


def warn_of_shared_names(network: Network, measurement: Measurement, stacklevel: int) -> None:
    """A noise setting with a name of the dynamics is seldom meant to be that number.

    A formula may well use a size or a share from the model, so only its rate constants count.
    """
    trees = [*network.propensities, *network.rate_noises.values(), *network.initial.values()]
    trees += [part for motion in network.variables.values() for part in motion]
    trees += [tree for rule in network.events for tree in rule.expressions]
    driving = {name for tree in trees for name in names_in(tree)} & set(network.parameters)
    factors = {
        f.name for law in network.propensities for f in factors_of(law) if isinstance(f, Symbol)
    }
    rates = (driving & factors).difference(*map(names_in, measurement.signals))
    written = {name for text in measurement.settings for name in _names_written(text)}
    for name in sorted((driving & measurement.settings.keys()) | (rates & written)):
        warnings.warn(
            f"{name} is both a setting of the observation model and a parameter of the model's "
            f"dynamics, so one number serves as both. Give the noise another name, such as "
            f"'noise_{name}'. If one number is meant, make that name a definition of {name}.",
            stacklevel=stacklevel + 1,
        )


def _names_written(text: str) -> list[str]:
    return re.findall(NAME, re.sub(rf"\b{NUMBER}", " ", text))

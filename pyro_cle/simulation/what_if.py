"""An experiment in which some numbers are others from some time on."""

import re
from collections.abc import Mapping, Sequence

import torch

from pyro_cle.model.expression import unknown_name
from pyro_cle.model.module import NetworkModule, flat_values, network_of, with_network
from pyro_cle.model.revision import revised
from pyro_cle.simulation.experiment import Experiment


def just_after(time: float, experiment: Experiment) -> float:
    """What was measured at that very time came first."""
    return time + 1e-9 * max(abs(time), experiment.times[-1] - experiment.engine.start, 1e-9)


def changed(experiment: Experiment, time: float, changes: Mapping[str, str | float]) -> Experiment:
    """The names may also be the observation's, or unknowns that stand in for one in a condition."""
    network, conditions = experiment.network, [dict(one) for one in experiment.conditions]
    own = [*network.parameters, *network.state_names]
    borrowed = {*experiment.unknowns, *(name for one in conditions for name in one)}
    others = sorted(borrowed.difference(own, network.inputs))
    changes = flat_values(experiment.model, changes, "the changes")
    new = dict(changes)
    flags: list[str] = []
    for name, value in changes.items():
        if name not in (*own, *others):
            raise unknown_name(name, [*own, *others], "the changes")
        targets = sorted({key for one in conditions for key in one if one[key] == name})
        _check_acts_later(name, targets, experiment)
        for target in targets:
            flags.append(flag := f"stands_in_{len(flags)}_")
            for one in conditions:
                one[flag] = float(one.get(target) == name)
            # In terms of the series' own value, which may have a random effect.
            formula = re.sub(rf"(?<!\w){re.escape(name)}(?!\w)", target, str(value))
            new[target] = f"where({flag} > 0, {formula}, {new.get(target, target)})"
    model = _with_parameters(experiment.model, [*others, *flags])
    time = just_after(time, experiment) if time in experiment.times else time
    model = with_network(model, revised(network_of(model), time, new))
    return experiment.replaced(model=model, conditions=conditions)


def _check_acts_later(name: str, targets: Sequence[str], experiment: Experiment) -> None:
    if name in experiment.population.unknowns:
        kind = "spread" if name in experiment.random_effects.values() else "correlation"
        raise ValueError(
            f"{name} is a {kind} between series, and each series keeps its own value in a "
            "forecast. Change the parameter itself."
        )
    if targets and set(targets) <= set(experiment.network.state_names):
        raise ValueError(
            f"{name} is an initial amount of {targets[0]}, which belongs to the past. "
            f"Set {targets[0]} itself."
        )


def _with_parameters(model: NetworkModule, names: Sequence[str]) -> NetworkModule:
    """Further parameters, whose values will come from the unknowns or the conditions."""
    if not names:
        return model
    network = network_of(model)
    other = with_network(model, network.changed(parameters=(*network.parameters, *names)))
    given, count = list(model._given.items()), len(model.parameter_values)  # noqa: SLF001
    other._given = dict([*given[:count], *((name, 1.0) for name in names), *given[count:]])  # noqa: SLF001
    values = torch.cat([model.parameter_values, model.parameter_values.new_ones(len(names))])
    # A shallow copy of a module shares its table of parameters.
    other._parameters = model._parameters | {  # noqa: SLF001
        "parameter_values": torch.nn.Parameter(values, requires_grad=False)
    }
    return other

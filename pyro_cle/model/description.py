"""A model as plain data, in the user's own words, for results and reports."""

from dataclasses import fields
from typing import Any

from pyro_cle.model.expression import Call
from pyro_cle.model.module import NetworkModule, network_of, stored_numbers, written_parts
from pyro_cle.model.parser import parse
from pyro_cle.model.quantities import Input, Variable
from pyro_cle.model.reaction import Event, Reaction, sides_of


def describe_model(model: NetworkModule) -> dict[str, Any]:
    """It can be written as JSON. Parts that the model lacks are left out."""
    network, written = network_of(model), written_parts(model)
    numbers = {name: float(v.detach()) for name, v in stored_numbers(model, "cpu").items()}
    shown = set(network.shown_names)
    optional = {
        "definitions": {name: str(text) for name, text in written.definitions.items()},
        "variables": {
            name: _variable(v, numbers.get(name)) for name, v in written.variables.items()
        },
        "inputs": {name: _input(source) for name, source in network.inputs.items()},
        "indices": {
            index: ", ".join(labels)
            for index, labels in network.indices.coordinates.items()
            if index not in {network.indices.arrays[f][-1] for f in network.indices.functions}
        },
        "functions": {
            name: " ".join(repr(model.functions[name]).split()) for name in network.functions
        },
        "events": [_event(event) for event in written.events],
    }
    return {
        "reactions": [_reaction(reaction) for reaction in model.reactions],
        "species": {k: numbers.get(k, given) for k, given in written.species.items() if k in shown},
        "parameters": {name: numbers[name] for name in network.parameters},
    } | {key: part for key, part in optional.items() if part}


def _reaction(reaction: Reaction) -> dict[str, str | None]:
    noise = f", with rate noise {reaction.rate_noise}" if reaction.rate_noise else ""
    delay = f", delayed by {reaction.delay} in {reaction.stages} stages" if reaction.stages else ""
    rate = _law(reaction) + noise + delay
    return {"name": reaction.name, "equation": reaction.equation, "rate": rate}


def _law(reaction: Reaction) -> str:
    if reaction.rate is None:
        return str(reaction.propensity)
    tree = parse(reaction.rate)
    is_loose = isinstance(tree, Call) and tree.op != "mul"
    factors = [f"({reaction.rate})" if is_loose else str(reaction.rate)]
    for name, order in sides_of(reaction)[0].items():
        factors += [f"({name} - {k}) / {k + 1}" if k else name for k in range(int(order))]
    return " * ".join(factors)


def _variable(variable: Variable, start: float | None) -> str:
    parts = {"starts at": variable.start if start is None else f"{start:g}"}
    parts |= {"rate": variable.rate or "", "noise": variable.noise or ""}
    return ", ".join(f"{label} {text}" for label, text in parts.items() if text)


def _input(source: Input) -> str:
    span = f"from t = {source.times[0]:.10g} to {source.times[-1]:.10g}"
    return f"{len(source.times)} values {span}, {'held' if source.hold else 'linear'} between"


def _event(event: Event) -> str:
    changes = ", ".join(f"{name} = {value}" for name, value in event.assignments.items())
    options = (
        f", {field.name} {getattr(event, field.name)}"
        for field in fields(event)
        if field.kw_only and getattr(event, field.name) != field.default
    )
    return f"at {event.time}{''.join(options)}: {changes}"

"""A simulator's arguments with their indices written out."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from pyro_cle.model.columns import Columns
from pyro_cle.model.indices import Binding, Entry, Indices
from pyro_cle.model.module import NetworkModule, flat_values, network_of
from pyro_cle.simulation.effects import LINKS, Effect


def flat_unknowns(model: NetworkModule, names: Sequence[str]) -> list[str]:
    """`u[a]` and `u` stand for every entry, and a function for its weights."""
    indices = network_of(model).indices
    if not indices:
        return list(names)
    found: list[str] = []
    for name in names:
        entries = indices.entries(name, "the parameters to infer")
        if not indices.built_in.keys().isdisjoint(entries):
            raise indices.unchangeable(name)
        found += [Entry(entry, indices) for entry in entries]
    # Both `u[a]` and `u[old]` may be listed, since each may have a prior.
    return list(dict.fromkeys(found)) if len(set(names)) == len(names) else found


def flat_conditions(model: NetworkModule, conditions: Any) -> Any:
    """What is no list of dicts is left for the experiment to refuse."""
    if not (network_of(model).indices and isinstance(conditions, list | tuple)):
        return conditions
    return [_flat_condition(model, own) if isinstance(own, Mapping) else own for own in conditions]


def _flat_condition(model: NetworkModule, condition: Mapping[str, Any]) -> dict[str, Any]:
    flat = flat_values(model, condition, "conditions")
    return {k: float(v) if torch.is_tensor(v) and not v.ndim else v for k, v in flat.items()}


def flat_effects(
    model: NetworkModule, given: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, str]]:
    """The spreads, and the links that are not the logarithm."""
    effects = {name: v if isinstance(v, Effect) else Effect(v) for name, v in given.items()}
    spreads = flat_values(model, {k: v.spread for k, v in effects.items()}, "random_effects")
    links = list(LINKS)
    codes = flat_values(model, {k: links.index(v.link) for k, v in effects.items()}, "links")
    return spreads, {name: links[int(code)] for name, code in codes.items() if code}


def flat_observation(model: NetworkModule, observation: Any) -> Any:
    """A column that has free indices stands for one a label, with the same settings."""
    indices = network_of(model).indices
    if not (indices and hasattr(observation, "observed") and hasattr(observation, "parameters")):
        return observation
    flat = _widened(observation, indices)
    for index in indices.free(*flat.parameters):
        raise ValueError(
            f"The index {index} is free in a setting of {type(observation).__name__}, but not in "
            "what that column observes. Put a label in its place."
        )
    return flat


def _columns_by_label(observed: Any, indices: Indices) -> tuple[Columns, list[tuple[int, Binding]]]:
    """The flat columns, and for each the position and the labels that it comes from."""
    given = Columns(observed)
    sources = [
        (k, binding)
        for k, (text, name) in enumerate(zip(given, given.names, strict=True))
        for binding in indices.bindings(indices.free(text, name))
    ]
    flat = Columns([indices.bound(given[k], binding) for k, binding in sources])
    flat.names = tuple((name := given.names[k]) and indices.header(name, b) for k, b in sources)
    return flat, sources


def _widened(model: Any, indices: Indices) -> Any:
    """A copy, in which each attribute with one entry a column has one for each flat column."""
    given = Columns(model.observed)
    if not indices.free(*given, *given.names):
        return model
    flat, sources = _columns_by_label(given, indices)
    wide, texts = copy.copy(model), set(model.parameters)
    for key, setting in getattr(model, "__dict__", {}).items():
        if key == "observed":
            setting = flat
        elif key == "parameters":
            setting = tuple(dict.fromkeys(indices.bound(t, b) for t in setting for _, b in sources))
        elif hasattr(setting, "observed"):
            setting = _widened(setting, indices)
        elif not isinstance(setting, list | tuple):
            continue
        elif setting and all(hasattr(part, "observed") for part in setting):
            setting = tuple(_widened(part, indices) for part in setting)
        elif any(isinstance(entry, list | tuple) for entry in setting):
            raise _not_by_column(model, flat)
        elif len(setting) == len(given):
            entries = ((setting[k], binding) for k, binding in sources)
            setting = tuple(
                indices.bound(entry, binding)
                if isinstance(entry, str) and entry in texts
                else entry
                for entry, binding in entries
            )
        vars(wide)[key] = setting
    if tuple(Columns(wide.observed)) != tuple(flat):
        raise _not_by_column(model, flat)
    return wide


def _not_by_column(model: Any, flat: Columns) -> ValueError:
    return ValueError(
        f"{type(model).__name__} cannot be repeated for each label of an index. List its columns "
        f"one by one: {', '.join(flat[:3])}{', ...' * (len(flat) > 3)}."
    )

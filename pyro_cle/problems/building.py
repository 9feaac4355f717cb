"""The model and the plugins that the sections of a problem file describe."""

import inspect
import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import vector_to_parameters

from pyro_cle import models, registry
from pyro_cle.cle import CLE
from pyro_cle.formats.problem.file import ObservationSection, PluginChoice, WalkSpec
from pyro_cle.formats.problem.model_section import FunctionSection, ModelSection
from pyro_cle.formats.problem.priors import PriorSpec
from pyro_cle.formats.problem.toml_table import blaming
from pyro_cle.formats.text import read_text
from pyro_cle.hookspecs import ObservationModel
from pyro_cle.inference.priors.random_walk import RandomWalk
from pyro_cle.model.expression import unknown_name
from pyro_cle.model.functions import weights_of
from pyro_cle.model.module import checked_numbers, network_of
from pyro_cle.model.quantities import Input, Variable
from pyro_cle.model.reaction import Event
from pyro_cle.model.spline import Spline
from pyro_cle.plugins import ByColumn, Censored, Rounded

#: As a setting, it stands for the error bars that `data.errors` names.
ERRORS = "errors"
_NO_LIMIT = {"lower": -math.inf, "upper": math.inf}


def build_model(
    section: ModelSection,
    events: Sequence[Event],
    inputs: Mapping[str, Input],
    functions: Mapping[str, nn.Module],
) -> CLE:
    species, parameters = section.species, section.parameters
    base = _base_model(section)
    if base:
        for part, given in (("species", species), ("parameters", parameters)):
            for name in given:
                if name not in base[part]:
                    raise unknown_name(name, base[part], f"model.{part}")
        species, parameters = base["species"] | species, base["parameters"] | parameters
    variables = {name: Variable(**arguments) for name, arguments in section.variables.items()}
    # A parameter of a ready-made model may be made to vary.
    varying = {*variables, *inputs} - section.parameters.keys()
    return CLE(
        species,
        {name: value for name, value in parameters.items() if name not in varying},
        base.get("reactions", section.reactions),
        fixed=[*base.get("fixed", ()), *section.fixed],
        definitions=base.get("definitions", {}) | section.definitions,
        events=[*base.get("events", ()), *events],
        variables=base.get("variables", {}) | variables,
        inputs=base.get("inputs", {}) | dict(inputs),
        indices=section.indices,
        functions=functions,
        show_stages=section.show_stages,
    )


def build_function(section: FunctionSection, knots: Sequence[float]) -> nn.Module:
    """Its weights are 0 unless the file gives them. `knots` are the section's, as numbers."""
    module: nn.Module
    with blaming(section.place), torch.random.fork_rng([]):
        if section.layers:
            activation = getattr(nn, section.activation)
            pairs = ((nn.Linear(*sizes), activation()) for sizes in pairwise(section.layers))
            module = nn.Sequential(*[layer for pair in pairs for layer in pair][:-1])
        else:
            module = Spline(knots)
        module, count = module.double(), len(weights_of(module))
        weights = [0.0] * count if section.weights is None else section.weights
        if len(weights) != count:
            raise ValueError(f"It has {count} weights, but values lists {len(weights)}.")
    vector_to_parameters(torch.tensor(weights, dtype=torch.float64), module.parameters())
    return module.requires_grad_(False)


def build_prior(spec: PriorSpec | WalkSpec) -> Any:
    if not isinstance(spec, WalkSpec):
        return spec.distribution()
    scale = spec.scale.distribution() if isinstance(spec.scale, PriorSpec) else spec.scale
    return RandomWalk(scale, spec.first.distribution()) if spec.first else RandomWalk(scale)


def _base_model(section: ModelSection) -> dict[str, Any]:
    """The arguments of `CLE` for the model that the section amends; none for an inline one."""
    if section.builtin is not None:
        if section.builtin not in models.__all__:
            raise unknown_name(section.builtin, models.__all__, "model.builtin")
        model = getattr(models, section.builtin)()
        numbers = plain_numbers(model, {})
        return {
            "species": {name: numbers[name] for name in model.species_names},
            "parameters": {name: numbers[name] for name in model.parameter_names},
            "reactions": model.reactions,
        }
    if section.sbml is not None:
        from pyro_cle.formats.sbml import read_sbml

        return read_sbml(section.sbml, system_size=section.system_size)
    if section.antimony is not None:
        from pyro_cle.formats.sbml import read_antimony

        return read_antimony(read_text(section.antimony), system_size=section.system_size)
    return {}


def plain_numbers(model: CLE, changes: Mapping[str, float]) -> dict[str, float]:
    """Every parameter and initial amount, after those of `changes` that are the model's."""
    own = {*network_of(model).parameters, *network_of(model).state_names}
    numbers = checked_numbers(model, {k: v for k, v in changes.items() if k in own})
    return {name: float(value) for name, value in numbers.items()}


def build_observation(
    sections: Sequence[ObservationSection],
    observed: Mapping[str, str],
    errors: Mapping[str, Tensor],
) -> ObservationModel:
    """`observed` and `errors` `([series,] time)` are by data column."""
    parts = [_observation(section, section.observed or observed, errors) for section in sections]
    if len(parts) == 1:
        return parts[0]
    with blaming("observation"):
        return ByColumn(parts)


def uses_errors(setting: Any) -> bool:
    if isinstance(setting, dict | list):
        return any(map(uses_errors, setting.values() if isinstance(setting, dict) else setting))
    return setting == ERRORS


def _observation(
    section: ObservationSection, observed: Mapping[str, str], errors: Mapping[str, Tensor]
) -> ObservationModel:
    (name, written), place, columns = section.choice, section.place, list(observed)
    own = inspect.signature(registry.find("observation_models", name)).parameters
    takes_any = any(argument.kind is argument.VAR_KEYWORD for argument in own.values())
    settings, limits, is_rounded = {}, {}, False
    for key, setting in written.items():
        if key == "rounded" and key not in own and not takes_any:
            if not isinstance(is_rounded := setting, bool):
                raise ValueError(f"{place}.rounded must be true or false, not {setting!r}.")
            continue
        if key in _NO_LIMIT and key not in own and not takes_any:
            is_by_column = isinstance(setting, dict)
            setting = dict.fromkeys(columns, _NO_LIMIT[key]) | setting if is_by_column else setting
            limits[key] = _by_column(f"{place}.{key}", setting, columns)
            continue
        settings[key] = _by_column(f"{place}.{key}", setting, columns)
        if errors and uses_errors(setting):
            settings[key] = _with_errors(f"{place}.{key}", settings[key], columns, errors)
    choice = PluginChoice(name, settings)
    model = build_plugin("observation_models", choice, place, [*observed.values()])
    with blaming(place):
        model = Rounded(model) if is_rounded else model
        return Censored(model, **limits) if limits else model


def _with_errors(
    where: str, setting: Any, columns: list[str], errors: Mapping[str, Tensor]
) -> list[Any]:
    entries = list(setting) if isinstance(setting, list) else [setting] * len(columns)
    for position, (entry, column) in enumerate(zip(entries, columns, strict=False)):
        if entry == ERRORS:
            if errors[column].isnan().all():
                raise ValueError(f"{where} wants error bars for {column}. Add it to data.errors.")
            entries[position] = errors[column]
    return entries


def build_plugin(kind: registry.Kind, choice: PluginChoice, where: str, *leading: Any) -> Any:
    factory = registry.find(kind, choice.name)
    arguments = list(inspect.signature(factory).parameters.values())[len(leading) :]
    named = {a.name: a for a in arguments if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)}
    takes_any = any(argument.kind is argument.VAR_KEYWORD for argument in arguments)
    for key in choice.settings:
        if key not in named and not takes_any:
            raise unknown_name(key, [*named, *["observed", *_NO_LIMIT] * len(leading)], where)
    for key, argument in named.items():
        if argument.default is argument.empty and key not in choice.settings:
            raise ValueError(f"{where}.{key} is missing, and {choice.name} needs it. Add it.")
    with blaming(where):
        return factory(*leading, **choice.settings)


def _by_column(where: str, setting: Any, columns: list[str]) -> Any:
    """A table by data column becomes a list in the columns' order."""
    if not isinstance(setting, dict):
        return setting
    for column in setting:
        if column not in columns:
            raise unknown_name(column, columns, where)
    if missing := [column for column in columns if column not in setting]:
        raise ValueError(f"{where} has no value for {', '.join(missing)}. Add it.")
    return [setting[column] for column in columns]

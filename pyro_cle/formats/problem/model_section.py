"""The `[model]` of a problem file."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from pyro_cle.formats.problem.indexed import array_value, labels_by_index, written_out
from pyro_cle.formats.problem.sources import InputSource, file_at, input_source
from pyro_cle.formats.problem.toml_table import Table, Time, blaming
from pyro_cle.model.expression import unknown_name
from pyro_cle.model.indices import Indices
from pyro_cle.model.reaction import Reaction

_SOURCES = ("reactions", "builtin", "sbml", "antimony")
_PARTS = (
    *("species", "parameters", "fixed", "definitions", "events", "variables", "inputs"),
    *("indices", "functions", "show_stages"),
)
_ACTIVATIONS = ("Tanh", "Sigmoid", "Softplus", "ReLU", "ELU", "SiLU", "GELU")
_REACTION_EXPRESSIONS = ("rate_noise", "delay", "pending")
_EVENT_EXPRESSIONS = ("every", "delay", "priority")
_EVENT_FLAGS = ("persistent", "fires_at_start", "values_at_trigger")


class FunctionSection(NamedTuple):
    """A spline, or without knots a network of `layers` units."""

    place: str
    knots: list[Time]
    layers: list[int]
    activation: str
    weights: list[float] | None


@dataclass(frozen=True)
class ModelSection:
    """With `builtin` or a file, the parts amend that model."""

    builtin: str | None
    sbml: Path | None
    antimony: Path | None
    system_size: float | None
    species: dict[str, Any]
    parameters: dict[str, Any]
    reactions: list[Reaction]
    fixed: list[str]
    definitions: dict[str, float | str]
    #: The arguments of each `Event`, whose time may still be a date.
    events: list[dict[str, Any]]
    #: The arguments of each `Variable`.
    variables: dict[str, dict[str, Any]]
    inputs: dict[str, InputSource]
    indices: dict[str, list[Any]] = field(default_factory=dict)
    functions: dict[str, FunctionSection] = field(default_factory=dict)
    show_stages: bool = False


def model_section(table: Table, folder: Path) -> ModelSection:
    table.allow_only((*_SOURCES, *_PARTS, "system_size"))
    sources = [key for key in _SOURCES if key in table]
    if len(sources) > 1 or not (sources or "variables" in table):
        raise ValueError(
            f"[model] needs exactly one of {', '.join(_SOURCES)}, "
            f"but has {' and '.join(sources) or 'none'}."
        )
    if "system_size" in table and sources not in (["sbml"], ["antimony"]):
        raise ValueError("model.system_size is for an sbml or antimony file. Remove it.")
    parameters, variables, inputs = map(table.table, ("parameters", "variables", "inputs"))
    labels, functions = labels_by_index(table.table("indices")), table.table("functions")
    inputs, species = written_out(inputs, Indices(labels)), table.table("species")
    return ModelSection(
        builtin=table.text("builtin") if "builtin" in table else None,
        sbml=file_at(table, "sbml", folder) if "sbml" in table else None,
        antimony=file_at(table, "antimony", folder) if "antimony" in table else None,
        system_size=table.positive("system_size") if "system_size" in table else None,
        species={name: _value(species, name, folder, species.number_or_text) for name in species},
        parameters={
            name: _value(parameters, name, folder, parameters.number) for name in parameters
        },
        reactions=[_reaction(entry) for entry in table.tables("reactions")],
        fixed=table.texts("fixed") if "fixed" in table else [],
        definitions=table.table("definitions").numbers_or_texts(),
        events=[_event(entry) for entry in table.tables("events")],
        variables={name: _variable(variables, name, folder) for name in variables},
        inputs={name: input_source(inputs, name, folder) for name in inputs},
        indices=labels,
        functions={name: _function(functions.table(name)) for name in functions},
        show_stages="show_stages" in table and table.flag("show_stages"),
    )


def _value(table: Table, name: str, folder: Path, plain: Callable[[str], Any]) -> Any:
    return array_value(table, name, folder) if name.endswith("]") else plain(name)


def _function(table: Table) -> FunctionSection:
    is_spline = "layers" not in table
    table.allow_only(("knots", "values") if is_spline else ("layers", "activation", "values"))
    items = table.items("knots" if is_spline else "layers")
    layers = [] if is_spline else [items.whole(key) for key in items]
    if not is_spline and (len(layers) < 2 or layers[-1] != 1 or max(layers) > 1000):
        raise table.wrong("layers", "the units of each small layer, as [1, 8, 1], the last 1")
    known = {name.lower(): name for name in _ACTIVATIONS}
    activation = table.text("activation").lower() if "activation" in table else "tanh"
    if activation not in known:
        raise unknown_name(activation, known, table.path("activation"))
    values = table.items("values") if "values" in table else None
    return FunctionSection(
        table.place,
        [items.time(key) for key in items] if is_spline else [],
        layers,
        known[activation],
        None if values is None else [values.number(key) for key in values],
    )


def _reaction(table: Table) -> Reaction:
    table.allow_only(("equation", "rate", "propensity", "name", "stages", *_REACTION_EXPRESSIONS))
    equation = table.text("equation")
    name = table.text("name") if table.entries.get("name") else None
    laws = [table.number_or_text(key) if key in table else None for key in ("rate", "propensity")]
    options: dict[str, Any] = {"stages": table.whole("stages")} if "stages" in table else {}
    options |= {key: table.number_or_text(key) for key in _REACTION_EXPRESSIONS if key in table}
    with blaming(table.place):
        return Reaction(equation, *laws, name=name, **options)


def _event(table: Table) -> dict[str, Any]:
    table.allow_only(("time", "assignments", *_EVENT_EXPRESSIONS, *_EVENT_FLAGS, "max_pending"))
    if not (assignments := table.table("assignments").numbers_or_texts()):
        raise ValueError(f'{table.place} sets nothing. Add assignments = {{ D = "D + 100" }}.')
    return {
        "time": table.date("time") or table.number_or_text("time"),
        "assignments": assignments,
        **{key: table.number_or_text(key) for key in _EVENT_EXPRESSIONS if key in table},
        **{key: table.flag(key) for key in _EVENT_FLAGS if key in table},
        **({"max_pending": table.whole("max_pending")} if "max_pending" in table else {}),
    }


def _variable(variables: Table, name: str, folder: Path) -> dict[str, Any]:
    if not isinstance(variables.value(name), dict):
        return {"start": _value(variables, name, folder, variables.number_or_text)}
    table = variables.table(name)
    table.allow_only(("start", "rate", "noise"))
    start = array_value(table, "start", folder) if "[" in name else table.number_or_text("start")
    return {key: table.number_or_text(key) for key in table if key != "start"} | {"start": start}

"""The `[model]` of a problem file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyro_cle.formats.problem.sources import InputSource, file_at, input_source
from pyro_cle.formats.problem.toml_table import Table, blaming
from pyro_cle.model.reaction import Reaction

_SOURCES = ("reactions", "builtin", "sbml", "antimony")
_PARTS = ("species", "parameters", "fixed", "definitions", "events", "variables", "inputs")
_EVENT_EXPRESSIONS = ("every", "delay", "priority")
_EVENT_FLAGS = ("persistent", "fires_at_start", "values_at_trigger")


@dataclass(frozen=True)
class ModelSection:
    """With `builtin` or a file, the parts amend that model."""

    builtin: str | None
    sbml: Path | None
    antimony: Path | None
    system_size: float | None
    species: dict[str, float | str]
    parameters: dict[str, float]
    reactions: list[Reaction]
    fixed: list[str]
    definitions: dict[str, float | str]
    #: The arguments of each `Event`, whose time may still be a date.
    events: list[dict[str, Any]]
    #: The arguments of each `Variable`.
    variables: dict[str, dict[str, Any]]
    inputs: dict[str, InputSource]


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
    return ModelSection(
        builtin=table.text("builtin") if "builtin" in table else None,
        sbml=file_at(table, "sbml", folder) if "sbml" in table else None,
        antimony=file_at(table, "antimony", folder) if "antimony" in table else None,
        system_size=table.positive("system_size") if "system_size" in table else None,
        species=table.table("species").numbers_or_texts(),
        parameters={name: parameters.number(name) for name in parameters},
        reactions=[_reaction(entry) for entry in table.tables("reactions")],
        fixed=table.texts("fixed") if "fixed" in table else [],
        definitions=table.table("definitions").numbers_or_texts(),
        events=[_event(entry) for entry in table.tables("events")],
        variables={name: _variable(variables, name) for name in variables},
        inputs={name: input_source(inputs, name, folder) for name in inputs},
    )


def _reaction(table: Table) -> Reaction:
    table.allow_only(("equation", "rate", "propensity", "name", "rate_noise"))
    equation = table.text("equation")
    name = table.text("name") if table.entries.get("name") else None
    laws = [table.number_or_text(key) if key in table else None for key in ("rate", "propensity")]
    noise = table.number_or_text("rate_noise") if "rate_noise" in table else None
    with blaming(table.place):
        return Reaction(equation, *laws, name=name, rate_noise=noise)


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


def _variable(variables: Table, name: str) -> dict[str, Any]:
    if not isinstance(variables.value(name), dict):
        return {"start": variables.number_or_text(name)}
    table = variables.table(name)
    table.allow_only(("start", "rate", "noise"))
    return {"start": table.number_or_text("start"), **table.numbers_or_texts()}

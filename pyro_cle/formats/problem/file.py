"""Reading a problem file, and every check of it that needs neither torch nor another file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from pyro_cle.formats.problem.priors import PriorSpec, parse_prior
from pyro_cle.formats.problem.toml_table import Table, as_number, parse_toml
from pyro_cle.formats.text import read_text
from pyro_cle.model.expression import unknown_name
from pyro_cle.model.reaction import Event, Reaction

FORMAT_VERSION = 1
MAX_FILE_BYTES = 5_000_000
SAMPLERS = ("abc_smc_dc", "abc_smc")

_SECTIONS = ("model", "data", "observation", "conditions", "priors", "simulation", "fit")
_MODEL_SOURCES = ("reactions", "builtin", "sbml", "antimony")
_MODEL_PARTS = ("species", "parameters", "fixed", "definitions", "events", "system_size")
_COUNTS = ("num_particles", "num_simulations", "max_rounds", "num_chains", "num_samples")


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
    events: list[Event]


class PluginChoice(NamedTuple):
    name: str
    settings: dict[str, Any]


@dataclass(frozen=True)
class ProblemFile:
    """Only the model has to be there: a simulation needs no more."""

    path: Path
    model: ModelSection
    data_file: Path | None
    #: Keyword arguments of `read_data`, but for `columns`.
    data_options: dict[str, Any]
    #: The expression that each data column measures. None leaves it to the table's header.
    observed: dict[str, str] | None
    observation: PluginChoice | None
    conditions: dict[str, dict[str, float | str]]
    priors: dict[str, PriorSpec]
    integrator: PluginChoice
    step: float | None
    sampler: str
    #: Keyword arguments to build the sampler with, and to call it with.
    sampler_options: dict[str, Any]
    run_options: dict[str, Any]


@contextmanager
def blaming(place: object) -> Iterator[None]:
    """Starts the message of a mistake with where it was made."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{place}: {error}") from error


def read_problem_file(path: str | os.PathLike[str]) -> ProblemFile:
    """Raises `ValueError`, with the file and the key, at the first mistake."""
    path = Path(path).expanduser()
    text = read_text(path, max_bytes=MAX_FILE_BYTES)
    with blaming(path):
        top = parse_toml(text)
        if "format_version" in top and (found := top.whole("format_version")) > FORMAT_VERSION:
            raise ValueError(
                f"It has format version {found}, and this pyro_cle reads up to {FORMAT_VERSION}. "
                "Upgrade pyro_cle."
            )
        top.allow_only(("format_version", *_SECTIONS))
        model, data, observation, conditions, priors, simulation, fit = map(top.table, _SECTIONS)
        simulation.allow_only(("integrator", "step"))
        sampler = fit.choice("sampler", SAMPLERS) if "sampler" in fit else SAMPLERS[0]
        return ProblemFile(
            path=path,
            model=_model(model, path.parent),
            data_options=_data_options(data),
            data_file=_file(data, "file", path.parent) if "data" in top else None,
            observed=_observed(observation, data),
            observation=_plugin(observation, "model", "observed") if "observation" in top else None,
            conditions={label: conditions.table(label).numbers_or_texts() for label in conditions},
            priors={name: _prior(priors, name) for name in priors},
            integrator=_integrator(simulation),
            step=simulation.positive("step") if "step" in simulation else None,
            sampler=sampler,
            sampler_options=_sampler_options(fit, sampler),
            run_options=_run_options(fit),
        )


def _file(table: Table, key: str, folder: Path) -> Path:
    if not table.text(key).isprintable():
        raise table.wrong(key, "a path with / in place of \\")
    return folder / os.path.expanduser(table.text(key).replace("\\", "/"))  # noqa: PTH111


def _model(table: Table, folder: Path) -> ModelSection:
    table.allow_only((*_MODEL_SOURCES, *_MODEL_PARTS))
    if len(sources := [key for key in _MODEL_SOURCES if key in table]) != 1:
        raise ValueError(
            f"[model] needs exactly one of {', '.join(_MODEL_SOURCES)}, "
            f"but has {' and '.join(sources) or 'none'}."
        )
    if "system_size" in table and sources[0] not in ("sbml", "antimony"):
        raise ValueError("model.system_size is for an sbml or antimony file. Remove it.")
    parameters = table.table("parameters")
    return ModelSection(
        builtin=table.text("builtin") if "builtin" in table else None,
        sbml=_file(table, "sbml", folder) if "sbml" in table else None,
        antimony=_file(table, "antimony", folder) if "antimony" in table else None,
        system_size=table.positive("system_size") if "system_size" in table else None,
        species=table.table("species").numbers_or_texts(),
        parameters={name: parameters.number(name) for name in parameters},
        reactions=[_reaction(entry) for entry in table.tables("reactions")],
        fixed=table.texts("fixed") if "fixed" in table else [],
        definitions=table.table("definitions").numbers_or_texts(),
        events=[_event(entry) for entry in table.tables("events")],
    )


def _reaction(table: Table) -> Reaction:
    table.allow_only(("equation", "rate", "propensity", "name"))
    equation = table.text("equation")
    name = table.text("name") if table.entries.get("name") else None
    laws = [table.number_or_text(key) if key in table else None for key in ("rate", "propensity")]
    with blaming(table.place):
        return Reaction(equation, *laws, name=name)


def _event(table: Table) -> Event:
    table.allow_only(("time", "assignments"))
    if not (assignments := table.table("assignments").numbers_or_texts()):
        raise ValueError(f'{table.place} sets nothing. Add assignments = {{ D = "D + 100" }}.')
    return Event(table.number_or_text("time"), assignments)


def _data_options(table: Table) -> dict[str, Any]:
    texts = ("time", "decimal", "encoding", "sheet")
    table.allow_only(("file", "columns", "series", *texts))
    options: dict[str, Any] = {key: table.text(key) for key in texts if key in table}
    return options | ({"series": table.texts("series")} if "series" in table else {})


def _observed(observation: Table, data: Table) -> dict[str, str] | None:
    columns = _distinct_names(data, "columns") if "columns" in data else None
    if "observed" not in observation:
        return columns
    if isinstance(observation.value("observed"), dict):
        by_column = observation.table("observed")
        observed = {column: by_column.text(column) for column in by_column}
    else:
        observed = _distinct_names(observation, "observed")
    if not observed:
        raise observation.wrong("observed", "one or more columns")
    if columns is not None and set(columns) != set(observed):
        raise ValueError(
            f"data.columns has {list(columns)}, but observation.observed has {list(observed)}. "
            'Remove data.columns, and write observed = { column = "expression" }.'
        )
    return observed


def _distinct_names(table: Table, key: str) -> dict[str, str]:
    if not (names := table.texts(key)) or len(set(names)) < len(names):
        raise table.wrong(key, "one or more different columns")
    return {name: name for name in names}


def _plugin(table: Table, name_key: str, *other_keys: str) -> PluginChoice:
    if name_key not in table:
        for key in table:
            if "Did you mean" in str(error := unknown_name(key, [name_key], table.place)):
                raise error
    keys = [key for key in table if key not in (name_key, *other_keys)]
    return PluginChoice(table.text(name_key), {key: _unquoted(table.value(key)) for key in keys})


def _unquoted(setting: Any) -> Any:
    """Text in a setting names a parameter, unless it is a number in quotes."""
    if isinstance(setting, list):
        return [_unquoted(item) for item in setting]
    if isinstance(setting, dict):
        return {key: _unquoted(item) for key, item in setting.items()}
    if isinstance(setting, str):
        return setting.strip() if (number := as_number(setting)) is None else number
    return setting


def _integrator(simulation: Table) -> PluginChoice:
    if "integrator" not in simulation:
        return PluginChoice("strang", {})
    if isinstance(simulation.value("integrator"), dict):
        return _plugin(simulation.table("integrator"), "name")
    return PluginChoice(simulation.text("integrator"), {})


def _prior(priors: Table, name: str) -> PriorSpec:
    if not isinstance(priors.value(name), str):
        raise priors.wrong(name, 'a distribution in quotes, such as "uniform(0, 5)"')
    return parse_prior(priors.text(name), priors.path(name))


def _sampler_options(fit: Table, sampler: str) -> dict[str, Any]:
    fit.allow_only(("sampler", "weighting", "device", "seed", "max_seconds", *_COUNTS))
    options = {"device": fit.text("device")} if "device" in fit else {}
    if "weighting" in fit:
        if sampler != "abc_smc_dc":
            raise ValueError(f"fit.weighting is for abc_smc_dc, not {sampler}. Remove it.")
        options["weighting"] = fit.choice("weighting", ("mixture", "paper"))
    return options


def _run_options(fit: Table) -> dict[str, Any]:
    options: dict[str, Any] = {key: fit.whole(key) for key in _COUNTS if key in fit}
    if "seed" in fit:
        options["seed"] = fit.whole("seed", least=0)
    if "max_seconds" in fit:
        options["max_seconds"] = fit.positive("max_seconds")
    return options

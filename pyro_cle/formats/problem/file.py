"""Reading a problem file, and every check of it that needs neither torch nor another file."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from pyro_cle.formats.problem.indexed import by_label, written_out
from pyro_cle.formats.problem.model_section import ModelSection, model_section
from pyro_cle.formats.problem.priors import PriorSpec, parse_prior
from pyro_cle.formats.problem.sources import InputSource, data_options, file_at, input_source
from pyro_cle.formats.problem.toml_table import Table, Time, as_number, blaming, parse_toml
from pyro_cle.formats.text import read_text
from pyro_cle.model.expression import unknown_name
from pyro_cle.model.indices import Indices

#: It rises when a key changes its meaning. An older reader refuses a new key by its name.
FORMAT_VERSION = 1
MAX_FILE_BYTES = 5_000_000
SAMPLERS = ("abc_smc_dc", "abc_smc")

_SECTIONS = ("model", "data", "conditions", "random_effects", "priors", "simulation", "fit")
_LINKS = ("log", "identity", "logit")
_DRIVERS = ("auto", "kernel", "torch", "fused")
_COUNTS = ("num_particles", "num_simulations", "max_rounds", "num_chains", "num_samples")


class PluginChoice(NamedTuple):
    name: str
    settings: dict[str, Any]


class WalkSpec(NamedTuple):
    """The arguments of a `RandomWalk`."""

    scale: float | str | PriorSpec
    first: PriorSpec | None


class ObservationSection(NamedTuple):
    place: str
    choice: PluginChoice
    #: The expression that each of its columns measures. None is every column.
    observed: dict[str, str] | None


@dataclass(frozen=True)
class FitSection:
    sampler: str = SAMPLERS[0]
    #: Keyword arguments to build the sampler with, and to call it with.
    sampler_options: dict[str, Any] = field(default_factory=dict)
    run_options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class ProblemFile:
    """Only the model has to be there: a simulation needs no more."""

    path: Path
    model: ModelSection
    data_file: Path | None
    data_columns: list[str] | None
    #: Keyword arguments of `read_data`, but for `columns`.
    data_options: dict[str, Any]
    #: The expression that each data column measures. None leaves it to the table's header.
    observed: dict[str, str] | None
    observations: list[ObservationSection]
    conditions: dict[str, dict[str, float | str | InputSource]]
    #: The spread and the link of each.
    random_effects: dict[str, tuple[float | str, str]]
    correlations: dict[tuple[str, str], float | str]
    priors: dict[str, PriorSpec | WalkSpec]
    integrator: PluginChoice
    step: float | None
    start: Time | None
    driver: str
    fit: FitSection
    derived: dict[str, str]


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
        top.allow_only(("format_version", "observation", "derived", "correlations", *_SECTIONS))
        model, data, conditions, random_effects, priors, simulation, fit = map(top.table, _SECTIONS)
        simulation.allow_only(("integrator", "step", "start", "driver"))
        section = model_section(model, path.parent)
        indices = Indices(section.indices)
        options, observations = data_options(data), _observations(top, indices)
        if isinstance(errors := options.get("errors"), dict):
            options["errors"] = by_label(errors, {}, indices)[0]
        columns = list(_distinct_names(data, "columns")) if "columns" in data else None
        columns = columns and [flat for column in columns for flat in indices.expanded(column)]
        return ProblemFile(
            path=path,
            model=section,
            data_file=file_at(data, "file", path.parent) if "data" in top else None,
            data_columns=columns,
            data_options=options,
            observed=_observed(observations, columns, options.get("cells")),
            observations=observations,
            conditions={
                key: _condition(written_out(conditions.table(key), indices), path.parent)
                for key in conditions
            },
            random_effects=_effects(written_out(random_effects, indices)),
            correlations=_correlations(top.table("correlations")),
            priors={name: _prior(priors, name) for name in priors},
            integrator=_integrator(simulation),
            step=simulation.positive("step") if "step" in simulation else None,
            start=simulation.time("start") if "start" in simulation else None,
            driver=simulation.choice("driver", _DRIVERS) if "driver" in simulation else "auto",
            fit=_fit(fit),
            derived={name: top.table("derived").text(name) for name in top.table("derived")},
        )


def _observations(top: Table, indices: Indices) -> list[ObservationSection]:
    if "observation" not in top:
        return []
    is_list = isinstance(top.value("observation"), list)
    tables = top.tables("observation") if is_list else [top.table("observation")]
    sections = []
    for table in tables:
        observed = None
        if isinstance(table.entries.get("observed"), dict):
            by_column = table.table("observed")
            if not (observed := {column: by_column.text(column) for column in by_column}):
                raise table.wrong("observed", "one or more columns")
        elif "observed" in table or len(tables) > 1:
            observed = _distinct_names(table, "observed")
        choice = _plugin(table, "model", "observed")
        if observed:
            observed, settings = by_label(observed, choice.settings, indices)
            choice = choice._replace(settings=settings)
        sections.append(ObservationSection(table.place, choice, observed))
    return sections


def _observed(
    sections: list[ObservationSection], columns: list[str] | None, cells: str | None
) -> dict[str, str] | None:
    observed: dict[str, str] = {}
    for section in sections:
        for column, expression in (section.observed or {}).items():
            if column in observed:
                raise ValueError(f"{section.place} observes {column!r} again. Give it one model.")
            observed[column] = expression
    key, named = ("columns", columns) if cells is None else ("cells", [cells])
    if not observed:
        return None if named is None else {name: name for name in named}
    if named is not None and set(named) != set(observed):
        remedy = 'Remove data.columns, and write observed = { column = "expression" }.'
        raise ValueError(
            f"data.{key} has {named}, but observation.observed has {list(observed)}. "
            + (remedy if cells is None else "Use the same name in both.")
        )
    return observed


def _condition(table: Table, folder: Path) -> dict[str, float | str | InputSource]:
    return {
        name: input_source(table, name, folder)
        if isinstance(table.value(name), dict)
        else table.number_or_text(name)
        for name in table
    }


def _effects(table: Table) -> dict[str, tuple[float | str, str]]:
    effects = {}
    for name in table:
        if not isinstance(table.value(name), dict):
            effects[name] = table.number_or_text(name), _LINKS[0]
            continue
        own = table.table(name)
        own.allow_only(("spread", "link"))
        link = own.choice("link", _LINKS) if "link" in own else _LINKS[0]
        effects[name] = own.number_or_text("spread"), link
    return effects


def _correlations(table: Table) -> dict[tuple[str, str], float | str]:
    for name in table:
        if not isinstance(table.value(name), dict):
            raise table.wrong(name, 'a pair of random effects, written as ka.CL = "rho"')
    return {(a, b): v for a in table for b, v in table.table(a).numbers_or_texts().items()}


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


def _prior(priors: Table, name: str) -> PriorSpec | WalkSpec:
    value = priors.value(name)
    if not (isinstance(value, dict) and "random_walk" in value):
        return _law(priors, name)
    table = priors.table(name)
    table.allow_only(("random_walk", "first"))
    scale: Any = table.number_or_text("random_walk")
    if not isinstance(scale, str) or "(" in scale:
        scale = (_law if isinstance(scale, str) else Table.positive)(table, "random_walk")
    return WalkSpec(scale, _law(table, "first") if "first" in table else None)


def _law(priors: Table, name: str) -> PriorSpec:
    if not isinstance(priors.value(name), str):
        raise priors.wrong(name, 'a distribution in quotes, such as "uniform(0, 5)"')
    return parse_prior(priors.text(name), priors.path(name))


def _fit(fit: Table) -> FitSection:
    fit.allow_only(("sampler", "exact", "weighting", "device", "seed", "max_seconds", *_COUNTS))
    sampler = fit.choice("sampler", SAMPLERS) if "sampler" in fit else SAMPLERS[0]
    options: dict[str, Any] = {"device": fit.text("device")} if "device" in fit else {}
    for key in ("exact", "weighting"):
        if key in fit and sampler != "abc_smc_dc":
            raise ValueError(f"fit.{key} is for abc_smc_dc, not {sampler}. Remove it.")
    if "exact" in fit:
        options["exact"] = fit.flag("exact")
    if "weighting" in fit:
        options["weighting"] = fit.choice("weighting", ("mixture", "paper"))
    return FitSection(sampler, options, _run_options(fit))


def _run_options(fit: Table) -> dict[str, Any]:
    options: dict[str, Any] = {key: fit.whole(key) for key in _COUNTS if key in fit}
    if "seed" in fit:
        options["seed"] = fit.whole("seed", least=0)
    if "max_seconds" in fit:
        options["max_seconds"] = fit.positive("max_seconds")
    return options

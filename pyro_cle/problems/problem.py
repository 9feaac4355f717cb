"""From a problem file to its model, data, simulator and prior."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch.distributions import Distribution

from pyro_cle import models, registry
from pyro_cle.cle import CLE
from pyro_cle.formats.problem.file import ModelSection, PluginChoice, ProblemFile, blaming
from pyro_cle.formats.tables.data import Data, read_data
from pyro_cle.formats.text import read_text
from pyro_cle.hookspecs import ObservationModel
from pyro_cle.model.expression import names_in, unknown_name
from pyro_cle.model.module import checked_numbers, network_of
from pyro_cle.model.parser import parse
from pyro_cle.simulation.experiment import Condition
from pyro_cle.simulation.simulator import Simulator
from pyro_cle.simulation.tracing import AnyIntegrator


@dataclass(frozen=True)
class Problem:
    """Each part is built on first use, so a simulation runs before there are any data."""

    file: ProblemFile

    @cached_property
    def model(self) -> CLE:
        with blaming(self.file.path):
            return _build_model(self.file.model)

    @cached_property
    def integrator(self) -> AnyIntegrator:
        with blaming(self.file.path):
            return _build_plugin("integrators", self.file.integrator, "simulation.integrator")

    @cached_property
    def data(self) -> Data:
        if self.file.data_file is None:
            raise self._lacks("data", 'file = "counts.csv"')
        columns = None if self.file.observed is None else list(self.file.observed)
        return read_data(self.file.data_file, columns=columns, **self.file.data_options)

    @cached_property
    def observed(self) -> dict[str, str]:
        """The expression that each data column measures."""
        if self.file.observed is not None:
            return self.file.observed
        # A header such as "IL-6" must not be taken for a subtraction.
        known = [*self.model.species_names, *network_of(self.model).definitions]
        for name in self.data.names:
            if name not in known:
                raise ValueError(
                    f"{unknown_name(name, known, f'the header of {self.file.data_file}')} Say "
                    'what the columns measure: observed = { column = "species" } in [observation].'
                )
        return {name: name for name in self.data.names}

    @cached_property
    def observation(self) -> ObservationModel:
        if self.file.observation is None:
            raise self._lacks("observation", 'model = "gaussian" and sigma = 10')
        (name, settings), observed = self.file.observation, self.observed
        with blaming(self.file.path):
            settings = {key: _by_column(key, v, list(observed)) for key, v in settings.items()}
            choice = PluginChoice(name, settings)
            return _build_plugin("observation_models", choice, "observation", [*observed.values()])

    @cached_property
    def prior(self) -> dict[str, Distribution]:
        if not self.file.priors:
            raise self._lacks("priors", 'k = "uniform(0, 5)"')
        return {name: prior.distribution() for name, prior in self.file.priors.items()}

    @cached_property
    def simulator(self) -> Simulator:
        """It simulates the like of `data`, and its unknowns are those of `prior`."""
        data, unknowns, conditions = self.data, list(self.prior), None
        if self.file.conditions:
            with blaming(self.file.path):
                _check_labels(data.series or [], self.file.conditions)
                conditions = [self.condition(label) for label in data.series or []]
        return self.simulator_for(data.times, unknowns, conditions)

    @property
    def measuring_names(self) -> list[str]:
        """The names that the observation uses and the model gives no value."""
        observation, network = self.observation, network_of(self.model)
        with blaming(self.file.path):
            used = {*observation.parameters}.union(*map(names_in, map(parse, observation.observed)))
        return sorted(used - {*self.numbers(), *network.definitions, "t", "time", "pi"})

    def numbers(self, changes: Mapping[str, float] | None = None) -> dict[str, float]:
        """Every parameter and initial amount, after those of `changes` that are the model's."""
        return _numbers_of(self.model, changes or {})

    def condition(self, label: str) -> Condition:
        """The condition `wt` covers the series `wt/1` too, and `wt/1` itself may amend it."""
        parts = [self.file.conditions.get(key, {}) for key in _leading_parts(label)]
        return {name: value for part in parts for name, value in part.items()}

    def simulator_for(
        self, times: Any, unknowns: Sequence[str], conditions: Sequence[Condition] | None
    ) -> Simulator:
        """A simulator with this problem's model, observation, integrator and step."""
        model, observation, integrator = self.model, self.observation, self.integrator
        with blaming(self.file.path):
            step = self.file.step
            return Simulator(
                model, times, observation, unknowns, integrator, step, conditions=conditions
            )

    def check_device(self) -> None:
        """Refuse a `fit.device` that this machine lacks."""
        device = self.file.sampler_options.get("device", "cpu")
        try:
            torch.zeros(1, device=device).cpu()
        except (RuntimeError, AssertionError, ImportError) as error:
            reason = str(error).splitlines()[0][:200]
            raise ValueError(
                f"{self.file.path}: fit.device {device!r} cannot be used here ({reason})."
            ) from error

    def _lacks(self, section: str, example: str) -> ValueError:
        return ValueError(f"{self.file.path}: [{section}] is missing. Add it, with e.g. {example}.")


def _build_model(section: ModelSection) -> CLE:
    species, parameters = section.species, section.parameters
    base = _base_model(section)
    if base:
        for part, given in (("species", species), ("parameters", parameters)):
            for name in given:
                if name not in base[part]:
                    raise unknown_name(name, base[part], f"model.{part}")
        species, parameters = base["species"] | species, base["parameters"] | parameters
    return CLE(
        species,
        parameters,
        base.get("reactions", section.reactions),
        fixed=[*base.get("fixed", ()), *section.fixed],
        definitions=base.get("definitions", {}) | section.definitions,
        events=[*base.get("events", ()), *section.events],
    )


def _base_model(section: ModelSection) -> dict[str, Any]:
    """The arguments of `CLE` for the model that the section amends; none for an inline one."""
    if section.builtin is not None:
        if section.builtin not in models.__all__:
            raise unknown_name(section.builtin, models.__all__, "model.builtin")
        model = getattr(models, section.builtin)()
        numbers = _numbers_of(model, {})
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


def _numbers_of(model: CLE, changes: Mapping[str, float]) -> dict[str, float]:
    own = {*model.parameter_names, *model.species_names}
    numbers = checked_numbers(model, {k: v for k, v in changes.items() if k in own})
    return {name: float(value) for name, value in numbers.items()}


def _build_plugin(kind: registry.Kind, choice: PluginChoice, where: str, *leading: Any) -> Any:
    factory = registry.find(kind, choice.name)
    arguments = list(inspect.signature(factory).parameters.values())[len(leading) :]
    named = {a.name: a for a in arguments if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)}
    takes_any = any(argument.kind is argument.VAR_KEYWORD for argument in arguments)
    for key in choice.settings:
        if key not in named and not takes_any:
            raise unknown_name(key, [*named, *["observed"] * len(leading)], where)
    for key, argument in named.items():
        if argument.default is argument.empty and key not in choice.settings:
            raise ValueError(f"{where}.{key} is missing, and {choice.name} needs it. Add it.")
    with blaming(where):
        return factory(*leading, **choice.settings)


def _by_column(key: str, setting: Any, columns: list[str]) -> Any:
    """A table by data column becomes a list in the columns' order."""
    if not isinstance(setting, dict):
        return setting
    for column in setting:
        if column not in columns:
            raise unknown_name(column, columns, f"observation.{key}")
    if missing := [column for column in columns if column not in setting]:
        raise ValueError(f"observation.{key} has no value for {', '.join(missing)}. Add it.")
    return [setting[column] for column in columns]


def _check_labels(labels: Sequence[str], given: Mapping[str, Condition]) -> None:
    if not labels:
        raise ValueError(
            "[conditions] needs a data table with a series column. Name it in data.series."
        )
    covering = {label: _leading_parts(label) for label in labels}
    known = dict.fromkeys(key for keys in covering.values() for key in keys)
    for key in given:
        if key not in known:
            raise unknown_name(key, known, "conditions, which go by the data's series labels")
    for label, keys in covering.items():
        if not any(key in given for key in keys):
            raise ValueError(
                f'The series {label!r} has no condition. Add [conditions."{keys[0]}"], '
                "empty if the model's own values apply."
            )


def _leading_parts(label: str) -> list[str]:
    parts = label.split("/")
    return ["/".join(parts[: count + 1]) for count in range(len(parts))]

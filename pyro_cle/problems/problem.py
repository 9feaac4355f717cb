"""From a problem file to its model, data, simulator and prior."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from pyro_cle.cle import CLE
from pyro_cle.formats.problem.file import FitSection, ProblemFile, WalkSpec
from pyro_cle.formats.problem.sources import InputSource
from pyro_cle.formats.problem.toml_table import blaming
from pyro_cle.formats.tables.data import Data
from pyro_cle.hookspecs import ObservationModel
from pyro_cle.model.expression import names_in, unknown_name
from pyro_cle.model.module import flat_values, network_of
from pyro_cle.model.parser import parse
from pyro_cle.model.reaction import Event
from pyro_cle.problems.building import (
    ERRORS,
    build_function,
    build_model,
    build_observation,
    build_plugin,
    build_prior,
    plain_numbers,
    uses_errors,
)
from pyro_cle.problems.measured import Courses, Measured, course_of
from pyro_cle.simulation.conditions import Condition
from pyro_cle.simulation.devices import usable_device
from pyro_cle.simulation.effects import Effect
from pyro_cle.simulation.indexed import flat_unknowns
from pyro_cle.simulation.simulator import Simulator
from pyro_cle.simulation.subjects import leading_parts, with_covariates
from pyro_cle.simulation.tracing import AnyIntegrator


class Problem:
    """Each part is built on first use, so a simulation runs before there are any data."""

    def __init__(self, file: ProblemFile) -> None:
        self.file, self._measured = file, Measured(file)
        self._courses: dict[str, Courses] = {}

    @property
    def fit(self) -> FitSection:
        return self.file.fit

    @cached_property
    def model(self) -> CLE:
        section = self.file.model
        with blaming(self.file.path):
            events = []
            for number, given in enumerate(section.events, 1):
                arguments: dict[str, Any] = given | {"time": self._measured.time(given["time"])}
                with blaming(f"model.events[{number}]"):
                    events.append(Event(**arguments))
            # One that differs by series is set again in each series' condition.
            inputs = {
                k: next(iter(self._courses_of(v).values())) for k, v in section.inputs.items()
            }
            functions = {
                name: build_function(own, [self._measured.time(knot) for knot in own.knots])
                for name, own in section.functions.items()
            }
            return build_model(section, events, inputs, functions)

    @cached_property
    def integrator(self) -> AnyIntegrator:
        with blaming(self.file.path):
            return build_plugin("integrators", self.file.integrator, "simulation.integrator")

    @cached_property
    def start(self) -> float | None:
        with blaming(self.file.path):
            return self._measured.time(self.file.start)

    @cached_property
    def data(self) -> Data:
        """Each column is named after what it measures."""
        return dataclasses.replace(self._measured.table, names=list(self.observed.values()))

    @cached_property
    def observed(self) -> dict[str, str]:
        """The expression that each data column measures."""
        if self.file.observed is not None:
            return self.file.observed
        # A header such as "IL-6" must not be taken for a subtraction.
        known = [*self.model.species_names, *network_of(self.model).definitions]
        for name in self._measured.table.names:
            if name not in known:
                raise ValueError(
                    f"{unknown_name(name, known, f'the header of {self.file.data_file}')} Say "
                    'what the columns measure: observed = { column = "species" } in [observation].'
                )
        return {name: name for name in self._measured.table.names}

    @cached_property
    def observation(self) -> ObservationModel:
        return self._observation(slice(None))

    @cached_property
    def prior(self) -> dict[str, Any]:
        if not self.file.priors:
            raise self._lacks("priors", 'k = "uniform(0, 5)"')
        return {name: build_prior(prior) for name, prior in self.file.priors.items()}

    @cached_property
    def simulator(self) -> Simulator:
        """It simulates the like of `data`, and its unknowns are those of `prior`."""
        return self._simulator(self._unknowns(self.prior))

    @property
    def unknowns(self) -> list[str]:
        return self._unknowns(self.prior)

    def _unknowns(self, names: Iterable[str]) -> list[str]:
        """Flat, and without the scales of random walks, which belong to the prior alone."""
        scales = [spec.scale for spec in self.file.priors.values() if isinstance(spec, WalkSpec)]
        own = [name for name in names if name not in scales or name in self.model.parameter_names]
        with blaming(self.file.path):
            return flat_unknowns(self.model, own)

    def log_likelihood(
        self, values: Mapping[str, float] | None = None, *, seed: int | None = None
    ) -> float:
        """At the model's own values, but for `values`. With noise it is an estimate, by `seed`."""
        from pyro_cle.likelihood.estimate import log_likelihood

        given, inferred = (
            flat_values(self.model, values or {}, "values"),
            self._unknowns(self.file.priors),
        )
        numbers = self.numbers(given) | given
        unknowns = [*dict.fromkeys([*inferred, *given])] or self.model.species_names[:1]
        if missing := [name for name in unknowns if name not in numbers]:
            raise ValueError(
                f"{self.file.path} has no value of {', '.join(missing)}. Give each one in values, "
                "or in model.parameters."
            )
        simulator = self.simulator if unknowns == inferred else self._simulator(unknowns)
        theta = torch.tensor([[float(numbers[name]) for name in unknowns]], dtype=torch.float64)
        return float(log_likelihood(simulator, self.data, theta, seed))

    @property
    def measuring_names(self) -> list[str]:
        """The names that the observation uses and the model gives no value."""
        observation, network = self.observation, network_of(self.model)
        with blaming(self.file.path):
            trees = [
                network.expanded(parse(text), repr(text))
                for text in (*observation.observed, *observation.parameters)
            ]
        known = {*self.numbers(), *network.definitions, *network.inputs, "t", "time", "pi"}
        reactions = set(network.reaction_names)
        return sorted(set().union(*map(names_in, trees)) - known - reactions)

    @property
    def differs_by_series(self) -> bool:
        """Whether a table gives the series inputs or parameters of their own."""
        if self._covariates:
            return True
        sources = [*self.file.model.inputs.values()]
        sources += [
            v
            for c in self.file.conditions.values()
            for v in c.values()
            if isinstance(v, InputSource)
        ]
        with blaming(self.file.path):
            return any("" not in self._courses_of(source) for source in sources)

    @cached_property
    def _covariates(self) -> list[str]:
        """Those of the table that stand for a number of the model."""
        own = self.numbers().keys() - self.file.priors.keys()
        return [name for name in self.file.data_options.get("covariates", ()) if name in own]

    def numbers(self, changes: Mapping[str, float] | None = None) -> dict[str, float]:
        """Every parameter and initial amount, after those of `changes` that are the model's."""
        return plain_numbers(self.model, changes or {})

    def condition(self, label: str) -> Condition:
        """The condition `wt` covers the series `wt/1` too, and `wt/1` itself may amend it."""
        inputs = self.file.model.inputs
        with blaming(self.file.path):
            entries: dict[str, Any] = {
                k: v for k, v in inputs.items() if "" not in self._courses_of(v)
            }
            for key in leading_parts(label):
                entries |= self.file.conditions.get(key, {})
            for name, source in entries.items():
                if isinstance(source, InputSource):
                    if name not in inputs:
                        raise unknown_name(name, inputs, f"model.inputs, for {source.place}")
                    entries[name] = course_of(label, self._courses_of(source), source.place)
            labels = self.data.series or [""] if self._covariates else []
            if label in labels:
                columns, row = self.data.covariates or {}, labels.index(label)
                own = {k: torch.atleast_2d(columns[k])[row] for k in self._covariates}
                return with_covariates([entries], own, own, [label])[0]
        return entries

    def simulator_for(
        self,
        times: Any,
        unknowns: Sequence[str],
        conditions: Sequence[Condition] | None,
        **changes: Any,
    ) -> Simulator:
        """A simulator with the file's settings, but for the arguments in `changes`."""
        file = self.file
        arguments: dict[str, Any] = {
            "model": self.model,
            "observation": changes.get("observation") or self.observation,
            "integrator": self.integrator,
            "step": file.step,
            "driver": file.driver,
            "start": self.start,
            "random_effects": {name: Effect(*own) for name, own in file.random_effects.items()},
            "correlations": file.correlations,
        }
        with blaming(file.path):
            return Simulator(
                times=times, parameters=unknowns, conditions=conditions, **arguments | changes
            )

    def check_device(self) -> None:
        """Refuse a `fit.device` that this machine lacks."""
        usable_device(
            self.fit.sampler_options.get("device", "cpu"), f"{self.file.path}: fit.device"
        )

    def observation_of(self, label: str) -> ObservationModel:
        """With the error bars of that series alone."""
        series = self.data.series if ERRORS in self.file.data_options else None
        return self._observation(series.index(label)) if series else self.observation

    def _observation(self, series: int | slice) -> ObservationModel:
        sections = self.file.observations
        if not sections:
            raise self._lacks("observation", 'model = "gaussian" and sigma = 10')
        observed, errors = self.observed, self._errors(series)
        with blaming(self.file.path):
            if errors and not uses_errors([section.choice.settings for section in sections]):
                raise ValueError(
                    f'data.errors is not used. Set sigma = "{ERRORS}" in [observation].'
                )
            return build_observation(sections, observed, errors)

    def _errors(self, series: int | slice) -> dict[str, Tensor]:
        errors = self.data.errors if ERRORS in self.file.data_options else None
        return (
            {}
            if errors is None
            else dict(zip(self.observed, errors[series].unbind(-1), strict=True))
        )

    def _simulator(self, unknowns: Sequence[str]) -> Simulator:
        data, conditions = self.data, None
        labels = data.series or []
        if self.file.conditions:
            with blaming(self.file.path):
                _check_labels(labels, self.file.conditions)
        if self.file.conditions or self.differs_by_series or (labels and data.errors is not None):
            conditions = [self.condition(label) for label in labels or [""]]
        return self.simulator_for(data.times, unknowns, conditions)

    def _courses_of(self, source: InputSource) -> Courses:
        if source.place not in self._courses:
            self._courses[source.place] = self._measured.courses(source)
        return self._courses[source.place]

    def _lacks(self, section: str, example: str) -> ValueError:
        return ValueError(f"{self.file.path}: [{section}] is missing. Add it, with e.g. {example}.")


def _check_labels(labels: Sequence[str], given: Mapping[str, Any]) -> None:
    if not labels:
        raise ValueError(
            "[conditions] needs a data table with a series column. Name it in data.series."
        )
    covering = {label: leading_parts(label) for label in labels}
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

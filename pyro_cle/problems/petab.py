"""From a PEtab problem to its model, data, simulator and prior."""

import math
import os
import warnings
from collections.abc import Mapping
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_cle import registry
from pyro_cle.cle import CLE
from pyro_cle.formats.petab.columns import Column
from pyro_cle.formats.petab.tables import read_tables
from pyro_cle.formats.petab.translation import Translation, translate
from pyro_cle.formats.problem.file import FitSection
from pyro_cle.formats.sbml import blaming, open_sbml
from pyro_cle.formats.tables.data import Data
from pyro_cle.hookspecs import ObservationModel
from pyro_cle.inference.priors.base import seeded
from pyro_cle.likelihood.estimate import log_likelihood
from pyro_cle.model.expression import unknown_name
from pyro_cle.plugins import ByColumn
from pyro_cle.problems.impossible import too_large_a_start, why_impossible
from pyro_cle.simulation.dynamics.flows import solves
from pyro_cle.simulation.simulator import Simulator
from pyro_cle.simulation.tracing import AnyIntegrator

#: The time to reach a steady state without noise, in lengths of the time course.
_LONG = 1e6
#: With noise every step costs, so the time is this many times what the rate equations need.
_MARGIN = 4
_SETTLED = 1e-3
_NOISES: dict[str, tuple[str, dict[str, Any]]] = {
    "normal": ("gaussian", {}),
    "log-normal": ("log_normal", {}),
    "laplace": ("laplace", {}),
    "log-laplace": ("laplace", {"log": True}),
}


class PetabProblem:
    """Each experiment is a series, and each observable a definition of the model.

    Attributes:
        model: The SBML model, with the conditions built in.
        simulator: It simulates the like of `data`, and its unknowns are those of `prior`.
        prior: For each estimated parameter, on the linear scale.
        data: The measurement table.
    """

    def __init__(
        self, path: Path, system_size: float | None, integrator: str | AnyIntegrator | None
    ) -> None:
        self.path, self.fit = path, FitSection()
        chosen = integrator or ("ode" if system_size is None else "strang")
        self._integrator = (
            registry.find("integrators", chosen)() if isinstance(chosen, str) else chosen
        )
        self._noisy = not solves(self._integrator)
        with blaming(str(path)):
            self._tables = read_tables(path)
            parameters = self._tables.parameters
            self.prior: dict[str, Distribution] = {
                name: parameter.prior for name, parameter in parameters.items() if parameter.prior
            }
            if not self.prior:
                raise ValueError("No parameter is estimated. Set estimate to 1 for one.")
        self._sbml = open_sbml(self._tables.model, system_size, self._noisy)
        self._values = {
            name: _median(self.prior[name]) if math.isnan(parameter.nominal) else parameter.nominal
            for name, parameter in parameters.items()
        }
        self._settling = self._settling_time()
        translation = self._translate(self._values, self._settling, self._noisy)
        self.model = self._model(translation)
        self.simulator = self._simulator(translation, self.model)
        self.data = _data(translation, list(self._tables.experiments))
        if excess := too_large_a_start(self.simulator, self._theta(self._values)):
            warnings.warn(f"{self.path}: {excess}", stacklevel=4)

    def log_likelihood(
        self, values: Mapping[str, float] | None = None, *, seed: int | None = None
    ) -> float:
        """At the nominal values, but for `values`. With noise it is an estimate, by `seed`."""
        given, parameters = dict(values or {}), self._tables.parameters
        for name in given:
            if name not in parameters:
                raise unknown_name(name, parameters, "values")
        for name, parameter in parameters.items():
            if math.isnan(parameter.nominal) and name not in given:
                raise ValueError(f"{self.path}: {name} has no nominalValue. Give it in values.")
        chosen = self._values | {name: float(value) for name, value in given.items()}
        if chosen != self._values:
            self.check_settled(chosen)
        simulator = self.simulator
        if given.keys() - self.prior.keys():
            translation = self._translate(chosen, self._settling, self._noisy)
            simulator = self._simulator(translation, self._model(translation))
        found = float(log_likelihood(simulator, self.data, self._theta(chosen)[None], seed))
        if not found > -math.inf:
            cause = why_impossible(self.data, self._solution(chosen, self._settling), self._noisy)
            warnings.warn(
                f"{self.path}: The likelihood is 0 at these values. {cause}", stacklevel=2
            )
        return found

    def check_settled(self, values: Mapping[str, float]) -> None:
        """Warn if, at these values, the time allowed for a steady state is not enough."""
        if self._needs_settling and not self._has_settled(
            {**self._values, **values}, self._settling
        ):
            self._warn_unsettled(self._settling)

    @cached_property
    def _needs_settling(self) -> bool:
        return any(datum.time == math.inf for datum in self._tables.data) or any(
            -math.inf in periods for periods in self._tables.experiments.values()
        )

    def _settling_time(self) -> float:
        if not self._needs_settling:
            return 0.0
        times = [abs(datum.time) for datum in self._tables.data if datum.time < math.inf]
        length = max(times, default=0.0) or 1.0
        longest = _LONG * max(length, 100.0)
        if not self._has_settled(self._values, longest):
            if self._noisy:
                raise ValueError(
                    f"{self.path}: Without noise the model reaches no steady state at the nominal "
                    "values, so it has none to start from or to measure. Check those values."
                )
            self._warn_unsettled(longest)
        if not self._noisy:
            return longest
        settled = self._solution(self._values, longest)
        while length < longest and not _agree(self._solution(self._values, length), settled):
            length *= 2
        return _MARGIN * length

    def _has_settled(self, values: Mapping[str, float], settling: float) -> bool:
        # Not half, which a whole number of periods might fit into.
        return _agree(self._solution(values, settling / math.e), self._solution(values, settling))

    def _warn_unsettled(self, settling: float) -> None:
        warnings.warn(
            f"{self.path}: The model reaches no steady state within {settling:g} time units at "
            "these values. Its state after that time is used. Check it for growth or oscillation.",
            stacklevel=4,
        )

    def _solution(self, values: Mapping[str, float], settling: float) -> Tensor:
        """The observables without noise, one for each measurement."""
        translation = self._translate(values, settling, noisy=False)
        exact = registry.find("observation_models", "exact")([c.name for c in translation.columns])
        simulator = self._simulator(translation, self._model(translation), exact)
        measured = _data(translation, list(self._tables.experiments)).values.isfinite()
        return simulator(self._theta(values), seed=0)[measured]

    def _theta(self, values: Mapping[str, float]) -> Tensor:
        return torch.tensor([values[name] for name in self.prior], dtype=torch.float64)

    def _translate(self, values: Mapping[str, float], settling: float, noisy: bool) -> Translation:
        with blaming(str(self.path)):
            return translate(self._tables, *self._sbml, values, settling, noisy)

    def _model(self, translation: Translation) -> CLE:
        with blaming(str(self.path)):
            return CLE(**translation.model)

    def _simulator(
        self, translation: Translation, model: CLE, exact: ObservationModel | None = None
    ) -> Simulator:
        conditions = translation.conditions
        with blaming(str(self.path)):
            return Simulator(
                model,
                translation.times,
                exact or _observation(translation.columns),
                list(self.prior),
                "ode" if exact else self._integrator,
                conditions=conditions if len(conditions) > 1 else None,
                start=translation.start,
            )


def load_petab(
    path: str | os.PathLike[str],
    *,
    system_size: float | None = None,
    integrator: str | AnyIntegrator | None = None,
) -> PetabProblem:
    """Without noise, unless a system size or an integrator with noise is given."""
    return PetabProblem(Path(path).expanduser(), system_size, integrator)


def _median(prior: Distribution) -> float:
    with seeded(0):
        return float(prior.sample(torch.Size([101])).median())


def _agree(first: Tensor, second: Tensor) -> bool:
    allowed = _SETTLED * (second.abs() + _SETTLED * second.abs().max()) + 1e-30
    return bool(((first - second).abs() <= allowed).all())


def _data(translation: Translation, labels: list[str]) -> Data:
    values = torch.from_numpy(np.stack([column.values for column in translation.columns], -1))
    times = torch.tensor(translation.times, dtype=torch.float64)
    names = [column.name for column in translation.columns]
    return Data(times, values, names, labels) if len(labels) > 1 else Data(times, values[0], names)


def _observation(columns: list[Column]) -> ObservationModel:
    parts = []
    for noise, group in groupby(columns, key=lambda column: column.noise):
        (plugin, options), alike = _NOISES[noise], list(group)
        names, spreads = [column.name for column in alike], [column.spread for column in alike]
        parts.append(registry.find("observation_models", plugin)(names, spreads, **options))
    return parts[0] if len(parts) == 1 else ByColumn(parts)

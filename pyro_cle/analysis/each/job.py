"""The fit of one data set among many, wherever it runs."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyro_cle.analysis.quantities import derived
from pyro_cle.formats.tables.data import Data
from pyro_cle.inference.budget import INTERRUPTED
from pyro_cle.inference.fit_warning import FitWarning
from pyro_cle.results.file import netcdf_of, without_arviz
from pyro_cle.results.report.verdict import verdict_on
from pyro_cle.results.summary import summarize
from pyro_cle.samplers import ABCSMC
from pyro_cle.simulation.simulator import Simulator, experiment_of, with_experiment

FAILED = "failed"


class Outcome(NamedTuple):
    #: The summary's row for each unknown. Empty if the fit failed.
    rows: dict[str, dict[str, float]]
    log_evidence: float
    verdict: str
    #: Why the verdict is not "sound".
    reason: str


@dataclass(frozen=True)
class Job:
    sampler: type[ABCSMC]
    simulator: Simulator
    prior: Any
    sampler_options: Mapping[str, Any]
    run_options: Mapping[str, Any]
    keeps_results: bool
    expressions: Mapping[str, str]

    def built(self, simulator: Simulator) -> ABCSMC:
        return self.sampler(simulator, self.prior, show_progress_bars=False, **self.sampler_options)

    def __call__(self, name: str, x_o: Any, seed: int) -> tuple[str, Outcome, bytes | None]:
        """With the result's file, since a cluster's worker may not see the caller's disk."""
        try:
            # The table holds every doubt.
            with warnings.catch_warnings(action="ignore", category=FitWarning), without_arviz():
                simulator = _on_times_of(x_o, self.simulator)
                result = self.built(simulator)(x_o, seed=seed, **self.run_options)
                if self.expressions:
                    result = derived(simulator, result, self.expressions)
            if str(result.attrs["stop_reason"]).startswith(INTERRUPTED):
                raise KeyboardInterrupt
            return name, _outcome_of(result), netcdf_of(result) if self.keeps_results else None
        # Whatever one data set does, the others are still worth having.
        except Exception as error:
            kind = "" if isinstance(error, ValueError) else f"{type(error).__name__}: "
            return name, Outcome({}, np.nan, FAILED, kind + " ".join(str(error).split())), None


def _on_times_of(x_o: Any, simulator: Simulator) -> Simulator:
    experiment = experiment_of(simulator)
    if not isinstance(x_o, Data) or np.array_equal(x_o.times, experiment.times):
        return simulator
    if experiment.measurement.per_datum:
        return simulator
    return with_experiment(simulator, experiment.replaced(times=x_o.times.tolist()))


def _outcome_of(result: Any) -> Outcome:
    verdict = verdict_on(result)
    return Outcome(
        summarize(result).astype(float).to_dict("index"),  # type: ignore[arg-type]
        float(result.attrs.get("log_evidence", np.nan)),
        verdict.level,
        " ".join(verdict.faults or verdict.gaps),
    )

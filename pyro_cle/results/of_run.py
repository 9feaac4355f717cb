"""The arviz data of a sampler's run."""

from dataclasses import asdict
from typing import Any

from pyro_cle.inference.run import Outcome, Run
from pyro_cle.results.groups import build_result
from pyro_cle.results.history import history_dataset


def result_of(run: Run, outcome: Outcome, sampler: str, num_samples: int) -> Any:
    fit, states = run.fit, outcome.states
    limits = {f"max_{k}": v for k, v in asdict(run.limits).items() if v != float("inf")}
    return build_result(
        fit.experiment,
        fit.data,
        fit.prior,
        [state.population for state in states if state.population],
        step=min(state.history[-1].step for state in states),
        seed=run.seed,
        num_samples=num_samples,
        history=history_dataset(fit.experiment.unknowns, [state.history for state in states]),
        attributes={
            "sampler": sampler,
            "driver": fit.experiment.engine.driver_for(fit.device),
            "stop_reason": outcome.stop_reason,
            "settings": asdict(fit.settings) | limits,
            "num_simulations": outcome.simulations,
            "num_failed": sum(record.failed for state in states for record in state.history),
            "warnings": outcome.doubts,
        },
    )

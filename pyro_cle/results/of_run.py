"""The arviz data of a sampler's run."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import torch

from pyro_cle.inference.exact.progress import Progress, unpacked
from pyro_cle.inference.run import Outcome, Run
from pyro_cle.inference.weights import pareto_shape
from pyro_cle.likelihood.likelihood import Likelihood
from pyro_cle.results.groups import Hidden, build_result
from pyro_cle.results.history import history_dataset


def exact_parts(
    likelihood: Likelihood, progresses: Sequence[Progress]
) -> tuple[Hidden | None, dict[str, Any]]:
    """The hidden paths and the attributes of some chains, if each has weighted its draws."""
    draws = [p.draws for p in progresses if p.draws is not None and p.stage != "searching"]
    if len(draws) < len(progresses):
        return None, {}
    plan, evidences = (
        progresses[0].plan,
        torch.tensor([d.log_evidence for d in draws], dtype=torch.float64),
    )
    error = math.hypot(*(p.log_evidence_error for p in progresses)) / len(draws)
    if len(draws) > 1:
        error = max(error, float(evidences.std()) / math.sqrt(len(draws)))
    attributes: dict[str, Any] = {
        "log_evidence": float(evidences.logsumexp(0)) - math.log(len(draws)),
        "log_evidence_error": error,
        "pareto_k": max(pareto_shape(d.log_weights) for d in draws),
        "num_filter_particles": max(p.plan.particles for p in progresses),
        "log_likelihood_sd": math.sqrt(max(p.variance for p in progresses)),
    }
    if plan.tolerance:
        attributes["data_tolerance"] = list(plan.tolerance)
    return Hidden(likelihood, [p.plan for p in progresses], [d.paths for d in draws]), attributes


def result_of(run: Run, outcome: Outcome, sampler: str, num_samples: int) -> Any:
    fit, states = run.fit, outcome.states
    limits = {f"max_{k}": v for k, v in asdict(run.limits).items() if v != float("inf")}
    progresses = [unpacked(state.memory) for state in states] if fit.settings.exact else []
    hidden, of_weights = exact_parts(fit.likelihood, progresses) if progresses else (None, {})
    return build_result(
        fit.experiment,
        fit.data,
        fit.prior,
        [state.population for state in states if state.population],
        step=min(state.history[-1].step for state in states),
        seed=run.seed,
        num_samples=num_samples,
        history=history_dataset(fit.experiment.unknowns, [state.history for state in states]),
        hidden=hidden,
        threads=fit.threads,
        attributes={
            "method": "exact" if fit.settings.exact else "summaries",
            **of_weights,
            "sampler": sampler,
            "driver": fit.experiment.engine.driver_for(fit.device),
            "stop_reason": outcome.stop_reason,
            "settings": asdict(fit.settings) | limits,
            "num_simulations": outcome.simulations,
            "num_failed": sum(record.failed for state in states for record in state.history),
            "warnings": outcome.doubts,
        },
    )

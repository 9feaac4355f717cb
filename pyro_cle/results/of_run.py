"""The arviz data of a sampler's run, with what its checks found."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import reduce
from typing import Any

import torch

from pyro_cle.diagnostics.base import Diagnostic, Review
from pyro_cle.diagnostics.checks import diagnose
from pyro_cle.inference.exact_round import ends_of
from pyro_cle.inference.run import Run
from pyro_cle.inference.search.ascent import Ends
from pyro_cle.inference.search.multistart import hits, no_ends
from pyro_cle.inference.smc.state import State
from pyro_cle.results.file import group_of, stored_json, with_attributes
from pyro_cle.results.groups import Weighted, as_attributes, build_result
from pyro_cle.results.history import history_dataset
from pyro_cle.results.update import with_update


def result_of(
    run: Run, sampler: str, num_samples: int, history: Any = None, is_lean: bool = False
) -> Any:
    fit, reviews = run.fit, [Review(run.fit, *ending) for ending in run.endings()]
    states = [review.state for review in reviews]
    samplers = [review.sampler for review in reviews if review.sampler]
    if not all(review.is_weighted for review in reviews):
        samplers = []
    limits = {f"max_{k}": v for k, v in asdict(run.limits).items() if v != math.inf}
    histories = [state.history for state in states]
    idata = build_result(
        fit.experiment,
        fit.data,
        fit.prior,
        [review.population for review in reviews],
        step=min(state.history[-1].step for state in states),
        seed=run.seed,
        num_samples=num_samples,
        history=history_dataset(fit.experiment.unknowns, histories) if history is None else history,
        weighted=[
            Weighted(s.likelihood, s.sample.streams[s.sample.particles.weights > 0])  # type: ignore[arg-type]
            for s in samplers
        ],
        likelihood=fit.likelihood,  # type: ignore[arg-type]
        threads=fit.threads,
        is_lean=is_lean,
        attributes={
            "method": "exact" if fit.settings.exact else "summaries",
            "likelihood": getattr(fit.likelihood, "name", "summaries"),
            **_of_the_search(reviews),
            **(_of_the_weights(samplers) if samplers else {}),
            "sampler": sampler,
            "driver": fit.experiment.engine.driver_for(fit.device),
            "stop_reason": run.stop_reason,
            "settings": asdict(fit.settings) | limits,
            "num_failed": sum(record.failed for state in states for record in state.history),
        },
    )
    if samplers and not is_lean:
        reviews[0] = replace(reviews[0], residuals=group_of(idata, "residuals"))
    idata = with_diagnostics(idata, diagnose(reviews, len(run.chains)))
    return with_attributes(idata, {"num_simulations": sum(r.budget.simulations for r in reviews)})


def updated_from(earlier: Any, idata: Any, run: Run) -> Any:
    """With what changed since the result that the run began from."""
    review = Review(run.fit, *run.endings()[0])
    if review.sampler is None or not review.is_weighted:
        return idata
    likelihood: Any = review.sampler.likelihood
    return with_update(idata, earlier, run.fit.experiment, likelihood, run.fit.threads)


def with_diagnostics(idata: Any, found: Sequence[Diagnostic]) -> Any:
    """Added to those that it has. `warnings` holds the texts of the severe ones."""
    records = [d._asdict() | {"value": d.value if math.isfinite(d.value) else None} for d in found]
    texts = [each.text for each in found if each.severity == "warning"]
    both: dict[str, list[Any]] = {"diagnostics": records, "warnings": texts}
    return with_attributes(
        idata, as_attributes({k: [*stored_json(idata, k, []), *v] for k, v in both.items()})
    )


def _of_the_search(reviews: Sequence[Review]) -> dict[str, int]:
    searches = [ends for review in reviews if (ends := ends_of(review.state))]
    if not searches:
        return {}
    ends = reduce(Ends.joined, searches, no_ends(searches[0].points.shape[1]))
    return {"num_starts": len(ends.heights), "num_starts_at_best": hits(ends)}


def _of_the_weights(samplers: Sequence[State]) -> dict[str, Any]:
    count, accuracies = len(samplers), [s.likelihood.accuracy for s in samplers]
    evidences = torch.tensor([s.sample.log_evidence for s in samplers], dtype=torch.float64)
    error = math.hypot(*(s.log_evidence_error for s in samplers)) / count
    if count > 1:
        error = max(error, float(evidences.std()) / math.sqrt(count))
    return {
        "log_evidence": float(evidences.logsumexp(0)) - math.log(count),
        "log_evidence_error": error,
        "pareto_k": max(s.sample.pareto_k for s in samplers),
        "num_filter_particles": 1,
        "log_likelihood_sd": math.sqrt(max(each.variance for each in accuracies)),
        "posterior_error": max(each.posterior_error for each in accuracies),
        **getattr(samplers[0].likelihood, "attributes", {}),
    }

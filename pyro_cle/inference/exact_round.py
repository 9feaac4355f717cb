"""A round of the exact route: some waves of the search, or one step of the sampler.

A chain's memory holds the counts `work` and `runs`, the `search/` group, and the sampler's state.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from pyro_cle.inference.budget import Budget
from pyro_cle.inference.evaluator import MOST_WORK, Evaluator
from pyro_cle.inference.search.ascent import Ends
from pyro_cle.inference.search.multistart import next_size, no_ends, search, wave
from pyro_cle.inference.search.objective import Objective
from pyro_cle.inference.search.optima import Optima, optima_of
from pyro_cle.inference.search.trust_region import local_optima
from pyro_cle.inference.smc import sampler
from pyro_cle.inference.smc.mixture import blend
from pyro_cle.inference.smc.reference import Reference, reference_at
from pyro_cle.inference.smc.state import State, restored_state, within
from pyro_cle.inference.state import EXHAUSTED, SETTLED, ChainState, Fit, recorded
from pyro_cle.inference.weights import Particles, tempering_power
from pyro_cle.simulation.streams import derive_seed, generator_for

#: A round of the search ends after this much work, or a third of all so far.
_ROUND_WORK = 2e10
#: Runs of the likelihood that a fit's own limit leaves room for, at least and at most.
#: Estimates have a surrogate to do most of their work.
_LEAST_RUNS, _MOST_RUNS, _MOST_ESTIMATES = 12_000, 4e7, 2e6
_GIVEN_STARTS = 8


def exact_round(fit: Fit, state: ChainState, budget: Budget, seed: int) -> ChainState:
    memory, evaluator = state.memory, evaluator_for(fit, state, budget)
    # The first round has to end with something to show.
    budget.abandons_rounds = bool(state.history)
    goal, found = fit.goal, {f"search/{k}": v for k, v in within(memory, "search").items()}
    if (before := sampler_state(fit, state)) is not None:
        now: State | None = sampler.step(evaluator, before, goal, seed)
    else:
        # A checkpoint of format 2 leaves nothing but its particles.
        start = state.population if state.history and not memory else fit.start
        now, found = _searched(fit, evaluator, ends_of(state), start, seed)

    memory, verdict, power = found | (now.stored() if now else {}), "", 1.0
    if now is None or (not now.steps and evaluator.spent >= 1):
        points, heights = (x[found["search/heights"].isfinite()] for x in _ends_in(found))
        power = min(0.5, tempering_power(heights, len(heights) / 2))
        shown = Particles(points, (power * heights).softmax(0))
    else:
        shown = now.sample.particles
        if sampler.is_complete(evaluator, now, goal):
            verdict = SETTLED
        elif sampler.is_exhausted(evaluator, now):
            verdict = EXHAUSTED
    likelihood, is_weighted = (
        now.likelihood if now else fit.likelihood,
        bool(now and now.is_weighted),
    )
    values = fit.prior.coordinates.inverse(shown.points)
    after = recorded(
        fit,
        state,
        Particles(values[shown.weights > 0], shown.weights[shown.weights > 0], shown.dependence),
        budget,
        failed=evaluator.failed,
        step=getattr(likelihood, "step", math.inf),
        tolerance=math.sqrt(1 / power - 1),
        conditional_share=float(is_weighted and likelihood.kind == "unbiased"),  # type: ignore[union-attr]
        blur=1 - power,
        full_size=is_weighted,
    )
    counts = torch.tensor([evaluator.work, evaluator.runs], dtype=torch.float64)
    memory |= dict(zip(("work", "runs"), counts, strict=True))
    return replace(after, memory=memory, finishing=is_weighted, verdict=verdict)


def evaluator_for(fit: Fit, state: ChainState, budget: Budget) -> Evaluator:
    """It counts on from the last round. A user who sets a limit has said how long to wait."""
    assert fit.likelihood is not None
    evaluator = Evaluator(fit.prior, budget, fit.threads, fit.client)
    evaluator.work, evaluator.runs = (int(state.memory.get(name, 0)) for name in ("work", "runs"))
    each = evaluator.work_of(fit.likelihood.cost)
    runs = _MOST_ESTIMATES if fit.likelihood.kind == "unbiased" else _MOST_RUNS
    most = max(min(MOST_WORK, runs * each), _LEAST_RUNS * each, MOST_WORK / 50)
    is_limited = min(budget.max_simulations, budget.max_seconds, fit.most_runs) < math.inf
    evaluator.most_work = most * max(1.0, fit.goal.enough / 1000) * (10 if is_limited else 1)
    evaluator.most_runs = fit.most_runs
    return evaluator


def sampler_state(fit: Fit, state: ChainState) -> State | None:
    """None while the search goes on."""
    assert fit.likelihood is not None
    return restored_state(state.memory, fit.likelihood) if "steps" in state.memory else None


def ends_of(state: ChainState) -> Ends | None:
    return _ends_in(state.memory) if "search/points" in state.memory else None


def _ends_in(memory: dict[str, Tensor]) -> Ends:
    return Ends(memory["search/points"], memory["search/heights"])


def _searched(
    fit: Fit, evaluator: Evaluator, ends: Ends | None, start: Particles | None, seed: int
) -> tuple[State | None, dict[str, Tensor]]:
    """The sampler's first state if the search is over, and what the search has found."""
    likelihood, generator = fit.likelihood, generator_for(seed, "start")
    assert likelihood is not None
    if start is not None:
        points = fit.prior.coordinates.forward(start.points)
        weights = start.weights * evaluator.log_prior(points).isfinite()
        points, weights = points[weights > 0], weights[weights > 0] / weights.sum()
        start = Particles(points, weights, start.dependence) if len(points) else None
    if likelihood.surrogate is None:
        return sampler.init(evaluator, likelihood, None, seed), {}
    objective, optima = Objective(evaluator, likelihood.surrogate), None
    given = start.resample(_GIVEN_STARTS, generator) if start else no_ends(evaluator.size).points
    if objective.likelihood.is_local:
        objective, ends, optima = local_optima(objective, given[:1], fit.searches, seed)
    elif fit.is_near and start:
        ends = Ends(*(x[:1] for x in no_ends(evaluator.size).joined(Ends(given, objective(given)))))
    else:
        ends = ends or wave(objective, no_ends(evaluator.size), given)
        if fit.searches:
            ends = search(objective, ends, seed, max(_ROUND_WORK, evaluator.work / 3))
    found = {"search/points": ends.points, "search/heights": ends.heights}
    if not ends.heights[:1].isfinite().any():
        if likelihood.surrogate is likelihood:
            raise sampler.NoLikelihood
        return sampler.init(evaluator, likelihood, None, seed), found
    if optima is None:
        if fit.searches and next_size(objective, ends):
            return None, found
        objective, optima = optima_of(objective, ends, derive_seed(seed, "optima"))
    found |= {"search/optima": optima.points, "search/log_masses": optima.log_masses}
    reference = _reference(objective, optima, start, generator)
    likelihood = likelihood.with_surrogate(objective.likelihood)
    return sampler.init(evaluator, likelihood, reference, seed), found


def _reference(
    objective: Objective, optima: Optima, start: Particles | None, generator: torch.Generator
) -> Reference:
    reference = reference_at(*optima)
    if objective.likelihood.is_local:
        # Away from the best optimum, neither it nor the likelihood that rests on it holds.
        return replace(reference_at(*(x[:1] for x in optima)), prior_share=0.0)
    if start is None:
        return reference
    fitted = reference.refitted(start, generator).fitted
    return replace(
        reference, fitted=blend([(0.95, fitted), (0.05, reference.fitted)]), is_earlier=True
    )

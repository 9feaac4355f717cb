"""A round of the exact route: some steps of the search, or one pass of exact weighting."""

import math
from dataclasses import replace

from pyro_cle.inference.budget import Budget, LimitReached
from pyro_cle.inference.exact.evaluator import Evaluator
from pyro_cle.inference.exact.importance import first_proposal
from pyro_cle.inference.exact.passes import Goal, is_complete, is_exhausted, next_pass
from pyro_cle.inference.exact.plans import most_work
from pyro_cle.inference.exact.progress import Progress, packed, unpacked
from pyro_cle.inference.exact.scouts import plan_to_search_again
from pyro_cle.inference.exact.student_mixture import blend
from pyro_cle.inference.exact.tempering import NoLikelihood, Search, begin, tighten
from pyro_cle.inference.state import SETTLED, ChainState, Fit, recorded
from pyro_cle.inference.weights import Particles
from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.likelihood.particle.tuning import first_plan, with_step
from pyro_cle.simulation.streams import derive_seed

EXHAUSTED = "the fit has used all the work that it allows itself"

#: A round of the search ends after this much work, or a third of all so far.
_ROUND_WORK = 2e10
_MOST_STEPS = 300
_RESTART_PARTICLES = 32


def exact_round(fit: Fit, state: ChainState, budget: Budget, seed: int) -> ChainState:
    evaluator, progress = open_round(fit, state, budget)
    # The more unknowns, the larger the worst of their errors.
    goal = Goal(
        fit.settings.num_particles, (3 + len(fit.prior.names) / 3) * fit.settings.num_particles
    )
    progress = progress or _first(fit, evaluator, seed)
    if progress.stage == "searching":
        progress = _search(fit, evaluator, progress, seed)
    else:
        progress = _weigh(fit, evaluator, progress, goal, seed)
    return close_round(fit, state, evaluator, progress, goal)


def open_round(fit: Fit, state: ChainState, budget: Budget) -> tuple[Evaluator, Progress | None]:
    """An evaluator that counts on from the last round, and that round's progress."""
    evaluator = Evaluator(fit.likelihood, fit.prior, budget, fit.threads, fit.client)
    # The first round has to end with something to show.
    budget.abandons_rounds = bool(state.history)
    if not state.history:
        return evaluator, None
    progress = unpacked(state.memory)
    evaluator.work, evaluator.filter_runs = progress.work, progress.filter_runs
    return evaluator, progress


def close_round(
    fit: Fit, state: ChainState, evaluator: Evaluator, progress: Progress, goal: Goal
) -> ChainState:
    """The chain with this round in its history, and with a verdict if it was the last."""
    progress = replace(progress, work=evaluator.work, filter_runs=evaluator.filter_runs)
    search, is_weighted = progress.search, progress.stage in ("sampling", "wandering")
    after = recorded(
        fit,
        state,
        progress.draws.particles() if progress.draws else progress.sample,
        evaluator.budget,
        failed=evaluator.failed,
        step=progress.plan.step,
        tolerance=search.tolerance if search else 0.0,
        conditional_share=float(progress.draws is not None and progress.plan.sweeps > 0),
        blur=1 - search.power if search else 0.0,
        full_size=is_weighted,
    )
    is_stuck = (
        search is not None
        and search.power < 1
        and (search.steps >= _MOST_STEPS or goal.spent(evaluator, progress.plan) > 1)
    )
    verdict = ""
    if is_complete(evaluator, progress, goal):
        verdict = SETTLED
    elif is_exhausted(evaluator, progress, goal) or is_stuck:
        verdict = EXHAUSTED
    return replace(after, memory=packed(progress), finishing=is_weighted, verdict=verdict)


def _walkers(fit: Fit, evaluator: Evaluator, on_filter: bool) -> int:
    size = len(fit.prior.names)
    wanted = max(32 * math.sqrt(fit.settings.num_particles), 80 * size)
    if on_filter:
        return int(max(wanted / 4, 40 * size))
    return int(max(min(wanted, evaluator.budget.max_simulations / 120), 4 * size + 12))


def _first(fit: Fit, evaluator: Evaluator, seed: int) -> Progress:
    plan, size = first_plan(fit.likelihood), _walkers(fit, evaluator, False)
    theta = fit.prior.theta(fit.prior.sample(64, derive_seed(seed, "step")))
    if not evaluator.is_random:
        plan = with_step(fit.likelihood, plan, theta, rough=True)
    wanted = max(fit.settings.num_initial_pop or 0, size)
    first = int(min(wanted, max(size, evaluator.budget.room / 4)))
    try:
        search = begin(evaluator, plan, first, False, seed)
    except NoLikelihood:
        if not evaluator.is_random:
            raise
        plan = replace(with_step(fit.likelihood, plan, theta, rough=True), sweeps=0, particles=64)
        search = begin(evaluator, plan, _walkers(fit, evaluator, True), True, seed)
    return _searching(evaluator, Progress(plan, search.walkers.sample, "searching"), search)


def _searching(evaluator: Evaluator, progress: Progress, search: Search) -> Progress:
    free, weights = search.walkers.free, search.walkers.sample.weights
    sample = Particles(evaluator.coordinates.to_points(free), weights)
    return replace(
        progress, stage="searching", search=search, plan=search.plan, sample=sample, draws=None
    )


def _search(fit: Fit, evaluator: Evaluator, progress: Progress, seed: int) -> Progress:
    search, budget, names = progress.search, evaluator.budget, fit.prior.names
    assert search is not None
    size, start = _walkers(fit, evaluator, search.on_filter), search.steps
    end = evaluator.work + max(_ROUND_WORK, evaluator.work / 3)
    seed = derive_seed(seed, "filter" if search.on_filter else "kalman")
    while search.power < 1 and evaluator.work < end and search.steps < _MOST_STEPS:
        is_hurried = (
            not budget.has_time(0.4)
            or budget.simulations > 0.4 * budget.max_simulations
            or evaluator.work > 0.5 * most_work(evaluator, search.plan)
        )
        try:
            search = tighten(
                evaluator, search, size, 2 if is_hurried else 12 + 4 * len(names), seed
            )
            budget.check_time()
        except LimitReached:
            if search.steps == start:
                raise
            break
        budget.report(f"tolerance {search.tolerance:.3g}")
    progress = _searching(evaluator, progress, search)
    if search.power < 1:
        return progress
    proposal = first_proposal(search.walkers.sample, seed)
    if progress.proposal is not None:
        proposal = replace(
            proposal, anchor=blend([(1, proposal.anchor), (1, progress.proposal.anchor)])
        )
    proposal = replace(proposal, efficiency=0.0 if search.on_filter else 1.0)
    return replace(progress, stage="tuning", proposal=proposal, tunings=0)


def _weigh(fit: Fit, evaluator: Evaluator, progress: Progress, goal: Goal, seed: int) -> Progress:
    search = progress.search
    assert search is not None
    may_restart = evaluator.is_random and not search.on_filter and evaluator.budget.room == math.inf
    plan: FilterSettings | None
    try:
        after = next_pass(evaluator, progress, goal, seed)
    except NoLikelihood:
        if not may_restart:
            raise
        after, plan = progress, replace(progress.plan, sweeps=0, particles=_RESTART_PARTICLES)
    else:
        is_tested = progress.stage == "tuning" and may_restart
        plan = plan_to_search_again(evaluator, after, seed) if is_tested else None
    if plan is None or goal.spent(evaluator, plan) > 0.3:
        return after
    size = _walkers(fit, evaluator, True)
    plan = replace(plan, particles=min(plan.particles, _RESTART_PARTICLES))
    restarted = _searching(evaluator, after, begin(evaluator, plan, size, True, seed))
    return _search(fit, evaluator, restarted, seed)

"""The passes that turn a guess of the posterior into exactly weighted draws.

A tuning pass fits the filter and the proposal, and tries them. If the weights are sound, sampling
passes add draws until there are enough. If not, the Kalman pass is set aside, and the proposal
follows the filter's own weights. If that fails too, the search starts again on the filter.
"""

import math
from dataclasses import dataclass, replace

import torch

from pyro_cle.inference.exact.draws import Draws
from pyro_cle.inference.exact.evaluator import Evaluator
from pyro_cle.inference.exact.importance import draws_a_run, least_ess, polished, weigh
from pyro_cle.inference.exact.plans import MOST_WORK, most_work, tuned
from pyro_cle.inference.exact.progress import Progress
from pyro_cle.inference.exact.tempering import NoLikelihood, wander
from pyro_cle.inference.weights import Particles, pareto_shape, tempering_power
from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.simulation.streams import derive_seed, generator_for

#: Above this tail shape, averages of the weights converge too slowly to be of use.
PARETO_LIMIT = 0.7

#: An effective share of the draws above which their weights have no tail to speak of.
_EVEN = 0.25
#: Of the whole work: what an ample effective size may cost, and one pass.
_AMPLE_SHARE, _PASS_SHARE = 0.04, 0.1
#: One polish, of the work for an ample effective size.
_POLISH_SHARE = 0.025
_MOST_TUNINGS = 8
#: Below these, the Kalman pass is no fair guess, and no proposal fits the posterior.
_LEAST_AGREEMENT, _LEAST_EFFICIENCY = 0.5, 0.004
#: Paths that are kept, in numbers. It bounds the draws of a problem with very many data.
_MOST_NUMBERS = 2**27


@dataclass(frozen=True)
class Goal:
    #: The effective size that will do, and the one that is sought while it comes cheap.
    enough: float
    ample: float
    #: None leaves the choice to the sampler.
    particles: int | None = None
    filter_runs: int | None = None

    def spent(self, evaluator: Evaluator, plan: FilterSettings) -> float:
        """The share of all that may be spent."""
        if self.filter_runs:
            return evaluator.filter_runs / self.filter_runs
        return evaluator.work / most_work(evaluator, plan) / max(1.0, self.enough / 1000)


def is_sound(draws: Draws) -> bool:
    return pareto_shape(draws.log_weights) < PARETO_LIMIT or draws.ess > _EVEN * len(draws.points)


def is_complete(evaluator: Evaluator, progress: Progress, goal: Goal) -> bool:
    draws = progress.draws
    if progress.stage not in ("sampling", "wandering") or draws is None or draws.ess < goal.enough:
        return False
    return (draws.ess >= goal.ample and is_sound(draws)) or _is_costly(evaluator, progress, goal)


def _ample_work(evaluator: Evaluator) -> float:
    """With many unknowns the weights are less even, and more estimates can be off by chance."""
    return _AMPLE_SHARE * MOST_WORK * max(1.0, len(evaluator.prior.names) / 10)


def _is_costly(evaluator: Evaluator, progress: Progress, goal: Goal) -> bool:
    assert progress.draws is not None
    return (
        evaluator.work > _ample_work(evaluator)
        or goal.spent(evaluator, progress.plan) > 0.7
        or progress.draws.paths.numel() > _MOST_NUMBERS / 2
        or progress.draws.ess > 4 * goal.ample
        or evaluator.budget.room < 100 * progress.plan.particles
    )


def is_exhausted(evaluator: Evaluator, progress: Progress, goal: Goal) -> bool:
    draws = progress.draws
    return draws is not None and (
        goal.spent(evaluator, progress.plan) >= 1
        or draws.paths.numel() > 2 * _MOST_NUMBERS
        or progress.passes > 24
    )


def next_pass(evaluator: Evaluator, progress: Progress, goal: Goal, seed: int) -> Progress:
    seed = derive_seed(seed, "pass", progress.passes)
    advance = {"tuning": _tune, "sampling": _sample, "wandering": _wander}[progress.stage]
    after = advance(evaluator, progress, goal, seed)
    return replace(after, passes=progress.passes + 1)


def _affordable(evaluator: Evaluator, progress: Progress, goal: Goal, runs: float) -> int:
    assert progress.proposal is not None
    (cheap, costly), plan = evaluator.costs(progress.plan), progress.plan
    ratio = draws_a_run(evaluator, progress.proposal, plan)
    most = [
        _PASS_SHARE
        * most_work(evaluator, plan)
        * max(1.0, goal.enough / 1000)
        / (costly + ratio * cheap),
        _MOST_NUMBERS / 2 / evaluator.likelihood.kept_size,
        0.85 * evaluator.budget.room / (evaluator.likelihood.simulations(plan) + ratio),
    ]
    if goal.filter_runs:
        most.append(min(goal.filter_runs / 4, goal.filter_runs - evaluator.filter_runs))
    return int(max(32, min(runs, *most)))


def _tune(evaluator: Evaluator, progress: Progress, goal: Goal, seed: int) -> Progress:
    generator, proposal, size = (
        generator_for(seed, "tune"),
        progress.proposal,
        len(evaluator.prior.names),
    )
    assert proposal is not None
    trial = tuned(
        evaluator,
        progress.plan,
        progress.sample.resample(32, generator),
        seed,
        goal.particles,
        is_wary=not proposal.efficiency,
    )
    if proposal.efficiency:
        work = _POLISH_SHARE * _ample_work(evaluator)
        proposal = polished(evaluator, proposal, trial.plan, work, seed)
    progress = replace(progress, plan=trial.plan, variance=trial.variance, proposal=proposal)
    if 0 < proposal.efficiency < _LEAST_EFFICIENCY and progress.search is not None:
        return _wander(evaluator, replace(progress, draws=None, runs=0), goal, seed)
    runs = 6 * least_ess(size) * (1 + progress.tunings)
    if not evaluator.is_random:
        runs = int(runs / max(proposal.efficiency or 0.3, 0.03))
    runs = _affordable(evaluator, progress, goal, runs)
    draws, agreement = weigh(evaluator, proposal, trial.plan, runs, seed)
    progress = replace(progress, tunings=progress.tunings + 1)
    if len(draws.points) < min(2 * size + 4, runs / 4):
        if progress.tunings > 2 or goal.particles or not evaluator.is_random:
            raise NoLikelihood
        plan = replace(trial.plan, particles=8 * trial.plan.particles)
        return replace(progress, plan=plan, proposal=replace(proposal, efficiency=0.0))
    progress = replace(progress, draws=draws, runs=runs, yield_a_run=draws.ess / runs)
    is_fair = agreement * math.exp(min(1.5, trial.variance)) > _LEAST_AGREEMENT
    is_ready = draws.ess > min(least_ess(size), runs / 6) and is_fair
    if is_ready or progress.tunings >= _MOST_TUNINGS or goal.spent(evaluator, progress.plan) > 0.5:
        return replace(progress, stage="sampling", sample=draws.particles())
    return _started_over(evaluator, progress, generator)


def _started_over(evaluator: Evaluator, progress: Progress, generator: torch.Generator) -> Progress:
    """With a proposal that follows the weights, and no screen."""
    draws, proposal = progress.draws, progress.proposal
    assert draws is not None
    assert proposal is not None
    free = evaluator.coordinates.to_free(draws.points)
    proposal = replace(proposal.refitted(free, draws.log_weights, generator), efficiency=0.0)
    least = min(least_ess(free.shape[1]), len(free) / 2)
    sample = draws.particles(tempering_power(draws.log_weights, least))
    return replace(progress, stage="tuning", proposal=proposal, sample=sample)


def _sample(evaluator: Evaluator, progress: Progress, goal: Goal, seed: int) -> Progress:
    kept, proposal, generator = progress.draws, progress.proposal, generator_for(seed, "sample")
    assert kept is not None
    assert proposal is not None
    is_screened = bool(proposal.efficiency) and evaluator.is_random
    if not is_sound(kept) if is_screened else kept.ess < progress.runs / 2:
        free = evaluator.coordinates.to_free(kept.points)
        if kept.ess > 4 * least_ess(free.shape[1]):
            proposal = proposal.refitted(free, kept.log_weights, generator)
    cost, per_run = sum(evaluator.costs(progress.plan)), kept.ess / progress.runs
    within_ample = kept.ess + per_run * (_ample_work(evaluator) - evaluator.work) / cost
    wanted = 1.08 * max(goal.enough, min(goal.ample, within_ample)) - kept.ess
    runs = _affordable(evaluator, progress, goal, max(wanted, 0.2 * kept.ess) / per_run)
    draws = kept + weigh(evaluator, proposal, progress.plan, runs, seed).draws
    runs += progress.runs
    best = max(progress.yield_a_run, draws.ess / runs)
    progress = replace(
        progress,
        proposal=proposal,
        draws=draws,
        runs=runs,
        yield_a_run=best,
        sample=draws.particles(),
    )
    # A few draws have taken over: they found new ground, or the filter is noisier than it seemed.
    has_collapsed = draws.ess / runs < 0.1 * best and draws.ess < goal.enough / 2
    # A long tail where the Kalman pass promised none shows that it has led the proposal astray.
    has_collapsed |= is_screened and proposal.efficiency > _EVEN and not is_sound(draws)
    if (
        not has_collapsed
        or progress.tunings >= _MOST_TUNINGS
        or goal.spent(evaluator, progress.plan) > 0.5
    ):
        return progress
    if not evaluator.is_random and progress.search is not None and progress.tunings > 1:
        return replace(progress, stage="wandering", draws=None, runs=0)
    plan = replace(progress.plan, particles=2 * progress.plan.particles)
    return _started_over(evaluator, replace(progress, plan=plan), generator)


def _wander(evaluator: Evaluator, progress: Progress, goal: Goal, seed: int) -> Progress:
    """The search's own walkers are the draws, weighted by the filter over the cheap likelihood."""
    search, draws = progress.search, progress.draws
    assert search is not None
    search = wander(evaluator, search, 100 + 20 * len(evaluator.prior.names), seed)
    points = evaluator.coordinates.to_points(search.walkers.free)
    estimate = evaluator.estimate(points, progress.plan, seed)
    log_weights = search.log_evidence + estimate.log_likelihood - search.walkers.log_likelihoods
    alive = log_weights.isfinite()
    fresh = Draws(points[alive], log_weights[alive], estimate.paths[alive], len(points))
    draws = draws + fresh if draws else fresh
    sample: Particles = draws.particles() if len(draws.points) else progress.sample
    runs = progress.runs + len(points)
    return replace(
        progress, stage="wandering", search=search, draws=draws, runs=runs, sample=sample
    )

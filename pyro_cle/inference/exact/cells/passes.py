"""The tuning pass for cells. It centres a pool on the best guess, and tries it."""

import math
from dataclasses import fields, replace
from functools import partial

from pyro_cle.inference.exact.cells.following import CLOSE, Density, followed
from pyro_cle.inference.exact.cells.search import terrain_of
from pyro_cle.inference.exact.evaluator import Evaluator
from pyro_cle.inference.exact.importance import least_ess, weigh
from pyro_cle.inference.exact.passes import Goal, next_pass
from pyro_cle.inference.exact.progress import Progress
from pyro_cle.inference.exact.tempering import NoLikelihood
from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.likelihood.mixed.laplace import sketched
from pyro_cle.likelihood.mixed.mixture import fitted_mixture
from pyro_cle.likelihood.mixed.modes import climbed, explored
from pyro_cle.likelihood.mixed.pool import PoolPlan, pooled
from pyro_cle.likelihood.mixed.population import Cells
from pyro_cle.likelihood.mixed.tuning import (
    best_guide,
    best_particles,
    variance_of_a_pick,
    with_grid,
)
from pyro_cle.simulation.streams import derive_seed, generator_for

_MOST_TUNINGS = 8
_LEAST_ESS = 25
_TRIAL_POOL, _LEAST_POOL, _MOST_POOL = 128, 1024, 2**14
#: In the log evidence, and the work for one cell that may go into reaching it.
_POOL_ERROR, _POOL_WORK = 0.1, 2e7
_MOST_PICKS = 48
#: A guess that the weights move by less has arrived, however noisy they are.
_SHORT_MOVE = 1.0


def next_cells_pass(evaluator: Evaluator, progress: Progress, goal: Goal, seed: int) -> Progress:
    if progress.stage != "tuning":
        return next_pass(evaluator, progress, goal, seed)
    seed, proposal = derive_seed(seed, "pass", progress.passes), progress.proposal
    assert proposal is not None
    is_last = progress.tunings >= _MOST_TUNINGS - 1 or goal.spent(evaluator, progress.plan) > 0.5
    is_final = is_last or progress.yield_a_run > CLOSE
    progress, sketched_posterior = _pooled(evaluator, progress, goal, is_final, seed)
    runs = least_ess(len(evaluator.prior.names)) * (6 + 2 * progress.tunings)
    most = min(
        evaluator.budget.room / evaluator.likelihood.simulations(progress.plan),
        goal.filter_runs or math.inf,
    )
    runs = int(max(32, min(runs, most / 4)))
    draws = weigh(evaluator, replace(proposal, efficiency=0.0), progress.plan, runs, seed).draws
    if len(draws.points) < min(2 * len(evaluator.prior.names) + 4, runs / 4):
        raise NoLikelihood
    progress = replace(
        progress,
        draws=draws,
        runs=runs,
        yield_a_run=draws.ess / runs,
        tunings=progress.tunings + 1,
        passes=progress.passes + 1,
    )
    after, sample, travel = followed(
        evaluator, proposal, draws, sketched_posterior, generator_for(seed, "follow")
    )
    is_sound = progress.yield_a_run > CLOSE
    if is_last or (is_final and (is_sound or (travel < _SHORT_MOVE and draws.ess > _LEAST_ESS))):
        proposal = after if is_sound else replace(proposal, efficiency=0.0)
        return replace(progress, stage="sampling", proposal=proposal, sample=draws.particles())
    return replace(progress, proposal=after, sample=sample)


def _pooled(
    evaluator: Evaluator, progress: Progress, goal: Goal, is_final: bool, seed: int
) -> tuple[Progress, Density]:
    terrain, likelihood, generator = (
        terrain_of(evaluator),
        evaluator.likelihood,
        generator_for(seed),
    )
    free = evaluator.coordinates.to_free(progress.sample.resample(256, generator))
    theta, around = terrain.theta(free.median(0, keepdim=True).values), terrain.theta(free[::32])
    earlier = progress.plan.pool if isinstance(progress.plan, PoolPlan) else None
    cells = terrain.cells(
        FilterSettings(**{f.name: getattr(progress.plan, f.name) for f in fields(FilterSettings)})
    )
    if progress.peaks is None or is_final:
        peaks = explored(cells, theta, progress.peaks, generator)
    else:
        peaks = climbed(cells, theta, progress.peaks, 5)
    if earlier is None:
        cells = with_grid(likelihood, cells, theta, peaks)
    sketch = sketched(cells, theta, peaks, terrain.shared)
    mixture = fitted_mixture(cells, theta, sketch, generator, 8 if is_final else 2)
    if earlier is None:
        plan, _, variance = best_guide(likelihood, cells, theta, peaks, seed)
        cells = replace(cells, plan=plan)
        particles = best_particles(cells, theta, mixture, around, variance, seed)
        cells = replace(cells, plan=replace(plan, particles=particles))
    if goal.particles:
        cells = replace(cells, plan=replace(cells.plan, particles=goal.particles))
    size = _TRIAL_POOL
    if is_final:
        size = _final_size(cells, float(earlier.variances.sum()) if earlier else 0.0)
    size = int(max(32, min(size, evaluator.budget.room / 4 / cells.plan.particles)))
    pool = pooled(cells, theta, mixture, size, derive_seed(seed, "pool"))
    variance = variance_of_a_pick(cells, pool, around, seed)
    # More picks thin the weights' tail. An uneven pool needs that, and with few cells it is cheap.
    picks = max(variance * (1 + min(float(pool.variances.mean()), 3)), 64 / len(pool.variances))
    picks = min(math.ceil(picks), _MOST_PICKS)
    plan = PoolPlan(**vars(cells.plan), pool=pool, picks=picks)
    progress = replace(progress, plan=plan, peaks=peaks, variance=variance / picks)
    return progress, partial(terrain.log_posterior, cells, sketch)


def _final_size(cells: Cells, variance: float) -> int:
    count, (guide, particle) = cells.experiment.shape[0], cells.series.work(cells.plan)
    affordable = _POOL_WORK * max(1, 200 / count) / (guide + cells.plan.particles * particle)
    wanted = max(variance / _POOL_ERROR**2, 2 * _MOST_POOL / count)
    return int(max(_LEAST_POOL, min(wanted, affordable, _MOST_POOL, 2**21 / count)))

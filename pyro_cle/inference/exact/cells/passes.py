"""The tuning pass for cells. It centres a pool on the best guess, and tries it."""

import math
from dataclasses import fields, replace

import torch
from torch import Tensor

from pyro_cle.inference.exact.cells.search import terrain_of
from pyro_cle.inference.exact.draws import Draws
from pyro_cle.inference.exact.evaluator import Evaluator
from pyro_cle.inference.exact.importance import Proposal, least_ess, weigh
from pyro_cle.inference.exact.passes import Goal, next_pass
from pyro_cle.inference.exact.progress import Progress
from pyro_cle.inference.exact.tempering import NoLikelihood
from pyro_cle.inference.linear_algebra import whitening
from pyro_cle.inference.weights import Particles
from pyro_cle.likelihood.cells.mixture import fitted_mixture
from pyro_cle.likelihood.cells.peaks import climbed, explored
from pyro_cle.likelihood.cells.pool import PoolPlan, pooled
from pyro_cle.likelihood.cells.population import Cells
from pyro_cle.likelihood.cells.sketch import sketched
from pyro_cle.likelihood.cells.tuning import (
    best_guide,
    best_particles,
    variance_of_a_pick,
    with_grid,
)
from pyro_cle.likelihood.plan import Plan
from pyro_cle.simulation.streams import derive_seed, generator_for

_MOST_TUNINGS = 8
#: The effective share of a trial's draws that shows the guess to be close.
_CLOSE, _LEAST_ESS = 0.12, 25
_TRIAL_POOL, _LEAST_POOL, _MOST_POOL = 128, 1024, 2**14
#: In the log evidence, and the work for one cell that may go into reaching it.
_POOL_ERROR, _POOL_WORK = 0.1, 2e7
_MOST_PICKS = 48
#: In sds. A longer move would trust the slope of the weights too far.
_LONGEST_MOVE = 8.0
#: A guess that the weights move by less has arrived, however noisy they are.
_SHORT_MOVE = 1.0
_ROBUST_FITS = 8


def next_cells_pass(evaluator: Evaluator, progress: Progress, goal: Goal, seed: int) -> Progress:
    if progress.stage != "tuning":
        return next_pass(evaluator, progress, goal, seed)
    seed, proposal = derive_seed(seed, "pass", progress.passes), progress.proposal
    assert proposal is not None
    is_last = progress.tunings >= _MOST_TUNINGS - 1 or goal.spent(evaluator, progress.plan) > 0.5
    is_final = is_last or progress.yield_a_run > _CLOSE
    progress = _pooled(evaluator, progress, goal, is_final, seed)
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
    after, sample, travel = _followed(evaluator, proposal, draws, generator_for(seed, "follow"))
    is_sound = progress.yield_a_run > _CLOSE
    if is_last or (is_final and (is_sound or (travel < _SHORT_MOVE and draws.ess > _LEAST_ESS))):
        proposal = after if is_sound else replace(proposal, efficiency=0.0)
        return replace(progress, stage="sampling", proposal=proposal, sample=draws.particles())
    return replace(progress, proposal=after, sample=sample)


def _pooled(
    evaluator: Evaluator, progress: Progress, goal: Goal, is_final: bool, seed: int
) -> Progress:
    terrain, likelihood, generator = (
        terrain_of(evaluator),
        evaluator.likelihood,
        generator_for(seed),
    )
    free = evaluator.coordinates.to_free(progress.sample.resample(256, generator))
    theta, around = terrain.theta(free.median(0, keepdim=True).values), terrain.theta(free[::32])
    earlier = progress.plan.pool if isinstance(progress.plan, PoolPlan) else None
    cells = terrain.cells(Plan(**{f.name: getattr(progress.plan, f.name) for f in fields(Plan)}))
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
    return replace(progress, plan=plan, peaks=peaks, variance=variance / picks)


def _final_size(cells: Cells, variance: float) -> int:
    count, (guide, particle) = cells.experiment.shape[0], cells.series.work(cells.plan)
    affordable = _POOL_WORK * max(1, 200 / count) / (guide + cells.plan.particles * particle)
    wanted = max(variance / _POOL_ERROR**2, 2 * _MOST_POOL / count)
    return int(max(_LEAST_POOL, min(wanted, affordable, _MOST_POOL, 2**21 / count)))


def _followed(
    evaluator: Evaluator, proposal: Proposal, draws: Draws, generator: torch.Generator
) -> tuple[Proposal, Particles, float]:
    """Refitted to the weights, with draws of it, and how many sds their slope moved it.

    A small error in each cell's sketch adds up to a shift of many sds. Tilting a normal law only
    moves it, so the slope of the log weights is taken out before the fit, and put back as a move.
    """
    free, log_weights = evaluator.coordinates.to_free(draws.points), draws.log_weights
    slope = torch.zeros_like(free[0])
    if draws.ess < _CLOSE * draws.count:
        slope = _slope(free, log_weights)
    fitted = proposal.refitted(free, log_weights - free @ slope, generator).fitted
    even = free.new_full((4000,), 1 / 4000)
    covariance = torch.einsum("c,cij,ckj->ik", fitted.shares, fitted.factors, fitted.factors)
    # The scale of a Student-t law falls short of the variance of the normal one that it fits.
    move = 1.2 * covariance @ slope
    travel = math.sqrt(float(move @ slope))
    move = move / max(1.0, travel / _LONGEST_MOVE)
    fitted = replace(fitted, centres=fitted.centres + move)
    anchor = replace(proposal.anchor, centres=proposal.anchor.centres + move)
    points = evaluator.coordinates.to_points(fitted.sample(len(even), generator))
    return Proposal(fitted, anchor), Particles(points, even), travel


def _slope(free: Tensor, log_weights: Tensor) -> Tensor:
    """By robust least squares on the central draws, where the log weights are nearly a plane."""
    centre = free.median(0).values
    axes = whitening(torch.atleast_2d(free.T.cov()))
    standard = (free - centre) @ axes
    central = standard.norm(dim=1).argsort()[: 3 * len(free) // 4]
    design = torch.cat([standard, standard.square().sum(1, keepdim=True), standard[:, :1] ** 0], 1)
    design, values = design[central], log_weights[central] - log_weights.median()
    counts = torch.ones_like(values)[:, None]
    for _ in range(_ROBUST_FITS):
        found = torch.linalg.lstsq(
            design * counts, values[:, None] * counts, driver="gelsd"
        ).solution
        # One poor pick takes a draw's weight far down, and must not tilt the plane.
        misses = (values - design @ found[:, 0]).abs()
        sd = 1.5 * misses.median() + 1e-9
        counts = (1 + (misses[:, None] / sd / 2) ** 2) ** -0.5
    # Noisy weights have a slope by chance.
    slope = found[:-2, 0]
    by_chance = 3 * len(slope) * sd**2 / len(misses)
    return axes @ slope * (1 - by_chance / slope.square().sum()).relu().nan_to_num(0.0)

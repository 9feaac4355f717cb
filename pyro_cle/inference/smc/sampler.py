"""The sampler: `init`, and then `step` until `is_complete`. It sees only a `Likelihood`.

A step crosses one bridge, from the reference to the surrogate's posterior and on to the exact one,
and pools its draws with the earlier ones. `docs/method.md` has the equations.
"""

import math
from dataclasses import replace

import torch

from pyro_cle.inference.evaluator import Evaluator
from pyro_cle.inference.smc.batch import Batch, corrected, crossed, weighted
from pyro_cle.inference.smc.effort import (
    LATE,
    Goal,
    least_ess,
    needs_tempering,
    sizes_for,
    spare_work,
    wanted_ess,
)
from pyro_cle.inference.smc.fitting import RIVAL, fitted
from pyro_cle.inference.smc.reference import Reference, prior_reference
from pyro_cle.inference.smc.sample import Sample
from pyro_cle.inference.smc.state import State
from pyro_cle.inference.smc.surrogate import mended, without_surrogate
from pyro_cle.inference.smc.target import Bridge
from pyro_cle.likelihood.protocol import Likelihood
from pyro_cle.simulation.streams import derive_seed, generator_for

#: Of the log evidence.
MOST_EVIDENCE_ERROR = 0.3
#: Of the sweeps, from one tempered batch to the next, so that the last is most of the work.
_GROWTH = 2.5
#: Roughly, for each effective draw after tempering: those of the surrogate, and exact ones.
_MOVES_EACH, _RUNS_EACH = 30, 2.5
_MOST_STEPS = 22


class NoLikelihood(ValueError):
    def __init__(self) -> None:
        super().__init__(
            "The likelihood is zero at nearly every parameter tried: no simulated path can give "
            "these data. Check the initial amounts, the units and the prior, and that the "
            "observation model allows every value, such as a zero or a fraction."
        )


def init(
    evaluator: Evaluator, likelihood: Likelihood, reference: Reference | None, seed: int
) -> State:
    """Without a `reference` it starts from the prior, and uses no surrogate."""
    has_surrogate = reference is not None and likelihood.surrogate not in (None, likelihood)
    generator, count = generator_for(seed, "guess"), 1000
    if reference is None:
        reference, points = prior_reference(evaluator), evaluator.draw(count, seed)
    else:
        points = reference.fitted.sample(count, generator)
    log_weights = torch.where(evaluator.log_prior(points).isfinite(), 0.0, -math.inf).double()
    guess = Sample(points, log_weights, torch.zeros(count, dtype=torch.long))
    tilt = points.new_zeros(evaluator.size) if has_surrogate else None
    return State(likelihood, reference, guess, tilt, sweeps=4 + evaluator.size // 2)


def step(evaluator: Evaluator, state: State, goal: Goal, seed: int) -> State:
    seed = derive_seed(seed, "step", state.steps)
    generator, likelihood = generator_for(seed), state.likelihood
    state, is_late = replace(state, steps=state.steps + 1), evaluator.spent > LATE
    if is_late and not state.efficiency:
        state = replace(state, efficiency=0.2)
    # A smooth likelihood was adapted by the search, and serves as it is to fit the reference.
    is_cheap = state.tilt is not None or likelihood.surrogate is likelihood
    if _is_adapting(state) and (state.efficiency or not is_cheap):
        state = _adapted(evaluator, state, seed, generator)
    if state.efficiency:
        after = _sampled(evaluator, state, goal, generator)
    else:
        after = fitted(evaluator, state, generator)
    if after is None and state.tilt is None and state.steps > 1:
        raise NoLikelihood
    return after or without_surrogate(state)


def is_complete(evaluator: Evaluator, state: State, goal: Goal) -> bool:
    sample = state.sample
    if not state.is_weighted or sample.ess < goal.enough or _is_adapting(state):
        return False
    if sample.is_tempered and not state.is_confirmed:
        return False
    ample = goal.ample / 2 if sample.is_tempered else goal.ample * (1 if sample.is_sound else 4)
    is_ample = sample.ess >= ample or spare_work(evaluator, state) < 0 or evaluator.spent > LATE
    return is_ample and sample.evidence_variance < MOST_EVIDENCE_ERROR**2


def is_exhausted(evaluator: Evaluator, state: State) -> bool:
    """Of its own limits. Those of the user stop it from outside, and can be raised."""
    spent = max(evaluator.work / evaluator.most_work, evaluator.runs / evaluator.most_runs)
    return state.steps >= _MOST_STEPS or (spent > 0.85 and state.is_weighted)


def _is_adapting(state: State) -> bool:
    if state.adapted_at is None or state.likelihood.accuracy.is_provisional:
        return True
    particles = state.sample.particles
    moved = ((particles.mean - state.adapted_at).abs() / particles.sd).max()
    return bool(moved > 1 + 3 / math.sqrt(particles.ess))


def _adapted(evaluator: Evaluator, state: State, seed: int, generator: torch.Generator) -> State:
    particles = state.sample.flattened(32)
    points = particles.resample(256, generator)[torch.randperm(256, generator=generator)]
    likelihood = state.likelihood.adapt(evaluator.theta(points), seed, evaluator)
    return replace(
        state, likelihood=likelihood, adapted_at=particles.mean, is_weighted=False, yield_a_run=0.0
    )


def _sampled(
    evaluator: Evaluator, state: State, goal: Goal, generator: torch.Generator
) -> State | None:
    """With one more batch. None if no draw can give the data."""
    bridge = state.bridge(evaluator, generator)
    (count, runs, expected), batch = sizes_for(bridge, state, goal), None
    if not needs_tempering(bridge, state.efficiency):
        batch = weighted(bridge.draw(count))
        # One heavy draw is luck that the next batch need not have, unless it is very heavy.
        usual = min(batch.sample.truncated().ess / count, 4 * batch.efficiency)
        state = replace(state, efficiency=max(usual, 1e-9))
    if needs_tempering(bridge, state.efficiency):
        sweeps = math.ceil(_GROWTH * state.sweeps)
        if found := _tempered(bridge, state, goal, sweeps):
            batch, state = found, replace(state, sweeps=sweeps)
            most = evaluator.affordable(state.likelihood.cost, 0.5)
            runs = max(32, min(_RUNS_EACH * found.sample.ess, most))
    batch = batch or weighted(bridge.draw(count))
    fresh = batch.sample
    if fresh.ess and state.tilt is not None:
        fresh, guessed = corrected(bridge, batch, state.likelihood, runs)
        # A batch that is good enough in itself is kept, whatever it says of the surrogate.
        is_kept = (fresh.ess > goal.enough / 2 and fresh.is_sound) or evaluator.spent > LATE
        if not is_kept and (after := mended(evaluator, state, fresh, guessed, generator)):
            return after
    if not fresh.ess:
        return None
    fresh = fresh if fresh.is_tempered else replace(fresh, worth=expected)
    after = replace(_pooled(evaluator, state, fresh, generator), yield_a_run=fresh.ess / runs)
    is_even = batch.efficiency > 0.3 and after.sample.ess > 0.8 * after.sample.truncated().ess
    if is_even or is_complete(evaluator, after, goal):
        return after
    source = after.sample if state.tilt is None else batch.sample
    if fresh.is_tempered and state.sample.log_evidence > source.log_evidence - RIVAL:
        # A region that only the earlier batch has reached must not be forgotten.
        source = source.normalised(worth=3) + state.sample.normalised(worth=1)
    particles = source.flattened(max(4 * least_ess(evaluator), source.truncated().ess / 2))
    return replace(after, reference=state.reference.refitted(particles, generator))


def _tempered(bridge: Bridge, state: State, goal: Goal, sweeps: int) -> Batch | None:
    evaluator, is_corrected = bridge.evaluator, state.tilt is not None
    each = _MOVES_EACH * evaluator.work_of(bridge.likelihood.cost)
    each += _RUNS_EACH * state.likelihood.cost.work * is_corrected
    wanted = max(goal.enough, wanted_ess(evaluator, state, goal, each) / 2)
    # The exact weights will take up to half of the effective size.
    return crossed(bridge, sweeps, wanted * (1 + is_corrected), 0.6 if is_corrected else 0.8)


def _pooled(evaluator: Evaluator, state: State, fresh: Sample, generator: torch.Generator) -> State:
    earlier, pool = state.sample, fresh
    is_confirmed = _are_alike(earlier, fresh)
    if state.is_weighted and (is_confirmed or not fresh.is_tempered):
        # A heavy draw may stand for ground that the reference lacks. It is outweighed, and not
        # dropped, unless that would take too long.
        both = earlier + fresh
        pool = both if both.ess > fresh.ess or spare_work(evaluator, state) > 0 else fresh
    elif state.is_weighted and fresh.ess < earlier.ess / 2 and evaluator.spent > LATE:
        # A batch that a limit has kept small does not outrank the one before.
        pool = earlier
    size = max(min(8 * replace(pool, dependence=0.0).ess, 20 * pool.ess), 4000)
    pool = pool.thinned(size, generator)
    return replace(state, sample=pool, is_weighted=True, is_confirmed=is_confirmed)


def _are_alike(one: Sample, other: Sample) -> bool:
    """In their evidences and their means, within their errors."""
    error = math.sqrt(one.evidence_variance + other.evidence_variance)
    if abs(one.log_evidence - other.log_evidence) > MOST_EVIDENCE_ERROR + 3 * error:
        return False
    ours, theirs = one.particles, other.particles
    gap = ((ours.mean - theirs.mean).abs() / theirs.sd).max()
    return bool(gap < 0.1 + 4 * math.sqrt(1 / ours.ess + 1 / theirs.ess))

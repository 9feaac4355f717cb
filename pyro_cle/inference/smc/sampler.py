"""The sampler: `init`, and then `step` until `is_complete`. It sees only a `Likelihood`.

A step crosses one bridge, from the reference to the surrogate's posterior and on to the exact one,
and pools its draws with the earlier ones. The reference is first fitted to its own draws, as in
population Monte Carlo (Cappé et al. 2008). `docs/method.md` has the equations.
"""

import math
from dataclasses import dataclass, replace

import torch

from pyro_cle.inference.evaluator import Evaluator
from pyro_cle.inference.smc.batch import (
    corrected,
    crossed,
    slope_of_errors,
    weighted,
)
from pyro_cle.inference.smc.mixture import blend
from pyro_cle.inference.smc.reference import Reference, prior_reference
from pyro_cle.inference.smc.sample import Sample
from pyro_cle.inference.smc.state import State
from pyro_cle.inference.smc.target import Bridge
from pyro_cle.likelihood.protocol import Cost, Likelihood
from pyro_cle.simulation.streams import derive_seed, generator_for

#: More than `Goal.enough` is sought only while all work so far is below this.
_AMPLE_WORK = 1.2e10
#: Of a batch of draws, so that memory does not grow with them.
_MOST_NUMBERS = 2**22
_MOST_STEPS, _MOST_REFITS = 22, 6
#: With a smaller effective share, importance weights have a tail that a batch may not show.
LEAST_EFFICIENCY = 0.15
#: With fewer, the reference's defences cover more, and a lower efficiency is safe.
_MANY_UNKNOWNS = 12
#: Of the sweeps, from one tempered batch to the next, so that the last is most of the work.
_GROWTH = 2.5
#: Of the log evidence, after tempering.
MOST_EVIDENCE_ERROR = 0.3
#: The least effective size of the exact weights, over what the surrogate had promised.
_LEAST_AGREEMENT = 0.3
#: In log evidence: what is further below the best so far is not worth draws.
_RIVAL = 5.0
#: In sds. A longer move would trust the slope of the surrogate's errors too far.
_LONGEST_TILT = 8.0


class NoLikelihood(ValueError):
    def __init__(self) -> None:
        super().__init__(
            "The likelihood is zero at nearly every parameter tried: no simulated path can give "
            "these data. Check the initial amounts, the units and the prior, and that the "
            "observation model allows every value, such as a zero or a fraction."
        )


@dataclass(frozen=True)
class Goal:
    #: The effective size that will do, and the one that is sought while it comes cheap.
    enough: float
    ample: float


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
    state = replace(state, steps=state.steps + 1)
    # A smooth likelihood was adapted by the search, and serves as it is to fit the reference.
    is_cheap = state.tilt is not None or likelihood.surrogate is likelihood
    if _is_adapting(state) and (state.efficiency or not is_cheap):
        state = _adapted(evaluator, state, seed, generator)
    if not state.efficiency:
        return _fitted(evaluator, state, generator)
    return _sampled(evaluator, state, goal, generator)


def is_complete(evaluator: Evaluator, state: State, goal: Goal) -> bool:
    sample = state.sample
    if not state.is_weighted or sample.ess < goal.enough or _is_adapting(state):
        return False
    if sample.is_tempered and not state.is_confirmed:
        return False
    is_costly = evaluator.work > _ample_work(evaluator, state) or evaluator.spent > 0.7
    ample = goal.ample / 2 if sample.is_tempered else goal.ample * (1 if sample.is_sound else 4)
    is_ample = is_costly or sample.ess >= ample
    return is_ample and sample.evidence_variance < MOST_EVIDENCE_ERROR**2


def is_exhausted(evaluator: Evaluator, state: State) -> bool:
    """Of its own limits. Those of the user stop it from outside, and can be raised."""
    spent = max(evaluator.work / evaluator.most_work, evaluator.runs / evaluator.most_runs)
    return state.steps >= _MOST_STEPS or (spent > 0.85 and state.is_weighted) or spent > 1.2


def _ample_work(evaluator: Evaluator, state: State) -> float:
    """Few unknowns with weights that have no noise need the further draws least."""
    share = min(1.0, evaluator.size / _MANY_UNKNOWNS) if state.likelihood.kind == "exact" else 1.0
    return _AMPLE_WORK * max(share**1.5, 0.1)


def _least_ess(evaluator: Evaluator) -> int:
    """For fitting a reference."""
    return max(50, 10 * evaluator.size)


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


def _bridge(evaluator: Evaluator, state: State, generator: torch.Generator) -> Bridge:
    first = state.likelihood if state.tilt is None else state.likelihood.surrogate
    assert first is not None
    return Bridge(evaluator, state.reference, first, generator, state.tilt)


def _count(bridge: Bridge, wanted: float, share: float) -> int:
    evaluator = bridge.evaluator
    most = evaluator.affordable(bridge.likelihood.cost, share)
    return int(max(32, min(wanted, most, _MOST_NUMBERS / evaluator.size)))


def _is_poor(bridge: Bridge, efficiency: float) -> bool:
    """Whether tempering is the better way. The noise of estimates it would not cure."""
    least = LEAST_EFFICIENCY * min(1.0, bridge.evaluator.size / _MANY_UNKNOWNS)
    return efficiency < least * (0.2 if bridge.likelihood.kind == "unbiased" else 1)


def _fitted(evaluator: Evaluator, state: State, generator: torch.Generator) -> State:
    """With the reference refitted to all its own draws, for as long as that pays."""
    size, least = evaluator.size, _least_ess(evaluator)
    wanted, before, pool = max(8 * least, 15 * (size + 1) * (size + 2)), 0.0, None
    worst = 0.2
    for turn in range(_MOST_REFITS):
        bridge = _bridge(evaluator, state, generator)
        ample = _AMPLE_WORK / 40 / evaluator.work_of(bridge.likelihood.cost)
        count = _count(bridge, min(wanted / worst, max(ample, 4 * least)), 0.1)
        sample = weighted(bridge, bridge.draw(count)).sample.truncated()
        efficiency, is_poor = sample.ess / count, _is_poor(bridge, sample.ess / count)
        state = replace(state, efficiency=max(efficiency, 1e-9), is_weighted=False)
        if is_poor and not turn and (found := crossed(bridge, state.sweeps, 2 * wanted, 0.2)):
            sample = found.sample
        elif is_poor and pool is not None and (sample.ess < least or efficiency < 1.3 * before):
            return _with_prior_bridge(evaluator, state, generator, state.sweeps)
        if not sample.ess:
            return _without_surrogate(evaluator, state, generator, None)
        sample = replace(sample, worth=sample.ess)
        pool = sample if pool is None else pool + sample
        state = replace(state, sample=pool.thinned(max(4 * pool.ess, 2000), generator))
        if efficiency > 0.5 or efficiency < 1.1 * before or evaluator.spent > 0.7:
            break
        reference = state.reference.refitted(pool.flattened(least), generator)
        # What was hard to hit has thin ends, which only many draws show.
        state, before, worst = (
            replace(state, reference=reference),
            efficiency,
            max(min(worst, efficiency), 0.005),
        )
    return state


def _sampled(evaluator: Evaluator, state: State, goal: Goal, generator: torch.Generator) -> State:
    bridge, likelihood, least = (
        _bridge(evaluator, state, generator),
        state.likelihood,
        _least_ess(evaluator),
    )
    runs, count, worth = _sizes(bridge, state, goal)
    batch = None
    if not _is_poor(bridge, state.efficiency):
        batch = weighted(bridge, bridge.draw(count))
        # One heavy draw is luck that the next batch need not have, unless it is very heavy.
        usual = min(batch.sample.truncated().ess / count, 4 * batch.efficiency)
        state = replace(state, efficiency=max(usual, 1e-9))
    if _is_poor(bridge, state.efficiency):
        sweeps, wanted = math.ceil(_GROWTH * state.sweeps), _wanted(evaluator, state, goal, 30)
        if found := crossed(
            bridge, sweeps, max(goal.enough, wanted / 2) * (1 if state.tilt is None else 2), 0.6
        ):
            batch, state = found, replace(state, sweeps=sweeps)
            runs = max(32, min(2.5 * found.sample.ess, evaluator.affordable(likelihood.cost, 0.5)))
    batch = batch or weighted(bridge, bridge.draw(count))
    if not (fresh := batch.sample).ess:
        return _without_surrogate(evaluator, state, generator, None)
    if state.tilt is not None:
        fresh, guessed = corrected(bridge, batch, likelihood, runs)
        agreement = _agreement(state, fresh, guessed)
        # A batch that is good enough in itself is kept, whatever it says of the surrogate.
        if fresh.ess < goal.enough / 2 or not fresh.is_sound:
            if agreement < 0.6 and (tilted := _tilted(state, fresh, guessed)):
                return tilted
            if agreement < _LEAST_AGREEMENT:
                return _without_surrogate(evaluator, state, generator, fresh if fresh.ess else None)

    earlier, reference = state.sample, state.reference
    fresh = fresh if fresh.is_tempered else replace(fresh, worth=worth)
    is_confirmed = _are_alike(earlier, fresh)
    is_pooled = state.is_weighted and (is_confirmed or not fresh.is_tempered)
    if (
        state.is_weighted
        and not is_pooled
        and fresh.ess < earlier.ess / 2
        and evaluator.spent > 0.8
    ):
        # A batch that a limit has kept small does not outrank the one before.
        return replace(state, is_confirmed=False)
    pool = earlier + fresh if is_pooled else fresh
    expected = pool.truncated().ess
    # A heavy draw may stand for ground that the reference lacks. It is outweighed, not dropped,
    # unless that would take too long.
    if pool.ess < fresh.ess and evaluator.work > _ample_work(evaluator, state):
        pool = fresh
    pool = pool.thinned(
        max(min(8 * replace(pool, dependence=0.0).ess, 20 * pool.ess), 4000), generator
    )
    state = replace(
        state,
        sample=pool,
        is_weighted=True,
        is_confirmed=is_confirmed,
        yield_a_run=fresh.ess / runs,
    )
    if is_complete(evaluator, state, goal) or (
        batch.efficiency > 0.3 and pool.ess > 0.8 * expected
    ):
        return state
    source = pool if state.tilt is None else batch.sample
    if fresh.is_tempered and earlier.log_evidence > source.log_evidence - _RIVAL:
        # A region that only the earlier batch has reached must not be forgotten.
        source = source.normalised(worth=3) + earlier.normalised(worth=1)
    source_particles = source.flattened(max(4 * least, source.truncated().ess / 2))
    return replace(state, reference=reference.refitted(source_particles, generator))


def _wanted(evaluator: Evaluator, state: State, goal: Goal, runs_each: float) -> float:
    """The effective draws still to be made, if each takes so many runs."""
    have, each = state.sample.ess * state.is_weighted, evaluator.work_of(state.likelihood.cost)
    if state.tilt is not None and state.likelihood.surrogate is not None:
        each = evaluator.work_of(state.likelihood.surrogate.cost) + each * min(1.0, 3 / runs_each)
    cheap = have + (_ample_work(evaluator, state) - evaluator.work) / (runs_each * each)
    return max(1.08 * max(goal.enough, min(goal.ample, cheap)) - have, 0.2 * have)


def _sizes(bridge: Bridge, state: State, goal: Goal) -> tuple[float, int, float]:
    """For importance sampling: the runs, the draws, and the effective size to be expected."""
    evaluator, cost, efficiency = bridge.evaluator, state.likelihood.cost, state.efficiency
    ratio = 1.0
    if state.tilt is not None:
        # Screening this many draws for each run gives an effective draw for the least work.
        cheap, costly = evaluator.work_of(bridge.likelihood.cost), evaluator.work_of(cost)
        ratio = max(1.0, min(math.sqrt(costly / cheap / efficiency), 2 / efficiency, 50))
        cost = Cost(costly + ratio * cheap, cost.simulations + math.ceil(ratio))
    each = max(state.yield_a_run or min(0.5, ratio * efficiency), 0.01)
    runs = _wanted(evaluator, state, goal, 1 / each) / each
    if not state.yield_a_run:
        # A trial comes first, since it may show that the likelihood has to be adapted again.
        runs = min(runs, max(5 * _least_ess(evaluator), _AMPLE_WORK / 100 / cost.work))
    most_runs = min(evaluator.most_runs - evaluator.runs, evaluator.most_runs / 4)
    runs = max(32, min(runs, most_runs, evaluator.affordable(cost, 0.6)))
    count = _count(bridge, runs * ratio, 0.8)
    return min(runs, count / ratio), count, min(runs, count / ratio) * each


def _are_alike(one: Sample, other: Sample) -> bool:
    """In their evidences and their means, within their errors."""
    error = math.sqrt(one.evidence_variance + other.evidence_variance)
    if abs(one.log_evidence - other.log_evidence) > MOST_EVIDENCE_ERROR + 3 * error:
        return False
    ours, theirs = one.particles, other.particles
    gap = ((ours.mean - theirs.mean).abs() / theirs.sd).max()
    return bool(gap < 0.1 + 4 * math.sqrt(1 / ours.ess + 1 / theirs.ess))


def _agreement(state: State, exact: Sample, guessed: torch.Tensor) -> float:
    """How even the exact weights are, over what the surrogate and the noise had promised."""
    exact = replace(exact, dependence=0.0)
    noise = math.exp(-min(state.likelihood.accuracy.variance, 1.5))
    return exact.ess / (noise * replace(exact, log_weights=guessed).ess + 1e-9)


def _tilted(state: State, exact: Sample, guessed: torch.Tensor) -> State | None:
    """With a slope added to the surrogate, if that is most of what is wrong with it.

    Small errors in many terms add up to a slope, which can move a posterior by many sds.
    """
    assert state.tilt is not None
    slope, reference = slope_of_errors(exact, guessed), state.reference
    level = replace(exact, log_weights=exact.log_weights - exact.points @ slope)
    move = replace(exact, log_weights=guessed).particles.covariance @ slope
    travel = math.sqrt(float(move @ slope))
    helps = _agreement(state, level, guessed) > max(
        _LEAST_AGREEMENT, 1.3 * _agreement(state, exact, guessed)
    )
    # One that is expanded anew after the move may well be right there.
    is_local = state.likelihood.surrogate is not None and state.likelihood.surrogate.is_local
    if state.steps > _MOST_STEPS / 2 or not (helps or (travel > 3 and is_local)):
        return None
    share = min(1.0, _LONGEST_TILT / travel)
    fitted = replace(reference.fitted, centres=reference.fitted.centres + share * move)
    return replace(
        state,
        reference=replace(reference, fitted=fitted),
        sample=replace(state.sample, points=state.sample.points + share * move),
        tilt=state.tilt + share * slope,
        is_weighted=False,
        efficiency=state.efficiency * (travel < 1.5),
        yield_a_run=0.0,
    )


def _without_surrogate(
    evaluator: Evaluator, state: State, generator: torch.Generator, exact: Sample | None
) -> State:
    """The optima of a surrogate that is wrong are no guide, so a bridge from the prior is added."""
    if exact is None and state.tilt is None and state.steps > 1:
        raise NoLikelihood
    state = State(
        state.likelihood,
        state.reference,
        exact or state.sample,
        None,
        sweeps=state.sweeps,
        steps=state.steps,
    )
    if exact is None:
        return state
    reference = state.reference.refitted(exact.flattened(_least_ess(evaluator)), generator)
    return _with_prior_bridge(evaluator, replace(state, reference=reference), generator, 4)


def _with_prior_bridge(
    evaluator: Evaluator, state: State, generator: torch.Generator, sweeps: int
) -> State:
    """With what tempering from the prior finds: a broad region can outweigh the optima."""
    if not state.reference.prior_share:
        return state
    bridge = replace(_bridge(evaluator, state, generator), reference=prior_reference(evaluator))
    least, batch = _least_ess(evaluator), crossed(bridge, sweeps, math.inf, 0.05)
    if not batch or (gain := batch.sample.log_evidence - state.sample.log_evidence) < -_RIVAL:
        return state
    found = bridge.reference.refitted(batch.sample.flattened(least), generator).fitted
    share = min(max(1 / (1 + math.exp(-gain)), 0.3), 0.8)
    fitted = blend([(1 - share, state.reference.fitted), (share, found)])
    sample = batch.sample if gain > 0 else state.sample
    return replace(state, reference=replace(state.reference, fitted=fitted), sample=sample)

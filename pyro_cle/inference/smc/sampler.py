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
    LEAST_EFFICIENCY,
    Batch,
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
from pyro_cle.inference.weights import Particles
from pyro_cle.likelihood.protocol import Cost, Likelihood
from pyro_cle.simulation.streams import derive_seed, generator_for

#: More than `Goal.enough` is sought only while all work so far is below this.
_AMPLE_WORK = 1.2e10
#: Of a batch of draws, so that memory does not grow with them.
_MOST_NUMBERS = 2**22
_MOST_STEPS, _MOST_REFITS = 22, 6
#: Of the log evidence, after tempering.
MOST_EVIDENCE_ERROR = 0.3
#: The least effective size of the exact weights, over what the surrogate had promised.
_LEAST_AGREEMENT = 0.3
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
    if sample.is_tempered:
        return state.is_confirmed and sample.evidence_variance < MOST_EVIDENCE_ERROR**2
    is_costly = evaluator.work > _AMPLE_WORK or evaluator.spent > 0.7
    return is_costly or sample.ess >= goal.ample * (1 if sample.is_sound else 4)


def is_exhausted(evaluator: Evaluator, state: State) -> bool:
    """Of its own limits. Those of the user stop it from outside, and can be raised."""
    spent = max(evaluator.work / evaluator.most_work, evaluator.runs / evaluator.most_runs)
    return state.steps >= _MOST_STEPS or (spent > 0.85 and state.is_weighted) or spent > 1.2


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


def _fitted(evaluator: Evaluator, state: State, generator: torch.Generator) -> State:
    """With the reference refitted to its own draws, for as long as that pays."""
    size, least, best = evaluator.size, _least_ess(evaluator), state
    efficiency, has_tempered = 0.3, False
    for _ in range(_MOST_REFITS):
        bridge = _bridge(evaluator, state, generator)
        wanted = max(4 * least, 10 * (size + 1) * (size + 2)) / max(efficiency, 0.05)
        ample = _AMPLE_WORK / 25 / evaluator.work_of(bridge.likelihood.cost)
        drawn = bridge.draw(_count(bridge, min(wanted, max(ample, 10 * least)), 0.1))
        batch = weighted(bridge, drawn)
        if not batch.efficiency:
            return _without_surrogate(evaluator, state, generator, None)
        is_poor = batch.efficiency < LEAST_EFFICIENCY or batch.sample.ess < least / 5
        if is_poor and has_tempered:
            return best if best.efficiency > LEAST_EFFICIENCY else state
        if is_poor:
            batch, has_tempered = crossed(bridge, drawn, state.sweeps, 4 * least, 0.15), True
        sample = batch.sample.thinned(max(4 * batch.sample.ess, 2000), generator)
        state = replace(state, sample=sample, efficiency=batch.efficiency, is_weighted=False)
        gain = batch.efficiency / max(best.efficiency, 1e-9)
        best = state if gain > 0.7 else best
        efficiency = batch.efficiency
        if efficiency > 0.5 or (gain < 1.15 and efficiency > 0.05) or evaluator.spent > 0.6:
            break
        reference = state.reference.refitted(_for_fitting(batch.sample, least), generator)
        state = replace(state, reference=reference)
    return best


def _for_fitting(sample: Sample, least: float) -> Particles:
    """The heaviest weights are cut, so that luck does not decide the fit (Ionides 2008)."""
    count = int(min(math.sqrt(len(sample.points)) / 2, sample.ess / 4))
    most = sample.log_weights.topk(count + 1).values[-1]
    return replace(sample, log_weights=sample.log_weights.clamp(max=most)).flattened(least)


def _sampled(evaluator: Evaluator, state: State, goal: Goal, generator: torch.Generator) -> State:
    bridge, likelihood = _bridge(evaluator, state, generator), state.likelihood
    cheap, costly = (evaluator.work_of(x.cost) for x in (bridge.likelihood, likelihood))
    efficiency, have = state.efficiency, state.sample.ess * state.is_weighted
    # Screening this many draws for each run gives an effective draw for the least work.
    ratio = 1.0
    if state.tilt is not None and efficiency > LEAST_EFFICIENCY:
        ratio = max(1.0, min(math.sqrt(costly / cheap / efficiency), 2 / efficiency))
    each = Cost(
        costly + ratio * cheap * (state.tilt is not None),
        likelihood.cost.simulations + math.ceil(ratio) * (state.tilt is not None),
    )
    per_run = state.yield_a_run or min(0.5, ratio * efficiency)
    within_ample = have + per_run * (_AMPLE_WORK - evaluator.work) / each.work
    wanted = max(1.08 * max(goal.enough, min(goal.ample, within_ample)) - have, 0.2 * have)
    runs = wanted / max(per_run, LEAST_EFFICIENCY)
    if not state.yield_a_run:
        # A trial comes first, since it may show that the likelihood has to be adapted again.
        runs = min(runs, max(5 * _least_ess(evaluator), _AMPLE_WORK / 100 / each.work))
    most_runs = min(evaluator.most_runs - evaluator.runs, evaluator.most_runs / 4)
    runs = max(32, min(runs, most_runs, evaluator.affordable(each, 0.6)))

    count = _count(bridge, runs * ratio, 0.8)
    drawn, runs = bridge.draw(count), min(runs, count / ratio)
    batch = weighted(bridge, drawn)
    if not batch.efficiency:
        return _without_surrogate(evaluator, state, generator, None)
    is_uneven = not batch.sample.is_sound and state.is_weighted and not state.sample.is_sound
    if batch.efficiency < LEAST_EFFICIENCY or (is_uneven and batch.sample.ess < goal.enough):
        sweeps = math.ceil(2.5 * state.sweeps)
        wanted = max(1.2 * goal.enough - have, goal.enough / 2) * (1 + (state.tilt is not None))
        batch, state = crossed(bridge, drawn, sweeps, wanted, 0.7), replace(state, sweeps=sweeps)
        runs = max(32, min(3 * batch.sample.ess, evaluator.affordable(likelihood.cost, 0.5)))
    fresh = batch.sample
    if state.tilt is not None:
        fresh, guessed = corrected(bridge, batch, likelihood, runs)
        if not _agrees(state, fresh, guessed):
            return _recalibrated(evaluator, state, fresh, guessed, generator)
    if not fresh.is_tempered:
        fresh = replace(fresh, worth=runs * per_run)
    state = replace(state, efficiency=batch.efficiency, yield_a_run=fresh.ess / runs)
    return _pooled(evaluator, state, batch, fresh, generator)


def _pooled(
    evaluator: Evaluator, state: State, batch: Batch, fresh: Sample, generator: torch.Generator
) -> State:
    earlier, reference = state.sample, state.reference
    is_confirmed = _are_alike(earlier, fresh)
    pool = (
        earlier + fresh if state.is_weighted and (is_confirmed or not fresh.is_tempered) else fresh
    )
    # Draws from a poorer reference can be worse than none.
    pool = pool if pool.ess > fresh.ess else fresh
    if batch.efficiency < 0.3 and (fresh.is_tempered or not pool.is_sound or state.tilt is None):
        source = pool if state.tilt is None else batch.sample
        reference = reference.refitted(_for_fitting(source, _least_ess(evaluator)), generator)
    kish = replace(pool, dependence=0.0).ess
    pool = pool.thinned(max(min(8 * kish, 20 * pool.ess), 4000), generator)
    return replace(
        state, reference=reference, sample=pool, is_weighted=True, is_confirmed=is_confirmed
    )


def _are_alike(one: Sample, other: Sample) -> bool:
    """In their evidences and their means, within their errors."""
    error = math.sqrt(one.evidence_variance + other.evidence_variance)
    if abs(one.log_evidence - other.log_evidence) > MOST_EVIDENCE_ERROR + 3 * error:
        return False
    ours, theirs = one.particles, other.particles
    gap = ((ours.mean - theirs.mean).abs() / theirs.sd).max()
    return bool(gap < 0.1 + 4 * math.sqrt(1 / ours.ess + 1 / theirs.ess))


def _agrees(state: State, exact: Sample, guessed: torch.Tensor) -> bool:
    """Whether the exact weights are about as even as the surrogate and the noise had promised."""
    exact = replace(exact, dependence=0.0)
    noise = math.exp(-min(state.likelihood.accuracy.variance, 1.5))
    return exact.ess > _LEAST_AGREEMENT * noise * replace(exact, log_weights=guessed).ess


def _recalibrated(
    evaluator: Evaluator,
    state: State,
    exact: Sample,
    guessed: torch.Tensor,
    generator: torch.Generator,
) -> State:
    """With the surrogate tilted, if that is all that is wrong with it. Else without it.

    Small errors in many terms add up to a slope, which can move a posterior by many sds.
    """
    assert state.tilt is not None
    slope, reference = slope_of_errors(exact, guessed), state.reference
    level = replace(exact, log_weights=exact.log_weights - exact.points @ slope)
    move = replace(exact, log_weights=guessed).particles.covariance @ slope
    travel = math.sqrt(float(move @ slope))
    if state.steps > _MOST_STEPS / 2 or not (travel > 3 or _agrees(state, level, guessed)):
        return _without_surrogate(evaluator, state, generator, exact if exact.ess else None)
    share = min(1.0, _LONGEST_TILT / travel)
    fitted = replace(reference.fitted, centres=reference.fitted.centres + share * move)
    return replace(
        state,
        reference=replace(reference, fitted=fitted),
        sample=replace(state.sample, points=state.sample.points + share * move),
        tilt=state.tilt + share * slope,
        is_weighted=False,
        efficiency=0.0,
    )


def _without_surrogate(
    evaluator: Evaluator, state: State, generator: torch.Generator, exact: Sample | None
) -> State:
    """The optima of a surrogate that is wrong are no guide, so a bridge from the prior is added."""
    if exact is None and state.tilt is None and state.steps > 1:
        raise NoLikelihood
    reference, sample, least = state.reference, state.sample, _least_ess(evaluator)
    if exact is not None:
        reference, sample = reference.refitted(exact.flattened(least), generator), exact
    if exact is not None and reference.prior_share:
        bridge = Bridge(evaluator, prior_reference(evaluator), state.likelihood, generator)
        wide = crossed(bridge, bridge.draw(_count(bridge, 512, 0.02)), 4, least, 0.1).sample
        if wide.log_evidence > exact.log_evidence - 5:
            found = bridge.reference.refitted(wide.flattened(least), generator).fitted
            share = 0.8 if wide.log_evidence > exact.log_evidence + 2 else 0.3
            reference = replace(
                reference, fitted=blend([(1 - share, reference.fitted), (share, found)])
            )
            sample = wide if share > 0.5 else sample
    return State(state.likelihood, reference, sample, None, sweeps=state.sweeps, steps=state.steps)

"""What is done where the exact weights show the surrogate to be wrong."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from pyro_cle.inference.evaluator import Evaluator
from pyro_cle.inference.linear_algebra import whitening
from pyro_cle.inference.smc.effort import least_ess
from pyro_cle.inference.smc.fitting import with_prior_bridge
from pyro_cle.inference.smc.sample import Sample
from pyro_cle.inference.smc.state import State

#: Of the exact weights' effective size, over what the surrogate had promised: below the first a
#: slope is tried, and below the second the surrogate is dropped.
_GOOD_AGREEMENT, _LEAST_AGREEMENT = 0.6, 0.3
#: In sds. A longer move would trust the slope of the surrogate's errors too far.
_LONGEST_TILT = 8.0
#: A surrogate that still needs a new slope after so many steps has more wrong with it.
_LAST_TILT = 11
_ROBUST_FITS = 8


def mended(
    evaluator: Evaluator, state: State, exact: Sample, guessed: Tensor, generator: torch.Generator
) -> State | None:
    """None if it will do as it is. `guessed` are the log weights that it gave the `exact` draws."""
    agreement = _agreement(state, exact, guessed)
    if agreement < _GOOD_AGREEMENT and (tilted := _tilted(state, exact, guessed)):
        return tilted
    if agreement >= _LEAST_AGREEMENT:
        return None
    state = without_surrogate(state)
    if not exact.ess:
        return state
    reference = state.reference.refitted(exact.flattened(least_ess(evaluator)), generator)
    # Its optima are then no guide either.
    state = replace(state, reference=reference, sample=exact)
    return with_prior_bridge(evaluator, state, generator, 4)


def without_surrogate(state: State) -> State:
    """The likelihood is then adapted again, since it may be its noise that was at fault."""
    likelihood, reference, sample = state.likelihood, state.reference, state.sample
    return State(likelihood, reference, sample, None, sweeps=state.sweeps, steps=state.steps)


def _agreement(state: State, exact: Sample, guessed: Tensor) -> float:
    exact = replace(exact, dependence=0.0)
    noise = math.exp(-min(state.likelihood.accuracy.variance, 1.5))
    return exact.ess / (noise * replace(exact, log_weights=guessed).ess + 1e-9)


def _tilted(state: State, exact: Sample, guessed: Tensor) -> State | None:
    """With a slope added to the surrogate, if that is most of what is wrong with it.

    Small errors in many terms add up to a slope, which can move a posterior by many sds.
    """
    assert state.tilt is not None
    assert state.likelihood.surrogate is not None
    slope, reference, sample = _slope_of_errors(exact, guessed), state.reference, state.sample
    level = replace(exact, log_weights=exact.log_weights - exact.points @ slope)
    move = replace(exact, log_weights=guessed).particles.covariance @ slope
    travel = math.sqrt(abs(float(move @ slope)))
    before, after = (_agreement(state, each, guessed) for each in (exact, level))
    # One that is expanded anew after a long move may well be right there.
    is_on_its_way = travel > 3 and state.likelihood.surrogate.is_local
    if state.steps > _LAST_TILT or not (
        after > max(_LEAST_AGREEMENT, 1.3 * before) or is_on_its_way
    ):
        return None
    share = min(1.0, _LONGEST_TILT / travel)
    fitted = replace(reference.fitted, centres=reference.fitted.centres + share * move)
    return replace(
        state,
        reference=replace(reference, fitted=fitted),
        sample=replace(sample, points=sample.points + share * move),
        tilt=state.tilt + share * slope,
        is_weighted=False,
        efficiency=state.efficiency * (travel < 1.5),
        yield_a_run=0.0,
    )


def _slope_of_errors(exact: Sample, guessed: Tensor) -> Tensor:
    """Of the surrogate's error over its posterior, by robust least squares."""
    errors = exact.log_weights - guessed
    usable = errors.isfinite() & (guessed > guessed.max() - 3)
    points, errors = exact.points[usable], errors[usable]
    if len(points) < 2 * points.shape[1] + 4:
        return points.new_zeros(points.shape[1])
    axes = whitening(points.T.cov())
    design = torch.cat([(points - points.mean(0)) @ axes, torch.ones_like(points[:, :1])], 1)
    errors, counts = (errors - errors.median())[:, None], torch.ones_like(points[:, :1])
    for _ in range(_ROBUST_FITS):
        found = torch.linalg.lstsq(design * counts, errors * counts, driver="gelsd").solution
        misses = (errors - design @ found).abs()
        sd = 1.5 * misses.median() + 1e-9
        counts = (1 + (misses / sd / 2) ** 2) ** -0.5
    # Noisy weights have a slope by chance (James and Stein 1961).
    slope = found[:-1, 0]
    by_chance = len(slope) * sd**2 / len(points)
    return axes @ slope * (1 - by_chance / slope.square().sum()).relu().nan_to_num(0.0)

"""Reasons to doubt a fit by the exact route, in plain words."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch

from pyro_cle.inference.budget import Budget
from pyro_cle.inference.doubts import (
    CHECK_SIZE,
    LEAST_CHECK_SIZE,
    about_an_early_stop,
    about_reach,
    about_the_prior,
    about_the_simulation,
)
from pyro_cle.inference.exact.cells.doubts import about_the_series
from pyro_cle.inference.exact.evaluator import Evaluator
from pyro_cle.inference.exact.passes import PARETO_LIMIT, is_sound
from pyro_cle.inference.exact.progress import Progress, unpacked
from pyro_cle.inference.exact.rounds import EXHAUSTED
from pyro_cle.inference.state import ChainState, Fit
from pyro_cle.inference.weights import pareto_shape
from pyro_cle.likelihood.particle.tuning import MOST_STEPS
from pyro_cle.simulation.streams import derive_seed, generator_for

_MOST_NOISE = 1.7
_MOST_MEMORY = 0.7
#: In the posterior's sd.
_MOST_STEP_SHIFT = 0.2
_STEP_POINTS = 256
_CHECK_NUMBERS = 2**22


def doubts_about(
    fit: Fit, state: ChainState, stop_reason: str, budget: Budget, seed: int
) -> list[str]:
    progress, found = unpacked(state.memory), []
    size = f"Its effective sample size is {state.history[-1].ess:.0f}"
    if not state.verdict:
        found.append(about_an_early_stop(stop_reason, _so_far(progress, size)))
    elif state.verdict == EXHAUSTED:
        found.append(
            f"The fit stopped short: {EXHAUSTED}. {_so_far(progress, size)} Narrow the prior, "
            "infer fewer unknowns, or look for a misfit or too small a noise level."
        )
    budget.abandons_rounds = False
    evaluator = Evaluator(fit.likelihood, fit.prior, budget, fit.threads)
    weights = (
        about_the_weights(progress, "Fit again with another seed, and compare.")
        if state.verdict
        else ()
    )
    return [*found, *about_the_model(evaluator, progress, seed), *weights]


def _so_far(progress: Progress, size: str) -> str:
    if progress.search is not None and progress.search.power < 1:
        return "It is too wide: the tolerance has not reached 0."
    if progress.draws is None:
        return "It rests on a normal approximation, which has not been checked yet."
    if progress.stage == "tuning" or progress.sample.ess < 100:
        return f"{size}, so a few particles decide the result. Do not trust it."
    return f"{size}."


def about_the_weights(progress: Progress, remedy: str) -> Iterator[str]:
    draws, search = progress.draws, progress.search
    if draws is None:
        return
    if not is_sound(draws):
        shape = pareto_shape(draws.log_weights)
        yield (
            f"A few draws carry the weights (Pareto k = {shape:.2f}, above {PARETO_LIMIT}), so "
            f"the posterior and the evidence may be off by more than their errors say. {remedy}"
        )
    if progress.variance > _MOST_NOISE**2:
        yield (
            f"The log likelihood has an sd of {math.sqrt(progress.variance):.1f} or more with "
            f"{progress.plan.particles} filter particles, so parts of the posterior may be missed. "
            f"Look for outliers or too small a noise level. {remedy}"
        )
    if progress.stage == "wandering" and search is not None and search.memory > _MOST_MEMORY:
        yield (
            "The posterior is a thin, curved ridge or has separate modes, and the particles move "
            "along it slowly, so the effective sample size is too high. Run several chains, and "
            "compare them. Infer combinations that the data determine."
        )


@torch.no_grad()
def about_the_model(evaluator: Evaluator, progress: Progress, seed: int) -> Iterator[str]:
    """The prior's edges, the reach of the model, and the step."""
    prior, likelihood, budget = evaluator.prior, evaluator.likelihood, evaluator.budget
    experiment, data, generator = (
        likelihood.experiment,
        likelihood.data,
        generator_for(seed, "check"),
    )
    yield from about_the_prior(prior, progress.sample, seed)
    yield from about_the_series(evaluator, progress)
    count = int(min(CHECK_SIZE, budget.room, max(LEAST_CHECK_SIZE, _CHECK_NUMBERS / data.numel())))
    if count < LEAST_CHECK_SIZE:
        return
    budget.spend(count)
    theta = prior.theta(progress.sample.resample(count, generator))
    predicted = experiment.simulate(
        theta.to(data.device), progress.plan.step, derive_seed(seed, "check")
    )
    complete = (predicted.isfinite() | data.isnan()).flatten(1).all(1)
    yield from about_reach(experiment, data, predicted[complete])
    cautions = about_the_simulation(experiment, prior, progress.sample, progress.plan.step, seed)
    yield from cautions or _about_the_step(evaluator, progress, seed)


def _about_the_step(evaluator: Evaluator, progress: Progress, seed: int) -> Iterator[str]:
    """How far halving it would move the posterior: the slope of the change in log likelihood."""
    experiment, plan, sample = evaluator.likelihood.experiment, progress.plan, progress.sample
    is_checked = experiment.step is None and experiment.grid(plan.step).steps < 0.9 * MOST_STEPS
    if is_checked or experiment.process.max_leaps or progress.draws is None:
        return
    if evaluator.budget.room < 2 * _STEP_POINTS * plan.particles:
        return
    points = sample.resample(_STEP_POINTS, generator_for(seed, "step"))
    longest = max(segment.h for segment in experiment.grid(plan.step).segments)
    coarse, fine = (
        evaluator.estimate(
            points, replace(plan, step=step), derive_seed(seed, "step")
        ).log_likelihood
        for step in (plan.step, longest / 2)
    )
    change = (fine - coarse).nan_to_num(0.0)
    change = (change - change.median()).clamp(-20, 20)
    products = ((points - points.mean(0)) / sample.sd).nan_to_num(0.0) * change[:, None]
    shifts, errors = products.mean(0).abs(), products.std(0) / math.sqrt(len(points))
    if (shifts > _MOST_STEP_SHIFT + 2.5 * errors).any():
        worst = int((shifts - 2.5 * errors).argmax())
        name = evaluator.prior.names[worst]
        yield (
            f"The step {plan.step:g} is too coarse: halving it moves {name} by "
            f"{float(shifts[worst]):.2f} sd. Give the Simulator a smaller step."
        )

"""Importance sampling, with a particle filter's estimate in place of the likelihood.

A draw's weight is unbiased, so the mean weight is the evidence, and the hidden path of the same
filter run is an exact companion to the draw. Where the Kalman pass is a fair guess of the weight,
it screens the draws: the filter runs on each with a chance that follows that guess, and the
weight is divided by the chance.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cle.inference.exact.draws import Draws
from pyro_cle.inference.exact.evaluator import Evaluator
from pyro_cle.inference.exact.student_mixture import StudentMixture, blend, fit_mixture
from pyro_cle.inference.weights import Particles, effective_size, tempering_power
from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.simulation.streams import derive_seed, generator_for

#: Of the usual chance to pass the screen. The Kalman pass can thus rule nothing out.
_LEAST_CHANCE = 0.1
_MOST_POLISHES = 5
_MOST_DRAWS = 2**19


@dataclass(frozen=True)
class Proposal:
    """In free coordinates."""

    fitted: StudentMixture
    #: The first fit, which keeps every mode in view.
    anchor: StudentMixture
    #: The effective share of its draws under the cheap likelihood. 0 if that is not used.
    efficiency: float = 0.0

    @property
    def law(self) -> StudentMixture:
        # The wide part bounds the weights in the tails.
        return blend([(0.88, self.fitted), (0.08, self.fitted.widened(2)), (0.04, self.anchor)])

    def refitted(self, free: Tensor, log_weights: Tensor, generator: torch.Generator) -> "Proposal":
        """Weights that would leave too few draws are flattened first."""
        power = tempering_power(log_weights, min(least_ess(free.shape[1]), len(free) / 2))
        sample = Particles(free, (power * log_weights).softmax(0))
        return replace(self, fitted=fit_mixture(sample, generator, most_components=12))


class Batch(NamedTuple):
    draws: Draws
    #: Their effective size, over what the Kalman pass had promised.
    agreement: float


def least_ess(size: int) -> int:
    """For fitting a proposal."""
    return max(50, 10 * size)


def first_proposal(sample: Particles, seed: int, least_variance: Tensor | float = 0.0) -> Proposal:
    """`sample` is in free coordinates."""
    fitted = fit_mixture(sample, generator_for(seed, "first"), least_variance)
    return Proposal(fitted, fitted.widened(1.5))


def _propose(
    evaluator: Evaluator, proposal: Proposal, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Those inside the prior: free coordinates, points, and the prior over the proposal."""
    law = proposal.law
    free = law.sample(count, generator)
    points, priors = evaluator.log_prior(free)
    inside = priors.isfinite()
    if not inside.any():
        raise ValueError("No draw near the result lies in the prior. Fit with this prior first.")
    return free[inside], points[inside], priors[inside] - law.log_prob(free[inside])


def polished(
    evaluator: Evaluator, proposal: Proposal, plan: FilterSettings, work: float, seed: int
) -> Proposal:
    """Refitted to all its draws under the cheap likelihood, while that pays."""
    size, generator = len(evaluator.prior.names), generator_for(seed, "polish")
    wanted = 10 * (size + 1) * (size + 2)
    least = max(2000, 5 * wanted)
    best, best_score, count, turns = replace(proposal, efficiency=1e-9), 1e-9, least, 0.0
    batches: list[tuple[Tensor, Tensor]] = []
    while turns < _MOST_POLISHES:
        most = min(_MOST_DRAWS, work / evaluator.costs(plan)[0], evaluator.budget.room / 8)
        count = int(max(16, min(count, most)))
        free, points, log_weights = _propose(evaluator, proposal, count, generator)
        log_weights += evaluator.approximate(points, plan)
        efficiency = float(effective_size(log_weights.softmax(0))) / count
        # With a handful of effective draws it is still on its way, and the latest is the nearest.
        is_lost, usable = efficiency * count < least_ess(size) / 5, log_weights.isfinite()
        clipped = _clipped(log_weights, efficiency * count)
        score = float(effective_size(clipped.softmax(0))) / count
        gain = score / best_score
        if gain > 0.7 or is_lost:
            best, best_score = replace(proposal, efficiency=max(efficiency, 1e-9)), max(score, 1e-9)
        if efficiency > 0.5 or (gain < 1.1 and efficiency > 0.1) or usable.sum() < 4 * size:
            break
        turns += 0.25 if is_lost else 1
        batches.append((free[usable], (log_weights if is_lost else clipped)[usable]))
        if turns < _MOST_POLISHES:
            free, log_weights = map(torch.cat, zip(*batches, strict=True))
            if not is_lost:
                log_weights += _leverage(evaluator.coordinates.to_points(free), log_weights)
            proposal = proposal.refitted(free, log_weights, generator)
        count = 2000 if is_lost else int(max(least, wanted / max(efficiency, 0.01)))
        batches = [] if is_lost else batches
    return best


def _clipped(log_weights: Tensor, ess: float) -> Tensor:
    """So that the luck of a few heavy draws decides neither a fit nor the choice between two."""
    count = int(min(math.sqrt(len(log_weights)) / 2, ess / 4))
    return log_weights.clamp(max=log_weights.topk(count + 1).values[-1])


def _leverage(points: Tensor, log_weights: Tensor) -> Tensor:
    """A log factor that favours far tails: they hold little of the mass, and much of an sd."""
    sample = Particles(points, log_weights.softmax(0))
    farthest = ((points - sample.mean) / sample.sd).nan_to_num(0.0).abs().amax(1)
    return 2 * (farthest / 2).clamp(1, 6).log()


def draws_a_run(evaluator: Evaluator, proposal: Proposal, plan: FilterSettings) -> float:
    """How many draws to screen for each filter run, for the least work in all."""
    if not proposal.efficiency or not evaluator.is_random:
        return 1.0
    cheap, costly = evaluator.costs(plan)
    wanted = min(math.sqrt(costly / cheap / proposal.efficiency), 2 / proposal.efficiency)
    return max(1.0, min(wanted, 1000))


def weigh(
    evaluator: Evaluator, proposal: Proposal, plan: FilterSettings, runs: int, seed: int
) -> Batch:
    """With about so many runs of the filter."""
    generator, ratio = generator_for(seed, "draws"), draws_a_run(evaluator, proposal, plan)
    count = int(min(runs * ratio, _MOST_DRAWS))
    _, points, log_weights = _propose(evaluator, proposal, count, generator)
    guesses = None
    if ratio > 1:
        guesses = log_weights + evaluator.approximate(points, plan)
        chances = (guesses.softmax(0).nan_to_num(0.0) * count / ratio).clamp(
            _LEAST_CHANCE / ratio, 1
        )
        passed = torch.rand(len(points), generator=generator, dtype=torch.float64) < chances
        points, (log_weights, guesses) = (
            points[passed],
            ((x - chances.log())[passed] for x in (log_weights, guesses)),
        )
    estimate = evaluator.estimate(points, plan, derive_seed(seed, "filter"))
    log_weights = log_weights + estimate.log_likelihood
    alive = log_weights.isfinite()
    draws = Draws(points[alive], log_weights[alive], estimate.paths[alive], count)
    expected = 0.0 if guesses is None else float(effective_size(guesses.softmax(0)))
    return Batch(draws, draws.ess / expected if expected else 1.0)

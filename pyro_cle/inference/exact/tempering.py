"""From the prior to the posterior, by a tolerance on the data that falls to zero.

Raising the likelihood to a power below 1 is the same as widening the data's scatter.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count

import torch
from torch import Tensor

from pyro_cle.inference.exact.evaluator import Evaluator
from pyro_cle.inference.exact.moves import Walkers, move
from pyro_cle.inference.exact.plans import settled_grid, tuned
from pyro_cle.inference.weights import effective_size, systematic_resample, tempering_power
from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.simulation.streams import derive_seed, generator_for

_MOST_BATCHES = 30
#: A search on the filter needs some tens of thousands, and must leave most of the work over.
_FILTER_RUNS = 200_000
_SCOUTS_A_STEP = 8
_STEPS_BETWEEN_CHECKS = 3


class NoLikelihood(ValueError):
    def __init__(self) -> None:
        super().__init__(
            "The likelihood is zero at nearly every parameter tried: no simulated path can give "
            "these data. Check the initial amounts, the units and the prior, and that the "
            "observation model allows every value, such as a zero or a fraction."
        )


@dataclass(frozen=True)
class Search:
    walkers: Walkers
    #: A few walkers from each power on the way, at which the cheap likelihood is later checked.
    scouts: Tensor
    plan: FilterSettings
    #: Whether it runs on the filter's estimates, and not on the Kalman pass.
    on_filter: bool
    log_evidence: float
    evidence_variance: float = 0.0
    power: float = 0.0
    steps: int = 0
    #: The correlation that the last moves left.
    memory: float = 0.0

    @property
    def tolerance(self) -> float:
        """The scatter that it adds to the data, in units of their own."""
        return math.sqrt(1 / self.power - 1) if self.power else math.inf


def _log_likelihood(
    evaluator: Evaluator, plan: FilterSettings, on_filter: bool, seed: int
) -> Callable[[Tensor], Tensor]:
    calls = count()

    def at(points: Tensor) -> Tensor:
        if not on_filter:
            return evaluator.approximate(points, plan)
        return evaluator.estimate(points, plan, derive_seed(seed, next(calls))).log_likelihood

    return at


def begin(
    evaluator: Evaluator, plan: FilterSettings, size: int, on_filter: bool, seed: int
) -> Search:
    """Draws from the prior, until enough of them could have given the data."""
    prior, found = evaluator.prior, 0
    parts: list[Walkers] = []
    log_likelihood = _log_likelihood(evaluator, plan, on_filter, derive_seed(seed, "first"))
    while found < size / 2 and len(parts) < _MOST_BATCHES:
        if parts and evaluator.budget.room < 4 * size:
            break
        free = evaluator.coordinates.to_free(prior.sample(size, derive_seed(seed, len(parts))))
        points, priors = evaluator.log_prior(free)
        inside = priors.isfinite()
        walkers = Walkers(free[inside], log_likelihood(points[inside]))
        parts.append(walkers.only(walkers.log_likelihoods.isfinite()))
        found += len(parts[-1].free)
    if found < min(size / 2, 2 * len(prior.names) + 2):
        raise NoLikelihood
    walkers = Walkers(*map(torch.cat, zip(*parts, strict=True)))
    drawn = size * len(parts)
    scouts = walkers.free[: 4 * _SCOUTS_A_STEP]
    return Search(walkers, scouts, plan, on_filter, math.log(found / drawn), 1 / found - 1 / drawn)


def tighten(evaluator: Evaluator, search: Search, size: int, most_moves: int, seed: int) -> Search:
    """One step: as far as keeps half of the effective size, then resampling and moves."""
    seed = derive_seed(seed, "tighten", search.steps)
    generator, (free, before), plan = generator_for(seed), search.walkers, search.plan

    def next_power(likelihoods: Tensor) -> float:
        rest, usable = 1 - search.power, likelihoods[likelihoods.isfinite()]
        share = tempering_power(rest * usable, len(usable) / 2)
        return 1.0 if share == 1 else search.power + rest * share

    power, likelihoods = next_power(before), before
    if search.steps % _STEPS_BETWEEN_CHECKS == 0 or power == 1:
        weights = ((power - search.power) * before).softmax(0)
        typical = Walkers(free, before).only(systematic_resample(weights, 32, generator)).free
        points = evaluator.coordinates.to_points(typical)
        if search.on_filter:
            plan = tuned(
                evaluator, plan, points, seed, power=min(power, 0.99), runs=_FILTER_RUNS
            ).plan
        else:
            plan = settled_grid(evaluator, plan, points, power)
    log_likelihood = _log_likelihood(evaluator, plan, search.on_filter, seed)
    if plan != search.plan and not (search.on_filter and plan.step == search.plan.step):
        again = log_likelihood(evaluator.coordinates.to_points(free))
        if again.isfinite().sum() > len(again) / 4:
            likelihoods, power = again, next_power(again)
    log_weights = power * likelihoods - search.power * before
    # Weights for a changed grid as well could collapse, and the moves soon make up for it.
    if effective_size(log_weights.softmax(0)) < len(free) / 8:
        log_weights = (power - search.power) * likelihoods
    weights = log_weights.softmax(0)
    walkers = Walkers(free, likelihoods).only(systematic_resample(weights, size, generator))
    walkers, memory = move(evaluator, walkers, log_likelihood, power, most_moves, generator)
    return replace(
        search,
        walkers=walkers,
        scouts=torch.cat([search.scouts, walkers.free[:: -(-size // _SCOUTS_A_STEP)]]),
        plan=plan,
        log_evidence=search.log_evidence + float(log_weights.logsumexp(0)) - math.log(len(free)),
        # Moves that leave some memory add to the variance of each ratio.
        evidence_variance=search.evidence_variance
        + (1 / float(effective_size(weights)) - 1 / len(free))
        * (1 + search.memory)
        / (1.01 - search.memory),
        power=power,
        steps=search.steps + 1,
        memory=memory,
    )


def wander(evaluator: Evaluator, search: Search, most_moves: int, seed: int) -> Search:
    """Further moves at the same power."""
    seed = derive_seed(seed, "wander", search.steps)
    log_likelihood = _log_likelihood(evaluator, search.plan, search.on_filter, seed)
    walkers, memory = move(
        evaluator, search.walkers, log_likelihood, search.power, most_moves, generator_for(seed)
    )
    return replace(search, walkers=walkers, memory=memory, steps=search.steps + 1)

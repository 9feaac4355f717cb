"""The highest likelihood within a prior's bounds: the search, and then its optima made exact."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from pyro_cle.inference.evaluator import Evaluator
from pyro_cle.inference.search.ascent import Ends, ascend
from pyro_cle.inference.search.bounds import Unweighted
from pyro_cle.inference.search.curvature import grouped, observed_information, widths
from pyro_cle.inference.search.multistart import (
    LEAST_HITS,
    SURE_HITS,
    is_complete,
    next_size,
    no_ends,
    search,
)
from pyro_cle.inference.search.noisy import Noisy
from pyro_cle.inference.search.trust_region import local_optima
from pyro_cle.likelihood.protocol import Likelihood
from pyro_cle.simulation.streams import derive_seed, generator_for

#: Of the limits: what the search may spend if the likelihood is smooth, and if it is estimated.
_SHARE, _SHARE_WITH_NOISE = 0.9, 0.4
#: In log likelihood: ends this near the best are climbed again, and when they have arrived.
_RIVAL, _ARRIVED = 3.0, 1e-7
#: Of the surrogate's optima, so many are tried under an estimated likelihood.
_MOST_RIVALS = 4
_MOST_ROUNDS, _LAST_ROUNDS, _DRAWS = 30, 5, 64
_WANTED_ERROR, _MOST_REPEATS = 0.02, 2048


class NoOptimum(ValueError):
    def __init__(self) -> None:
        super().__init__(
            "The data are impossible under every draw of the prior that was tried. Check the "
            "model's starting amounts and the observation model, or widen the prior."
        )


@dataclass(frozen=True)
class BestFit:
    #: With the likelihood itself if that is smooth, and otherwise with its surrogate.
    objective: Unweighted
    likelihood: Likelihood
    #: The distinct ones, the best first, and the starts that ended in each.
    optima: Ends
    counts: Tensor
    information: Tensor
    #: The Monte Carlo error of the best height.
    error: float = 0.0
    starts: int = 0
    hits: int = 0
    #: Whether enough starts agree, and whether the best of them had time to arrive.
    is_confirmed: bool = True
    is_finished: bool = True

    @property
    def point(self) -> Tensor:
        return self.optima.points[:1]

    @property
    def is_smooth(self) -> bool:
        return self.likelihood.surrogate is self.likelihood


def best_fit(evaluator: Evaluator, likelihood: Likelihood, seed: int) -> BestFit:
    """The evaluator's prior is a `Bounds`."""
    assert likelihood.surrogate is not None
    objective, ends = Unweighted(evaluator, likelihood.surrogate), no_ends(evaluator.size)
    share, is_cut = _SHARE if likelihood.surrogate is likelihood else _SHARE_WITH_NOISE, False
    if likelihood.surrogate.is_local:
        local, ends, _ = local_optima(objective, ends.points, True, seed)
        objective = replace(objective, likelihood=local.likelihood)
    else:
        try:
            while next_size(objective, ends, share):
                ends = search(objective, ends, seed, 1.0, share)
        except KeyboardInterrupt:
            if not len(ends.heights):
                raise
            is_cut, evaluator.budget.max_seconds = True, evaluator.budget.seconds + 2
    least = LEAST_HITS if is_complete(objective, ends) else SURE_HITS
    found = finished(objective, likelihood.with_surrogate(objective.likelihood), ends, seed)
    heights = found.optima.heights
    hits = int(found.counts[heights > heights[0] - objective.tie].sum())
    return replace(
        found,
        starts=len(ends.heights),
        hits=hits,
        is_confirmed=objective.likelihood.is_local or hits >= least,
        is_finished=found.is_finished and not is_cut,
    )


def finished(objective: Unweighted, likelihood: Likelihood, ends: Ends, seed: int) -> BestFit:
    """From `ends`, which a rough or an approximate likelihood has led to."""
    ends = Ends(*(x[ends.heights.isfinite()] for x in ends))
    if not len(ends.heights):
        raise NoOptimum
    finish = _polished if likelihood.surrogate is likelihood else _estimated
    found = finish(objective, likelihood, ends, seed)
    if not found.optima.heights[0].isfinite():
        raise NoOptimum
    return found


def adapted(
    objective: Unweighted, likelihood: Any, point: Tensor, seed: int, radius: float = 1.0
) -> tuple[Unweighted, Any]:
    """To values within about `radius` standard errors of `point`."""
    evaluator, none = objective.evaluator, torch.zeros(point.shape[1], dtype=torch.bool)
    root = radius * widths(objective, objective.expansion(point).precision[0], none, 1.0)
    near, heights = Noisy(objective, likelihood, seed).cloud(point, root, _DRAWS)
    near = near.where(heights.isfinite()[:, None], point)
    near = near[torch.randperm(_DRAWS, generator=generator_for(seed))]
    likelihood = likelihood.adapt(evaluator.theta(near), seed, evaluator)
    return replace(objective, likelihood=likelihood.surrogate), likelihood


def _polished(objective: Unweighted, likelihood: Any, ends: Ends, seed: int) -> BestFit:
    evaluator = objective.evaluator
    evaluator.budget.report(f"polishing, {float(ends.heights[0]):.1f}")
    for attempt in range(3):
        objective, likelihood = adapted(objective, likelihood, ends.points[:1], seed + attempt)
        objective = replace(objective, likelihood=likelihood.strict())
        heights = objective(ends.points)
        near = (ends.heights > ends.heights[0] - _RIVAL) | (heights > heights.max() - _RIVAL)
        rivals = ascend(objective, ends.points[near], goes_on=lambda _: evaluator.spent < 0.95)
        # Adapted to the best, it may give up on a far end, whose rough height then has to do.
        rough = ends.heights.clamp(max=rivals.heights.max() - _RIVAL)
        ends = rivals.joined(
            Ends(ends.points[~near], heights.where(heights.isfinite(), rough)[~near])
        )
        if not likelihood.accuracy.is_provisional:
            break
    tops = [-math.inf]

    def goes_on(top: float) -> bool:
        tops.append(top)
        return evaluator.spent < 1

    best = ascend(objective, ends.points[:1], arrived=_ARRIVED, most_steps=50, goes_on=goes_on)
    ends = best.joined(Ends(*(x[1:] for x in ends)))
    if not ends.heights[0].isfinite():
        raise NoOptimum
    is_cut = evaluator.spent >= 1 and tops[-1] - tops[-2] > _WANTED_ERROR
    optima, counts = grouped(objective, ends)
    information = observed_information(objective, optima.points[:1])
    return BestFit(
        objective, objective.likelihood, optima, counts, information, is_finished=not is_cut
    )


def _estimated(objective: Unweighted, likelihood: Likelihood, ends: Ends, seed: int) -> BestFit:
    """The surrogate's best optimum is finished, and so are others that could beat it."""
    evaluator, (optima, counts) = objective.evaluator, grouped(objective, ends)
    best = _climbed(objective, likelihood, optima.points[:1], derive_seed(seed, "finish"))
    # So that all are on one scale, the others stay as far below the first as they were.
    heights, points = optima.heights - optima.heights[0] + best.optima.heights, optima.points
    points[0], noisy, chosen = best.point[0], Noisy(best.objective, best.likelihood, seed), 0
    for number in range(1, min(len(points), _MOST_RIVALS)):
        if evaluator.spent > 0.7:
            break
        point, top = points[number][None], float(heights[chosen])
        if max(float(heights[number]), noisy.height(point, math.inf, 32)[0]) < top - _RIVAL:
            continue
        rival = _climbed(objective, likelihood, point, derive_seed(seed, "finish", number))
        points[number], heights[number] = rival.point[0], rival.optima.heights[0]
        if heights[number] > top:
            best, chosen = rival, number
    none = torch.zeros(evaluator.size, dtype=torch.bool)
    sds = widths(objective, best.information, none, 1e3).norm(dim=1)
    is_best = ((points - best.point).abs() <= sds).all(1) & (heights > heights[chosen] - 0.5)
    others = heights[~is_best].clamp(max=best.optima.heights).sort(descending=True, stable=True)
    return replace(
        best,
        optima=Ends(
            torch.cat([best.point, points[~is_best][others.indices]]),
            torch.cat([best.optima.heights, others.values]),
        ),
        counts=torch.cat([counts[is_best].sum(0, keepdim=True), counts[~is_best][others.indices]]),
    )


def _climbed(objective: Unweighted, likelihood: Likelihood, point: Tensor, seed: int) -> BestFit:
    evaluator, has_arrived = objective.evaluator, False
    none = torch.zeros(evaluator.size, dtype=torch.bool)
    for number in range(_MOST_ROUNDS):
        evaluator.budget.report(f"finishing on the filter, round {number + 1}")
        if number % 3 == 0 or likelihood.accuracy.is_provisional:
            own = derive_seed(seed, "adapt", number)
            objective, likelihood = adapted(objective, likelihood, point, own)
        noisy = Noisy(objective, likelihood, derive_seed(seed, number))
        if evaluator.spent >= 0.9:
            break
        point, has_arrived = noisy.step(point, none)
        if has_arrived and not likelihood.accuracy.is_provisional:
            break
    information = objective.expansion(point).precision[0]
    for _ in range(_LAST_ROUNDS * has_arrived):
        if evaluator.spent >= 0.8:
            break
        corrected = noisy.corrected(point, none, effort=8)
        before, (point, top) = corrected(point), ascend(corrected, point, most_steps=12)
        information = observed_information(corrected, point)
        if top - before < _WANTED_ERROR + 2 * corrected.gap.chance:
            break
    height, error = noisy.height(point, _WANTED_ERROR, _MOST_REPEATS)
    return BestFit(
        objective,
        likelihood,
        Ends(point, point.new_tensor([height])),
        torch.ones(1, dtype=torch.long),
        information,
        math.hypot(error, likelihood.accuracy.evidence_error),
        is_finished=has_arrived,
    )

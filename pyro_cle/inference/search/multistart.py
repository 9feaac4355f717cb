"""Waves of local searches from the prior, until further ones are unlikely to find more."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_cle.inference.search.ascent import Ends, ascend
from pyro_cle.inference.search.objective import Objective
from pyro_cle.simulation.streams import derive_seed

#: Of all that a fit may spend.
SEARCH_SHARE = 0.4
#: In log density: ends this close count as the same optimum.
SAME_HEIGHT = 0.5
#: So many starts have to agree on the best optimum.
LEAST_HITS = 3
_FIRST_WAVE, _LARGEST_WAVE = 16, 256
#: Draws are screened by their value, for this much work a wave, but at least some a start.
_SCREEN_WORK, _MOST_SCREENED, _SCREENED_A_START = 1e8, 2**15, 4
#: Where new optima keep turning up: the starts for each unknown, and the least work.
_STARTS_AN_UNKNOWN, _LEAST_WORK = 16, 1e9


def no_ends(size: int) -> Ends:
    return Ends(torch.zeros(0, size, dtype=torch.float64), torch.zeros(0, dtype=torch.float64))


def screened(objective: Objective, count: int, seed: int) -> Ends:
    """Draws of the prior for a wave of `count` starts, with its middle first."""
    evaluator, cost = objective.evaluator, objective.likelihood.cost
    wanted = max(_SCREENED_A_START * count, _SCREEN_WORK / evaluator.work_of(cost))
    size = int(max(count, min(wanted, _MOST_SCREENED, evaluator.affordable(cost, 0.1))))
    points = evaluator.draw(size, seed)
    points[0] = evaluator.spread.centre
    return Ends(points, objective(points))


def starts_among(draws: Ends, count: int) -> Tensor:
    """Half are the best draws, which find a narrow optimum. The others keep the starts varied."""
    usable = draws.heights.isfinite()
    order = draws.heights[usable].argsort(descending=True, stable=True)
    best, others = order[: count // 2], order[count // 2 :].sort().values
    return draws.points[usable][torch.cat([best, others])[:count]]


def wave(objective: Objective, ends: Ends, starts: Tensor, share: float = SEARCH_SHARE) -> Ends:
    """With the ends of further `starts`. It stops once that `share` of the limits is spent."""
    evaluator = objective.evaluator
    if not len(starts):
        return ends

    def goes_on(best: float) -> bool:
        evaluator.budget.report(f"search, {len(ends.heights) + len(starts)} starts, {best:.1f}")
        return evaluator.spent < share

    best = float(ends.heights[0]) if len(ends.heights) else -math.inf
    return ends.joined(ascend(objective, starts, best=best, goes_on=goes_on))


def next_size(objective: Objective, ends: Ends, share: float = SEARCH_SHARE) -> int:
    """Waves double, so that the few slow starts of each cost little. 0 if the search is over."""
    evaluator, count = objective.evaluator, len(ends.heights)
    if count < (
        first := int(max(LEAST_HITS, min(_FIRST_WAVE, evaluator.budget.max_simulations / 400)))
    ):
        return first - count
    room = count * (share / evaluator.spent - 1)
    return 0 if is_complete(objective, ends) or room < 2 else int(min(count, room, _LARGEST_WAVE))


def hits(ends: Ends) -> int:
    """The starts that found the best optimum, or one that lies well within its posterior."""
    return int((ends.heights > ends.heights[:1] - SAME_HEIGHT - ends.points.shape[1] / 10).sum())


def is_complete(objective: Objective, ends: Ends) -> bool:
    """The share of optima that were seen once estimates that of the unseen ones (Good 1953)."""
    evaluator, heights = objective.evaluator, ends.heights
    is_apart = pad(-heights.diff().nan_to_num(0.0) > SAME_HEIGHT, (1, 1), value=True)
    singles = int((is_apart[:-1] & is_apart[1:]).sum())
    is_thorough = len(heights) >= _STARTS_AN_UNKNOWN * evaluator.size
    if not hits(ends):
        return len(heights) >= _LARGEST_WAVE
    if hits(ends) >= len(heights) / 2 and singles <= len(heights) / 8:
        return True
    return hits(ends) >= LEAST_HITS and is_thorough and evaluator.work > _LEAST_WORK


def search(
    objective: Objective, ends: Ends, seed: int, work: float, share: float = SEARCH_SHARE
) -> Ends:
    """Further waves, on the rough likelihood, until it is over or has done this much `work`."""
    rough = replace(objective, likelihood=objective.likelihood.rough())
    until = objective.evaluator.work + work
    while objective.evaluator.work < until and (size := next_size(objective, ends, share)):
        draws = screened(rough, size, derive_seed(seed, "wave", len(ends.heights)))
        starts = starts_among(draws, size)
        # Starts that cannot be made count as failed ones, so that the search does end.
        failed = size - len(starts)
        ends = ends.joined(
            Ends(draws.points[:failed], draws.heights.new_full((failed,), -math.inf))
        )
        ends = wave(rough, ends, starts, share)
    return ends

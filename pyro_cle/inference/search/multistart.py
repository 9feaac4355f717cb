"""Waves of local searches from the prior, until further ones are unlikely to find more."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_cle.inference.search.ascent import Ends
from pyro_cle.inference.search.groups import ascended
from pyro_cle.inference.search.objective import Objective, tie_among
from pyro_cle.simulation.streams import derive_seed, generator_for

#: Of all that a fit may spend.
SEARCH_SHARE = 0.4
#: In log density: ends this close count as the same optimum.
SAME_HEIGHT = 0.5
#: So many starts have to agree on the best optimum: after a long search, and before.
LEAST_HITS, SURE_HITS, _LONG_WORK = 3, 6, 4e10
_FIRST_WAVE, _LARGEST_WAVE, _WAVE_WORK = 16, 128, 1e9
#: About half of the hops are from this many best optima. Each redraws this share of coordinates.
_ELITE, _REDRAWN = 8, 0.25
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


def _reached(objective: Objective, ends: Ends, starts: Tensor, share: float) -> Ends:
    """In the order of `starts`, of which the last are left out once that `share` is spent."""
    best = float(ends.heights[0]) if len(ends.heights) else -math.inf
    groups = ascended(objective, starts, best, share, len(ends.heights))
    return Ends(*map(torch.cat, zip(*groups, strict=True)))


def wave(objective: Objective, ends: Ends, starts: Tensor, share: float = SEARCH_SHARE) -> Ends:
    """With the ends of further `starts`. It stops once that `share` of the limits is spent."""
    return ends.joined(_reached(objective, ends, starts, share)) if len(starts) else ends


def hopped(objective: Objective, ends: Ends, count: int, seed: int, share: float) -> Ends:
    """Good ends climb again with some coordinates drawn anew, and keep what is better.

    This is basin hopping (Wales and Doye 1997). An end only ever replaces its own origin, so those
    that agree have still come from different draws of the prior.
    """
    evaluator, generator, heights = objective.evaluator, generator_for(seed), ends.heights
    # Each optimum has a chance by its rank, which the ends in it share.
    ranks = pad((-heights.diff().nan_to_num(0.0) > SAME_HEIGHT).cumsum(0), (1, 0))
    chances = heights.isfinite() / ranks.bincount()[ranks] / (ranks + _ELITE) ** 2
    origins = torch.multinomial(chances, count, replacement=True, generator=generator)
    lots = torch.rand(count, evaluator.size, generator=generator)
    is_new = (lots < _REDRAWN) | (lots == lots.amin(1, keepdim=True))
    starts = evaluator.draw(count, seed).where(is_new, ends.points[origins])
    points, heights = ends.points.clone(), heights.clone()
    for origin, point, height in zip(
        origins.tolist(), *_reached(objective, ends, starts, share), strict=False
    ):
        if height > heights[origin]:
            points[origin], heights[origin] = point, height
    return no_ends(evaluator.size).joined(Ends(points, heights))


def next_size(objective: Objective, ends: Ends, share: float = SEARCH_SHARE) -> int:
    """Waves grow, so that the few slow starts of each cost little. 0 if the search is over."""
    evaluator, count = objective.evaluator, len(ends.heights)
    first = int(max(LEAST_HITS, min(_FIRST_WAVE, evaluator.budget.max_simulations / 400)))
    if not count or (count < first and evaluator.spent < share):
        return first - count
    room = count * (share / max(evaluator.spent, 1e-12) - 1)
    largest = min(_LARGEST_WAVE, max(_FIRST_WAVE, count * _WAVE_WORK / (evaluator.work + 1)))
    return 0 if is_complete(objective, ends) or room < 2 else int(min(count, room, largest))


def hits(ends: Ends, tie: float | None = None) -> int:
    """The starts that found the best optimum, or one less than `tie` below it."""
    tie = tie_among(ends.points.shape[1]) if tie is None else tie
    return int((ends.heights > ends.heights[:1] - tie).sum())


def is_complete(objective: Objective, ends: Ends) -> bool:
    """The share of optima that were seen once estimates that of the unseen ones (Good 1953)."""
    evaluator, heights, agreed = objective.evaluator, ends.heights, hits(ends, objective.tie)
    is_apart = pad(-heights.diff().nan_to_num(0.0) > SAME_HEIGHT, (1, 1), value=True)
    singles = int((is_apart[:-1] & is_apart[1:]).sum())
    if not agreed:
        return len(heights) >= _LARGEST_WAVE
    if agreed >= len(heights) / 2 and singles <= len(heights) / 8:
        return True
    # The rarer the best optimum is, the likelier is a better one that is rarer still.
    if evaluator.work > _LONG_WORK:
        return agreed >= LEAST_HITS
    is_thorough = len(heights) >= _STARTS_AN_UNKNOWN * evaluator.size
    return agreed >= SURE_HITS and is_thorough and evaluator.work > _LEAST_WORK


def search(
    objective: Objective, ends: Ends, seed: int, work: float, share: float = SEARCH_SHARE
) -> Ends:
    """Further waves, on the rough likelihood, until it is over or has done this much `work`."""
    rough = replace(objective, likelihood=objective.likelihood.rough())
    until = objective.evaluator.work + work
    while objective.evaluator.work < until and (size := next_size(objective, ends, share)):
        own = derive_seed(seed, "wave", len(ends.heights))
        if len(ends.heights) > 2 * _FIRST_WAVE and ends.heights[0].isfinite():
            ends = hopped(rough, ends, size, derive_seed(own, "hop"), share)
            if objective.evaluator.spent >= share:
                break
        draws = screened(rough, size, own)
        starts = starts_among(draws, size)
        # Starts that cannot be made count as failed ones, so that the search does end.
        failed = size - len(starts)
        ends = ends.joined(
            Ends(draws.points[:failed], draws.heights.new_full((failed,), -math.inf))
        )
        ends = wave(rough, ends, starts, share)
    return ends

"""Profiles: a coordinate is walked away from an optimum, and the others climb anew at each step."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pyro_cle.inference.search.ascent import Ends, ascend
from pyro_cle.inference.search.best_fit import BestFit
from pyro_cle.inference.search.curvature import widths
from pyro_cle.inference.search.noisy import Noisy

#: Steps are measured in the root of twice the fall, which is 1 a standard error for a normal law.
_STRIDE, _STRIDE_WITH_NOISE, _BEYOND = 0.3, 0.6, 0.25
_MOST_TRIES, _MOST_OPTIMA, _MOST_RESTARTS = 80, 4, 6
#: In log likelihood: a rise that shows the optimum not to be the best.
BETTER = 0.1
#: A factor on the optimum, at which a side that has no bound counts as open.
_HORIZON = 1e6
_WANTED_ERROR, _MOST_REPEATS = 0.04, 256

Climb = Callable[[Tensor, Tensor], Ends]


@dataclass
class Walk:
    """Along the coordinate `index`, to the `side` -1 or 1. It begins with the optimum."""

    index: int
    side: int
    #: How all coordinates have lately moved, for each unit of this one.
    direction: Tensor
    step: float
    points: list[Tensor]
    heights: list[float]
    #: "fallen", "bound", "wall" where the likelihood drops at once, or "" while it goes on.
    ending: str = ""

    @property
    def place(self) -> float:
        return float(self.points[-1][self.index])


def root_of(fall: float) -> float:
    return math.sqrt(2 * max(fall, 0.0))


def walks_from(fit: BestFit, indices: Sequence[int], fall: float) -> list[Walk]:
    """From each optimum that is less than `fall` below the best."""
    objective, (points, heights), walks = fit.objective, fit.optima, []
    count = int((heights > heights[0] - fall).sum()) if fit.is_smooth else 1
    stride = _STRIDE if fit.is_smooth else _STRIDE_WITH_NOISE
    none = torch.zeros(points.shape[1], dtype=torch.bool)
    for index in indices:
        # Beside the best, those that could widen the interval most.
        places = points[:count, index]
        outermost = dict.fromkeys([0, int(places.argmin()), int(places.argmax())])
        for number in list(range(count) if count <= _MOST_OPTIMA else outermost):
            point, height = points[number], float(heights[number])
            precision = objective.expansion(point[None]).precision[0] if number else fit.information
            root = widths(objective, precision, none, 1.0)
            covariance = root @ root[index]
            direction, step = covariance / covariance[index], float(covariance[index].sqrt())
            walks += [Walk(index, s, direction, stride * step, [point], [height]) for s in (-1, 1)]
    return walks


def trace(fit: BestFit, walks: list[Walk], fall: float, seed: int) -> Tensor | None:
    """All `walks` side by side, to their ends. It stops at a point that beats the optimum."""
    evaluator, top = fit.objective.evaluator, float(fit.optima.heights[0])
    climb = _smooth_climb(fit) if fit.is_smooth else _noisy_climb(fit, seed)
    stride = _STRIDE if fit.is_smooth else _STRIDE_WITH_NOISE
    for _ in range(_MOST_TRIES):
        active = [walk for walk in walks if not walk.ending]
        evaluator.budget.report(f"profiles, {len(walks) - len(active)} of {len(walks)} sides")
        if not active or evaluator.spent >= 1:
            break
        held = torch.eye(evaluator.size, dtype=torch.bool)[[walk.index for walk in active]]
        ends = climb(_guesses(fit, active), held)
        if fit.is_smooth:
            ends = _with_other_starts(fit, climb, ends, held, ends.heights < top - fall, seed)
        if evaluator.spent >= 1:
            break
        if ends.heights.max() > top + BETTER + 4 * (fit.error + _WANTED_ERROR * (fit.error > 0)):
            return ends.points[ends.heights.argmax()][None]
        for walk, point, height in zip(active, ends.points, ends.heights.tolist(), strict=True):
            _advance(fit, walk, point, height, stride, root_of(fall))
    return None


def _guesses(fit: BestFit, walks: list[Walk]) -> Tensor:
    """For each, the better of going straight on and of moving its own coordinate alone."""
    points = torch.stack([walk.points[-1] for walk in walks])
    straight = points + torch.stack([w.side * w.step * w.direction for w in walks])
    own = torch.eye(points.shape[1], dtype=torch.bool)[[walk.index for walk in walks]]
    guesses = torch.stack([straight, straight.where(own, points)]).clamp(*fit.objective.box)
    if not fit.is_smooth:
        return guesses[0]
    choice = fit.objective(guesses.flatten(0, 1)).view(2, -1).argmax(0)
    return guesses[choice, torch.arange(len(walks))]


def _advance(
    fit: BestFit, walk: Walk, point: Tensor, height: float, stride: float, edge: float
) -> None:
    top, scale = float(fit.optima.heights[0]), float(fit.objective.scales[walk.index])
    place, first = float(point[walk.index]), float(walk.points[0][walk.index])
    length, root = abs(place - walk.place), root_of(top - height)
    rise = root - root_of(top - walk.heights[-1])
    if length < 1e-12 * scale:
        walk.ending = "bound"
        return
    to_zero = _longest_towards_zero(fit, walk, walk.place)
    is_least = length < 1e-3 * min(abs(walk.place - first), to_zero) + 1e-9 * scale
    if rise > 2.5 * stride and not is_least:
        walk.step = length * max(0.2, stride / rise)
        return
    if height == -math.inf:
        walk.ending = "wall"
        return
    walk.direction = (point - walk.points[-1]) / (place - walk.place)
    walk.points.append(point)
    walk.heights.append(height)
    longest = min(max(scale, abs(place - first) / 2), _longest_towards_zero(fit, walk, place))
    walk.step = min(length * stride / max(abs(rise), stride / 2), longest)
    if root > edge + _BEYOND:
        walk.ending = "fallen"
    elif _is_past_the_horizon(fit, walk):
        walk.ending = "bound"


def _longest_towards_zero(fit: BestFit, walk: Walk, place: float) -> float:
    """A factor of 10. Near 0 the coordinate is no logarithm, and a ridge bends sharply in it."""
    bounds = fit.objective.bounds
    if walk.side > 0 or bounds.lower[walk.index] != 0:
        return math.inf
    value = bounds.coordinates.inverse(torch.full_like(fit.point, place))
    return place - float(bounds.coordinates.forward(value / 10)[0, walk.index])


def _is_past_the_horizon(fit: BestFit, walk: Walk) -> bool:
    """On the way to 0 or infinity. Further on, rounding would close a level ridge."""
    bounds, index = fit.objective.bounds, walk.index
    first, last = bounds.coordinates.inverse(torch.stack(walk.points))[[0, -1], index].tolist()
    bound = float((bounds.upper if walk.side > 0 else bounds.lower)[index])
    if bound == 0:
        return abs(last) < abs(first) / _HORIZON
    size = max(abs(first), 0.0 if bounds.is_log[index] else float(fit.objective.scales[index]))
    typical = bounds.coordinates.inverse(fit.objective.evaluator.spread.centre[None])[0, index]
    return math.isinf(bound) and abs(last) > _HORIZON * max(size, abs(float(typical)))


def _smooth_climb(fit: BestFit) -> Climb:
    def goes_on(_: float) -> bool:
        return fit.objective.evaluator.spent < 1

    return lambda starts, held: ascend(
        fit.objective, starts, held=held, most_steps=100, arrived=2e-4, goes_on=goes_on
    )


def _with_other_starts(
    fit: BestFit, climb: Climb, ends: Ends, held: Tensor, is_out: Tensor, seed: int
) -> Ends:
    """A walk may have kept to a lower ridge. Before it ends, other starts try the same place."""
    if not is_out.any():
        return ends
    rough = replace(fit.objective, likelihood=fit.objective.likelihood.rough())
    others = torch.cat([fit.optima.points[:3], rough.evaluator.draw(_MOST_RESTARTS, seed)])
    own = held[is_out].repeat(_MOST_RESTARTS, 1)
    starts = ends.points[is_out].where(held[is_out], others[:_MOST_RESTARTS, None]).flatten(0, 1)
    found = ascend(
        rough,
        starts,
        held=own,
        most_steps=30,
        arrived=0.02,
        goes_on=lambda _: rough.evaluator.spent < 1,
    )
    tops, choice = found.heights.view(_MOST_RESTARTS, -1).max(0)
    rows = is_out.nonzero()[:, 0]
    is_better = tops > ends.heights[rows] + BETTER
    if not is_better.any():
        return ends
    chosen = found.points.unflatten(0, (_MOST_RESTARTS, -1))[choice, torch.arange(len(rows))]
    rows, (points, heights) = rows[is_better], (x.clone() for x in ends)
    again = climb(chosen[is_better], held[rows])
    wins = again.heights > heights[rows]
    points[rows[wins]], heights[rows[wins]] = again.points[wins], again.heights[wins]
    return Ends(points, heights)


def _noisy_climb(fit: BestFit, seed: int) -> Climb:
    noisy = Noisy(fit.objective, fit.likelihood, seed)

    def climb(starts: Tensor, held: Tensor) -> Ends:
        points, heights = starts.clone(), starts.new_full((len(starts),), -math.inf)
        for row, point in enumerate(starts.split(1)):
            if noisy.evaluator.spent >= 1:
                break
            for _ in range(0 if held[row].all() else 5):
                point, has_arrived = noisy.step(point, held[row])
                if has_arrived:
                    break
            points[row] = point[0]
            heights[row] = noisy.height(point, _WANTED_ERROR, _MOST_REPEATS)[0]
        return Ends(points, heights)

    return climb

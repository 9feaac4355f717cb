"""Which unknowns the data did not determine, and which they determine only together."""

from collections.abc import Callable, Mapping, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

Draws = Mapping[str, np.ndarray]
Scale = Callable[[np.ndarray], np.ndarray]

#: A posterior that fills more of its prior than this has learnt little.
_MOST_FILLED = 0.7
#: A combination is determined if the others leave this share of an unknown's sd, or less.
_MOST_LEFT = 0.3
_LARGEST_GROUP = 4
#: An interval is loose if its ends differ by this factor, or it fills this share of its prior.
_LOOSE_RATIO, _LOOSE_FILLED = 3.0, 0.4


class Combination(NamedTuple):
    names: list[str]
    #: Such as `k * c`, with its draws. None if the tie is neither a product nor a sum.
    formula: str | None
    draws: np.ndarray | None
    #: Whether the members, each alone, are left with a wide interval.
    is_loose: bool


def filled_share(posterior: np.ndarray, prior: np.ndarray) -> float:
    """The posterior's sd over the prior's, both counted in the prior's ranks."""
    ranks = np.searchsorted(np.sort(prior), posterior) / len(prior)
    return float(ranks.std() * 12**0.5)


def undetermined(posterior: Draws, prior: Draws) -> list[str]:
    return [name for name in posterior if filled_share(posterior[name], prior[name]) > _MOST_FILLED]


def combinations(posterior: Draws, prior: Draws) -> list[Combination]:
    """The smallest groups of unknowns that are tied in the posterior, and not in the prior."""
    varying = [name for name, draws in posterior.items() if np.ptp(draws) > 0]
    positive = [name for name in varying if min(posterior[name].min(), prior[name].min()) > 0]
    groups: dict[frozenset[str], tuple[float, Scale]] = {}
    for scale, names in ((np.log, positive), (np.asarray, varying), (_normal_scores, varying)):
        if len(names) < 2:
            continue
        after, before = (np.corrcoef([scale(g[n]) for n in names]) for g in (posterior, prior))
        for first in range(len(names)):
            members, left = _tied_to(first, after)
            if left > _MOST_LEFT or _left(members, before) < 2 * _MOST_LEFT:
                continue
            # A product says more than a sum, and a sum more than no formula, unless much looser.
            group = frozenset(names[i] for i in members)
            if group not in groups or left < 0.6 * groups[group][0]:
                groups[group] = left, scale
    found: list[Combination] = []
    for group in sorted(groups, key=lambda group: (len(group), groups[group][0])):
        # Of unknowns that all move together, every pair is tied, and a few pairs say it all.
        if group - {name for earlier in found for name in earlier.names} and not any(
            group > set(earlier.names) for earlier in found
        ):
            names = [name for name in posterior if name in group]
            loose = any(_is_loose(posterior[name], prior[name]) for name in names)
            formula, draws = _formula(names, posterior, groups[group][1])
            found.append(Combination(names, formula, draws, loose))
    return found


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    levels = np.linspace(0, 1, 203)[1:-1]
    return np.interp(draws, np.quantile(draws, levels), [*map(NormalDist().inv_cdf, levels)])


def _left(members: Sequence[int], correlation: np.ndarray) -> float:
    """The share of the first member's sd that knowing the others leaves."""
    block = np.nan_to_num(correlation[np.ix_(members, members)]) + 1e-12 * np.eye(len(members))
    return float(abs(np.linalg.inv(block)[0, 0]) ** -0.5)


def _tied_to(first: int, correlation: np.ndarray) -> tuple[list[int], float]:
    """Adds the unknown that tells most about `first`, until they pin it down."""
    members, left = [first], 1.0
    while left > _MOST_LEFT and len(members) < min(_LARGEST_GROUP, len(correlation)):
        others = (i for i in range(len(correlation)) if i not in members)
        left, best = min((_left([*members, i], correlation), i) for i in others)
        members.append(best)
    return members, left


def _is_loose(posterior: np.ndarray, prior: np.ndarray) -> bool:
    low, high = np.quantile(posterior, [0.05, 0.95])
    return bool(0 < _LOOSE_RATIO * low < high) or filled_share(posterior, prior) > _LOOSE_FILLED


def _formula(
    names: Sequence[str], posterior: Draws, scale: Scale
) -> tuple[str, np.ndarray] | tuple[None, None]:
    if scale is _normal_scores:
        return None, None
    values = np.array([scale(posterior[name]) for name in names])
    weights = np.linalg.eigh(np.corrcoef(values))[1][:, 0] / values.std(1)
    weights = np.array([float(f"{weight:.3g}") for weight in weights / weights[0]])
    if (np.sign(weights) @ values).std() < 1.25 * (weights @ values).std():
        weights = np.sign(weights)
    text = names[0]
    for name, weight in zip(names[1:], weights[1:], strict=True):
        size = "" if abs(weight) == 1 else f"{abs(weight):g}"
        if scale is np.log:
            text += f" {'*' if weight > 0 else '/'} {name}{size and '^'}{size}"
        else:
            text += f" {'+' if weight > 0 else '-'} {size}{size and ' * '}{name}"
    return text, np.exp(weights @ values) if scale is np.log else weights @ values

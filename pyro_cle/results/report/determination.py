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
_LARGEST_GROUP, _LARGEST_POWER = 4, 3
#: A plainer formula may be this much wider than the tightest.
_NEARLY = 1.5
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
            # A tie that is straight on some scale has a formula, unless that is much looser.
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
    """The plainest one that is nearly as tight as the best, and a product before a sum."""
    is_positive = all(posterior[name].min() > 0 for name in names)
    values = np.array([posterior[name] for name in names], dtype=float)
    candidates: list[tuple[int, np.ndarray, bool]] = []
    for is_product in (True, False)[not is_positive :]:
        own = np.log(values) if is_product else values
        weights = np.linalg.eigh(np.corrcoef(own))[1][:, 0] / own.std(1)
        weights /= np.abs(weights).min() * np.sign(weights[0])
        fitted = np.array([float(f"{weight:.3g}") for weight in weights / weights[0]])
        # A line through the origin says that the two are in proportion.
        is_ratio = len(names) == 2 and abs((fitted @ own).mean()) < _MOST_LEFT * own[0].std()
        if is_positive and is_ratio and not is_product:
            candidates = candidates[:1]
            break
        candidates += [(0, np.sign(weights), is_product), (2, fitted, is_product)]
        if is_product and np.abs(weights).max() < _LARGEST_POWER + 0.5:
            candidates.append((1, weights.round(), True))
    candidates.sort(key=lambda candidate: candidate[0])
    shares = [_share_left(values, *candidate[1:]) for candidate in candidates]
    if scale is _normal_scores and min(shares) > _MOST_LEFT / 3:
        return None, None
    _, weights, is_product = next(
        one for one, share in zip(candidates, shares, strict=True) if share <= _NEARLY * min(shares)
    )
    terms = sorted(zip(names, weights, strict=True), key=lambda term: term[1] < 0)
    text = ""
    for name, weight in terms:
        size = "" if abs(weight) == 1 else f"{abs(weight):g}"
        if is_product:
            text += f" {'*' if weight > 0 else '/'} {name}{size and '^'}{size}"
        else:
            text += f" {'+' if weight > 0 else '-'} {size}{size and ' * '}{name}"
    return text[3:], np.exp(weights @ np.log(values)) if is_product else weights @ values


def _share_left(values: np.ndarray, weights: np.ndarray, is_product: bool) -> float:
    """A combination's spread, in ranks of what it would be if its members were independent.

    Ranks make products and sums comparable.
    """
    values = np.log(values) if is_product else values
    apart = np.random.default_rng(0).permuted(np.tile(values, 4), axis=1)
    return filled_share(weights @ values, weights @ apart)

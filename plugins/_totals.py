"""Conserved totals: the bounds that they set, and restoring them after species moved in turn."""

from collections.abc import Mapping, Sequence
from functools import reduce

import torch
from torch import Tensor

from pyro_cle.hookspecs import combine

#: Species position to coefficient.
Law = dict[int, float]

_TINY = 1e-30


def bounding_laws(stoichiometry: Sequence[Sequence[float]], group: Sequence[Law]) -> list[Law]:
    """Totals of `group` with no negative coefficient: one at least for each bounded species."""
    if all(value > 0 for law in group for value in law.values()):
        return list(group)
    return positive_laws(stoichiometry, sorted({i for law in group for i in law}))


def positive_laws(stoichiometry: Sequence[Sequence[float]], members: Sequence[int]) -> list[Law]:
    """Totals of `members` that these reactions keep, and that cover as many of them as can be."""
    changes = [[row[i] for i in members] for row in stoichiometry]
    if all(sorted(filter(None, row)) == [-1, 1] for row in changes):
        return [dict.fromkeys(members, 1.0)]
    from scipy.optimize import linprog

    found: list[Law] = []
    for wanted in members:
        if not any(wanted in law for law in found):
            bounds = [(float(i == wanted), None) for i in members]
            best = linprog([1] * len(members), A_eq=changes, b_eq=[0] * len(changes), bounds=bounds)
            if best.success:
                found.append(
                    {i: float(y) for i, y in zip(members, best.x, strict=True) if y > 1e-9}
                )
    return found


def restore_totals(
    laws: Sequence[Law],
    start: Sequence[Tensor],
    moved: Sequence[Tensor],
    weights: Mapping[int, Tensor],
) -> dict[int, Tensor]:
    """The amounts nearest to `moved`, in weighted least squares, with the totals of `start`.

    A species of weight zero stays as it is. Should an amount turn negative, the whole step is
    shortened: `start` has the same totals, so every point on the way does too.
    """
    like = start[0]
    shift = {i: moved[i] - start[i] for i in weights}
    # Gram-Schmidt, since the normal equations fail in float32 when one complex dominates two laws.
    basis: list[tuple[dict[int, Tensor], Tensor]] = []
    for law in laws:
        direction = {i: torch.full_like(like, value) for i, value in law.items()}
        length = _inner(direction, direction, weights)
        for earlier, inverse_length in basis:
            overlap = _inner(direction, earlier, weights) * inverse_length
            for i, value in earlier.items():
                direction[i] = direction.get(i, 0.0) - overlap * value
        remaining = _inner(direction, direction, weights)
        independent = remaining > 1e-10 * length + _TINY
        inverse_length = torch.where(independent, 1 / torch.where(independent, remaining, 1.0), 0.0)
        basis.append((direction, inverse_length))
    # Twice, since a stiff step's excess can be so large that its rounding matters.
    for direction, inverse_length in basis * 2:
        excess = combine(((1, value * shift[i]) for i, value in direction.items()), like)
        for i, value in direction.items():
            shift[i] = shift[i] - (weights[i] * inverse_length) * value * excess

    overdraw = reduce(
        torch.maximum,
        (
            torch.where(start[i] + shift[i] < 0, -shift[i] / start[i].clamp(min=1e-12), 1.0)
            for i in weights
        ),
    )
    share = 1 / overdraw.clamp(min=1.0)
    return {i: torch.relu(start[i] + share * shift[i]) for i in weights}


def _inner(
    left: Mapping[int, Tensor], right: Mapping[int, Tensor], weights: Mapping[int, Tensor]
) -> Tensor:
    terms = ((1, left[i] * right[i] * weights[i]) for i in left if i in right)
    return combine(terms, next(iter(weights.values())))

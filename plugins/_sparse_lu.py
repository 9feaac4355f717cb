"""Sparse linear equations, one set a path, solved elementwise so that the solution compiles."""

from collections import defaultdict
from collections.abc import Mapping
from functools import lru_cache

from torch import Tensor

#: (row, column).
Place = tuple[int, int]
#: A pivot, with the later rows of its column and the later columns of its row.
Pivot = tuple[int, list[int], list[int]]


@lru_cache(maxsize=64)
def _elimination(places: frozenset[Place]) -> list[Pivot]:
    """Markowitz's order on the diagonal: each pivot is the one that fills in the fewest places."""
    rows: dict[int, set[int]] = defaultdict(set)
    columns: dict[int, set[int]] = defaultdict(set)
    for i, j in places:
        if i != j:
            rows[j].add(i)
            columns[i].add(j)
    left, order = {i for i, _ in places}, []
    while left:
        k = min(left, key=lambda k: (len(rows[k]) * len(columns[k]), k))
        left.remove(k)
        order.append((k, sorted(rows[k]), sorted(columns[k])))
        for i in rows[k]:
            columns[i] = (columns[i] | columns[k]) - {i, k}
        for j in columns[k]:
            rows[j] = (rows[j] | rows[k]) - {j, k}
    return order


class SparseLU:
    """The factors of `shift * I - matrix`, on the given `rows`.

    Paths cannot each choose their pivots. A poor one spoils the solution, which the caller must
    notice; a larger shift then cures it.
    """

    def __init__(self, shift: Tensor, matrix: Mapping[Place, Tensor], rows: list[int]) -> None:
        # Entries keep the sign that they have in `matrix`, which spares negating each.
        entries = dict(matrix)
        self._order = _elimination(frozenset([*entries, *((i, i) for i in rows)]))
        self.inverse_pivots: dict[int, Tensor] = {}
        for k, below, beside in self._order:
            inverse = self.inverse_pivots[k] = 1 / (
                shift - entries[k, k] if (k, k) in entries else shift
            )
            for i in below:
                entries[i, k] = entries[i, k] * inverse
                for j in beside:
                    fill = entries[i, k] * entries[k, j]
                    entries[i, j] = entries[i, j] + fill if (i, j) in entries else fill
        self._entries = entries

    def solve(self, right: Mapping[int, Tensor]) -> dict[int, Tensor]:
        x = dict(right)
        for k, below, _ in self._order:
            for i in below:
                x[i] = x[i] + self._entries[i, k] * x[k]
        for k, _, beside in reversed(self._order):
            for j in beside:
                x[k] = x[k] + self._entries[k, j] * x[j]
            x[k] = x[k] * self.inverse_pivots[k]
        return x

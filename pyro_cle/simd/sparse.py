"""The LU factorisation of a sparse matrix, with pivots chosen beforehand from its pattern alone."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

#: (row, column).
Place = tuple[int, int]
#: Like `range(stop, start)` of a machine.
Loop = Callable[..., Iterable[Any]]


@dataclass(frozen=True)
class Elimination:
    """Markowitz's order on the diagonal: each pivot is the one that fills in the fewest places.

    Entries lie pivot by pivot: the diagonal, the rest of its column, and the rest of its row.
    The tables are tuples, so that the loops are written out, or arrays of a kernel that runs them.
    """

    size: int
    #: For each entry, the index that it does not share with its pivot.
    others: Any
    #: For each pivot, its own entry and the first of its row; then the number of entries.
    bounds: Any
    #: The entry that each product goes to, and for each pivot its first product.
    targets: Any
    first_targets: Any

    def places(self) -> dict[Place, int]:
        """The position of each entry, those that fill in included."""
        found: dict[Place, int] = {}
        for turn in range(self.size):
            own, beside, end = self.bounds[2 * turn : 2 * turn + 3]
            k = self.others[own]
            found |= {(self.others[e], k): e for e in range(own, beside)}
            found |= {(k, self.others[e]): e for e in range(beside, end)}
        return found

    def tables(self) -> list[Sequence[int]]:
        return [self.others, self.bounds, self.targets, self.first_targets]

    def factorise(self, loop: Loop, entries: Any, shift: Any) -> None:
        """Turns a matrix into the factors of `shift * I - matrix`, with the pivots inverted."""
        for turn in loop(self.size):
            own, beside, end = (self.bounds[2 * turn + k] for k in range(3))
            entries[own] = inverse = 1 / (shift - entries[own])
            for below in loop(beside, own + 1):
                entries[below] = factor = entries[below] * inverse
                first = self.first_targets[turn] + (below - own - 1) * (end - beside) - beside
                for e in loop(end, beside):
                    target = self.targets[first + e]
                    entries[target] = entries[target] + factor * entries[e]

    def solve(self, loop: Loop, entries: Any, x: Any, total: Any) -> None:
        """In place. `total` is an array of one entry, for a running sum."""
        for turn in loop(self.size):
            own, beside = self.bounds[2 * turn], self.bounds[2 * turn + 1]
            known = x[self.others[own]]
            for e in loop(beside, own + 1):
                x[self.others[e]] = x[self.others[e]] + known * entries[e]
        for back in loop(self.size):
            turn = self.size - 1 - back
            own, beside, end = (self.bounds[2 * turn + k] for k in range(3))
            total[0] = x[self.others[own]]
            for e in loop(end, beside):
                total[0] = total[0] + x[self.others[e]] * entries[e]
            x[self.others[own]] = total[0] * entries[own]

    def solve_transposed(self, loop: Loop, entries: Any, x: Any, total: Any) -> None:
        for turn in loop(self.size):
            own, beside, end = (self.bounds[2 * turn + k] for k in range(3))
            x[self.others[own]] = known = x[self.others[own]] * entries[own]
            for e in loop(end, beside):
                x[self.others[e]] = x[self.others[e]] + known * entries[e]
        for back in loop(self.size):
            own, beside = (self.bounds[2 * (self.size - 1 - back) + k] for k in range(2))
            total[0] = x[self.others[own]]
            for e in loop(beside, own + 1):
                total[0] = total[0] + x[self.others[e]] * entries[e]
            x[self.others[own]] = total[0]


def elimination(size: int, places: Iterable[Place]) -> Elimination:
    rows: list[set[int]] = [set() for _ in range(size)]
    columns: list[set[int]] = [set() for _ in range(size)]
    for i, j in places:
        if i != j:
            rows[j].add(i)
            columns[i].add(j)
    left, others, bounds, products = set(range(size)), list[int](), [0], []
    while left:
        k = min(left, key=lambda k: (len(rows[k]) * len(columns[k]), k))
        left.remove(k)
        below, beside = sorted(rows[k]), sorted(columns[k])
        others += [k, *below, *beside]
        bounds += [len(others) - len(beside), len(others)]
        products.append([(i, j) for i in below for j in beside])
        for i in below:
            columns[i] = (columns[i] | columns[k]) - {i, k}
        for j in beside:
            rows[j] = (rows[j] | rows[k]) - {j, k}
    at = Elimination(size, others, bounds, (), ()).places()
    firsts = [0]
    for own in products:
        firsts.append(firsts[-1] + len(own))
    targets = tuple(at[place] for own in products for place in own)
    return Elimination(size, tuple(others), tuple(bounds), targets, tuple(firsts))

"""A short piece of time as a linear Gaussian map, which is applied and never written out.

A network's Jacobian is sparse, so carrying a covariance costs its nonzeros times the species.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import product
from typing import Any, NamedTuple, Protocol

from pyro_cle.likelihood.filtering.routines import Jump
from pyro_cle.likelihood.filtering.workspace import Workspace
from pyro_cle.likelihood.machines import algebra
from pyro_cle.likelihood.machines.algebra import Entry, fill, fill_symmetric, of, transposed
from pyro_cle.likelihood.machines.base import Array, Index, Value
from pyro_cle.simd.sparse import Elimination

# Up to so many operations, a factorisation and a solution are written out.
_WRITTEN_OUT = 120
#: The columns that are otherwise solved for at once.
_PANEL = 4


class Piece(Protocol):
    """From a state `x` near the start: `end + A @ (x - start)`, with covariance `Q`."""

    end: list[Value]

    def apply(self, matrices: Array, which: Index) -> None:
        """`X = A @ X`, for `X = matrices[which]`."""

    def push(self, covariances: Array, which: Index) -> None:
        """`P = A @ P @ A.T + Q`, for `P = covariances[which]`."""


class Drift:
    """The implicit midpoint rule on the moment equations.

    With `M = (I - J h / 2)^-1`, it has `A = 2 M - I` and `Q = M D M.T h`. It is of second order, is
    stable on stiff networks, keeps conserved totals, and gives a linear network its exact steady
    covariance at any step. `nudge` is where the noise is expected to take the path.
    """

    def __init__(
        self,
        w: Workspace,
        x: Sequence[Value],
        context: Sequence[Value],
        t: Value,
        h: Value,
        nudge: Array,
    ) -> None:
        self.w, m, n, routines, half = w, w.m, w.size, w.routines, 0.5 * h
        rates = w.call(routines.decay, x, context, t + half)
        ahead = [
            half * rates[i] / (1 + half * m.apply("relu", -rates[n + i])) + 0.5 * nudge[i]
            for i in range(n)
        ]
        middle = w.shifted(x, algebra.vector(m, ahead))
        moments = w.call(routines.moments, middle, context, t + half)
        back, velocity, places = w.offset(x, middle), moments[:n], routines.elimination.places()
        self.factors = m.local(len(places))
        for position in m.range(len(places)):
            self.factors[position] = 0.0
        for (i, j), slope in zip(routines.slope_entries, moments[n:], strict=False):
            self.factors[places[i, j]] = half * slope
            velocity[i] = velocity[i] + slope * back[j]
        spreads = moments[n + len(routines.slope_entries) :]
        self.quarters = algebra.vector(m, [0.25 * h * spread for spread in spreads])
        self._is_short = len(places) + len(routines.elimination.targets) <= _WRITTEN_OUT
        self._elimination = routines.elimination
        self._loop: Callable[..., Iterable[Index]] = m.range
        if self._is_short:
            self._loop = lambda stop, start=0: range(start, stop)
        else:
            self._elimination = Elimination(n, *map(m.table, routines.elimination.tables()))
        self._elimination.factorise(self._loop, self.factors, m.number(1))
        move = algebra.vector(m, [h * v for v in velocity])
        self._elimination.solve(self._loop, self.factors, move, m.local(1))
        self.end = w.shifted(x, move)

    def _solve(self, right: Entry, keep: Callable[[Index, Index, Value], None]) -> None:
        """Hands `M @ right` to `keep`, which may not change `right`: columns can come twice."""
        m, n = self.w.m, self.w.size
        width = 1 if self._is_short else min(n, _PANEL)
        panel, total = _Panels(m.local(n, width), width), _Panels(m.local(1, width), width)
        for first in algebra.firsts(m, n, width):
            for i in self._loop(n):
                panel[i] = _Row([right(i, first + k) for k in range(width)])
            self._elimination.solve(self._loop, self.factors, panel, total)
            for i in self._loop(n):
                for k, value in enumerate(panel[i].values):
                    keep(i, first + k, value)

    def apply(self, matrices: Array, which: Index) -> None:
        m, n = self.w.m, self.w.size
        solved = m.local(n, n)
        self._solve(of(matrices, which), lambda i, j, value: solved.__setitem__((i, j), value))
        fill(m, matrices, (n, n), lambda i, j: 2 * solved[i, j] - matrices[which, i, j], which)

    def push(self, covariances: Array, which: Index) -> None:
        """The result is `P + 2 (S + S.T)`, where `S = M (M (P + D h / 4) - P).T`."""
        m, n, entries = self.w.m, self.w.size, self.w.routines.diffusion_entries
        rise, spread, before = m.local(n, n), m.local(n, n), m.local(len(entries))
        rows, columns = (self._table([entry[k] for entry in entries]) for k in range(2))
        for e in self._loop(len(entries)):
            i, j = rows[e], columns[e]
            before[e] = covariances[which, i, j]
            covariances[which, i, j] = covariances[which, j, i] = before[e] + self.quarters[e]

        def keep_rise(i: Index, j: Index, value: Value) -> None:
            rise[i, j] = value - covariances[which, j, i]

        self._solve(transposed(covariances, which), keep_rise)
        for e in self._loop(len(entries)):
            i, j = rows[e], columns[e]
            covariances[which, i, j] = before[e]
            rise[i, j], rise[j, i] = rise[i, j] + self.quarters[e], rise[j, i] + self.quarters[e]
        self._solve(transposed(rise), lambda i, j, value: spread.__setitem__((j, i), value))
        fill_symmetric(
            m,
            covariances,
            n,
            lambda i, j: covariances[which, i, j] + 2 * (spread[i, j] + spread[j, i]),
            which,
        )

    def _table(self, numbers: list[int]) -> Any:
        return numbers if self._is_short else self.w.m.table(numbers)


class _Row(NamedTuple):
    """Of several columns that are solved for side by side, and share the loads of the factors."""

    values: list[Value]

    def __add__(self, other: Any) -> "_Row":
        return _Row([a + b for a, b in zip(self.values, other.values, strict=True)])

    def __mul__(self, factor: Value) -> "_Row":
        return _Row([value * factor for value in self.values])


class _Panels:
    def __init__(self, array: Array, width: int) -> None:
        self.array, self.width = array, width

    def __getitem__(self, i: Index) -> _Row:
        return _Row([self.array[i, k] for k in range(self.width)])

    def __setitem__(self, i: Index, row: _Row) -> None:
        for k, value in enumerate(row.values):
            self.array[i, k] = value


class Jumped:
    """Events, or the step of a model in discrete time. Lanes that are not `moving` stand still."""

    def __init__(
        self,
        w: Workspace,
        jump: Jump,
        x: Sequence[Value],
        context: Sequence[Value],
        t: Value,
        h: Value = 0.0,
        moving: Value | None = None,
    ) -> None:
        self.w, m = w, w.m
        outputs = m.call(jump.linearised, [*x, *context, t, h, *[0.0] * jump.num_draws])
        self.end, self.slopes = (
            outputs[: len(x)],
            dict(zip(jump.entries, outputs[len(x) :], strict=True)),
        )
        if moving is not None:
            self.end = [m.where(moving, *pair) for pair in zip(self.end, x, strict=True)]
            slopes = {(i, i): 0.0 for i in range(w.size)} | self.slopes
            self.slopes = {
                (i, j): m.where(moving, s, float(i == j)) for (i, j), s in slopes.items()
            }

    def times(self, vector: Sequence[Value]) -> list[Value]:
        """`A @ vector`."""
        found: dict[int, Value] = {}
        for (i, j), slope in self.slopes.items():
            if j < len(vector):
                found[i] = found[i] + slope * vector[j] if i in found else slope * vector[j]
        return [found.get(i, 0.0) for i in range(len(vector))]

    def apply(self, matrices: Array, which: Index) -> None:
        for j in self.w.m.range(self.w.size):
            column = [matrices[which, i, j] for i in range(self.w.size)]
            for i, value in enumerate(self.times(column)):
                matrices[which, i, j] = value

    def push(self, covariances: Array, which: Index) -> None:
        m, n = self.w.m, self.w.size
        self.apply(covariances, which)
        for i in m.range(n):
            self.w.put(
                self.times([covariances[which, i, k] for k in range(n)]), covariances, which, i
            )
        by_draw = defaultdict(list)
        for (i, draw), slope in self.slopes.items():
            if draw >= n:
                by_draw[draw].append((i, slope))
        for moved in by_draw.values():
            for (i, one), (k, other) in product(moved, repeat=2):
                covariances[which, i, k] = covariances[which, i, k] + one * other

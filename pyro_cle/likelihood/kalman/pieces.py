"""A short piece of time as a linear Gaussian map, which is applied and never written out.

A network's Jacobian is sparse, so carrying a covariance costs its nonzeros times the species.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import product
from typing import Any, Protocol

from pyro_cle.likelihood.filtering.routines import Jump
from pyro_cle.likelihood.filtering.workspace import Workspace
from pyro_cle.likelihood.machines import algebra
from pyro_cle.likelihood.machines.base import Array, Index, Value
from pyro_cle.simd.sparse import Elimination

# Up to so many operations, a factorisation and a solution are written out.
_WRITTEN_OUT = 2500


class Piece(Protocol):
    """From a state `x` near the start: `end + A @ (x - start)`, with covariance `Q`."""

    end: list[Value]

    def apply(self, vector: Array) -> None:
        """`vector = A @ vector`."""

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
        self._arranged(len(routines.elimination.targets)).factorise(*self._with(m.number(1)))
        move = algebra.vector(m, [h * v for v in velocity])
        self._solve(move)
        self.end = w.shifted(x, move)

    def _arranged(self, operations: int) -> Elimination:
        m, elimination = self.w.m, self.w.routines.elimination
        self._loop: Any = lambda stop, start=0: range(start, stop)
        if operations + len(elimination.others) <= _WRITTEN_OUT:
            return elimination
        self._loop = m.range
        return Elimination(elimination.size, *map(m.table, elimination.tables()))

    def _with(self, last: Any) -> tuple[Any, Array, Any]:
        return self._loop, self.factors, last

    def _solve(self, vector: Array) -> None:
        self._arranged(0).solve(*self._with(vector))

    def apply(self, vector: Array) -> None:
        solved = algebra.vector(self.w.m, [vector[i] for i in range(self.w.size)])
        self._solve(solved)
        for i in range(self.w.size):
            vector[i] = 2 * solved[i] - vector[i]

    def push(self, covariances: Array, which: Index) -> None:
        """The result is `P + 2 (S + S.T)`, where `S = (M (P + D h / 4) - P) M.T`."""
        m, n, entries = self.w.m, self.w.size, self.w.routines.diffusion_entries
        rise, line = m.local(n, n), m.local(n)
        before = algebra.vector(m, [covariances[which, i, j] for i, j in entries])
        for e, (i, j) in enumerate(entries):
            covariances[which, i, j] = covariances[which, j, i] = before[e] + self.quarters[e]
        for j in m.range(n):
            for i in range(n):
                line[i] = covariances[which, j, i]
            self._solve(line)
            for i in range(n):
                rise[i, j] = line[i] - covariances[which, j, i]
        for e, (i, j) in enumerate(entries):
            covariances[which, i, j] = before[e]
            for place in dict.fromkeys([(i, j), (j, i)]):
                rise[place] = rise[place] + self.quarters[e]
        for i in m.range(n):
            for j in range(n):
                line[j] = rise[i, j]
            self._solve(line)
            for j in range(n):
                rise[i, j] = line[j]
        algebra.fill_symmetric(
            m,
            covariances,
            n,
            lambda i, j: covariances[which, i, j] + 2 * (rise[i, j] + rise[j, i]),
            which,
        )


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

    def _times(self, vector: Sequence[Value]) -> list[Value]:
        found: dict[int, Value] = {}
        for (i, j), slope in self.slopes.items():
            if j < len(vector):
                found[i] = found[i] + slope * vector[j] if i in found else slope * vector[j]
        return [found.get(i, 0.0) for i in range(len(vector))]

    def apply(self, vector: Array) -> None:
        self.w.put(self._times([vector[i] for i in range(self.w.size)]), vector)

    def push(self, covariances: Array, which: Index) -> None:
        m, n = self.w.m, self.w.size
        half = m.local(n, n)
        for j in m.range(n):
            for i, value in enumerate(self._times([covariances[which, j, k] for k in range(n)])):
                half[i, j] = value
        for i in m.range(n):
            self.w.put(self._times([half[i, k] for k in range(n)]), covariances, which, i)
        by_draw = defaultdict(list)
        for (i, draw), slope in self.slopes.items():
            if draw >= n:
                by_draw[draw].append((i, slope))
        for moved in by_draw.values():
            for (i, one), (k, other) in product(moved, repeat=2):
                covariances[which, i, k] = covariances[which, i, k] + one * other

"""A leg as a run of linear Gaussian pieces, from the moment equations of the network.

A model in discrete time has no such equations, and there the pieces are its own steps.
"""

from collections.abc import Callable
from typing import NamedTuple

from pyro_cle.likelihood.filtering.legs import IS_ARRIVAL, SPAN, START, STEPS, H
from pyro_cle.likelihood.filtering.workspace import Workspace
from pyro_cle.likelihood.kalman.pieces import Drift, Jumped, Piece
from pyro_cle.likelihood.machines import algebra
from pyro_cle.likelihood.machines.base import Array, Index, Value

_MOST_PIECES = 1000


def cross(w: Workspace, leg: Index, x: Array, nudge: Array, carry: Callable[[Piece], None]) -> None:
    """Moves `x` to the leg's end, and has each piece on the way `carry` whatever else moves.

    `nudge` is where the noise is expected to take the path.
    """
    m, routines, way = w.m, w.routines, _Way(w, w.context(leg), x, carry)
    t = w.clock[leg, START]
    if routines.arrival:
        for _ in m.when(w.legs[leg, IS_ARRIVAL] > 0):
            way.take(Jumped(w, routines.arrival, w.state(x), way.context, t))
    for _ in m.when(w.legs[leg, IS_ARRIVAL] < 1):
        if not routines.stepping:
            way.across(t, w.clock[leg, SPAN], nudge)
            continue
        steps, h = w.legs[leg, STEPS], w.clock[leg, H]
        for step in m.range(steps):
            done = m.number(step) / m.number(steps)
            so_far = algebra.tabulate(m, w.size, lambda i: done * nudge[i])
            way.across(t + h * m.number(step), h, so_far)


def middle(
    w: Workspace, leg: Index, start: list[Value], end: list[Value], nudge: Array
) -> list[Value]:
    """Where the leg's steps read their rates, on average."""
    m, routines, share = w.m, w.routines, 0.5
    if routines.stepping:
        # Such a step reads its rates at its start.
        share = 0.5 - 0.5 / m.apply("maximum", m.number(w.legs[leg, STEPS]), 1.0)
    between = [a + share * (b - a) for a, b in zip(start, end, strict=True)]
    kept = [between[i] if i in routines.smooth else x for i, x in enumerate(start)]
    return w.shifted(kept, nudge, share)


class _Way(NamedTuple):
    w: Workspace
    context: list[Value]
    x: Array
    carry: Callable[[Piece], None]

    def take(self, piece: Piece) -> None:
        self.w.put(piece.end, self.x)
        self.carry(piece)

    def across(self, t: Value, h: Value, nudge: Array) -> None:
        """Each lane stops at its own switches and events."""
        w, m, routines, context = self.w, self.w.m, self.w.routines, self.context
        if not (routines.settling and routines.horizon):
            self.take(self._smooth(t, h, nudge))
            return
        remaining = algebra.vector(m, [h])
        for _ in m.repeat(_MOST_PIECES, lambda: remaining[0] > 0):
            left = remaining[0]
            now, moving = t + h - left, left > 0
            (length,) = w.call(routines.horizon, w.state(self.x), context, now, left)
            self.take(self._smooth(now, m.where(moving, length, 0.0), nudge, moving))
            state = w.state(self.x)
            events = Jumped(w, routines.settling, state, context, now + length, 0.0, moving)
            changes = (m.apply("abs", a - b) for a, b in zip(events.end, state, strict=True))
            for _ in m.when(sum(changes, m.number(0)) > 0):
                self.take(events)
            remaining[0] = m.where(moving, left - length, left)

    def _smooth(self, t: Value, h: Value, nudge: Array, moving: Value | None = None) -> Piece:
        w, x, stepping = self.w, self.w.state(self.x), self.w.routines.stepping
        if not stepping:
            return Drift(w, x, self.context, t, h, nudge)
        nudged = w.shifted(x, nudge)
        step = Jumped(w, stepping, nudged, self.context, t, h, moving)
        step.end = w.shifted(step.end, algebra.vector(w.m, step.times(w.offset(x, nudged))))
        return step

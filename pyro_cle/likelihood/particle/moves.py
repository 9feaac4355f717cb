"""One particle over one leg, by the integrator's own step, and the log weight of its steering."""

import math
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any

from pyro_cle.likelihood.filtering.legs import FIRST_STEP, IS_ARRIVAL, STEPS, STEPS_START, H
from pyro_cle.likelihood.filtering.workspace import Supplied, Workspace
from pyro_cle.likelihood.machines import algebra
from pyro_cle.likelihood.machines.base import Array, Index, Machine, Value, is_finite
from pyro_cle.simulation.engine import EXPLODED

#: The most that a hazard is raised or lowered by, as a logarithm. It keeps every path possible.
_MOST_TILT = 3.5


class Purpose(IntEnum):
    """Each has a random stream of its own."""

    STEP, SUM, BRIDGE, PIECE, SETTLING, ARRIVAL, RESAMPLING = range(7)


def move(w: Workspace, leg: Index) -> None:
    m, routines, context = w.m, w.routines, w.context(leg)
    if routines.arrival:
        for _ in m.when(w.legs[leg, IS_ARRIVAL] > 0):
            for p in m.particles():
                draws, state = m.draws(Purpose.ARRIVAL, p, leg), w.state(w.cloud, p)
                moved = w.call(routines.arrival.apply, state, context, w.end_of(leg), 0.0, draws)
                w.put(moved, w.cloud, p)
    for _ in m.when(w.legs[leg, STEPS] > 0):
        # What depends on the parameters and the step alone is worked out once for all particles.
        h = None if routines.max_leaps or routines.settling else w.clock[leg, H]
        factors = len(routines.changes if routines.hazards else routines.tilted)
        inputs = [*[None] * routines.num_states, *context, None, h, *[None] * factors]
        flow = m.partial(routines.flow, inputs)
        for p in m.particles():
            _Particle(w, leg, p, context, flow).cross()


def _bounded(m: Machine, tilt: Value) -> Value:
    bounded = m.apply("minimum", m.apply("maximum", tilt, -_MOST_TILT), _MOST_TILT)
    return m.where(is_finite(m, bounded), bounded, 0.0)


class _Particle:
    def __init__(
        self,
        w: Workspace,
        leg: Index,
        p: Index,
        context: Sequence[Value],
        flow: Callable[..., list[Value]],
    ) -> None:
        self.w, self.m, self.leg, self.p, self.context = w, w.m, leg, p, context
        self.flow = flow
        self.x = algebra.vector(w.m, w.state(w.cloud, p))
        self.log_weight = algebra.vector(w.m, [w.log_weights[p]])
        self.tilts = algebra.vector(w.m, [0.0] * len(w.routines.tilted))

    def _normals(self, *place: Any) -> list[Value]:
        draws = self.m.draws(place[0], self.p, *place[1:])
        return [draws.normal() for _ in range(self.w.routines.num_normals)]

    def cross(self) -> None:
        w, m, leg, routines = self.w, self.m, self.leg, self.w.routines
        steps, h, width = w.legs[leg, STEPS], w.clock[leg, H], routines.num_normals
        summed, z = algebra.vector(m, self._normals(Purpose.SUM, leg)), m.local(width)
        if width:
            for _ in m.when(m.counts["sweeps"] > 0):
                self._steer(summed)
        for k in range(width):
            summed[k] = summed[k] * m.apply("sqrt", steps)
        for step in m.range(steps):
            number, t = (
                w.legs[leg, FIRST_STEP] + step,
                w.clock[leg, STEPS_START] + h * m.number(step),
            )
            self._bridge(summed, steps - step, number, z)
            if routines.tilted:
                for _ in m.when(m.counts["sweeps"] > 0):
                    self._tilt(step)
            if routines.max_leaps or routines.settling:
                self._in_pieces(z, number, t, h)
            else:
                draws = Supplied(
                    m, [z[k] for k in range(width)], m.draws(Purpose.STEP, self.p, number)
                )
                w.put(self._flow([*w.state(self.x), t], draws), self.x)
        state = w.state(self.x)
        size = sum((m.apply("abs", state[i]) for i in routines.smooth), m.number(0))
        w.put([m.where(size < EXPLODED, x, math.nan) for x in state], w.cloud, self.p)
        w.log_weights[self.p] = self.log_weight[0]

    def _steer(self, z: Array) -> None:
        """Turns plain normals into steered ones."""
        w, m, leg, width = self.w, self.m, self.leg, self.w.routines.num_normals
        off = algebra.vector(m, w.offset(w.state(self.x), w.state(w.reference, leg)))
        change = algebra.vector(m, [w.log_volume[leg]])
        for turn in m.range(width):
            k = width - 1 - turn
            aim = w.gain[leg, k, w.size] - m.sum(w.size, lambda i: w.gain[leg, k, i] * off[i])
            known = m.sum(width, lambda j: w.factor[leg, j, k] * z[j], k + 1)
            plain, steered = z[k], (aim + z[k] - known) * w.factor[leg, k, k]
            z[k] = steered
            change[0] = change[0] + 0.5 * (plain * plain - steered * steered)
        self.log_weight[0] = self.log_weight[0] + m.where(is_finite(m, self.x[0]), change[0], 0.0)

    def _tilt(self, step: Index) -> None:
        """Between the tilts of the leg's first step and those of its last."""
        w, m, leg, n = self.w, self.m, self.leg, self.w.size
        steps = m.number(w.legs[leg, STEPS])
        off = self._off_course(w.state(self.x), m.number(step) / steps)
        late = m.number(step) / m.apply("maximum", steps - 1, 1.0)
        for place, k in enumerate(w.routines.tilted):
            first, last = (
                w.tilts[leg, end, k, n] - m.sum(n, lambda i: w.tilts[leg, end, k, i] * off[i])
                for end in range(2)
            )
            self.tilts[place] = _bounded(m, first + late * (last - first))

    def _off_course(self, state: Sequence[Value], done: Value) -> Array:
        """From where the reference would be without noise, after this share of the leg."""
        w = self.w
        pairs = zip(w.state(w.reference, self.leg), w.state(w.ends, self.leg), strict=True)
        return algebra.vector(w.m, w.offset(state, [a + done * (b - a) for a, b in pairs]))

    def _flow(self, inputs: list[Value], draws: Any, moving: Value | None = None) -> list[Value]:
        m, routines = self.m, self.w.routines
        tilts = [self.tilts[k] for k in range(len(routines.tilted))]
        outputs = self.flow(*inputs, *tilts, draws=draws)
        if tilts:
            *outputs, ratio = outputs
            counts = is_finite(m, ratio) if moving is None else moving & is_finite(m, ratio)
            self.log_weight[0] = self.log_weight[0] + m.where(counts, ratio, 0.0)
        return outputs

    def _bridge(self, summed: Array, left: Index, number: Index, z: Array) -> None:
        """The next step's draws, given the sum of those of all `left` steps."""
        m, width = self.m, self.w.routines.num_normals
        share = 1 / m.number(left)
        for k in range(width):
            z[k] = summed[k] * share
        for _ in m.when(left > 1):
            sd = m.apply("sqrt", 1 - share)
            for k, normal in enumerate(self._normals(Purpose.BRIDGE, number)):
                z[k] = z[k] + sd * normal
                summed[k] = summed[k] - z[k]

    def _in_pieces(self, z: Array, number: Index, start: Value, h: Value) -> None:
        w, m, routines, x = self.w, self.m, self.w.routines, self.x
        remaining, pieces = algebra.vector(m, [h]), algebra.vector(m, [0.0])

        def is_moving() -> Value:
            alive = m.apply("abs", m.sum(w.size, lambda i: smooth[i])) < EXPLODED
            return (remaining[0] > 0) & alive & (self.log_weight[0] > -math.inf)

        smooth = algebra.vector(m, [x[i] for i in routines.smooth])
        for piece in m.repeat(m.counts["most_pieces"], is_moving):
            state, left, moving = w.state(x), remaining[0], is_moving()
            t, length = start + h - left, left
            if routines.horizon:
                (length,) = w.call(routines.horizon, state, self.context, t, left)
            draws: Any = m.draws(Purpose.STEP, self.p, number, piece)
            if not routines.max_leaps:
                for _ in m.when(piece > 0):
                    w.put(self._normals(Purpose.PIECE, number, piece), z)
                draws = Supplied(m, [z[k] for k in range(routines.num_normals)], draws)
            if routines.hazards:
                outputs = self._jump(state, t, length, draws, moving)
            else:
                outputs = self._flow([*state, t, length], draws, moving)
            moved, taken = outputs[: len(state)], [*outputs, length][len(state)]
            if routines.settling:
                draws = m.draws(Purpose.SETTLING, self.p, number, piece)
                moved = w.call(routines.settling.apply, moved, self.context, t + taken, 0.0, draws)
            w.put([m.where(moving, *pair) for pair in zip(moved, state, strict=True)], x)
            w.put([x[i] for i in routines.smooth], smooth)
            remaining[0] = m.where(moving, left - taken, left)
            pieces[0] = pieces[0] + m.where(moving, 1.0, 0.0)
        arrived = m.apply("le", remaining[0], 0.0)
        w.put([m.where(arrived, value, math.nan) for value in w.state(x)], x)
        w.pieces[self.p] = w.pieces[self.p] + pieces[0]

    def _jump(
        self, state: list[Value], t: Value, h: Value, draws: Any, moving: Value
    ) -> list[Value]:
        """A leap of a jump method, each hazard tilted by what it does for the data's chance."""
        w, m, leg, n, routines = self.w, self.m, self.leg, self.w.size, self.w.routines
        assert routines.hazards
        precision, pull = m.local(n, n), algebra.vector(m, [0.0] * n)
        algebra.fill(m, precision, (n, n), lambda i, j: 0.0)
        for _ in m.when(m.counts["sweeps"] > 0):
            off = self._off_course(state, (t - w.clock[leg, STEPS_START]) / w.clock[leg, H])
            algebra.fill(m, precision, (n, n), algebra.of(w.leg_precision, leg))
            for i in m.range(n):
                pull[i] = w.leg_pull[leg, i] - m.sum(n, lambda j: precision[i, j] * off[j])

        def log_tilt(changes: dict[int, Any]) -> Value:
            total = m.number(0)
            for i, change in changes.items():
                curved = sum((precision[i, j] * other for j, other in changes.items()), m.number(0))
                total = total + (pull[i] - 0.5 * curved) * change
            return _bounded(m, total)

        tilts = [log_tilt(changes) for changes in routines.changes]
        scales = [m.apply("exp", tilt) for tilt in tilts]
        outputs = self.flow(*state, t, h, *scales, draws=draws)
        hazards = w.call(routines.hazards, state, self.context, t, h)
        added = sum((a * (s - 1) for a, s in zip(hazards, scales, strict=True)), m.number(0))
        # Reactions that change the state alike have one tilt, so the change tells which it was.
        change = {
            position: m.apply("round", outputs[i]) - m.apply("round", state[i])
            if position in routines.whole
            else outputs[i] - state[i]
            for position, i in enumerate(routines.smooth)
            if any(position in changes for changes in routines.changes)
        }
        ratio = added * outputs[len(state)] - log_tilt(change)
        self.log_weight[0] = self.log_weight[0] + m.where(moving & is_finite(m, ratio), ratio, 0.0)
        return outputs

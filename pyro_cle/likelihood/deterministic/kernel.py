"""The solver's kernel: it follows `Process` piece by piece, and each lane keeps its own time.

All lanes try a step together. Those that have ended a piece wait, until they have lost as much
as it costs to serve them: with events, a datum's density, and the next piece.
"""

import math

from llvmlite import ir

from pyro_cle.likelihood.deterministic.adjoint import Adjoint
from pyro_cle.likelihood.deterministic.equations import Equations
from pyro_cle.likelihood.deterministic.follower import Follower
from pyro_cle.likelihood.deterministic.itinerary import NEW_TRUNK
from pyro_cle.likelihood.deterministic.lanes import ARGUMENTS, Lanes, Own, Setting
from pyro_cle.likelihood.deterministic.stepper import Stepper
from pyro_cle.likelihood.deterministic.tangents import Tangents
from pyro_cle.likelihood.deterministic.variation import Variation
from pyro_cle.simd.program import Program
from pyro_cle.simd.terms import inputs_of
from pyro_cle.simd.vector import Vector
from pyro_cle.simd.writer import Writer
from pyro_cle.simulation.dynamics.agenda import NEVER


def write_kernel(
    equations: Equations, lanes: int, varied: tuple[int, ...] | None = None, width: int = 0
) -> ir.Module:
    """With the slots that unknowns may stand in, it also gives derivatives: by tangents of some
    `width` beside its one lane, or else by the adjoint."""
    w = Writer(ARGUMENTS)
    own = Lanes(w, equations, lanes)
    if varied is None:
        _Kernel(Follower(own)).write()
    else:
        variation = Variation(equations, varied)
        _Kernel(Tangents(own, variation, width) if width else Adjoint(own, variation)).write()
    return w.finish()


class _Kernel:
    def __init__(self, follower: Follower) -> None:
        self.follower, self.stepper, self.lanes = follower, Stepper(follower), follower.lanes
        self.w, self.e, self.width = w, equations, lanes = follower.w, follower.e, self.lanes.width
        self.moved = w.room(equations.num_states, lanes=lanes)
        #: The states at which the last trunk began, and all at its end.
        self.trunk_size = equations.num_states + int(Own.STOP)
        self.trunk_start = w.room(equations.num_states, lanes=lanes)
        self.trunk_end = w.room(self.trunk_size, lanes=lanes)

    def _moving(self) -> Vector:
        return (self.lanes[Own.DONE] < self.lanes[Own.LENGTH]) & (self.lanes[Own.FAILED] < 1)

    def _waiting(self) -> Vector:
        return (self.lanes[Own.ACTIVE] > 0) & ~self._moving()

    def write(self) -> None:
        for _ in self.follower.runs():
            self._run()

    def _run(self) -> None:
        w, lanes, lost = self.w, self.lanes, self.w.local(1, 1)
        lost[0] = 0.0
        for _ in w.repeat(lambda: lanes[Own.ACTIVE] > 0):
            lost[0] = lost[0] + w.how_many(self._waiting()).real(1)
            is_due = w.any(lost[0] > w.given("settings")[int(Setting.PATIENCE)])
            for _ in w.when(is_due | ~w.any(self._moving())):
                lost[0] = 0.0
                self._serve(self._waiting())
            for _ in w.when(self._moving()):
                self.stepper.attempt(self._moving())

    def _serve(self, waiting: Vector) -> None:
        w, e, lanes = self.w, self.e, self.lanes
        ended, has_failed = waiting & (lanes[Own.LENGTH] > 0), lanes[Own.FAILED] > 0
        if e.settle:
            self._record_trunk(waiting & (lanes[Own.RECORDS] > 0))
        lanes.put(waiting, T=has_failed.select(lanes[Own.STOP], lanes[Own.END]), LENGTH=0, DONE=0)
        if e.settle:
            for _ in w.when(ended & ~has_failed):
                lanes.put(self._jump(e.settle, ended & ~has_failed), RECORDS=0)
        at_stop = waiting & ~(lanes[Own.T] < lanes[Own.STOP])
        if e.arrive:
            arriving = at_stop & (lanes[Own.ARRIVES] > 0) & ~has_failed
            for _ in w.when(arriving):
                self._jump(e.arrive, arriving)
        lanes.put(waiting & lanes.exploded(e.num_states), FAILED=1)
        lanes.put(at_stop, RECORDS=0, JUMPS=0)
        self._weigh(at_stop & (lanes[Own.HAS_DATUM] > 0))
        lanes[Own.BEGINS] = 0.0
        for lane in w.lanes_where(at_stop):
            lanes.move_on(lane)
        fresh = lanes[Own.BEGINS] > 0
        for _ in w.when(fresh):
            self._begin_course(fresh)
        most = lanes[Own.TRIES] + lanes.setting(Setting.MOST_TRIES_A_STOP)
        lanes.put(at_stop, MOST_TRIES=most.at_most(lanes.setting(Setting.MOST_TRIES)))
        waiting = waiting & (lanes[Own.ACTIVE] > 0)
        lanes.put(waiting, WORK=lanes[Own.WORK] + lanes.setting(Setting.STOP_WORK))
        self._begin_piece(waiting, fresh)

    def _jump(self, program: Program, where: Vector) -> Vector:
        """Returns the lanes in which it changed anything."""
        w, x, changed = self.w, self.lanes.x, self.w.local(1, self.width)
        w.run(program, self.lanes.inputs(), self.moved.__setitem__, self.width)
        changed[0] = 0.0
        for i in w.range(self.e.num_states):
            changed[0] = self.moved[i].compare("!=", x[i]).select(x[i].like(1), changed[0])
        if program is self.e.settle:
            self.follower.settle(self.moved, where & (changed[0] > 0))
        else:
            self.follower.arrive(where)
        for i in w.range(self.e.num_states):
            x[i] = where.select(self.moved[i], x[i])
        return where & (changed[0] > 0)

    def _weigh(self, wanted: Vector) -> None:
        w, lanes = self.w, self.lanes
        lanes[Own.TERM] = 0.0
        for _ in w.when(wanted):
            # A failed path explains no datum, even if its signal, such as 1 / A, is finite.
            extra = (lanes[Own.FAILED] > 0).select(w.number(-math.inf, self.width), 0.0)
            lanes[Own.TERM] = self.follower.weigh(wanted, extra)

    def _begin_course(self, fresh: Vector) -> None:
        lanes, start = self.lanes, self.lanes.setting(Setting.START)

        def keep(i: int, value: Vector) -> None:
            if i < self.e.num_states:
                lanes.x[i] = fresh.select(value, lanes.x[i])
            else:
                lanes.put(fresh, FAILED=1 - value)

        self.w.run(self.e.start, lanes.inputs(), keep, self.width)
        lanes.put(fresh, T=start, WANTED=0, LAST_STEP=0, UNIT=0, TRIES=0, CROSSED_BY=NEVER, TRUNK=1)
        is_new = lanes[Own.BEGINS].compare("==", NEW_TRUNK)
        self.trunk_start[0] = is_new.select(start.like(math.nan), self.trunk_start[0])
        self.follower.begin_course()

    def _begin_piece(self, waiting: Vector, fresh: Vector) -> None:
        w, e, lanes = self.w, self.e, self.lanes
        t, stop = lanes[Own.T], lanes[Own.STOP]
        goes = waiting & (t < stop) & (lanes[Own.FAILED] < 1)
        lanes.put(waiting, END=t)
        for _ in w.when(goes):
            length = stop - t
            if e.horizon:
                (length,) = w.call(e.horizon, lanes.inputs(stop - t), self.width)
                lanes.put(goes & ~(length > 0), FAILED=1)
            end = (length < stop - t).select(t + length, stop)
            lanes.put(goes, LENGTH=length, END=end, MOMENT=t + 0.5 * length)
            if e.settle:
                self._begin_trunk(goes & (lanes[Own.TRUNK] > 0))
        slots = range(e.num_states, e.num_states + len(e.slots))
        for _ in w.when(fresh if inputs_of(e.coefficients) <= {*slots} else goes):
            inputs = lanes.inputs(lanes[Own.MOMENT])
            w.run(e.coefficients, inputs, lanes.coefficients.__setitem__, self.width)
            self.follower.begin_piece()

    def _begin_trunk(self, first: Vector) -> None:
        """A course that begins as the last one did goes straight to where that trunk ended."""
        w, lanes, x, same = self.w, self.lanes, self.lanes.x, self.w.local(1, self.width)
        for _ in w.when(first):
            same[0] = w.number(first, self.width)
            for i in w.range(self.e.num_states):
                same[0] = x[i].compare("==", self.trunk_start[i]).select(same[0], 0.0)
                self.trunk_start[i] = first.select(x[i], self.trunk_start[i])
            same[0] = self.follower.begin_trunk(same[0])
            for i in w.range(self.trunk_size):
                x[i] = (same[0] > 0).select(self.trunk_end[i], x[i])
            lanes.put(first, TRUNK=0, RECORDS=1 - same[0])

    def _record_trunk(self, records: Vector) -> None:
        for _ in self.w.when(records):
            for i in self.w.range(self.trunk_size):
                self.trunk_end[i] = records.select(self.lanes.x[i], self.trunk_end[i])
            self.follower.record_trunk()

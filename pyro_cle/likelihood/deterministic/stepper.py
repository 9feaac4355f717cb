"""One try of a step in every moving lane, and the choice of the next step's length."""

from pyro_cle.likelihood.deterministic.follower import Follower
from pyro_cle.likelihood.deterministic.lanes import Own, Setting
from pyro_cle.simd.functions import rough_power
from pyro_cle.simd.vector import Vector
from pyro_cle.simulation.dynamics.agenda import NEVER

_MOST_SHRINKING, _MOST_GROWTH = 0.03, 10.0
# A step is stretched so far to arrive. Their product is below 1, or a failed try would come again.
_SAFETY, _STRETCH = 0.9, 1.1
# Shares of the way to the next stop: the first try, and one so short that the path has failed.
_FIRST, _HOPELESS = 1e-2, 1e-40
_HUGE = 1e300
# After so many tries on the way to one stop have met a jump, jumps are located to this share of it.
_MOST_JUMPS, _COARSE_JUMP = 3000, 1e-4
_SLACKS_OF_A_CROSSING = 8


class Stepper:
    def __init__(self, follower: Follower) -> None:
        self.w, self.e, self.lanes = follower.w, follower.e, follower.lanes
        self.method, self.follower = follower.method, follower

    def attempt(self, moving: Vector) -> None:
        w, e, lanes, method, x = self.w, self.e, self.lanes, self.method, self.lanes.x
        t, left = lanes[Own.T] + lanes[Own.DONE], lanes[Own.LENGTH] - lanes[Own.DONE]
        way = lanes[Own.STOP] - lanes[Own.T]
        wanted = (lanes[Own.WANTED] > 0).select(lanes[Own.WANTED], _FIRST * way)
        h = (left < _STRETCH * wanted).select(left, wanted).at_most(lanes.setting(Setting.LONGEST))
        if e.thresholds.outputs:
            close, until = _SLACKS_OF_A_CROSSING * lanes.row[e.slack], lanes[Own.CROSSED_BY] - t
            h = h.at_most((until > close).select(0.5 * until, close))
        h = moving.select(h, 1.0)
        error = self._error(moving, t, h, way)
        accepted = moving & (error < 1)
        following = self._following(accepted, error, h, wanted)
        if e.rates.num_jumps:
            # A state can slide along a jump, as under where(X > 0, k, 0), and cross it without end.
            jumped, coarse = moving & (method.jumped[0] > 0), _COARSE_JUMP * way
            sliding = jumped & (lanes[Own.JUMPS] > _MOST_JUMPS) & (error < _HUGE)
            accepted = accepted | (sliding & ~(h > _STRETCH * coarse))
            following = sliding.select(coarse, following)
            lanes.put(jumped, JUMPS=lanes[Own.JUMPS] + 1)
        if e.thresholds.outputs:
            refused = accepted & self._crosses(t, h, close, until, accepted)
            accepted, following = accepted & ~refused, refused.select(wanted, following)
        for _ in w.when(accepted):
            self.follower.step(t, h, accepted)
        for i in w.range(e.rates.size):
            x[i] = accepted.select(method.after[i], x[i])
        lanes.put(accepted, DONE=(h < left).select(lanes[Own.DONE] + h, lanes[Own.LENGTH]))
        if e.thresholds.outputs:
            # Conditions are looked at after every step.
            lanes.put(accepted & (h < left), LENGTH=lanes[Own.DONE], END=t + h)
        work = lanes[Own.WORK] + lanes.setting(Setting.TRY_WORK)
        lanes.put(moving, WANTED=following.at_most(NEVER), TRIES=lanes[Own.TRIES] + 1, WORK=work)
        is_stuck = ~accepted & (h < _HOPELESS * way)
        is_spent = lanes[Own.TRIES] > lanes[Own.MOST_TRIES]
        lanes.put(moving & (is_stuck | is_spent | lanes.exploded(e.rates.size)), FAILED=1)

    def _error(self, moving: Vector, t: Vector, h: Vector, way: Vector) -> Vector:
        lanes, method, x, coefficients = (
            self.lanes,
            self.method,
            self.lanes.x,
            self.lanes.coefficients,
        )
        method.linearise(x, t, coefficients)
        lacks_unit = moving & ~(lanes[Own.UNIT] > 0)
        for _ in self.w.when(lacks_unit):
            lanes.put(lacks_unit, UNIT=method.smallest_amount(x, t, coefficients, way))
        return method.attempt(x, t, h, coefficients, lanes.floor(), lanes.setting(Setting.RTOL))

    def _following(self, accepted: Vector, error: Vector, h: Vector, wanted: Vector) -> Vector:
        """From the squared error. Where that is rising, the step shrinks before it has to, by
        Gustafsson's controller (Hairer and Wanner, section IV.8)."""
        lanes = self.lanes
        factor = _SAFETY * accepted.select(rough_power(error, -0.1), rough_power(error, -0.15))
        factor = (error < _HUGE).select(factor.at_most(_MOST_GROWTH), 0.0).at_least(_MOST_SHRINKING)
        is_whole, last = accepted & ~(h < wanted), lanes[Own.LAST_STEP]
        trend = h / last * rough_power(lanes[Own.LAST_ERROR] / error.at_least(1e-30), 0.1)
        factor = (is_whole & (trend < 1)).select((factor * trend).at_least(0.2), factor)
        lanes.put(accepted, LAST_STEP=is_whole.select(h, 0.0), LAST_ERROR=error.at_least(1e-4))
        # A step that was cut short to arrive is no reason to shorten the next.
        return (factor > 1).select((h * factor).at_least(wanted), h * factor)

    def _crosses(
        self, t: Vector, h: Vector, close: Vector, until: Vector, accepted: Vector
    ) -> Vector:
        """A step across an event's threshold is refused and halved, until it ends just past it."""
        w, e, lanes = self.w, self.e, self.lanes
        moved = w.room(e.num_states, lanes=lanes.width)
        w.copy(lanes.x, moved, e.num_states)
        w.copy(self.method.after, moved, e.rates.size)
        before, after = (
            w.call(e.thresholds, lanes.inputs(lanes[Own.MOMENT], x, time), lanes.width)
            for x, time in ((lanes.x, t), (moved, t + h))
        )
        crossed = h < 0
        for one, other in zip(before, after, strict=True):
            crossed = crossed | ((one > 0) ^ (other > 0))
        refused = crossed & (h > close)
        known = (crossed | ~(h < until)).select(h.like(NEVER), lanes[Own.CROSSED_BY])
        lanes.put(accepted, CROSSED_BY=refused.select(t + h, known))
        return refused

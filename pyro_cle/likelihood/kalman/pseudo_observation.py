"""A Gaussian pseudo-observation for one column: itself, or from differences of its density."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from pyro_cle.likelihood.filtering.workspace import Workspace
from pyro_cle.likelihood.machines import algebra
from pyro_cle.likelihood.machines.base import Array, Index, Machine, Value, is_finite

_NUDGE = 1e-4
_MOST_TRIALS = 10


class Parabola(NamedTuple):
    """The log density near a signal."""

    height: Value
    slope: Value
    precision: Value


class Met(NamedTuple):
    """A normal signal, given the datum."""

    #: The move to its mode, over its variance.
    gain: Value
    #: What the datum adds to its precision.
    precision: Value
    log_evidence: Value
    #: The slope of the log density at the signal's mean, by the parabola at the mode.
    pull: Value

    def rows(self, m: Machine, variance: Value) -> tuple[Value, Value]:
        """`r` and `peak`, such that the log evidence is `peak - r^2 / 2`."""
        spread = self.precision * (1 + self.precision * variance)
        residual = m.where(spread > 0, self.pull * m.apply("rsqrt", spread), 0.0)
        return residual, self.log_evidence + 0.5 * residual * residual


class Column:
    """One column of one datum, with the other signals and the noise's settings held."""

    def __init__(self, w: Workspace, datum: Index, column: int, outputs: Sequence[Value]) -> None:
        """`outputs` are those of `Routines.observe_linearised`."""
        self.w, self.datum, self.column = w, datum, column
        self.observed = list(outputs[: w.routines.num_observed])
        self.signal, self.value = self.observed[column], w.data[datum, column]
        self.free = sorted([column, *w.routines.coupled[column]])
        held = [None if i in self.free else value for i, value in enumerate(self.observed)]
        self.term = w.log_terms(w.routines.terms[column], held, datum, for_guide=True)
        exact = w.routines.parabolas[column]
        self.exact = exact and w.log_terms(exact, held, datum, for_guide=True)
        #: The other columns that this one is conditioned on, and how much of each it feels.
        self.shares = {other: self._share(other) for other in w.routines.coupled[column]}
        #: Of the signal in the state, where they are not always 0.
        self.slopes: dict[int, Value] = {}
        slopes = outputs[w.routines.num_observed :]
        for (row, i), slope in zip(w.routines.observe_entries, slopes, strict=True):
            if row in self.free:
                part = slope if row == column else self.shares[row] * slope
                self.slopes[i] = self.slopes[i] + part if i in self.slopes else part

    @property
    def gradient(self) -> Array:
        return algebra.vector(self.w.m, [self.slopes.get(i, 0.0) for i in range(self.w.size)])

    def along(self, entry: Callable[[int], Value]) -> Value:
        """The product of the gradient and a vector."""
        parts = [slope * entry(i) for i, slope in self.slopes.items()]
        return sum(parts[1:], parts[0]) if parts else self.w.m.number(0)

    def _signals(self, signal: Value, other: int | None = None, by: Value = 0.0) -> list[Value]:
        signals = {i: self.observed[i] + by if i == other else self.observed[i] for i in self.free}
        return list((signals | {self.column: signal}).values())

    def _log_density(self, *place: Any) -> Value:
        return self.term(*self._signals(*place))[0]

    def _nudge(self, signal: Value) -> Value:
        m = self.w.m
        return _NUDGE * (m.apply("abs", signal) + 0.01 * m.apply("abs", self.value)) + 1e-100

    def _share(self, other: int) -> Value:
        by = self._nudge(self.signal)
        here, up, further = (self._log_density(self.signal + k * by) for k in range(3))
        beside, across = (self._log_density(self.signal + k * by, other, by) for k in range(2))
        share = (across - beside - up + here) / (further - 2 * up + here)
        return self.w.m.where(is_finite(self.w.m, share), share, 0.0)

    def parabola(self, signal: Value) -> Parabola:
        m = self.w.m
        found = self.exact(*self._signals(signal)) if self.exact else self._differenced(signal)
        usable = is_finite(m, found[1] + found[2])
        height = m.where(is_finite(m, found[0]), found[0], -math.inf)
        return Parabola(height, m.where(usable, found[1], 0.0), m.where(usable, found[2], 0.0))

    def _differenced(self, signal: Value) -> list[Value]:
        m, by = self.w.m, self._nudge(signal)
        heights = m.local(5)
        for k in m.repeat(5, lambda: m.number(1) > 0):
            heights[k] = self._log_density(signal + m.number(k) * by)
        # A kink, such as the Laplace law has, can be in only one of the two.
        curvatures = (2 * heights[k + 1] - heights[k] - heights[k + 2] for k in (0, 2))
        curvature = m.apply("minimum", *curvatures) / (by * by)
        slope = (heights[1] - heights[0]) / by + 0.5 * by * curvature
        # Where the density is flat or convex, as in a heavy tail, a chord to the datum serves.
        # The slope is that to the right, which matters at a kink on the datum itself.
        chord = slope / (self.value - signal - 0.5 * by)
        chord = m.where(chord > 0, m.apply("minimum", chord, slope * slope), 0.0)
        return [heights[0], slope, m.apply("maximum", curvature, chord)]

    def meet(self, mean: Value, variance: Value) -> Met:
        """All is 0 in a lane that has no datum."""
        m, is_present = self.w.m, self.w.is_present(self.datum, self.column)
        met = (self._in_closed_form if self.exact else self._by_newton)(mean, variance)
        return Met(*(m.where(is_present, value, 0.0) for value in met))

    def _in_closed_form(self, mean: Value, variance: Value) -> Met:
        """From the parabola at the datum, so that nothing cancels however precise that is."""
        m, gap, (height, slope, precision) = self.w.m, self.value - mean, self.parabola(self.value)
        pull, share = slope + precision * gap, 1 / (1 + precision * variance)
        fall = 0.5 * share * (gap * (pull + slope) - slope * slope * variance)
        return Met(pull * share, precision, height - fall + 0.5 * m.apply("log", share), pull)

    def _by_newton(self, mean: Value, variance: Value) -> Met:
        """It climbs from the better of the datum and the mean, and halves a bad step."""
        m, inverse = self.w.m, 1 / variance
        TRIAL, BEST, HEIGHT, SLOPE, PRECISION, OPEN = range(6)
        wanted = m.where(self.w.is_present(self.datum, self.column), 1.0, 0.0)
        search = algebra.vector(m, [self.value, mean, -math.inf, 0.0, 0.0, wanted])

        def newton() -> Value:
            pull = search[SLOPE] - (search[BEST] - mean) * inverse
            return pull / (search[PRECISION] + inverse)

        for turn in m.repeat(_MOST_TRIALS, lambda: search[OPEN] > 0):
            trial, is_open, number = search[TRIAL], search[OPEN] > 0, m.number(turn)
            found = self.parabola(trial)
            height = found.height - 0.5 * (trial - mean) * (trial - mean) * inverse
            better = is_open & (height > search[HEIGHT])
            for place, value in zip(range(BEST, OPEN), (trial, height, *found[1:]), strict=True):
                search[place] = m.where(better, value, search[place])
            best = search[BEST]
            following = m.where(better | (number < 2), best + newton(), 0.5 * (trial + best))
            is_lost = ~is_finite(m, search[HEIGHT])
            following = m.where(is_lost, 2 * m.apply("maximum", trial, self.value) + 1, following)
            search[TRIAL] = m.where(number < 1, mean, following)
            gap = (following - best) * (following - best) * (search[PRECISION] + inverse)
            search[OPEN] = m.where(is_open & ((number < 2) | is_lost | (gap > 1e-3)), 1.0, 0.0)
        last = newton()
        gain = m.apply("minimum", 0.5 * last * last * (search[PRECISION] + inverse), 0.01)
        evidence = search[HEIGHT] + gain - 0.5 * m.apply("log1p", search[PRECISION] * variance)
        move, precision = search[BEST] - mean, search[PRECISION]
        return Met(move * inverse, precision, evidence, search[SLOPE] + precision * move)

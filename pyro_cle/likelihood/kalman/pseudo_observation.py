"""A Gaussian pseudo-observation for one column, from differences of its density alone."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from pyro_cle.likelihood.filtering.workspace import Workspace
from pyro_cle.likelihood.machines import algebra
from pyro_cle.likelihood.machines.base import Array, Index, Value, is_finite

_NUDGE = 1e-4
_MOST_TRIALS = 10


class Parabola(NamedTuple):
    """The log density near a signal."""

    height: Value
    slope: Value
    precision: Value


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
        rows = outputs[w.routines.num_observed :]
        gradients = [rows[k * w.size : (k + 1) * w.size] for k in range(w.routines.num_columns)]
        #: The other columns that this one is conditioned on, and how much of each it feels.
        self.shares = {other: self._share(other) for other in w.routines.coupled[column]}
        gradient = list(gradients[column])
        for other, share in self.shares.items():
            gradient = [a + share * b for a, b in zip(gradient, gradients[other], strict=True)]
        #: Of the signal, in the state.
        self.gradient: Array = algebra.vector(w.m, gradient)

    def _log_density(self, signal: Value, other: int | None = None, by: Value = 0.0) -> Value:
        signals = {i: self.observed[i] + by if i == other else self.observed[i] for i in self.free}
        return self.term(*(signals | {self.column: signal}).values())[0]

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
        precision = m.apply("maximum", curvature, chord)
        usable = is_finite(m, slope + precision)
        height = m.where(is_finite(m, heights[0]), heights[0], -math.inf)
        return Parabola(height, m.where(usable, slope, 0.0), m.where(usable, precision, 0.0))

    def meet(self, mean: Value, variance: Value) -> tuple[Value, Value, Value]:
        """For a normal signal: its mode and added precision given the datum, and the log evidence.

        Newton's method climbs from the better of the datum and the mean, and halves a bad step.
        """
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
        return search[BEST], search[PRECISION], m.where(wanted > 0, evidence, 0.0)

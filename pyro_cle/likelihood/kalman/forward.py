"""Forward along the legs: an extended Kalman pass at first, and later the steered mean path."""

import math

from pyro_cle.likelihood.filtering.legs import DATUM
from pyro_cle.likelihood.filtering.workspace import Workspace
from pyro_cle.likelihood.kalman.linearisation import cross
from pyro_cle.likelihood.kalman.pseudo_observation import Column
from pyro_cle.likelihood.machines import algebra
from pyro_cle.likelihood.machines.algebra import applied, fill, fill_symmetric, of
from pyro_cle.likelihood.machines.base import Array, Index, Value, is_finite

_SOME_MOLECULES = 20.0


def forward(w: Workspace, sweep: Index) -> None:
    """Leaves a reference path, and each leg's linear map about it."""
    m, n = w.m, w.size
    x, covariance, nudge = algebra.vector(m, w.state(w.start)), m.local(n, n), m.local(n)
    total = algebra.vector(m, [0.0])
    fill(m, covariance, (n, n), lambda i, j: 0.0)
    w.put([0.0] * n, nudge)
    for leg in m.range(m.counts["legs"]):
        # With no particles to guide, nothing needs keeping.
        slot, start = leg * m.counts["keeps"], w.state(x)
        for _ in m.when(sweep > 0):
            _expected_noise(w, leg, start, nudge)
        step = cross(w, leg, start, nudge, slot)
        w.put(start, w.reference, slot)
        w.put(w.state(step.end), w.ends, slot)
        fill(m, w.slope, (n, n), of(step.slope), slot)
        fill(m, w.noise, (n, n), of(step.noise), slot)
        _allow_for_extinction(w, slot)
        w.put(w.shifted(w.state(step.end), nudge), x)
        for _ in m.when(sweep < 1):
            algebra.push_forward(m, covariance, of(step.slope), of(step.noise), n)
            for _ in m.when(w.legs[leg, DATUM] > -1):
                total[0] = total[0] + _update(w, leg, x, covariance)
    w.put(w.state(x), w.reference, m.counts["legs"] * m.counts["keeps"])
    for _ in m.when(sweep < 1):
        w.approximate[0] = m.where(is_finite(m, total[0]), total[0], -math.inf)


def _allow_for_extinction(w: Workspace, slot: Index) -> None:
    """For the guide, a species that grows has at least the noise of some molecules.

    A linear map blows up the last trace of it, so the guide would steer that trace to the last
    digit. Real paths just die out, and would get weights too uneven for any trial to see.
    """
    m, routines = w.m, w.routines
    for i, state in enumerate(() if routines.hazards else routines.smooth):
        if state in routines.amounts:
            least = (w.slope[slot, i, i] - 1) * (_SOME_MOLECULES / w.trust[0])
            w.noise[slot, i, i] = m.apply("maximum", w.noise[slot, i, i], least)


def _expected_noise(w: Workspace, leg: Index, start: list[Value], into: Array) -> None:
    m, n = w.m, w.size
    off = algebra.vector(m, w.offset(start, w.state(w.reference, leg)))
    curved = applied(m, of(w.leg_precision, leg), applied(m, of(w.slope, leg), off, (n, n)), (n, n))
    pull = algebra.tabulate(m, n, lambda i: w.leg_pull[leg, i] - curved[i])
    noise = applied(m, of(w.noise, leg), pull, (n, n))
    for i in m.range(n):
        into[i] = m.where(is_finite(m, noise[i]), noise[i], 0.0)


def _update(w: Workspace, leg: Index, x: Array, covariance: Array) -> Value:
    """Conditions on a datum, column by column, and returns its log likelihood."""
    m, n, datum, state = w.m, w.size, w.legs[leg, DATUM], w.state(x)
    outputs = w.call(w.routines.observe_linearised, state, w.context(leg), w.end_of(leg))
    shift, total = algebra.vector(m, [0.0] * n), algebra.vector(m, [0.0])
    for number in range(w.routines.num_columns):
        for _ in m.when(w.is_present(datum, number)):
            column = Column(w, datum, number, outputs)
            reach = applied(m, of(covariance), column.gradient, (n, n))
            mean = column.signal + m.sum(n, lambda i: column.gradient[i] * shift[i])
            variance = m.sum(n, lambda i: column.gradient[i] * reach[i])
            variance = m.apply("maximum", variance, 1e-24 * mean * mean + 1e-200)
            mode, precision, evidence = column.meet(mean, variance)
            gain = m.where(w.is_present(datum, number), (mode - mean) / variance, 0.0)
            loss = precision / (1 + precision * variance)
            for i in m.range(n):
                shift[i] = shift[i] + reach[i] * gain
            fill_symmetric(
                m, covariance, n, lambda i, j: covariance[i, j] - reach[i] * loss * reach[j]
            )
            total[0] = total[0] + evidence
            for k, value in enumerate((mean, variance, evidence)):
                w.predictions[datum * m.counts["predicts"], number, k] = value
    w.put(w.shifted(state, shift), x)
    return total[0]

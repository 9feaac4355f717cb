"""Forward along the legs: an extended Kalman pass at first, and later the steered mean path."""

import math

from pyro_cle.likelihood import algebra
from pyro_cle.likelihood.algebra import applied, fill, fill_symmetric, of
from pyro_cle.likelihood.frame import Frame
from pyro_cle.likelihood.legs import DATUM
from pyro_cle.likelihood.linearisation import cross
from pyro_cle.likelihood.machines.base import Array, Index, Value, is_finite
from pyro_cle.likelihood.stand_in import Column

_SOME_MOLECULES = 20.0


def forward(f: Frame, sweep: Index) -> None:
    """Leaves a reference path, and each leg's linear map about it."""
    m, n = f.m, f.size
    x, covariance, nudge = algebra.vector(m, f.state(f.start)), m.local(n, n), m.local(n)
    total = algebra.vector(m, [0.0])
    fill(m, covariance, (n, n), lambda i, j: 0.0)
    f.put([0.0] * n, nudge)
    for leg in m.range(m.counts["legs"]):
        # With no particles to guide, nothing needs keeping.
        slot, start = leg * m.counts["keeps"], f.state(x)
        for _ in m.when(sweep > 0):
            _expected_noise(f, leg, start, nudge)
        step = cross(f, leg, start, nudge, slot)
        f.put(start, f.reference, slot)
        f.put(f.state(step.end), f.ends, slot)
        fill(m, f.slope, (n, n), of(step.slope), slot)
        fill(m, f.noise, (n, n), of(step.noise), slot)
        _allow_for_extinction(f, slot)
        f.put(f.shifted(f.state(step.end), nudge), x)
        for _ in m.when(sweep < 1):
            algebra.push_forward(m, covariance, of(step.slope), of(step.noise), n)
            for _ in m.when(f.legs[leg, DATUM] > -1):
                total[0] = total[0] + _update(f, leg, x, covariance)
    f.put(f.state(x), f.reference, m.counts["legs"] * m.counts["keeps"])
    for _ in m.when(sweep < 1):
        f.approximate[0] = m.where(is_finite(m, total[0]), total[0], -math.inf)


def _allow_for_extinction(f: Frame, slot: Index) -> None:
    """For the guide, a species that grows has at least the noise of some molecules.

    A linear map blows up the last trace of it, so the guide would steer that trace to the last
    digit. Real paths just die out, and would get weights too uneven for any trial to see.
    """
    m, routines = f.m, f.routines
    for i, state in enumerate(() if routines.hazards else routines.smooth):
        if state in routines.amounts:
            least = (f.slope[slot, i, i] - 1) * (_SOME_MOLECULES / f.trust[0])
            f.noise[slot, i, i] = m.apply("maximum", f.noise[slot, i, i], least)


def _expected_noise(f: Frame, leg: Index, start: list[Value], into: Array) -> None:
    m, n = f.m, f.size
    off = algebra.vector(m, f.offset(start, f.state(f.reference, leg)))
    bent = applied(m, of(f.leg_precision, leg), applied(m, of(f.slope, leg), off, (n, n)), (n, n))
    pull = algebra.tabulate(m, n, lambda i: f.leg_pull[leg, i] - bent[i])
    noise = applied(m, of(f.noise, leg), pull, (n, n))
    for i in m.range(n):
        into[i] = m.where(is_finite(m, noise[i]), noise[i], 0.0)


def _update(f: Frame, leg: Index, x: Array, covariance: Array) -> Value:
    """Conditions on a datum, column by column, and returns its log likelihood."""
    m, n, datum, state = f.m, f.size, f.legs[leg, DATUM], f.state(x)
    outputs = f.call(f.routines.observe_linearised, state, f.context(leg), f.end_of(leg))
    shift, total = algebra.vector(m, [0.0] * n), algebra.vector(m, [0.0])
    for number in range(f.routines.num_columns):
        for _ in m.when(f.is_present(datum, number)):
            column = Column(f, datum, number, outputs)
            reach = applied(m, of(covariance), column.gradient, (n, n))
            mean = column.signal + m.sum(n, lambda i: column.gradient[i] * shift[i])
            variance = m.sum(n, lambda i: column.gradient[i] * reach[i])
            variance = m.apply("maximum", variance, 1e-24 * mean * mean + 1e-200)
            mode, precision, evidence = column.meet(mean, variance)
            gain = m.where(f.is_present(datum, number), (mode - mean) / variance, 0.0)
            loss = precision / (1 + precision * variance)
            for i in m.range(n):
                shift[i] = shift[i] + reach[i] * gain
            fill_symmetric(
                m, covariance, n, lambda i, j: covariance[i, j] - reach[i] * loss * reach[j]
            )
            total[0] = total[0] + evidence
            for k, value in enumerate((mean, variance, evidence)):
                f.predictions[datum * m.counts["predicts"], number, k] = value
    f.put(f.shifted(state, shift), x)
    return total[0]

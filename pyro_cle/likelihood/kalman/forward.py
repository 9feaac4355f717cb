"""Forward along the legs: an extended Kalman pass at first, and later the steered mean path."""

import math
from functools import partial

from pyro_cle.likelihood.filtering.legs import DATUM
from pyro_cle.likelihood.filtering.workspace import Workspace
from pyro_cle.likelihood.kalman.linearisation import cross, middle
from pyro_cle.likelihood.kalman.pieces import Piece
from pyro_cle.likelihood.kalman.pseudo_observation import Column
from pyro_cle.likelihood.machines import algebra
from pyro_cle.likelihood.machines.algebra import applied, fill, fill_symmetric, of, transposed
from pyro_cle.likelihood.machines.base import Array, Index, Value, is_finite

_SOME_MOLECULES = 20.0
#: The covariances: that of the state, and that which the present leg adds.
_STATE, _LEG = range(2)


def forward(w: Workspace, sweep: Index, absorbs: Array, scores: bool = False) -> None:
    """Leaves a reference path, and each leg's linear map about it.

    A normal law never lets a species die out. So where one has become mostly doubt, the first
    sweep is run again with it gone, and `absorbs` is left at 1 in the lanes where that fits better.
    """
    m = w.m
    first, again = algebra.vector(m, [0.0]), algebra.vector(m, [1.0])
    for turn in m.repeat(3, lambda: again[0] > 0):
        total, is_doubtful = _along_legs(w, sweep, absorbs[0] > 0, scores)
        again[0] = 0.0
        for _ in m.when(sweep < 1):
            number = m.number(turn)
            first[0] = m.where(number < 1, total, first[0])
            is_better = (absorbs[0] > 0) & (total > first[0])
            wanted = m.where(((number < 1) & is_doubtful) | is_better, 1.0, 0.0)
            w.approximate[0] = m.where(is_better, total, first[0])
            # The last turn only leaves the better path behind, for a caller that looks at it.
            is_used = (number < 1) | (m.number(m.counts["keeps"] + m.counts["predicts"]) > 0)
            again[0] = m.where(is_used, m.apply("abs", wanted - absorbs[0]), 0.0)
            absorbs[0] = wanted


def _along_legs(w: Workspace, sweep: Index, absorbs: Value, scores: bool) -> tuple[Value, Value]:
    """The log likelihood, and whether any amount may have died out."""
    m, n, keeps = w.m, w.size, w.m.counts["keeps"]
    x, nudge = algebra.vector(m, w.state(w.start)), algebra.vector(m, [0.0] * n)
    covariances, total, doubts = (
        m.local(2, n, n),
        algebra.vector(m, [0.0]),
        algebra.vector(m, [0.0]),
    )
    fill(m, covariances, (n, n), lambda i, j: 0.0, _STATE)
    for leg in m.range(m.counts["legs"]):
        start = w.state(x)
        for _ in m.when(sweep > 0):
            _expected_noise(w, leg, start, nudge)
        # With no particles to guide, nothing needs keeping.
        for _ in m.when(keeps > 0):
            w.put(start, w.reference, leg)
            fill(m, covariances, (n, n), lambda i, j: 0.0, _LEG)
            fill(m, w.slope, (n, n), lambda i, j: 0.0, leg)
            for i in m.range(n):
                w.slope[leg, i, i] = 1.0
        cross(w, leg, x, nudge, partial(_carry, w, sweep, leg, covariances))
        for _ in m.when(keeps > 0):
            w.put(w.state(x), w.ends, leg)
            w.put(middle(w, leg, start, w.state(x), nudge), w.middle, leg)
            fill(m, w.noise, (n, n), of(covariances, _LEG), leg)
        w.put(w.shifted(w.state(x), nudge), x)
        for _ in m.when(sweep < 1):
            for _ in m.when(w.legs[leg, DATUM] > -1):
                total[0] = total[0] + _update(w, leg, x, covariances, scores)
        doubts[0] = doubts[0] + _absorb(w, sweep, leg, x, covariances, absorbs)
        for _ in m.when(keeps > 0):
            _allow_for_extinction(w, leg)
    for _ in m.when(keeps > 0):
        w.put(w.state(x), w.reference, m.counts["legs"])
    return m.where(is_finite(m, total[0]), total[0], -math.inf), doubts[0] > 0


def _carry(w: Workspace, sweep: Index, leg: Index, covariances: Array, piece: Piece) -> None:
    m, keeps = w.m, w.m.counts["keeps"]
    for which in m.range(keeps + 1):
        # Only the first sweep has a covariance of the state.
        for _ in m.when(sweep < which * sweep + 1):
            piece.push(covariances, which)
    for _ in m.when(keeps > 0):
        piece.apply(w.slope, leg)


def _absorb(
    w: Workspace, sweep: Index, leg: Index, x: Array, covariances: Array, absorbs: Value
) -> Value:
    """Counts the amounts whose sd is beyond their mean. In lanes that absorb, those become 0.

    Later sweeps have no covariance, and go by the last sweep's path.
    """
    m, n, covariance = w.m, w.size, of(covariances, _STATE)
    kept, count = algebra.vector(m, [1.0] * n), m.number(0)
    amounts = [
        (i, state) for i, state in enumerate(w.routines.smooth) if state in w.routines.amounts
    ]
    for i, state in amounts:
        count = count + m.where(covariance(i, i) > (x[state] + 1) * (x[state] + 1), 1.0, 0.0)
    for _ in m.when(absorbs):
        last = algebra.vector(m, w.state(x))
        for _ in m.when(sweep > 0):
            w.put(w.state(w.reference, leg + 1), last)
        for i, state in amounts:
            is_gone = covariance(i, i) > (last[state] + 1) * (last[state] + 1)
            kept[i] = m.where(absorbs & (is_gone | ~(last[state] + covariance(i, i) > 0)), 0.0, 1.0)
            x[state] = x[state] * kept[i]
        fill(m, covariances, (n, n), lambda i, j: covariance(i, j) * kept[i] * kept[j], _STATE)
        for _ in m.when(m.counts["keeps"] > 0):
            for i, state in amounts:
                w.ends[leg, state] = w.ends[leg, state] * kept[i]
            fill(m, w.noise, (n, n), lambda i, j: w.noise[leg, i, j] * kept[i] * kept[j], leg)
            fill(m, w.slope, (n, n), lambda i, j: w.slope[leg, i, j] * kept[i], leg)
    return count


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


def _update(w: Workspace, leg: Index, x: Array, covariances: Array, scores: bool) -> Value:
    """Conditions on a datum, column by column, and returns its log likelihood."""
    m, n, datum, state = w.m, w.size, w.legs[leg, DATUM], w.state(x)
    outputs = w.call(w.routines.observe_linearised, state, w.context(leg), w.end_of(leg))
    shift, total = algebra.vector(m, [0.0] * n), algebra.vector(m, [0.0])
    covariance, columns = of(covariances, _STATE), w.routines.num_columns
    # Each column takes `reach.T @ lost` from the covariance, and all do so together at the end.
    reach, lost = m.local(columns, n), m.local(columns, n)
    for array in (reach, lost):
        fill(m, array, (columns, n), lambda i, j: 0.0)
    for number in range(columns):
        for _ in m.when(w.is_present(datum, number)):
            column = Column(w, datum, number, outputs)
            for i in m.range(n):
                reach[number, i] = column.along(lambda k: covariance(k, i))
            for earlier in m.range(number):
                overlap = column.along(lambda k: lost[earlier, k])
                for i in m.range(n):
                    reach[number, i] = reach[number, i] - overlap * reach[earlier, i]
            mean = column.signal + column.along(shift.__getitem__)
            variance = column.along(lambda k: reach[number, k])
            variance = m.apply("maximum", variance, 1e-24 * mean * mean + 1e-200)
            met = column.meet(mean, variance)
            loss = met.precision / (1 + met.precision * variance)
            for i in m.range(n):
                shift[i] = shift[i] + reach[number, i] * met.gain
                lost[number, i] = loss * reach[number, i]
            total[0] = total[0] + met.log_evidence
            found = met.rows(m, variance) if scores else (mean, variance, met.log_evidence)
            w.put(
                found, w.scores if scores else w.predictions, datum * m.counts["predicts"], number
            )
    taken = algebra.lower_product(m, transposed(reach), of(lost), n, columns)
    fill_symmetric(m, covariances, n, lambda i, j: covariance(i, j) - taken(i, j), _STATE)
    w.put(w.shifted(state, shift), x)
    return total[0]

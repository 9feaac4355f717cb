"""Backward along the legs: the chance of the data still to come, and the steering that follows.

That chance is `exp(pull @ d - d @ precision @ d / 2)`, where `d` is the distance from the
reference path. However wrong it is, the weights stay exact.
"""

from collections.abc import Sequence

from pyro_cle.likelihood.filtering.legs import DATUM, STEPS
from pyro_cle.likelihood.filtering.workspace import Workspace
from pyro_cle.likelihood.kalman.pseudo_observation import Column
from pyro_cle.likelihood.machines import algebra
from pyro_cle.likelihood.machines.algebra import (
    applied,
    fill,
    fill_symmetric,
    lower_product,
    of,
    transposed,
)
from pyro_cle.likelihood.machines.base import Array, Index, Machine, Value, is_finite
from pyro_cle.likelihood.particle.response import Response, response_of


def backward(w: Workspace, is_last_sweep: Index) -> None:
    m, n = w.m, w.size
    precision, pull = m.local(n, n), algebra.vector(m, [0.0] * n)
    fill(m, precision, (n, n), lambda i, j: 0.0)
    for turn in m.range(m.counts["legs"]):
        leg = m.counts["legs"] - 1 - turn
        after = w.state(w.reference, leg + 1)
        for _ in m.when(w.legs[leg, DATUM] > -1):
            _take_in(w, leg, after, precision, pull)
        gap = algebra.vector(m, w.offset(w.state(w.ends, leg), after))
        curved = applied(m, of(precision), gap, (n, n))
        for i in m.range(n):
            pull[i] = pull[i] - curved[i]
        noise, _ = algebra.cholesky(m, of(w.noise, leg), n)
        if w.routines.num_normals:
            for _ in m.when(is_last_sweep):
                for _ in m.when(w.legs[leg, STEPS] > 0):
                    _steering(w, leg, noise, precision, pull)
        _blur(m, noise, (n, n), precision, pull)
        _keep(w, precision, pull, w.leg_precision, w.leg_pull, leg)
        fill(m, precision, (n, n), of(w.leg_precision, leg))
        algebra.push_forward(m, precision, transposed(w.slope, leg), n)
        for i in m.range(n):
            pull[i] = m.sum(n, lambda k: w.slope[leg, k, i] * w.leg_pull[leg, k])
        if w.routines.hazards:
            for _ in m.when(is_last_sweep):
                _keep(w, precision, pull, w.leg_precision, w.leg_pull, leg)


def _keep(
    w: Workspace, precision: Array, pull: Array, precisions: Array, pulls: Array, at: Index
) -> None:
    """A lane whose reference path has failed is left unguided."""
    m, n = w.m, w.size
    usable = is_finite(m, m.sum(n, lambda i: precision[i, i] + pull[i]))
    fill(m, precisions, (n, n), lambda i, j: m.where(usable, precision[i, j], 0.0), at)
    for i in m.range(n):
        pulls[at, i] = m.where(usable, pull[i], 0.0)


def _take_in(
    w: Workspace, leg: Index, state: Sequence[Value], precision: Array, pull: Array
) -> None:
    m, n, datum = w.m, w.size, w.legs[leg, DATUM]
    reach = m.number(m.counts["looks_ahead"])
    for i in m.range(n):
        pull[i] = pull[i] * reach
    fill(m, precision, (n, n), lambda i, j: precision[i, j] * reach)
    _keep(w, precision, pull, w.datum_precision, w.datum_pull, datum)
    outputs = w.call(w.routines.observe_linearised, state, w.context(leg), w.end_of(leg))
    for number in range(w.routines.num_columns):
        for _ in m.when(w.is_present(datum, number)):
            column = Column(w, datum, number, outputs)
            _, slope, curvature = column.parabola(column.signal)
            gradient, trust = column.gradient, w.trust[0]
            for i in m.range(n):
                pull[i] = pull[i] + gradient[i] * (trust * slope)
            fill_symmetric(
                m,
                precision,
                n,
                lambda i, j: precision[i, j] + gradient[i] * (trust * curvature) * gradient[j],
            )


def _condition(
    m: Machine, spread: Array, shape: tuple[int, int], precision: Array
) -> tuple[Array, tuple[Array, Array]]:
    """For noise `spread @ z`: `spread.T @ precision`, and the factors of the precision of `z`."""
    n, width = shape
    felt = algebra.product(m, transposed(spread), of(precision), (width, n, n))
    total = m.local(width, width)
    fill_symmetric(m, total, width, lower_product(m, of(felt), of(spread), width, n))
    for i in m.range(width):
        total[i, i] = total[i, i] + 1
    return felt, algebra.cholesky(m, of(total), width)


def _with_pull(
    m: Machine, matrix: algebra.Entry, spread: Array, pull: Array, shape: tuple[int, int]
) -> Array:
    """`matrix`, with `spread.T @ pull` as one more column."""
    n, width = shape
    both = m.local(width, n + 1)
    fill(m, both, (width, n), matrix)
    for i in m.range(width):
        both[i, n] = m.sum(n, lambda k: spread[k, i] * pull[k])
    return both


def _blur(m: Machine, spread: Array, shape: tuple[int, int], precision: Array, pull: Array) -> None:
    """Averages the chance over the noise `spread @ z`."""
    n, width = shape
    felt, factors = _condition(m, spread, shape, precision)
    lost_root = algebra.solve_lower(
        m, factors, of(_with_pull(m, of(felt), spread, pull, shape)), (width, n + 1)
    )
    lost = lower_product(m, transposed(lost_root), of(lost_root), n + 1, width)
    fill_symmetric(m, precision, n, lambda i, j: precision[i, j] - lost(i, j))
    for i in m.range(n):
        pull[i] = pull[i] - lost(n, i)


def _blurred(
    m: Machine, spread: Array, shape: tuple[int, int], precision: Array, pull: Array
) -> tuple[Array, Array]:
    n = shape[0]
    copies = m.local(n, n), algebra.tabulate(m, n, lambda i: pull[i])
    fill(m, copies[0], (n, n), of(precision))
    _blur(m, spread, shape, *copies)
    return copies


def _steering(w: Workspace, leg: Index, noise: Array, precision: Array, pull: Array) -> None:
    """The normal law of the leg's summed draws, given its start and the data to come."""
    m, n, width = w.m, w.size, w.routines.num_normals
    response = response_of(w, leg)
    if w.routines.tilted:
        _tilts(w, leg, response, noise, precision, pull)
        # What the normals do not steer is noise that comes after them.
        precision, pull = _blurred(m, response.unsteered, (n, width), precision, pull)
    spread = response.steered
    felt, (factor, reciprocal) = _condition(m, spread, (n, width), precision)
    reached = algebra.product(m, of(felt), of(w.slope, leg), (width, n, n))
    right = _with_pull(m, of(reached), spread, pull, (n, width))
    gain = algebra.solve_lower(m, (factor, reciprocal), of(right), (width, n + 1))
    volume = algebra.vector(m, [1.0])
    for i in m.range(width):
        volume[0] = volume[0] * reciprocal[i]
    log_volume = m.apply("log", volume[0])
    usable = is_finite(m, log_volume + m.sum(n + 1, lambda j: gain[width - 1, j]))
    fill(m, w.gain, (width, n + 1), lambda i, j: m.where(usable, gain[i, j], 0.0), leg)
    for i in m.range(width):
        for j in m.range(i):
            w.factor[leg, i, j] = m.where(usable, factor[i, j], 0.0)
        w.factor[leg, i, i] = m.where(usable, reciprocal[i], 1.0)
    w.log_volume[leg] = m.where(usable, log_volume, 0.0)


def _tilts(
    w: Workspace, leg: Index, response: Response, noise: Array, precision: Array, pull: Array
) -> None:
    """For the leg's first step and for its last: what one more event does for the log chance.

    It is linear in the distance from the leg's course. `noise` is a root of the leg's covariance.
    """
    m, n, step_share = w.m, w.size, 1 / w.m.number(w.legs[leg, STEPS])
    for end in m.repeat(2, lambda: m.number(1) > 0):
        # The share of the leg that lies ahead.
        ahead = m.where(m.number(end) > 0, step_share, 1.0)
        left, root = m.local(n, n), m.apply("sqrt", ahead)
        fill(m, left, (n, n), lambda i, j: root * noise[i, j])
        own_precision, own_pull = _blurred(m, left, (n, n), precision, pull)
        for k in m.range(w.routines.num_normals):
            event = algebra.tabulate(m, n, lambda i: response.events[i, k])
            later = applied(m, of(w.slope, leg), event, (n, n))
            event = algebra.tabulate(
                m, n, lambda i: event[i] + (ahead - step_share) * (later[i] - event[i])
            )
            felt, share = applied(m, of(own_precision), event, (n, n)), response.tilted_shares[k]
            earlier = applied(m, transposed(w.slope, leg), felt, (n, n))
            for i in m.range(n):
                w.tilts[leg, end, k, i] = share * (felt[i] + ahead * (earlier[i] - felt[i]))
            gain = m.sum(n, lambda i: event[i] * (own_pull[i] - 0.5 * felt[i]))
            w.tilts[leg, end, k, n] = share * gain


def log_chance(
    m: Machine, precisions: Array, pulls: Array, at: Index, offset: Sequence[Value]
) -> Value:
    n, d = len(offset), algebra.vector(m, offset)
    curved = applied(m, of(precisions, at), d, (n, n))
    return m.sum(n, lambda i: d[i] * (pulls[at, i] - 0.5 * curved[i]))

"""Backward along the legs: the chance of the data still to come, and the steering that follows.

That chance is `exp(pull @ d - d @ precision @ d / 2)`, where `d` is the distance from the
reference path. However wrong it is, the weights stay exact.
"""

from collections.abc import Sequence

from pyro_cle.likelihood.filtering.legs import DATUM, SPAN, START, STEPS, H
from pyro_cle.likelihood.filtering.workspace import Supplied, Workspace
from pyro_cle.likelihood.kalman.pseudo_observation import Column
from pyro_cle.likelihood.machines import algebra
from pyro_cle.likelihood.machines.algebra import (
    applied,
    fill,
    fill_symmetric,
    of,
    times,
    transposed,
)
from pyro_cle.likelihood.machines.base import Array, Index, Machine, Value, is_finite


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
        if w.routines.num_normals:
            for _ in m.when(is_last_sweep):
                for _ in m.when(w.legs[leg, STEPS] > 0):
                    _steering(w, leg, precision, pull)
        _blur(m, algebra.cholesky(m, of(w.noise, leg), n)[0], (n, n), precision, pull)
        _keep(w, precision, pull, w.leg_precision, w.leg_pull, leg)
        fill(m, precision, (n, n), of(w.leg_precision, leg))
        algebra.push_forward(m, precision, transposed(w.slope, leg), lambda i, j: 0.0, n)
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
    fill_symmetric(m, total, width, times(m, of(felt), of(spread), n))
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
    lost = times(m, transposed(lost_root), of(lost_root), width)
    fill_symmetric(m, precision, n, lambda i, j: precision[i, j] - lost(i, j))
    for i in m.range(n):
        pull[i] = pull[i] - lost(i, n)


def _steering(w: Workspace, leg: Index, precision: Array, pull: Array) -> None:
    """The normal law of the leg's summed draws, given its start and the data to come."""
    m, n, width = w.m, w.size, w.routines.num_normals
    if w.routines.smoothed:
        # What the draws cannot steer is noise that comes after them.
        given, precision = precision, m.local(n, n)
        pull = algebra.vector(m, [pull[i] for i in range(n)])
        fill(m, precision, (n, n), of(given))
        _blur(m, _response(w, leg, steered=False), (n, width), precision, pull)
    spread = _response(w, leg)
    felt, (factor, reciprocal) = _condition(m, spread, (n, width), precision)
    right = _with_pull(m, times(m, of(felt), of(w.slope, leg), n), spread, pull, (n, width))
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


def _response(w: Workspace, leg: Index, steered: bool = True) -> Array:
    """How each summed draw moves the leg's end, found by trying the integrator's own step.

    Whole sds, not slopes: near zero a step is no smooth function of its draws. A count has
    no slope at all, so a share of its variance stands for it, as in `simd.smoothing`.
    """
    m, n, width, h = w.m, w.size, w.routines.num_normals, w.clock[leg, H]
    state, context, ends = w.state(w.middle, leg), w.context(leg), m.local(width + 1, n)
    t = w.clock[leg, START] + 0.5 * (w.clock[leg, SPAN] - h)
    for tried in m.repeat(width + 1, lambda: m.number(1) > 0):
        normals = [m.where(m.apply("eq", m.number(tried), k), 1.0, 0.0) for k in range(width)]
        inputs = [*state, *context, t, h, *[float(steered)] * bool(w.routines.smoothed)]
        moved = m.call(w.routines.smoothed or w.routines.flow, inputs, Supplied(m, normals))
        w.put(w.offset(moved, state), ends, tried)
    steps, first, spread = m.number(w.legs[leg, STEPS]), m.local(n, width), m.local(n, width)
    root, later = m.apply("sqrt", steps), 0.5 - 0.5 / steps
    fill(m, first, (n, width), lambda i, k: root * (ends[k, i] - ends[width, i]))
    # The rest of the leg carries a step's kick on, on average half of the way.
    carried = times(m, of(w.slope, leg), of(first), n)
    fill(m, spread, (n, width), lambda i, k: first[i, k] + later * (carried(i, k) - first[i, k]))
    return spread


def log_chance(
    m: Machine, precisions: Array, pulls: Array, at: Index, offset: Sequence[Value]
) -> Value:
    n, d = len(offset), algebra.vector(m, offset)
    curved = applied(m, of(precisions, at), d, (n, n))
    return m.sum(n, lambda i: d[i] * (pulls[at, i] - 0.5 * curved[i]))

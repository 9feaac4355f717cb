"""A leg as a linear Gaussian map, from the moment equations of the network.

The implicit midpoint rule is of second order, is stable on stiff networks, keeps conserved totals,
and gives a linear network its exact steady covariance at any step. A model in discrete time has no
such equations, and there the map is that of its own steps.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from pyro_cle.likelihood.filtering.legs import IS_ARRIVAL, SPAN, START, STEPS, H
from pyro_cle.likelihood.filtering.routines import Jump
from pyro_cle.likelihood.filtering.workspace import Workspace
from pyro_cle.likelihood.machines import algebra
from pyro_cle.likelihood.machines.algebra import fill, fill_symmetric, of, times, transposed
from pyro_cle.likelihood.machines.base import Array, Index, Value

_MOST_PIECES = 1000


class Map(NamedTuple):
    """From a state `x` near the start: `end + slope @ (x - start)`, with covariance `noise`."""

    end: Array
    slope: Array
    noise: Array


def _empty(w: Workspace) -> Map:
    m, n = w.m, w.size
    return Map(m.local(w.routines.num_states), m.local(n, n), m.local(n, n))


def cross(w: Workspace, leg: Index, start: Sequence[Value], nudge: Array, slot: Index) -> Map:
    """`nudge` is where the noise is expected to take the path. The middle is kept in `slot`."""
    m, routines, context = w.m, w.routines, w.context(leg)
    result, t, span = _empty(w), w.clock[leg, START], w.clock[leg, SPAN]
    if routines.arrival:
        for _ in m.when(w.legs[leg, IS_ARRIVAL] > 0):
            _jump(w, routines.arrival, start, context, t, result)
    for _ in m.when(w.legs[leg, IS_ARRIVAL] < 1):
        if routines.stepping:
            _in_steps(w, leg, start, nudge, result)
        else:
            _across(w, start, context, t, span, nudge, result)
    share = 0.5
    if routines.stepping:
        # Such a step reads its rates at its start.
        share = 0.5 - 0.5 / m.apply("maximum", m.number(w.legs[leg, STEPS]), 1.0)
    middle = [a + share * (b - a) for a, b in zip(start, w.state(result.end), strict=True)]
    kept = [middle[i] if i in routines.smooth else x for i, x in enumerate(start)]
    w.put(w.shifted(kept, nudge, share), w.middle, slot)
    return result


def _in_steps(w: Workspace, leg: Index, x: Sequence[Value], nudge: Array, into: Map) -> None:
    m, steps, h, piece = w.m, w.legs[leg, STEPS], w.clock[leg, H], _empty(w)
    _stand_still(w, x, into)
    for step in m.range(steps):
        t, done = w.clock[leg, START] + h * m.number(step), m.number(step) / m.number(steps)
        so_far = algebra.tabulate(m, w.size, lambda i: done * nudge[i])
        _across(w, w.state(into.end), w.context(leg), t, h, so_far, piece)
        _join(w, into, piece)


def _across(w: Workspace, *arguments: Any) -> None:
    """With the arguments of `_drift`."""
    (_in_pieces if w.routines.settling else _smoothly(w))(w, *arguments)


def _smoothly(w: Workspace) -> Callable[..., None]:
    return _step if w.routines.stepping else _drift


def _step(
    w: Workspace,
    x: Sequence[Value],
    context: Sequence[Value],
    t: Value,
    h: Value,
    nudge: Array,
    into: Map,
) -> None:
    m, n, nudged = w.m, w.size, w.shifted(x, nudge)
    assert w.routines.stepping
    _jump(w, w.routines.stepping, nudged, context, t, into, h)
    back = algebra.applied(m, of(into.slope), algebra.vector(m, w.offset(x, nudged)), (n, n))
    w.put(w.shifted(w.state(into.end), back), into.end)


def _drift(
    w: Workspace,
    x: Sequence[Value],
    context: Sequence[Value],
    t: Value,
    h: Value,
    nudge: Array,
    into: Map,
) -> None:
    m, n, half = w.m, w.size, 0.5 * h
    rates = w.call(w.routines.decay, x, context, t + half)
    ahead = [
        half * rates[i] / (1 + half * m.apply("relu", -rates[n + i])) + 0.5 * nudge[i]
        for i in range(n)
    ]
    middle = w.shifted(x, algebra.vector(m, ahead))
    moments = w.call(w.routines.moments, middle, context, t + half)
    back, inverse, diffusion = w.offset(x, middle), m.local(n, n), m.local(n, n)
    velocity = list(moments[:n])
    fill(m, inverse, (n, n), lambda i, j: 0.0)
    fill(m, diffusion, (n, n), lambda i, j: 0.0)
    slopes, spreads = w.routines.slope_entries, w.routines.diffusion_entries
    for (i, j), slope in zip(slopes, moments[n:], strict=False):
        inverse[i, j] = -half * slope
        velocity[i] = velocity[i] + slope * back[j]
    for (i, j), spread in zip(spreads, moments[n + len(slopes) :], strict=True):
        diffusion[i, j] = diffusion[j, i] = h * spread
    for i in m.range(n):
        inverse[i, i] = inverse[i, i] + 1
    algebra.invert(m, inverse, n)
    move = algebra.applied(m, of(inverse), algebra.vector(m, [h * v for v in velocity]), (n, n))
    w.put(w.shifted(x, move), into.end)
    fill(m, into.slope, (n, n), lambda i, j: 2 * inverse[i, j])
    for i in m.range(n):
        into.slope[i, i] = into.slope[i, i] - 1
    spread = algebra.product(m, of(inverse), of(diffusion), (n, n, n))
    fill_symmetric(m, into.noise, n, times(m, of(spread), transposed(inverse), n))


def _jump(
    w: Workspace,
    jump: Jump,
    x: Sequence[Value],
    context: Sequence[Value],
    t: Value,
    into: Map,
    h: Value = 0.0,
) -> None:
    m, n, draws = w.m, w.size, jump.num_draws
    outputs = m.call(jump.linearised, [*x, *context, t, h, *[0.0] * draws])
    w.put(outputs[: len(x)], into.end)
    slopes = m.local(n, n + draws)
    fill(m, slopes, (n, n + draws), lambda i, j: 0.0)
    for (i, j), slope in zip(jump.entries, outputs[len(x) :], strict=True):
        slopes[i, j] = slope
    fill(m, into.slope, (n, n), of(slopes))
    fill_symmetric(
        m, into.noise, n, lambda i, j: m.sum(n + draws, lambda k: slopes[i, k] * slopes[j, k], n)
    )


def _in_pieces(
    w: Workspace,
    x: Sequence[Value],
    context: Sequence[Value],
    t: Value,
    h: Value,
    nudge: Array,
    into: Map,
) -> None:
    """Each lane stops at its own switches and events."""
    m, piece, remaining = w.m, _empty(w), algebra.vector(w.m, [h])
    assert w.routines.horizon
    assert w.routines.settling
    _stand_still(w, x, into)
    for _ in m.repeat(_MOST_PIECES, lambda: remaining[0] > 0):
        left, state = remaining[0], w.state(into.end)
        now, moving = t + h - left, left > 0
        (length,) = w.call(w.routines.horizon, state, context, now, left)
        _smoothly(w)(w, state, context, now, length, nudge, piece)
        _join(w, into, piece, moving)
        state = w.state(into.end)
        _jump(w, w.routines.settling, state, context, now + length, piece)
        changed = m.sum(len(x), lambda i: m.apply("abs", piece.end[i] - into.end[i])) > 0
        for _ in m.when(moving & changed):
            _join(w, into, piece, moving & changed)
        remaining[0] = m.where(moving, left - length, left)


def _stand_still(w: Workspace, x: Sequence[Value], into: Map) -> None:
    m, n = w.m, w.size
    w.put(x, into.end)
    fill(m, into.noise, (n, n), lambda i, j: 0.0)
    fill(m, into.slope, (n, n), lambda i, j: m.where(m.apply("eq", m.number(i), j), 1.0, 0.0))


def _join(w: Workspace, into: Map, piece: Map, lanes: Value | None = None) -> None:
    """Adds `piece` to the end of `into`, in some lanes or in all."""
    m, n = w.m, w.size
    if lanes is not None:

        def slope(i: Index, j: Index) -> Value:
            same = m.where(m.apply("eq", m.number(i), j), 1.0, 0.0)
            return m.where(lanes, piece.slope[i, j], same)

        fill(m, piece.slope, (n, n), slope)
        fill(m, piece.noise, (n, n), lambda i, j: m.where(lanes, piece.noise[i, j], 0.0))
    algebra.push_forward(m, into.noise, of(piece.slope), of(piece.noise), n)
    both = algebra.product(m, of(piece.slope), of(into.slope), (n, n, n))
    fill(m, into.slope, (n, n), of(both))
    for i in range(w.routines.num_states):
        into.end[i] = piece.end[i] if lanes is None else m.where(lanes, piece.end[i], into.end[i])

"""How each draw of a step moves a leg's end, found by trying the integrator's own step.

A large count follows its normal, and is steered through it. A small one hardly does: a shift of
the normal adds as much to the weights' variance as it takes away. Its law is tilted instead.
"""

from typing import NamedTuple

from pyro_cle.likelihood.filtering.drawings import PROBE
from pyro_cle.likelihood.filtering.legs import SPAN, START, STEPS, H
from pyro_cle.likelihood.filtering.workspace import Supplied, Workspace
from pyro_cle.likelihood.machines import algebra
from pyro_cle.likelihood.machines.algebra import fill, of
from pyro_cle.likelihood.machines.base import Array, Index

#: The variances of a count between which its normal takes over from its tilt.
_TILTED_BELOW, _STEERED_ABOVE = 1.0, 3.0
#: The variance of a large count about the line that fits it best to its normal.
_LUMPINESS = 0.2


class Response(NamedTuple):
    #: `(state, normal)`: of the leg's end, to the sum of each normal over the leg, in sds.
    steered: Array
    #: Likewise, a root of the covariance that tilted draws have apart from that.
    unsteered: Array
    #: `(state, normal)`: of a step's end, to one more in a tilted draw.
    events: Array
    #: `(normal,)`: the share of a draw's steering that is left to its tilt.
    tilted_shares: Array


def response_of(w: Workspace, leg: Index) -> Response:
    m, n, width = w.m, w.size, w.routines.num_normals
    moves, variances = _tried(w, leg)
    steered, unsteered = algebra.vector(m, [1.0] * width), algebra.vector(m, [0.0] * width)
    shares = algebra.vector(m, [0.0] * width)
    for place, k in enumerate(w.routines.tilted):
        variance = m.apply("relu", variances[place])
        beyond = (variance - _TILTED_BELOW) * (1 / (_STEERED_ABOVE - _TILTED_BELOW))
        share = m.apply("minimum", m.apply("relu", beyond), 1.0)
        following = share * m.apply("relu", variance - _LUMPINESS)
        steered[k], shares[k] = m.apply("sqrt", following), 1 - share
        unsteered[k] = m.apply("sqrt", variance - following)
        for i in m.range(n):
            moves[i, k] = moves[i, k] * (1 / PROBE)
    steps = m.number(w.legs[leg, STEPS])
    root, later = m.apply("sqrt", steps), 0.5 - 0.5 / steps
    # The rest of the leg carries a step's kick on, on average half of the way.
    carried = of(algebra.product(m, of(w.slope, leg), of(moves), (n, n, width)))
    at_end = m.local(n, width)
    fill(m, at_end, (n, width), lambda i, k: moves[i, k] + later * (carried(i, k) - moves[i, k]))

    def scaled(sds: Array) -> Array:
        spread = m.local(n, width)
        fill(m, spread, (n, width), lambda i, k: at_end[i, k] * (root * sds[k]))
        return spread

    return Response(scaled(steered), scaled(unsteered), moves, shares)


def _tried(w: Workspace, leg: Index) -> tuple[Array, Array]:
    """The moves `(state, normal)` of one step for a normal of 1, and the tilted draws' variances.

    Whole sds, not slopes: near zero a step is no smooth function of its draws.
    """
    m, n, routines, h = w.m, w.size, w.routines, w.clock[leg, H]
    width, context, count = routines.num_normals, w.context(leg), len(routines.tilted)
    ends, variances = m.local(width + 2, n), m.local(count)
    t = w.clock[leg, START] + 0.5 * (w.clock[leg, SPAN] - h)
    for tried in m.repeat(width + 1 + routines.in_whole_numbers, lambda: m.number(1) > 0):
        state = w.state(w.middle, leg)
        if routines.in_whole_numbers:
            # A particle may have the reactants that the reference lacks. The last try is as it is.
            least = m.where(m.number(tried) > width, 0.0, 2.0)
            for i in routines.amounts:
                state[i] = m.apply("maximum", state[i], least)
        normals = [m.where(m.apply("eq", m.number(tried), k), 1.0, 0.0) for k in range(width)]
        step = routines.probing or routines.flow
        outputs = w.call(step, state, context, t, h, Supplied(m, normals))
        w.put(w.offset(outputs, state), ends, tried)
        w.put(outputs[len(state) :], variances)
    moves = m.local(n, width)
    fill(m, moves, (n, width), lambda i, k: ends[k, i] - ends[width, i])
    return moves, variances

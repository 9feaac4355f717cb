"""The particle filter: an unbiased estimate of the likelihood, and one hidden path."""

import math
from dataclasses import dataclass
from pathlib import Path

from pyro_cle.likelihood.filtering.legs import DATUM
from pyro_cle.likelihood.filtering.routines import Routines
from pyro_cle.likelihood.filtering.workspace import Workspace
from pyro_cle.likelihood.kalman.forward import forward
from pyro_cle.likelihood.machines import algebra
from pyro_cle.likelihood.machines.base import Declared, Index, Machine, Value, is_finite
from pyro_cle.likelihood.particle.guide import backward, log_chance
from pyro_cle.likelihood.particle.moves import Purpose, move

#: Of the particles. Systematic resampling adds so little noise that it pays to do it early.
_LEAST_EFFECTIVE_SHARE = 0.7
#: A log chance is added and later taken off again. A larger one would leave rounding error.
_MOST_CHANCE = 1e7


@dataclass(frozen=True)
class Filter:
    """With no sweeps the particles run unguided, and with no particles it is the Kalman pass."""

    routines: Routines

    written_in = tuple(
        Path(__file__).parents[1] / part
        for part in (
            *("filtering/workspace.py", "filtering/legs.py", "kalman/forward.py"),
            *("kalman/linearisation.py", "kalman/pieces.py", "kalman/pseudo_observation.py"),
            *("particle/filter.py", "particle/guide.py", "particle/moves.py"),
            *("particle/response.py", "filtering/drawings.py"),
        )
    )
    counts = (
        *("legs", "times", "segments", "particles", "sweeps", "most_pieces", "halvings"),
        # Each is 0 or 1, and then a length that follows from it.
        *("looks_ahead", "keeps", "kept", "predicts", "predicted", "followed", "traced"),
    )

    @property
    def local_room(self) -> int:
        routines = self.routines
        return 64 * (routines.num_states + routines.num_normals + routines.num_columns + 8) ** 2

    @property
    def declared(self) -> dict[str, Declared]:
        r = self.routines
        n, states, width = len(r.smooth) * r.is_random, r.num_states, r.num_normals
        shapes: dict[str, dict[str, tuple[int | str, ...]]] = {
            "whole": {"legs": ("legs", 5)},
            "shared": {"clock": ("legs", 4), "trust": (1,), "tolerance": (2, 2 * r.num_columns)},
            "series": {"rows": ("segments", r.row_size), "data": ("times", r.datum_size)},
            "input": {"lane": (2,), "start": (states,), "numbers": (len(r.number_names),)},
            "output": {
                **dict.fromkeys(("approximate", "effort"), (1,)),
                "predictions": ("predicted", r.num_columns, 3),
                "increments": ("followed",),
                "path": ("traced", states),
            },
            "scratch": {
                **dict.fromkeys(("reference", "ends", "middle"), ("kept", states)),
                **dict.fromkeys(("slope", "noise", "leg_precision"), ("kept", n, n)),
                "leg_pull": ("kept", n),
                "gain": ("kept", width, n + 1),
                "factor": ("kept", width, width),
                "tilts": ("kept", 2, width * bool(r.tilted), n + 1),
                "log_volume": ("kept",),
                "datum_precision": ("followed", n, n),
                "datum_pull": ("followed", n),
                **dict.fromkeys(("log_weights", "running", "pieces"), ("particles",)),
                # After its states, a particle has the chance that its weight was last given.
                "cloud": ("particles", states + 1),
                "past": ("particles", "followed", states + 1),
                "ancestors": ("particles", "followed"),
            },
        }
        return {
            name: Declared(kind, shape)  # type: ignore[arg-type]
            for kind, group in shapes.items()
            for name, shape in group.items()
        }

    def run(self, m: Machine) -> None:
        w = Workspace(m, self.routines)
        if self.routines.is_random:
            absorbs = algebra.vector(m, [0.0])
            for sweep in m.range(m.counts["sweeps"]):
                forward(w, sweep, absorbs)
                for _ in m.when(m.counts["particles"] > 0):
                    backward(w, sweep + 2 > m.counts["sweeps"])
        for _ in m.when(m.counts["particles"] > 0):
            _filter(w)


def _filter(w: Workspace) -> None:
    m = w.m
    for p in m.particles():
        w.put([*w.state(w.start), 0.0], w.cloud, p)
        w.log_weights[p] = w.pieces[p] = 0.0
    for leg in m.range(m.counts["legs"]):
        move(w, leg)
        for _ in m.when(w.legs[leg, DATUM] > -1):
            _weigh(w, leg)
            _resample(w, w.legs[leg, DATUM])
    w.effort[0] = m.accumulate("maximum", w.pieces)
    _trace_back(w)


def _weigh(w: Workspace, leg: Index) -> None:
    m, routines, datum, context = w.m, w.routines, w.legs[leg, DATUM], w.context(leg)
    at_start = w.call(routines.observe, w.state(w.start), context, w.end_of(leg))
    held = [None if i in routines.of_the_state else value for i, value in enumerate(at_start)]
    log_terms = w.log_terms(routines.all_terms, held, datum)
    for p in m.particles():
        state = w.state(w.cloud, p)
        alive, gain = is_finite(m, state[0]), m.number(0)
        observed = w.call(routines.observe, state, context, w.end_of(leg))
        for column, term in enumerate(log_terms(*(observed[i] for i in routines.of_the_state))):
            # A failed path explains no datum, even if its signal, such as 1 / A, is finite.
            term = m.where(alive & is_finite(m, term), term, -math.inf)
            gain = gain + m.where(w.is_present(datum, column), term, 0.0)
        chance = algebra.vector(m, [0.0])
        if routines.is_random:
            for _ in m.when(m.counts["sweeps"] > 0):
                off = w.offset(state, w.state(w.reference, leg + 1))
                found = log_chance(m, w.datum_precision, w.datum_pull, datum, off)
                found = m.apply("minimum", m.apply("maximum", found, -_MOST_CHANCE), _MOST_CHANCE)
                chance[0] = m.where(is_finite(m, found), found, 0.0)
        total = w.log_weights[p] + gain + chance[0] - w.cloud[p, len(state)]
        w.log_weights[p] = w.running[p] = m.where(is_finite(m, total), total, -math.inf)
        w.put([*state, chance[0]], w.past, p, datum)


def _resample(w: Workspace, datum: Index) -> None:
    m, count = w.m, w.m.number(w.m.counts["particles"])
    peak = m.accumulate("maximum", w.running)
    # A filter that has lost every particle has likelihood 0 from then on.
    is_alive = is_finite(m, peak)

    def weight(p: Index) -> Value:
        return m.where(is_alive, m.apply("exp", w.log_weights[p] - peak), 1.0)

    for p in m.particles():
        w.running[p] = m.apply("square", weight(p))
    squares = m.accumulate("add", w.running)
    for p in m.particles():
        w.running[p] = weight(p)
    total = m.accumulate("add", w.running)
    level = peak + m.apply("log", total / count)
    w.increments[datum] = level
    is_last = m.number(datum + 2) > m.number(m.counts["times"])
    is_due = is_last | (m.number(m.counts["looks_ahead"]) < 1)
    is_due = is_due | (total * total < _LEAST_EFFECTIVE_SHARE * count * squares)
    offset = m.draws(Purpose.RESAMPLING, 0, datum).uniform()
    for p in m.particles():
        w.ancestors[p, datum] = m.number(p)
        rest = m.where(is_due, 0.0, w.log_weights[p] - level)
        w.log_weights[p] = m.where(is_alive, rest, -math.inf)
    for _ in m.when(is_due):
        for p in m.particles():
            # After the last datum the first particle is a plain draw, whose ancestry is the path.
            mark = m.where(is_last, offset, (m.number(p) + offset) / count) * total
            w.ancestors[p, datum] = m.where(is_due, _first_above(w, mark), m.number(p))
    for p in m.particles():
        for i in m.range(w.routines.num_states + 1):
            w.cloud[p, i] = w.past.take(w.ancestors[p, datum], datum, i)


def _first_above(w: Workspace, mark: Value) -> Value:
    m = w.m
    ends = algebra.vector(m, [0 * mark, 0 * mark + m.number(m.counts["particles"] - 1)])
    for _ in m.range(m.counts["halvings"]):
        low, high = ends[0], ends[1]
        middle = m.apply("floor", 0.5 * (low + high))
        is_above = w.running.take(middle) > mark
        ends[0] = m.where(is_above, low, m.apply("minimum", middle + 1, high))
        ends[1] = m.where(is_above, middle, high)
    return ends[0]


def _trace_back(w: Workspace) -> None:
    """With no look ahead, each row gets a draw of its own, given the data up to it."""
    m = w.m
    chosen = algebra.vector(m, [0.0])
    for turn in m.range(m.counts["traced"]):
        datum = m.counts["times"] - 1 - turn
        for _ in m.when(m.counts["looks_ahead"] < 1):
            mark = m.draws(Purpose.RESAMPLING, 1, datum).uniform() * (1 - 1e-9)
            chosen[0] = m.apply("floor", mark * m.number(m.counts["particles"]))
        chosen[0] = w.ancestors.take(chosen[0], datum)
        for i in m.range(w.routines.num_states):
            w.path[datum, i] = w.past.take(chosen[0], datum, i)

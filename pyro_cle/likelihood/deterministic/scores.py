"""What each datum adds to the gradient and to the information.

Write a datum's log density as `peak - r^2 / 2`, where `peak` is its value with the signal on the
datum. The information is the sum of `dr dr' + dpeak dpeak'`: Gauss-Newton's for a known noise
level, and on average Fisher's for an unknown Gaussian one. It needs nothing but `log_prob`.
"""

import math
from dataclasses import replace

from pyro_cle.likelihood.deterministic.equations import Equations
from pyro_cle.likelihood.deterministic.lanes import Lanes, Own, Place, Setting
from pyro_cle.likelihood.deterministic.variation import Variation
from pyro_cle.simd.derivatives import Slopes, gradients
from pyro_cle.simd.memory import Cells, Scalar, spread
from pyro_cle.simd.program import Program
from pyro_cle.simd.terms import Term, inputs_of, new_program, program_of
from pyro_cle.simd.vector import Vector
from pyro_cle.simd.writer import reading

#: The gradient and the information have rows of a multiple of this length.
PADDING = 8
# Below this, `r^2` is lost in the rounding of the density.
_NO_RESIDUAL = 1e-9
# Minus twice the log probability of a likely count, up to a variance of some ten thousand.
_LIKELY = 12.0


def _rows(
    terms: Program, column: int, observed: list[Term], datum: list[Term]
) -> tuple[Term, list[Slopes]]:
    """The log density, and by what is observed: its slopes, those of `r` and those of `peak`."""
    term, columns = replace(terms, outputs=terms.outputs[column : column + 1]), len(terms.outputs)
    every, inputs = range(len(observed)), new_program(terms.num_inputs)
    (own,), (slopes,) = gradients(term, inputs, [column])
    with_slope = program_of([own, slopes.get(column, own.like(0.0))])
    (here, slope), (score, bends) = gradients(with_slope, [*observed, *datum], every)
    (peak,), (rises,) = gradients(term, [*datum[:columns], *observed[columns:], *datum], every)
    zero = here.like(0.0)
    fall, curvature = 2 * (peak - here), abs(bends.get(column, zero))
    # The datum is no peak if it is censored, or if the signal is not its mode. The score itself
    # then serves, whose square is Fisher's information on average, and is tempered far out.
    uphill = 2 * rises.get(column, zero) * (observed[column] - datum[column])
    has_peak = (fall > -_NO_RESIDUAL) & (uphill < _NO_RESIDUAL + 1e-6 * fall)
    # Near a kink, as in the Laplace law, `r` is infinitely steep. The score serves there too.
    least = (2 * curvature > slope * slope).select(slope * slope / (2 * curvature), 1.0)
    square = has_peak.select(fall.apply("maximum", least), 1 + (-2 * here - _LIKELY).apply("relu"))
    peaks = {k: has_peak.select(rise, 0.0) for k, rise in rises.items() if k >= columns}
    residual = {k: (peaks.get(k, zero) - s) * square.apply("rsqrt") for k, s in score.items()}
    for k in residual:
        limit = bends.get(k, zero) * curvature.apply("rsqrt") if k < columns else zero
        residual[k] = (square < _NO_RESIDUAL).select(limit, residual[k])
    return here, [score, residual, peaks]


def _weights(e: Equations, column: int, wrt: list[int]) -> tuple[Program, list[tuple[int, int]]]:
    """The log density, and then the `_rows` by the inputs `wrt`, with the row and input of each."""
    inputs = new_program(e.num_inputs + e.datum_size)
    place, datum = inputs[: e.num_inputs], inputs[e.num_inputs :]
    used = sorted(
        k for k in inputs_of(e.terms, [e.terms.outputs[column]]) if k < len(e.observe.outputs)
    )
    needed = replace(e.observe, outputs=tuple(e.observe.outputs[k] for k in used))
    found = gradients(needed, place, wrt, finite=True)
    values, slopes = dict(zip(used, found[0], strict=True)), dict(zip(used, found[1], strict=True))
    observed = [values.get(k, place[0]) for k in range(len(e.observe.outputs))]
    term, rows = _rows(e.terms, column, observed, datum)
    weights: dict[tuple[int, int], Term] = {}
    for number, row in enumerate(rows):
        for k, outer in row.items():
            for i, inner in slopes[k].items():
                part = (outer * inner).finite_or(0.0)
                weights[number, i] = weights[number, i] + part if (number, i) in weights else part
    return program_of([term.finite_or(-math.inf), *weights.values()]), list(weights)


class Scores:
    def __init__(self, lanes: Lanes, variation: Variation, width: int) -> None:
        self.w, self.e, self.lanes, self.v, self.width = (
            lanes.w,
            lanes.equations,
            lanes,
            variation,
            width,
        )
        w = self.w
        with w.builder.goto_entry_block():
            self.vectors = (w.count("unknowns") + (PADDING - 1)) // PADDING
            length = (self.vectors + 1) * PADDING
        #: The three rows by state, and by unknown. There a constant's slot has the place -1.
        self.by_state = w.room(3, len(variation.states), lanes=1)
        self.by_unknown = replace(rows := w.room(3, length, lanes=1), offset=rows.offset + PADDING)

    def add_row(self, tangents: Cells, directions: Cells, blocks: Scalar, extra: Vector) -> Vector:
        w, lanes, total = self.w, self.lanes, self.w.local(1, 1)
        total[0] = 0.0
        for column in w.loop(self.e.num_columns):
            for _ in w.when(lanes.datum[column].compare("==", lanes.datum[column])):
                total[0] = total[0] + extra
                for row in range(3):
                    for i in w.loop(len(self.v.states)):
                        self.by_state[row, i] = 0.0
                    for k in w.loop(self.vectors):
                        self._padded(row)[k] = 0.0
                for number in range(self.e.num_columns):
                    for _ in w.when(column.compare("==", number)):
                        self._weigh(number, total)
                self._through_the_states(tangents, directions, blocks)
                self._add()
                lanes[Own.WORK] = lanes[Own.WORK] + lanes.setting(Setting.SCORE_WORK)
        return total[0]

    def _padded(self, row: int | Scalar) -> Cells:
        return self.by_unknown.at(row).regrouped(PADDING)

    def _weigh(self, column: int, total: Cells) -> None:
        e, lanes, states = self.e, self.lanes, self.v.states
        program, places = _weights(
            e, column, [*states, *(e.num_states + k for k in self.v.observed_slots)]
        )
        sources = lanes.sources.at(lanes.places[0, Place.SERIES])

        def keep(number: int, value: Vector) -> None:
            row, i = places[number - 1] if number else (0, 0)
            if not number:
                total[0] = total[0] + value
            elif i < e.num_states:
                self.by_state[row, states.index(i)] = value
            else:
                unknown = sources[i - e.num_states]
                self.by_unknown[row, unknown] = self.by_unknown[row, unknown] + value

        self.w.run(program, [*lanes.inputs(), *reading(lanes.datum, e.datum_size)], keep, 1)

    def _through_the_states(self, tangents: Cells, directions: Cells, blocks: Scalar) -> None:
        w, width = self.w, self.width
        sums, found = w.local(3, width), w.room(3, lanes=width)
        for block in w.loop(blocks):
            sums[0] = sums[1] = sums[2] = 0.0
            for i in w.loop(len(self.v.states)):
                for row in range(3):
                    sums[row] = sums[row] + self.by_state.spread(width)[row, i] * tangents[block, i]
            w.copy(sums, found, 3)
            left = directions[0] - block * width
            for lane in w.loop((left < width).select(left, width)):
                unknown = directions[1 + block * width + lane]
                for row in range(3):
                    self.by_unknown[row, unknown] = (
                        self.by_unknown[row, unknown] + found.lane(lane)[row]
                    )

    def _add(self) -> None:
        w, task, count = self.w, self.lanes.places[0, Place.TASK], self.w.count("unknowns")
        gradient = w.given("gradient", self.vectors, lanes=PADDING).at(task)
        information = w.given("information", count, self.vectors, lanes=PADDING).at(task)
        for k in w.loop(self.vectors):
            gradient[k] = gradient[k] + self._padded(0)[k]
        for row in w.loop(3, 1):
            for i in w.loop(count):
                weight = self.by_unknown[row, i]
                for _ in w.when(weight.compare("!=", 0)):
                    for k in w.loop(self.vectors):
                        information[i, k] = (
                            information[i, k] + spread(weight, PADDING) * self._padded(row)[k]
                        )

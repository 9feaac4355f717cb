"""The gradient alone, by going back over the steps: its cost does not grow with the unknowns.

The lanes take one course each, and write on a tape what was done to them. That is then undone in
reverse order, with each step taken again from its start: a discrete adjoint. It
does not serve where the time of a switch, an event or a jump moves with the unknowns.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import IntEnum
from typing import Any

from pyro_cle.likelihood.deterministic.follower import Follower
from pyro_cle.likelihood.deterministic.itinerary import SERIES
from pyro_cle.likelihood.deterministic.lanes import Lanes, Own, Place, Setting
from pyro_cle.likelihood.deterministic.rosenbrock import STAGES
from pyro_cle.likelihood.deterministic.variation import Variation
from pyro_cle.simd.derivatives import pullback
from pyro_cle.simd.memory import Cells, Scalar
from pyro_cle.simd.program import Program
from pyro_cle.simd.terms import inline, new_program, program_of
from pyro_cle.simd.vector import Vector
from pyro_cle.simd.writer import Input, reading


class _Kind(IntEnum):
    STEP, PIECE, SETTLING, ARRIVAL, DATUM = range(5)


class Adjoint(Follower):
    def __init__(self, lanes: Lanes, variation: Variation) -> None:
        rates, w, width = lanes.equations.rates, lanes.w, lanes.width
        # Each stage's state is kept.
        taped = replace(rates.flow, outputs=(*rates.flow.outputs, *range(rates.size)))
        super().__init__(lanes, (taped, rates.slopes))
        self.v, self.width = variation, width
        #: The slopes of the log likelihood: in the states that have tangents and in the slots, as
        #: in `Variation.seeded`, and in the coefficients.
        self.slopes = w.room(len(variation.seeded), lanes=width)
        self.in_coefficients = w.room(len(variation.coefficients), lanes=width)
        self.held = w.room(rates.num_coefficients, lanes=width)
        self.tape, self.top = w.given("tape", lanes=width), w.local(1, 0)

    def runs(self) -> Iterator[None]:
        w, first, last = self.w, self.w.count("first_task"), self.w.count("last_task")
        for block in w.loop((last - first + (self.width - 1)) // self.width):
            begin = first + block * self.width
            end = (begin + self.width < last).select(begin + self.width, last)
            self.lanes.clear(begin, end)
            self.top[0] = 0
            yield
            fits = self.top[0] < w.count("tape_length")
            for _ in w.when(fits):
                self._go_back()
                self._hand_in(begin, end)
            for _ in w.when(~fits):
                w.given("tape_is_full")[0] = 1.0

    def _write(self, kind: _Kind, *parts: Vector | tuple[Cells, int]) -> None:
        """A part is a value, or an array and its size. A full tape only counts on."""
        w, sizes = self.w, [part[1] if isinstance(part, tuple) else 1 for part in parts]
        first = self.top[0]
        self.top[0] = first + (sum(sizes) + 1)
        for _ in w.when(self.top[0] < w.count("tape_length")):
            for part, size in zip([*parts, w.number(kind, self.width)], [*sizes, 1], strict=True):
                if isinstance(part, tuple):
                    w.copy(part[0], self.tape.since(first), size)
                else:
                    self.tape[first] = w.number(part, self.width)
                first = first + size

    def _read(self, *sizes: int) -> list[Cells]:
        """The last entry's parts, which leave the tape."""
        self.top[0] = first = self.top[0] - (sum(sizes) + 1)
        return [self.tape.since(first + sum(sizes[:k])) for k in range(len(sizes))]

    def _place(self, last: Vector) -> list[Any]:
        e, lanes = self.e, self.lanes
        return [(lanes.x, e.num_states), (lanes.row, e.row_size), lanes[Own.T], last]

    def _read_place(self, *sizes: int) -> tuple[list[Input], list[Cells]]:
        """The inputs of a program of `Equations`, and further parts. A course keeps its slots."""
        e = self.e
        x, row, times, *rest = self._read(e.num_states, e.row_size, 2, *sizes)
        inputs = [*reading(x, e.num_states), *reading(self.lanes.slots, len(e.slots))]
        return [*inputs, *reading(row, e.row_size), *reading(times, 2)], rest

    def begin_piece(self) -> None:
        count = self.e.rates.num_coefficients
        self._write(_Kind.PIECE, *self._place(self.lanes[Own.MOMENT]), (self.held, count))
        self.w.copy(self.lanes.coefficients, self.held, count)

    def settle(self, moved: Cells, changed: Vector) -> None:
        for _ in self.w.when(changed):
            self._write(_Kind.SETTLING, *self._place(changed))

    def arrive(self, where: Vector) -> None:
        self._write(_Kind.ARRIVAL, *self._place(where))

    def step(self, t: Vector, h: Vector, accepted: Vector) -> None:
        floor = self.lanes.floor()
        self._write(_Kind.STEP, (self.lanes.x, self.e.rates.size), t, h, floor, accepted)

    def weigh(self, wanted: Vector, extra: Vector) -> Vector:
        """Its slopes in the slots go straight into the gradient."""
        w, e, states, slots = self.w, self.e, self.v.states, self.v.observed_slots
        density, wrt = e.density(), [*states, *(e.num_states + slot for slot in slots)]
        inputs = new_program(density.num_inputs)
        slopes = inline(pullback(density, [0], wrt), [*inputs, inputs[0].like(1.0)])
        found = w.room(1 + len(wrt), lanes=self.width)
        both = program_of([*inline(density, inputs), *slopes])
        w.run(both, self._of_density(wanted, extra), found.__setitem__, self.width)
        self._write(_Kind.DATUM, (found.since(1), len(states)))
        used = [k for k, slope in enumerate(slopes[len(states) :]) if not slope.is_zero]
        for lane in w.lanes_where(wanted):
            place, own = self.lanes.places.at(lane), found.since(1 + len(states)).lane(lane)
            self._add(place[Place.ROW], place[Place.SERIES], [(slots[k], own[k]) for k in used])
        return found[0]

    def _add(self, row: Scalar, series: Scalar, slopes: Sequence[tuple[int, Vector]]) -> None:
        """To a row's gradient, whose first place is for the slots that hold a constant."""
        gradient = self.w.given("gradient", self.w.count("unknowns") + 1).at(row).since(1)
        for slot, slope in slopes:
            unknown = self.lanes.sources[series, slot]
            gradient[unknown] = gradient[unknown] + slope

    def _go_back(self) -> None:
        w, e, v, states = self.w, self.e, self.v, len(self.v.states)
        for array, size in ((self.slopes, v.seeded), (self.in_coefficients, v.coefficients)):
            for i in w.range(len(size)):
                array[i] = 0.0
        for _ in w.repeat(lambda: self.top[0] > 0):
            kind = self.tape[self.top[0] - 1]
            for _ in w.when(kind.compare("==", _Kind.STEP)):
                self._step_back()
            for _ in w.when(kind.compare("==", _Kind.DATUM)):
                (slopes,) = self._read(states)
                for i in w.range(states):
                    self.slopes[i] = self.slopes[i] + slopes[i]
            for _ in w.when(kind.compare("==", _Kind.PIECE)):
                inputs, (before,) = self._read_place(e.rates.num_coefficients)
                self._pull(e.coefficients, v.coefficients, inputs, self.in_coefficients)
                w.copy(before, self.lanes.coefficients, e.rates.num_coefficients)
            for own, program in ((_Kind.SETTLING, e.settle), (_Kind.ARRIVAL, e.arrive)):
                for _ in w.when(program is not None and kind.compare("==", own)):
                    inputs, _ = self._read_place()
                    self._pull(program, v.states, inputs, self.slopes, inputs[-1]() > 0)
        self._pull(e.start, v.states, self.lanes.inputs(), self.slopes)

    def _pull(
        self,
        program: Any,
        outputs: list[int],
        inputs: list[Input],
        slopes: Cells,
        where: Vector | None = None,
    ) -> None:
        """Moves the `slopes` in a program's `outputs` to its inputs, in some lanes or in all."""
        w, weights = self.w, self.w.room(len(outputs), lanes=self.width)
        for i in w.range(len(outputs)):
            weights[i] = slopes[i]
            slopes[i] = 0.0 if where is None else where.select(w.number(0, self.width), slopes[i])

        def keep(i: int, slope: Vector) -> None:
            self.slopes[i] = self.slopes[i] + (slope if where is None else where.select(slope, 0.0))

        backward = pullback(program, outputs, self.v.seeded)
        w.run(backward, [*inputs, *reading(weights, len(outputs))], keep, self.width)

    def _step_back(self) -> None:
        w, rates, method, width, n = (
            self.w,
            self.e.rates,
            self.method,
            self.width,
            self.e.rates.size,
        )
        x, numbers = self._read(n, 4)
        t, h, floor, accepted = numbers[0], numbers[1], numbers[2], numbers[3] > 0
        coefficients, per_h = self.lanes.coefficients, 1 / h
        method.linearise(x, t, coefficients)
        method.attempt(x, t, h, coefficients, floor, self.lanes.setting(Setting.RTOL))
        # What the step adds to the slopes in the state and in the coefficients; the slopes in each
        # stage's state, in its right-hand side over `h`, and in the Jacobian's entries.
        seeds, count = self.v.rate_seeds, len(rates.entries)
        gains, in_entries = w.room(len(seeds), lanes=width), w.room(count, lanes=width)
        in_states, in_rights = (w.room(STAGES, n, lanes=width) for _ in range(2))
        for array, size in ((gains, len(seeds)), (in_entries, count)):
            for i in w.range(size):
                array[i] = 0.0

        def gain(i: int, slope: Vector) -> None:
            gains[i] = gains[i] + slope

        for stage, right in method.stages_back(self.slopes, in_states, in_rights):
            time, in_time = (method.tableau.spread(width)[stage, 2, k] * h for k in range(2))
            for i in w.range(n):
                in_rights[stage, i] = right[i] * per_h

            def keep(i: int, slope: Vector) -> None:
                gain(i, slope)
                if i < n:
                    in_states[stage, i] = slope

            inputs = method.inputs(method.tape.at(stage), t + time, coefficients)
            w.run(pullback(rates.flow, range(n), seeds), [*inputs, *reading(right, n)], keep, width)
            given = [
                *reading(in_entries, count),
                *reading(right, n),
                *reading(method.k.at(stage), n),
            ]
            w.run(
                _outer_products(rates.entries, n), [*given, in_time], in_entries.__setitem__, width
            )
        inputs = [*method.inputs(x, t, coefficients), *reading(in_entries, count)]
        w.run(pullback(rates.slopes, range(count), seeds), inputs, gain, width)
        for array, first, size in ((self.slopes, 0, n), (self.in_coefficients, n, len(seeds) - n)):
            for i in w.range(size):
                array[i] = accepted.select(array[i] + gains[first + i], array[i])

    def _hand_in(self, begin: Scalar, end: Scalar) -> None:
        w, groups = self.w, self.w.count("groups")
        for task in w.loop(end, begin):
            series = self.lanes.stops[w.given("group_firsts", lanes=0)[task % groups], SERIES]
            own = self.slopes.since(len(self.v.states)).lane(task - begin)
            self._add(task // groups, series, [(k, own[i]) for i, k in enumerate(self.v.slots)])


def _outer_products(entries: Sequence[tuple[int, int]], size: int) -> Program:
    """From the entries, a column and a row, to the entries of the sum with their product."""
    inputs = new_program(len(entries) + 2 * size + 1)
    column, row = inputs[len(entries) :], inputs[len(entries) + size :]
    sums = [inputs[e] + column[i] * row[j] for e, (i, j) in enumerate(entries)]
    return inputs[0].builder.finish(total.position for total in sums)

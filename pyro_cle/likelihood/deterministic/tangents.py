"""Tangents beside one path: the lanes of a vector are directions, in as many blocks as needed.

A step's tangent is the derivative of that very step, with its length held, so it shares the
factorisation and is only taken once the step is accepted. Where the time of a switch or an event
moves by `shift`, the tangents gain the flow before it, and lose the flow after it, times `shift`.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from pyro_cle.likelihood.deterministic.follower import Follower
from pyro_cle.likelihood.deterministic.itinerary import COURSE, SERIES
from pyro_cle.likelihood.deterministic.lanes import Lanes, Own, Place, Setting
from pyro_cle.likelihood.deterministic.rosenbrock import STAGES
from pyro_cle.likelihood.deterministic.scores import Scores
from pyro_cle.likelihood.deterministic.variation import Variation
from pyro_cle.simd.memory import Cells, Scalar, spread
from pyro_cle.simd.program import Program
from pyro_cle.simd.vector import Vector
from pyro_cle.simd.writer import Input, reading

_HALVINGS = 30


class Tangents(Follower):
    def __init__(self, lanes: Lanes, variation: Variation, width: int) -> None:
        super().__init__(lanes, variation.taped)
        self.v, self.width, w, n = variation, width, lanes.w, lanes.equations.rates.size
        with w.builder.goto_entry_block():
            self.most_blocks = (w.count("most_directions") + (width - 1)) // width
        #: By block: of the states, of the slots, of the coefficients, and of the trunk's two ends.
        self.states, self.slots, self.coefficients, self.trunk_start, self.trunk_end = (
            w.room(self.most_blocks, len(names), lanes=width)
            for names in (self.v.states, self.v.slots, self.v.coefficients, *[self.v.states] * 2)
        )
        self.k, self.moved = w.room(STAGES, n, lanes=width), w.room(len(self.v.states), lanes=width)
        self.slopes = w.room(len(self.v.slopes.outputs), lanes=width)
        self.scores = Scores(lanes, variation, width)

    def _stop(self) -> Cells:
        return self.lanes.stops.at(self.lanes.places[0, Place.STOP])

    def _directions(self) -> Cells:
        table = self.w.given("directions", self.w.count("most_directions") + 1, lanes=0)
        return table.at(self._stop()[COURSE])

    def _count(self) -> Scalar:
        return (self._directions()[0] + (self.width - 1)) // self.width

    def _blocks(self) -> Iterator[Scalar]:
        return self.w.loop(self._count())

    def _wide(self, inputs: list[Input]) -> list[Input]:
        def widened(given: Input) -> Input:
            if callable(given):
                return lambda: spread(given(), self.width)
            return spread(given, self.width) if isinstance(given, Vector) else given

        return [widened(given) for given in inputs]

    def _seeds(self, block: Scalar) -> list[Input]:
        return [
            *reading(self.states.at(block), len(self.v.states)),
            *reading(self.slots.at(block), len(self.v.slots)),
        ]

    def _carry(self, program: Program, block: Scalar, shift: Input = 0.0) -> None:
        """Through a program that gives the states anew."""
        inputs = [*self._wide(self.lanes.inputs()), *self._seeds(block), shift]
        tangents = self.v.tangents(program, self.v.states)
        self.w.run(tangents, inputs, self.moved.__setitem__, self.width)
        self.w.copy(self.moved, self.states.at(block), len(self.v.states))

    def begin_course(self) -> None:
        w, directions, unknowns = self.w, self._directions(), self.w.room(1, lanes=self.width)
        sources = self.lanes.sources.at(self._stop()[SERIES])
        for block in w.loop(self.most_blocks):
            unknowns[0] = -2.0
            left = directions[0] - block * self.width
            for lane in w.loop((left < self.width).select(left, self.width)):
                unknowns.lane(lane)[0] = directions[1 + block * self.width + lane].real(1)
            for number, slot in enumerate(self.v.slots):
                stands_in = unknowns[0].compare("==", sources[slot].real(self.width))
                self.slots[block, number] = w.number(stands_in, self.width)
            self._carry(self.e.start, block)

    def begin_piece(self) -> None:
        tangents = self.v.tangents(self.e.coefficients, self.v.coefficients)
        place = self._wide(self.lanes.inputs(self.lanes[Own.MOMENT]))
        for block in self._blocks():
            into = self.coefficients.at(block).__setitem__
            self.w.run(tangents, [*place, *self._seeds(block), 0.0], into, self.width)

    def begin_trunk(self, same: Vector) -> Vector:
        w, size, agrees = self.w, len(self.v.states), self.w.local(1, 1)
        agrees[0] = same
        for block in w.loop(self.most_blocks):
            for i in w.loop(size):
                differ = w.any(self.states[block, i].compare("!=", self.trunk_start[block, i]))
                agrees[0] = (~differ).select(agrees[0], 0.0)
                self.trunk_start[block, i] = self.states[block, i]
        for _ in w.when(agrees[0] > 0):
            for block in w.loop(self.most_blocks):
                w.copy(self.trunk_end.at(block), self.states.at(block), size)
        return agrees[0]

    def record_trunk(self) -> None:
        for block in self.w.loop(self.most_blocks):
            self.w.copy(self.states.at(block), self.trunk_end.at(block), len(self.v.states))

    def arrive(self, where: Vector) -> None:
        assert self.e.arrive
        for block in self._blocks():
            self._carry(self.e.arrive, block)

    def settle(self, moved: Cells, changed: Vector) -> None:
        w, e, lanes, n = self.w, self.e, self.lanes, self.e.rates.size
        assert e.settle
        if not self.v.shifts:
            for _ in w.when(changed):
                for block in self._blocks():
                    self._carry(e.settle, block)
            return
        flows, coefficients = w.room(2, n, lanes=1), w.room(e.rates.num_coefficients, lanes=1)
        t, flow = lanes[Own.T], replace(e.rates.flow, outputs=e.rates.flow.outputs[:n])
        for side, (x, moment) in enumerate(
            [(lanes.x, lanes[Own.MOMENT]), (moved, t + lanes.row[e.slack])]
        ):
            w.run(e.coefficients, lanes.inputs(moment, x), coefficients.__setitem__, 1)
            w.run(flow, self.method.inputs(x, t, coefficients), flows.at(side).__setitem__, 1)
        jumps = w.local(1, 1)
        jumps[0] = w.number(changed, 1)
        for i in w.range(n):
            jumps[0] = flows[0, i].compare("==", flows[1, i]).select(jumps[0], 1.0)
        for _ in w.when(jumps[0] > 0):
            for block in self._blocks():
                wide, states = flows.spread(self.width), self.states.at(block)
                inputs = [*self._wide(lanes.inputs(lanes[Own.MOMENT])), *self._seeds(block)]
                (shift,) = w.call(self.v.shift(), [*inputs, *reading(wide.at(0), n)], self.width)
                for i in w.range(n):
                    states[i] = states[i] + wide[0, i] * shift
                self._carry(e.settle, block, shift)
                for i in w.range(n):
                    states[i] = states[i] - wide[1, i] * shift

    def step(self, t: Vector, h: Vector, accepted: Vector) -> None:
        w, lanes, method, width, n = self.w, self.lanes, self.method, self.width, self.e.rates.size
        if self.e.rates.num_jumps:
            for _ in w.when(method.jumped[0] > 0):
                self._jump_in_a_rate(t, h)
        per_h, flow, slopes = spread(1 / h, width), self.v.flow, self.v.slopes
        rows: list[list[tuple[int, int]]] = [[] for _ in range(n)]
        for position, number in enumerate(slopes.outputs):
            rows[self.e.rates.entries[number][0]].append(
                (position, self.e.rates.entries[number][1])
            )
        for block in self._blocks():

            def inputs(program: Program, x: Cells, tape: Cells) -> list[Input]:
                given = [
                    *reading(x, n),
                    *reading(self.coefficients.at(block), len(self.v.coefficients)),
                ]
                given += reading(lanes.coefficients.spread(width), self.e.rates.num_coefficients)
                return given + reading(tape.spread(width), program.num_inputs - len(given))

            def forcing(stage: Any, y: Cells, right: Cells) -> None:
                in_time = spread(method.tableau[stage, 2, 1] * h, width)

                def keep(i: int, value: Vector | None) -> None:
                    total = right[i] * per_h
                    for position, j in rows[i]:
                        factor = method.k.spread(width)[stage, j] if j < n else in_time
                        total = total + self.slopes[position] * factor
                    right[i] = total if value is None else total + value

                for i in sorted({*range(n)} - {*flow.outputs}):
                    keep(i, None)
                given = inputs(flow.tangents, y, method.tape.at(stage))
                w.run(flow.tangents, given, lambda k, value: keep(flow.outputs[k], value), width)

            states = self.states.at(block)
            given = inputs(slopes.tangents, states, method.first_tape)
            w.run(slopes.tangents, given, self.slopes.__setitem__, width)
            method.stages(states, self.k, forcing, self.moved)
            w.copy(self.moved, states, n)
        # Counted by eights, whatever the width on this processor.
        work = ((self._directions()[0] + 7) // 8 * 8).real(1) * lanes.setting(Setting.TANGENT_WORK)
        lanes[Own.WORK] = lanes[Own.WORK] + work

    def _jump_in_a_rate(self, t: Vector, h: Vector) -> None:
        """It is found along the step's chord. A step across a real jump is a short one."""
        w, rates, method, x = self.w, self.e.rates, self.method, self.lanes.x
        ends, n = w.room(3, rates.size + 1, lanes=1), rates.size
        sides = replace(rates.flow, outputs=rates.flow.outputs[n:])
        for end, (state, time) in enumerate(((x, t), (method.after, t + h))):
            w.copy(state, ends.at(end), n)
            ends[end, n] = time
        for _ in w.loop(_HALVINGS):
            for i in w.range(n + 1):
                ends[2, i] = 0.5 * (ends[0, i] + ends[1, i])
            found = w.call(sides, method.inputs(ends.at(2), ends[2, n], self.lanes.coefficients), 1)
            is_past = h < 0
            for number, side in enumerate(found):
                is_past = is_past | side.compare("!=", method.sides[number])
            w.copy(ends.at(2), ends.at(w.any(is_past).select(1, 0)), n + 1)
        place = method.inputs(ends.at(0), ends[0, n], self.lanes.coefficients)
        place = self._wide([*place, *reading(ends.at(1), n + 1)])
        for block in self._blocks():
            states = self.states.at(block)
            seeds = [
                *reading(states, n),
                *reading(self.coefficients.at(block), len(self.v.coefficients)),
            ]
            w.run(self.v.saltation(), [*place, *seeds], self.moved.__setitem__, self.width)
            for i in w.range(n):
                states[i] = states[i] + self.moved[i]

    def weigh(self, wanted: Vector, extra: Vector) -> Vector:
        """Its gradient and information are added to the task's."""
        return self.scores.add_row(self.states, self._directions(), self._count(), extra)

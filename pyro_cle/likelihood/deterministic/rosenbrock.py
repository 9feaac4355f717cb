"""One try of Rodas5P, an L-stable Rosenbrock method of order 5 with an error estimate of order 4.

Steinebach, BIT Numerical Mathematics 63:27, 2023. With `W = I / (GAMMA h) - J`, stage `s` solves

    W k[s] = f(x + sum a[s, j] k[j], t + time[s] h) + sum c[s, j] k[j] / h + in_time[s] h df/dt.

The last stage's state plus its `k` is the result, and that `k` is the error.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pyro_cle.likelihood.deterministic.equations import Rates
from pyro_cle.simd.memory import Cells
from pyro_cle.simd.program import Program
from pyro_cle.simd.vector import Vector
from pyro_cle.simd.writer import Input, Writer, reading

GAMMA, STAGES = 0.21193756319429014, 8
_LATE = (
    *(-7.502846399306121, 2.561846144803919, -11.627539656261098),
    *(-0.18268767659942256, 0.030198172008377946),
)
_A = (
    (),
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _LATE,
    (*_LATE, 1.0),
    (*_LATE, 1.0, 1.0),
)
_C = (
    (),
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (
        *(24.854864614690072, -3.0009227002832186, 47.4931110020768),
        *(5.5814197821558125, -0.6610691825249471),
    ),
    (
        *(30.91273214028599, -3.1208243349937974, 77.79954646070892),
        *(34.28646028294783, -19.097331116725623, -28.087943162872662),
    ),
    (
        *(37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047),
        *(-40.06618937091002, -54.66780262877968, -9.48861652309627),
    ),
)
_TIMES = (
    0,
    0.6358126895828704,
    0.4095798393397535,
    0.9769306725060716,
    0.4288403609558664,
    1,
    1,
    1,
)
_IN_TIME = (GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069)
#: By stage: the rows of `a` and of `c`, and then `time` and `in_time`.
TABLEAU = np.array(
    [
        [[*row, *[0.0] * (STAGES - len(row))] for row in (a, c, (time, in_time))]
        for a, c, time, in_time in zip(_A, _C, _TIMES, (*_IN_TIME, 0, 0, 0), strict=True)
    ]
)
# Float64's rounding, as the stages' weights magnify it.
_ROUNDING = 1e-13
# In tolerances.
_AS_GOOD = 10.0
# The products of a factorisation that is still written out, and the registers for running sums.
_WRITTEN_OUT, _REGISTERS = 2500, 24

#: Given a stage, its state and the sum over earlier stages, it makes that sum the right-hand side.
Forcing = Callable[[Any, Cells, Cells], None]


def plan_of(rates: Rates) -> np.ndarray:
    """The tables of the elimination, in a row."""
    return np.array([entry for table in rates.elimination.tables() for entry in table], np.int64)


class Rosenbrock:
    """`taped` are `rates.flow` and `rates.slopes` with further outputs, which are kept."""

    def __init__(
        self, w: Writer, rates: Rates, lanes: int, taped: tuple[Program, Program] | None = None
    ) -> None:
        self.w, self.rates, self.lanes, n = w, rates, lanes, rates.size
        self.flow, self.slopes = taped or (rates.flow, rates.slopes)
        self.places, self.elimination = rates.elimination.places(), rates.elimination
        self.loop: Callable[..., Iterable[Any]] = lambda stop, start=0: range(start, stop)
        if len(self.places) + len(self.elimination.targets) > _WRITTEN_OUT:
            starts = np.cumsum([0, *map(len, self.elimination.tables())]).tolist()
            plan = w.given("plan", lanes=0)
            tables = (plan.since(first) for first in starts[:-1])
            self.loop, self.elimination = w.loop, type(self.elimination)(n, *tables)
        self.tableau = w.given("tableau", 3, STAGES)
        self.factors, self.k = w.room(len(self.places), lanes=lanes), w.room(STAGES, n, lanes=lanes)
        self.in_time, self.sizes, self.after, self.dips = (w.room(n, lanes=lanes) for _ in range(4))
        self.sides, self.jumped = w.room(rates.num_jumps, lanes=lanes), w.local(1, lanes)
        self.tape = w.room(STAGES, len(self.flow.outputs) - len(rates.flow.outputs), lanes=lanes)
        self.first_tape = w.room(len(self.slopes.outputs) - len(rates.slopes.outputs), lanes=lanes)
        self.timed = {i for i, j in rates.entries if j == n}

    def inputs(self, x: Cells, t: Input, coefficients: Cells) -> list[Input]:
        rates = self.rates
        return [*reading(x, rates.size), t, *reading(coefficients, rates.num_coefficients)]

    def linearise(self, x: Cells, t: Vector, coefficients: Cells) -> None:
        entries, n = self.rates.entries, self.rates.size
        for position in self.w.range(len(self.places)):
            self.factors[position] = 0.0

        def keep(number: int, value: Vector) -> None:
            if number >= len(entries) + n:
                self.first_tape[number - len(entries) - n] = value
            elif number >= len(entries):
                self.sizes[number - len(entries)] = value
            elif entries[number][1] == n:
                self.in_time[entries[number][0]] = value
            else:
                self.factors[self.places[entries[number]]] = value

        self.w.run(self.slopes, self.inputs(x, t, coefficients), keep, self.lanes)

    def smallest_amount(self, x: Cells, t: Vector, coefficients: Cells, stretch: Vector) -> Vector:
        """Of those that states have or are heading for, at most 1. It is 0 while all rest at 0.

        It is asked between `linearise` and `attempt`.
        """
        w, smallest, flows = self.w, self.w.local(1, self.lanes), self.after
        program = replace(self.rates.flow, outputs=self.rates.flow.outputs[: self.rates.size])
        w.run(program, self.inputs(x, t, coefficients), flows.__setitem__, self.lanes)
        smallest[0] = math.inf
        for i, slope in self._diagonal():
            size = abs(x[i].compare("!=", 0).select(x[i], flows[i] / (1 / stretch + abs(slope))))
            smallest[0] = ((size > 0) & (size < smallest[0])).select(size, smallest[0])
        return (smallest[0] < math.inf).select(smallest[0].at_most(1.0), 0.0)

    def _diagonal(self) -> Iterable[tuple[Any, Vector]]:
        for turn in self.loop(self.rates.size):
            own = self.elimination.bounds[2 * turn]
            yield self.elimination.others[own], self.factors[own]

    def attempt(
        self, x: Cells, t: Vector, h: Vector, coefficients: Cells, floor: Vector, rtol: Vector
    ) -> Vector:
        """The squared error, as a share of `floor + rtol * x`. The state is left in `after`."""
        w, rates, lanes, n, per_h = self.w, self.rates, self.lanes, self.rates.size, 1 / h
        self.elimination.factorise(self.loop, self.factors, per_h * (1 / GAMMA))
        self.jumped[0] = 0.0
        for i in w.range(n):
            self.dips[i] = -floor - rtol * x[i]

        def lift(y: Cells) -> None:
            # A dip below 0 within the tolerance is the method's own, and a root of it would be NaN.
            for i in w.range(n):
                y[i] = ((y[i] < 0) & (y[i] > self.dips[i])).select(floor.like(0), y[i])

        def forcing(stage: Any, y: Cells, right: Cells) -> None:
            time, in_time = (self.tableau.spread(lanes)[stage, 2, k] * h for k in range(2))

            def keep(number: int, value: Vector) -> None:
                if number >= len(rates.flow.outputs):
                    self.tape[stage, number - len(rates.flow.outputs)] = value
                elif number >= n:
                    self.sides[number - n] = side = (stage > 0).select(
                        self.sides[number - n], value
                    )
                    self.jumped[0] = value.compare("!=", side).select(h.like(1), self.jumped[0])
                else:
                    value = (
                        value + in_time * self.in_time[number] if number in self.timed else value
                    )
                    right[number] = value + right[number] * per_h

            if rates.is_singular:
                lift(y)
            w.run(self.flow, self.inputs(y, t + time, coefficients), keep, lanes)

        self.stages(x, self.k, forcing, self.after)
        lift(self.after)
        total = w.local(1, lanes)
        total[0] = 0.0
        for i, inverse in self._diagonal():
            before, after = x[i], self.after[i]
            # No tolerance can be tighter than the rounding of the terms that a derivative sums.
            rounding = _ROUNDING * abs(inverse) * self.sizes[i]
            allowed = floor + rtol * abs(after).at_least(abs(before)) + rounding
            # A leap far too long for a growing state damps it, and the estimate with it.
            damped = (inverse < 0).select(2 * rtol * abs(after - before), 0.0)
            share = (abs(self.k[STAGES - 1, i]) + damped) / allowed
            total[0] = total[0] + share * share
        for _ in w.when(bool(rates.num_jumps) and self.jumped[0] > 0):
            self._across_a_jump(x)
            lift(self.after)
        return total[0]

    def _across_a_jump(self, x: Cells) -> None:
        """Stages on both sides of a jump can throw the state back before it, try after try.

        The first stage alone does cross, and serves once the step is so short that it is as good.
        """
        w, serves = self.w, self.w.local(1, self.lanes)
        serves[0] = self.jumped[0]
        for i in w.range(self.rates.size):
            gap = abs(x[i] + self.k[0, i] * (1 / GAMMA) - self.after[i])
            serves[0] = (gap < _AS_GOOD * abs(self.dips[i])).select(serves[0], 0.0)
        for i in w.range(self.rates.size):
            self.after[i] = (serves[0] > 0).select(x[i] + self.k[0, i] * (1 / GAMMA), self.after[i])

    def stages(self, x: Cells, k: Cells, forcing: Forcing, after: Cells) -> None:
        """With the present factors, in the lanes of `x`."""
        w, n, lanes = self.w, self.rates.size, x.lanes
        y, right = w.local(n, lanes), w.local(n, lanes)
        tableau, factors = self.tableau.spread(lanes), self.factors.spread(lanes)
        for stage in w.loop(STAGES):
            for first, last in self._in_registers(2 * lanes):
                for i in w.range(last, first):
                    y[i], right[i] = x[i], 0.0
                for j in w.loop(stage):
                    a, c = tableau[stage, 0, j], tableau[stage, 1, j]
                    for i in w.range(last, first):
                        earlier = k[j, i]
                        y[i], right[i] = y[i] + a * earlier, right[i] + c * earlier
            for _ in w.when(stage > STAGES - 2):
                w.copy(y, after, n)
            forcing(stage, y, right)
            self.elimination.solve(self.loop, factors, right, w.local(1, lanes))
            w.copy(right, k.at(stage), n)
        for i in w.range(n):
            after[i] = after[i] + k[STAGES - 1, i]

    def _in_registers(self, numbers: int) -> list[tuple[int, int]]:
        """Runs of states for each of which so many `numbers` can be summed in registers."""
        n = self.rates.size
        most = n if n > 64 else math.ceil(n / math.ceil(n * max(numbers // 8, 2) / _REGISTERS))
        return [(first, min(first + most, n)) for first in range(0, n, most)]

    def stages_back(
        self, in_result: Cells, in_states: Cells, in_rights: Cells
    ) -> Iterator[tuple[Any, Cells]]:
        """From the last stage on, the slopes in its right-hand side, given those in the result.

        For each, the caller fills in the slopes in its state, and those in its right side over `h`.
        """
        w, n, lanes = self.w, self.rates.size, self.lanes
        right, tableau = w.local(n, lanes), self.tableau.spread(lanes)
        for back in w.loop(STAGES):
            stage = STAGES - 1 - back
            weight = (back > 0).select(tableau[STAGES - 1, 0, stage], 1.0)
            for first, last in self._in_registers(lanes):
                for i in w.range(last, first):
                    right[i] = weight * in_result[i]
                for later in w.loop(STAGES, stage + 1):
                    a, c = tableau[later, 0, stage], tableau[later, 1, stage]
                    for i in w.range(last, first):
                        right[i] = right[i] + a * in_states[later, i] + c * in_rights[later, i]
            self.elimination.solve_transposed(self.loop, self.factors, right, w.local(1, lanes))
            yield stage, right

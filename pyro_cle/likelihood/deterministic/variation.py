"""The programs that carry tangents: the derivatives of the states in some directions."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from pyro_cle.likelihood.deterministic.equations import Equations
from pyro_cle.likelihood.deterministic.itinerary import dynamic_slots
from pyro_cle.simd.derivatives import along
from pyro_cle.simd.hoisting import split
from pyro_cle.simd.program import Program
from pyro_cle.simd.terms import Term, inline, new_program, program_of

# A root is found to ten digits, which is a hundred slacks.
_SLACKS_TO_A_SURFACE = 1e4


class Linear(NamedTuple):
    """A program's tangents, from its inputs' tangents, its coefficients and its tape."""

    #: The program itself, with the tape as further outputs.
    taped: Program
    tangents: Program
    #: Which outputs of the program those are of.
    outputs: list[int]


class Variation:
    """`slots` are those that an unknown stands in, for some series."""

    def __init__(self, equations: Equations, slots: Sequence[int]) -> None:
        self.e = e = equations
        self.observed_slots, self.slots = slots, sorted({*slots} & {*dynamic_slots(e)})
        #: The states whose tangents are not always 0, and whether the end of a piece has one.
        self.states, self.shifts = list(range(e.rates.size)), False
        while True:
            shifts = bool(self._reached(e.surfaces))
            time = [e.num_inputs - 2] * shifts
            found = {*self.states, *self._reached(e.start)} - {e.num_states}
            found |= {*self._reached(e.settle, time), *self._reached(e.arrive)}
            if (sorted(found), shifts) == (self.states, self.shifts):
                break
            self.states, self.shifts = sorted(found), shifts
        self.coefficients = self._reached(e.coefficients)

    @property
    def seeded(self) -> list[int]:
        """The inputs of the programs of `Equations` that have tangents."""
        return [*self.states, *(self.e.num_states + slot for slot in self.slots)]

    def _reached(self, program: Program | None, further: Collection[int] = ()) -> list[int]:
        if program is None:
            return []
        inputs = new_program(program.num_inputs)
        _, slopes = along(program, inputs, dict.fromkeys([*self.seeded, *further], inputs[0]))
        return [number for number, slope in enumerate(slopes) if slope is not None]

    def tangents(self, program: Program, outputs: Sequence[int]) -> Program:
        """It takes the inputs of `program`, and the tangents of `seeded` and of the time."""
        count = program.num_inputs
        inputs = new_program(count + len(self.seeded) + 1)
        seeds = dict(zip([*self.seeded, count - 2], inputs[count:], strict=True))
        if not (program is self.e.settle and self.shifts):
            del seeds[count - 2]
        slopes = along(program, inputs[:count], seeds)[1]
        return inputs[0].builder.finish([_or_zero(slopes[k], inputs[0]).position for k in outputs])

    def shift(self) -> Program:
        """The tangent of the time at which a piece has ended, if it did so on a surface.

        It takes the inputs of `Equations`, the tangents of `seeded`, and the flow.
        """
        e, count = self.e, self.e.num_inputs
        inputs = new_program(count + len(self.seeded) + e.rates.size)
        place, flow = inputs[:count], inputs[-e.rates.size :]
        gaps, tangents = along(
            e.surfaces, place, dict(zip(self.seeded, inputs[count:], strict=False))
        )
        speeds = along(e.surfaces, place, {**dict(enumerate(flow)), count - 2: place[0].like(1)})[1]
        assert e.slack is not None
        near = _SLACKS_TO_A_SURFACE * place[e.num_states + len(e.slots) + e.slack]
        met = [abs(gap) < near * abs(_or_zero(v, gap)) for gap, v in zip(gaps, speeds, strict=True)]
        return program_of([_largest_shift(met, tangents, speeds)])

    def saltation(self) -> Program:
        """What the tangents gain where a rate jumps: `(f before - f after)` times the shift.

        It takes the inputs of the rates just before, `x` and `t` just after, and the tangents of
        `x` and of the coefficients.
        """
        rates, n, count = self.e.rates, self.e.rates.size, self.e.rates.flow.num_inputs
        inputs = new_program(count + n + 1 + len(self.rate_seeds))
        here, there = inputs[:count], [*inputs[count : count + n + 1], *inputs[n + 1 : count]]
        before, after = inline(rates.flow, here), inline(rates.flow, there)
        seeds = dict(zip(self.rate_seeds, inputs[count + n + 1 :], strict=True))
        speeds = along(rates.surfaces, here, dict(enumerate([*before[:n], here[0].like(1)])))[1]
        met = [one.apply("ne", other) for one, other in zip(before[n:], after[n:], strict=True)]
        shift = _largest_shift(met, along(rates.surfaces, here, seeds)[1], speeds)
        return program_of([((before[i] - after[i]) * shift).finite_or(0.0) for i in range(n)])

    @property
    def rate_seeds(self) -> list[int]:
        """The inputs of the programs of `Rates` that have tangents."""
        size = self.e.rates.size
        return [*range(size), *(size + 1 + k for k in self.coefficients)]

    def _linear(self, program: Program, wanted: int) -> Linear:
        count, seeds = program.num_inputs, self.rate_seeds
        inputs = new_program(count + len(seeds))
        values, slopes = along(
            program, inputs[:count], dict(zip(seeds, inputs[count:], strict=True))
        )
        found = {k: slope for k, slope in enumerate(slopes[:wanted]) if slope is not None}
        whole = inputs[0].builder.finish(slope.position for slope in found.values())
        free = range(self.e.rates.size + 1, count)
        tape, tangents = split(whole, range(count, len(inputs)), free)
        both = replace(tape, outputs=(*(value.position for value in values), *tape.outputs))
        own = new_program(count)
        return Linear(program_of(inline(both, own + [own[0]] * len(seeds))), tangents, list(found))

    @cached_property
    def flow(self) -> Linear:
        return self._linear(self.e.rates.flow, self.e.rates.size)

    @cached_property
    def slopes(self) -> Linear:
        return self._linear(self.e.rates.slopes, len(self.e.rates.entries))

    @property
    def taped(self) -> tuple[Program, Program]:
        return self.flow.taped, self.slopes.taped


def _or_zero(term: Term | None, beside: Term) -> Term:
    return beside.like(0.0) if term is None else term


def _largest_shift(
    met: Sequence[Term], tangents: Sequence[Term | None], speeds: Sequence[Term | None]
) -> Term:
    """Surfaces that are met at once move together, or all but one of them stand still."""
    largest = met[0].like(0.0)
    for is_met, tangent, speed in zip(met, tangents, speeds, strict=True):
        if tangent is not None and speed is not None:
            shift = is_met.select((-tangent / speed).finite_or(0.0), 0.0)
            largest = (abs(shift) > abs(largest)).select(shift, largest)
    return largest

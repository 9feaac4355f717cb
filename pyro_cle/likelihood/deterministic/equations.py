"""An experiment without noise, traced into the programs that the solver's kernel is made of."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from pyro_cle.likelihood.deterministic.clock import at_mean_pace
from pyro_cle.likelihood.filtering.log_terms import log_terms_of
from pyro_cle.model.evaluation import evaluate
from pyro_cle.model.expression import TIME
from pyro_cle.model.switches import MOMENT, SLACK
from pyro_cle.simd.derivatives import JUMPING, SINGULAR, gradients
from pyro_cle.simd.hoisting import regrouped, split
from pyro_cle.simd.program import Program, Untraceable, trace_program
from pyro_cle.simd.sparse import Elimination, Place, elimination
from pyro_cle.simd.terms import Term, inline, new_program, program_of, reached_from
from pyro_cle.simulation.experiment import Experiment


@dataclass(frozen=True)
class Rates:
    """`x' = f(x, t, c)` over one piece of time, in which the coefficients `c` stay the same.

    The inputs of the programs are `x`, `t` and `c`.
    """

    size: int
    #: `f`, and then the comparisons and roundings in it, across which it may jump.
    flow: Program
    #: For each of those, a function that is 0 or whole where it turns.
    surfaces: Program
    #: The entries of the Jacobian, whose last column is the time's; then each row's `|J| |x|`.
    slopes: Program
    entries: tuple[Place, ...]
    elimination: Elimination
    #: Whether it takes a root or a logarithm of something that moves.
    is_singular: bool

    @property
    def num_coefficients(self) -> int:
        return self.flow.num_inputs - self.size - 1

    @property
    def follows_the_time(self) -> bool:
        return any(j == self.size for _, j in self.entries)

    @property
    def num_jumps(self) -> int:
        return len(self.flow.outputs) - self.size


@dataclass(frozen=True)
class Equations:
    """The inputs of the programs are the states, the slots, the segment's row, `t`, and one more.

    A slot holds a number of the series. The first slots are the states' first values.
    """

    #: The process's states, with those that move first and without the integrator's own.
    order: tuple[int, ...]
    slots: tuple[str, ...]
    row_size: int
    #: Where the row has the least difference between two times, if any path keeps its own.
    slack: int | None
    #: The first states, and whether the numbers are in range.
    start: Program
    #: Those of the rates. The last input is the moment at which switches are read.
    coefficients: Program
    rates: Rates
    #: As in `Process`.
    horizon: Program | None
    settle: Program | None
    arrive: Program | None
    #: A path's own switches and events lie at their zeros. It takes the moment.
    surfaces: Program
    #: Those of them that the state crosses.
    thresholds: Program
    #: The signals, and then the noise's settings.
    observe: Program
    #: Each column's log density, from `observe`'s outputs and the datum.
    terms: Program
    datum_size: int

    @property
    def num_states(self) -> int:
        return len(self.order)

    @property
    def num_inputs(self) -> int:
        return self.start.num_inputs

    @property
    def num_columns(self) -> int:
        return len(self.terms.outputs)

    def density(self) -> Program:
        """That of a row, with the last input added for each datum.

        Its further inputs are the datum, and whether it is wanted.
        """
        inputs = new_program(self.num_inputs + self.datum_size + 1)
        place, datum = inputs[: self.num_inputs], inputs[self.num_inputs : -1]
        terms = inline(self.terms, [*inline(self.observe, place), *datum])
        counted = [
            ((inputs[-1] > 0) & value.apply("eq", value)).select(
                term.finite_or(-math.inf) + place[-1], 0.0
            )
            for term, value in zip(terms, datum, strict=False)
        ]
        return program_of([sum(counted[1:], counted[0])])


def formula_flag(name: str) -> str:
    """The slot that is 1 where a state starts at its formula, and not at its own slot."""
    return f"@formula {name}"


def trace_equations(experiment: Experiment, unsigned: Sequence[str]) -> Equations:
    """`unsigned` are the numbers that are out of range below 0. It may be `Untraceable`."""
    return _Tracer(experiment, unsigned).equations()


class _Tracer:
    def __init__(self, experiment: Experiment, unsigned: Sequence[str]) -> None:
        self.experiment, self.unsigned = experiment, unsigned
        self.process = process = experiment.process
        network, names = experiment.network, process.state_names
        moves = {*network.moving, *process.tally.counter_names} or {names[0]}
        kept = [i for i, name in enumerate(names) if not name.startswith(("@memory", "@crossed"))]
        self.order = tuple(sorted(kept, key=lambda i: names[i] not in moves))
        self.size = len(moves)
        given = {*experiment.unknowns, *(name for c in experiment.conditions for name in c)}
        own = {*names, *process.parameter_names, *network.inputs}
        self.slots = (
            *(names[i] for i in self.order),
            *process.parameter_names,
            *sorted({*(experiment.measurement.names & given), *unsigned} - own),
            *map(formula_flag, network.initial),
        )
        self.num_inputs = len(self.order) + len(self.slots) + len(process.row_names) + 2

    def trace(self, function: Callable[..., Sequence[Any]]) -> Program:
        """`function` takes the slots by name, a place as `Process` does, and the last input."""
        process, count = self.process, len(self.order)

        def unpacked(inputs: list[Tensor], _: Any) -> Sequence[Any]:
            slots = dict(zip(self.slots, inputs[count:], strict=False))
            row, (t, last) = inputs[count + len(slots) : -2], inputs[-2:]
            own = dict(zip(self.order, inputs, strict=False))
            state = [own.get(i, t) for i in range(len(process.state_names))]
            parameters = [slots[name] for name in process.parameter_names]
            # Events that cannot tie need no lots.
            lots = SimpleNamespace(uniform=lambda: torch.full_like(t, 0.5))
            return function(slots, (state, parameters, row, t), last, lots)

        return trace_program(unpacked, self.num_inputs)

    def equations(self) -> Equations:
        process, measurement = self.process, self.experiment.measurement
        trees = [*measurement.signals, *measurement.settings.values()]

        def jump(function: Callable[..., list[Tensor]]) -> Program:
            program = self.trace(lambda _, place, last, noise: function(*place, noise))
            return replace(program, outputs=tuple(program.outputs[i] for i in self.order))

        def of_values(function: Callable[..., Sequence[Tensor]]) -> Program:
            return self.trace(
                lambda slots, place, last, _: function(
                    slots | process.values(*place) | {MOMENT.name: last}
                )
            )

        def until_a_switch(_: Any, place: Any, h: Tensor, __: Any) -> list[Tensor]:
            state, parameters, row, t = place
            return [process.horizon(state, parameters, row, t, h)]

        (coefficients, rates), horizon = self.rates(), self.trace(until_a_switch)
        observe = self.trace(
            lambda slots, place, *_: [evaluate(e, slots | process.values(*place)) for e in trees]
        )
        return Equations(
            self.order,
            self.slots,
            len(process.row_names),
            process.row_names.index(SLACK.name) if process.interrupts else None,
            self.trace(self.start),
            coefficients,
            rates,
            horizon if process.interrupts else None,
            jump(process.settle) if process.interrupts else None,
            jump(process.arrive) if process.arrives else None,
            of_values(process.timing.surfaces),
            of_values(lambda values: [evaluate(g, values) for g in process.dynamics.thresholds]),
            observe,
            *self.terms(),
        )

    def start(self, slots: dict[str, Any], place: Any, *_: Any) -> list[Any]:
        values = slots | {TIME.name: torch.full_like(place[-1], 0.0)}
        for name, formula in self.experiment.network.initial.items():
            is_computed = slots[formula_flag(name)] > 0
            values[name] = torch.where(is_computed, evaluate(formula, values), slots[name])
        is_sound = values[TIME.name] == 0
        for name in self.unsigned:
            is_sound = is_sound & (values[name] >= 0)
        return [*(values[name] for name in self.slots[: len(self.order)]), is_sound]

    def terms(self) -> tuple[Program, int]:
        datum_size, routine, *_ = log_terms_of(self.experiment.measurement)
        if routine.program is None:
            raise Untraceable("its density does not compile")
        blur = 2 * len(routine.program.outputs)
        inputs = new_program(routine.program.num_inputs - blur)
        return program_of(inline(routine.program, inputs + [inputs[0].like(1)] * blur)), datum_size

    def rates(self) -> tuple[Program, Rates]:
        position = {state: i for i, state in enumerate(self.order[: self.size])}
        changes: list[dict[int, float]] = []

        def laws(_: Any, place: Any, moment: Tensor, __: Any) -> list[Tensor]:
            state, parameters, row, t = place
            channels = self.process.channels(state, parameters, row, t, moment)
            channels = [each for each in channels if each.changes.keys() & position.keys()]
            changes.extend(channel.changes for channel in channels)
            return [channel.mean for channel in channels] or [moment]

        program, states, time = self.trace(laws), range(self.size), self.num_inputs - 2
        # A threshold ends a piece before its time.
        paced = (
            None
            if self.process.dynamics.thresholds
            else at_mean_pace(program, states, time, time + 1)
        )
        varying, inputs = [*states, *[time] * (paced is None)], new_program(self.num_inputs + 1)
        flows: list[Any] = [None] * self.size
        speeds = inline(regrouped(paced or program, varying), inputs[:-1])
        for speed, moved in zip(speeds, changes, strict=False):
            for state in moved.keys() & position.keys():
                flows[position[state]] = _plus(flows[position[state]], moved[state], speed)
        whole = program_of([inputs[0].like(0.0) if f is None else f for f in flows])
        # At the mean pace, the time within the piece is one more input, which nothing uses.
        early, flow = split(whole, [*states, self.num_inputs if paced else time])
        own = new_program(self.num_inputs)
        found = inline(early, [*own, own[0]])
        return own[0].builder.finish(x.position for x in found), _rates_of(flow, self.size)


def _plus(total: Term | None, factor: float, term: Term) -> Term:
    if factor == -1:
        return -term if total is None else total - term
    return term * factor if total is None else total + term * factor


def _rates_of(flow: Program, size: int) -> Rates:
    nodes, moving = flow.nodes, reached_from(flow, range(size + 1))
    jumps = tuple(k for k in sorted(moving) if nodes[k].op in JUMPING)
    inputs = new_program(flow.num_inputs)
    sides = [inline(replace(flow, outputs=nodes[k].args), inputs) for k in jumps]
    gaps = [side[0] - side[1] if len(side) == 2 else side[0] for side in sides]
    surfaces = inputs[0].builder.finish(gap.position for gap in gaps)

    singular = reached_from(flow, (k for k in moving if nodes[k].op in SINGULAR))
    inputs = new_program(flow.num_inputs)
    # A root has no finite slope at 0. Without it the try is less accurate, and says so.
    entries = {
        (i, j): slope.finite_or(0.0) if flow.outputs[i] in singular else slope
        for i, slopes in enumerate(gradients(flow, inputs, range(size + 1))[1])
        for j, slope in slopes.items()
    }
    sizes: list[Any] = [None] * size
    for (i, j), slope in entries.items():
        if j < size:
            sizes[i] = _plus(sizes[i], 1, abs(slope * inputs[j]))
    sizes = [inputs[0].like(0.0) if total is None else total for total in sizes]
    return Rates(
        size,
        replace(flow, outputs=(*flow.outputs, *jumps)),
        surfaces,
        program_of([*entries.values(), *sizes]),
        tuple(entries),
        elimination(size, (place for place in entries if place[1] < size)),
        any(nodes[k].op in ("sqrt", "pow", "log", "log10") for k in moving),
    )

"""The elementwise functions that the filter is made of, traced from an experiment."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from pyro_cle.likelihood.filtering.drawings import Smooth, quantile_steps
from pyro_cle.likelihood.filtering.log_terms import log_terms_of, parabola_of
from pyro_cle.likelihood.machines.base import Routine
from pyro_cle.model.evaluation import evaluate
from pyro_cle.model.system import combine
from pyro_cle.simd.derivatives import gradients
from pyro_cle.simd.laws import drawn_by
from pyro_cle.simd.program import Program, Untraceable, trace_program
from pyro_cle.simd.sparse import Elimination, elimination
from pyro_cle.simd.terms import Term, needed_nodes, new_program, program_of
from pyro_cle.simulation.dynamics.process import Process
from pyro_cle.simulation.experiment import Experiment

#: The places in a matrix that are not always 0, in the order of a routine's last outputs.
Entries = tuple[tuple[int, int], ...]

_traced: WeakKeyDictionary[Process, dict[str, "Routines"]] = WeakKeyDictionary()
_UNUSED, _NO_ELIMINATION = Routine(None), elimination(0, ())
_tracing = threading.Lock()


class Jump(NamedTuple):
    """Events, or a step. `linearised` takes its draws as further inputs, each a standard normal."""

    apply: Routine
    linearised: Routine
    #: Rows are the smooth states, and columns those and then the draws.
    entries: Entries
    num_draws: int


@dataclass(frozen=True)
class Routines:
    """The inputs of each are the state, the numbers, the segment's row, `t` and `h`."""

    num_states: int
    #: The states that are never negative.
    amounts: tuple[int, ...]
    #: The states that are quantities. The others only keep books.
    smooth: tuple[int, ...]
    number_names: tuple[str, ...]
    row_size: int
    max_leaps: int
    #: The integrator's step. That of a jump method also takes a factor for each hazard.
    flow: Routine
    horizon: Routine | None
    settling: Jump | None
    arrival: Jump | None
    #: The signals, then the noise's settings.
    observe: Routine
    num_observed: int
    #: Those of them that depend on the state.
    of_the_state: tuple[int, ...]
    num_columns: int
    #: The data of a row, and then whatever else differs from datum to datum.
    datum_size: int
    all_terms: Routine
    terms: tuple[Routine, ...]
    #: For each column, the other columns' signals that its term depends on.
    coupled: tuple[tuple[int, ...], ...]
    #: Whether paths differ. If not, one particle is all there is, and nothing below is used.
    is_random: bool = False
    #: Those of one step, which are steered.
    num_normals: int = 0
    #: The normals that go to a quantile each. `flow` takes a tilt for each of them, and after the
    #: state it gives the log weight that makes up for the tilts.
    tilted: tuple[int, ...] = ()
    #: For a step that takes quantiles: `flow` under `Probing`, then the `tilted` draws' variances.
    probing: Routine | None = None
    in_whole_numbers: bool = False
    #: In discrete time the Kalman pass follows the smoothed step, and not the moment equations.
    stepping: Jump | None = None
    hazards: Routine | None = None
    #: Of the smooth states: what each reaction changes, and which move in whole numbers.
    changes: tuple[dict[int, float], ...] = ()
    whole: tuple[int, ...] = ()
    #: The drift, then its slope in each state's own direction.
    decay: Routine = _UNUSED
    #: The drift, then the entries of its Jacobian and of the diffusion's lower triangle.
    moments: Routine = _UNUSED
    slope_entries: Entries = ()
    diffusion_entries: Entries = ()
    elimination: Elimination = _NO_ELIMINATION
    #: `observe`, then the entries of the signals' gradients.
    observe_linearised: Routine = _UNUSED
    observe_entries: Entries = ()
    #: For each column whose term is quadratic in its signal: the term, its slope and its precision.
    parabolas: tuple[Routine | None, ...] = ()


def routines_for(experiment: Experiment) -> Routines:
    with _tracing:
        known = _traced.setdefault(experiment.process, {})
        key = experiment.measurement.describe()
        if key not in known:
            known[key] = _Tracer(experiment).routines()
        return known[key]


def is_random(experiment: Experiment) -> bool:
    """Whether paths differ. A solver's step, which may be very long, is not traced to tell."""
    process = experiment.process
    return (process.is_noisy or process.dynamics.may_tie) and routines_for(experiment).is_random


class _CountingNoise:
    def __init__(self, like: Tensor) -> None:
        self.like, self.normals, self.uniforms = like, 0, 0

    def normal(self) -> Tensor:
        self.normals += 1
        return self.like * 0

    def uniform(self) -> Tensor:
        self.uniforms += 1
        return self.like * 0 + 0.5


class _GivenNoise:
    def __init__(self, normals: Sequence[Tensor]) -> None:
        self.normal = iter(normals).__next__

    def uniform(self) -> Tensor:
        return 0.5 * torch.erfc(self.normal() * -(0.5**0.5))


class _Arguments(NamedTuple):
    #: The state, the parameters, the row and the time, which is how `Process` takes them.
    place: tuple[list[Tensor], list[Tensor], list[Tensor], Tensor]
    h: Tensor
    others: dict[str, Tensor]
    further: list[Tensor]


class _Tracer:
    def __init__(self, experiment: Experiment) -> None:
        self.process, self.measurement = experiment.process, experiment.measurement
        process = self.process
        self.num_states = len(process.state_names)
        self.smooth = tuple(i for i in range(self.num_states) if i not in process.discrete)
        given = {*experiment.unknowns, *(name for c in experiment.conditions for name in c)}
        own = {*process.state_names, *process.parameter_names, *experiment.network.inputs}
        self.others = sorted((self.measurement.names & given) - own)
        self.sizes = (
            self.num_states,
            len(process.parameter_names),
            len(self.others),
            len(process.row_names),
        )
        self.num_inputs = sum(self.sizes) + 2

    def arguments(self, inputs: Sequence[Tensor]) -> _Arguments:
        rest = iter(inputs)
        state, parameters, others, row = ([next(rest) for _ in range(n)] for n in self.sizes)
        t, h, *further = rest
        named = dict(zip(self.others, others, strict=True))
        return _Arguments((state, parameters, row, t), h, named, further)

    def trace(
        self, function: Callable[[_Arguments, Any], Sequence[Any]], further: int = 0
    ) -> Program:
        count = self.num_inputs + further
        return trace_program(lambda inputs, noise: function(self.arguments(inputs), noise), count)

    def routines(self) -> Routines:
        process, measurement = self.process, self.measurement
        trees = [*measurement.signals, *measurement.settings.values()]
        observe = self.trace(
            lambda a, _: [evaluate(tree, a.others | process.values(*a.place)) for tree in trees]
        )
        flow, normals, uniforms = self.flow()
        settling = self.events(process.settle) if process.interrupts else None
        arrival = self.events(process.arrive) if process.arrives else None
        horizon = self.trace(lambda a, _: [process.horizon(*a.place, a.h)])
        routines = Routines(
            self.num_states,
            tuple(sorted(process.amounts)),
            self.smooth,
            (*process.parameter_names, *self.others),
            len(process.row_names),
            process.max_leaps,
            flow,
            Routine(horizon) if process.interrupts else None,
            settling,
            arrival,
            Routine(observe),
            len(trees),
            tuple(
                i
                for i, output in enumerate(observe.outputs)
                if min(needed_nodes(observe, [output])) < self.num_states
            ),
            len(measurement.signals),
            *log_terms_of(measurement),
        )
        if not (
            normals or uniforms or any(jump and jump.num_draws for jump in (settling, arrival))
        ):
            return routines
        values, slopes = _linearised(observe, range(len(measurement.signals)), self.smooth)
        return replace(
            self.with_quantiles(self.with_moments(routines, normals + uniforms)),
            is_random=True,
            in_whole_numbers=process.in_whole_numbers,
            num_normals=0 if process.max_leaps else normals,
            observe_linearised=Routine(program_of([*values, *slopes.values()])),
            observe_entries=tuple(slopes),
            parabolas=tuple(parabola_of(term, j) for j, term in enumerate(routines.terms)),
        )

    def flow(self) -> tuple[Routine, int, int]:
        """With the numbers of its normal and its uniform draws."""
        process = self.process
        factors = len(process.network.propensities) * process.jumps

        def step(a: _Arguments, noise: Any) -> list[Tensor]:
            state, taken = process.flow(*a.place, a.h, noise, a.further or None)
            return [*state, *([] if taken is None else [taken])]

        try:
            program = self.trace(step, factors)
        except Untraceable:
            ones = torch.ones(self.num_inputs + factors, 2, dtype=torch.float64, device="cpu")
            noise = _CountingNoise(ones[0])
            step(self.arguments(list(ones)), noise)
            routine = Routine(None, lambda inputs, noise: step(self.arguments(inputs), noise))
            return routine, noise.normals, noise.uniforms
        ops = [node.op for node in program.nodes]
        return Routine(program), ops.count("normal"), ops.count("uniform")

    def with_quantiles(self, routines: Routines) -> Routines:
        if routines.max_leaps or routines.flow.program is None:
            return routines

        def step(a: _Arguments, noise: Any) -> list[Tensor]:
            return self.process.flow(*a.place, a.h, noise)[0]

        if self.process.dynamics.discrete_time:
            routines = replace(routines, stepping=self.jump(step))
        if (found := quantile_steps(self.trace, step)) is None:
            return routines
        tilted, probing, flow = found
        return replace(routines, flow=Routine(flow), tilted=tilted, probing=Routine(probing))

    def events(self, function: Callable[..., list[Tensor]]) -> Jump:
        return self.jump(lambda a, noise: function(*a.place, noise))

    def jump(self, function: Callable[[_Arguments, Any], list[Tensor]]) -> Jump:
        program = self.trace(function)
        draws = sum(node.op in ("normal", "uniform") for node in program.nodes)
        with drawn_by(Smooth()):
            given = self.trace(lambda a, _: function(a, _GivenNoise(a.further)), draws)
        wrt = [*self.smooth, *range(self.num_inputs, self.num_inputs + draws)]
        values, slopes = _linearised(given, self.smooth, wrt)
        linearised = Routine(program_of([*values, *slopes.values()]))
        return Jump(Routine(program), linearised, tuple(slopes), draws)

    def with_moments(self, routines: Routines, num_draws: int) -> Routines:
        process, n = self.process, len(self.smooth)
        place, reactions = (
            {i: k for k, i in enumerate(self.smooth)},
            len(process.network.propensities),
        )
        changes: list[dict[int, float]] = []
        pairs: dict[tuple[int, int], list[tuple[float, Tensor]]] = {}

        def moments(a: _Arguments, _: Any) -> list[Tensor]:
            channels = process.channels(*a.place)
            changes[:] = [{place[i]: c for i, c in each.changes.items() if c} for each in channels]
            # An integrator that draws for the variables alone gives the reactions no noise.
            noisy = sum(each.variance is not None for each in channels[reactions:]) < num_draws
            drift: list[list[tuple[float, Tensor]]] = [[] for _ in range(n)]
            for j, (moved, channel) in enumerate(zip(changes, channels, strict=True)):
                for i, change in moved.items():
                    drift[i].append((change, channel.mean))
                if channel.variance is not None and (noisy or j >= reactions):
                    for (i, one), (k, other) in product(moved.items(), repeat=2):
                        if k <= i:
                            pairs.setdefault((i, k), []).append((one * other, channel.variance))
            return [combine(terms, a.h) for terms in (*drift, *pairs.values())]

        values, slopes = _linearised(self.trace(moments), range(n), self.smooth)
        own = (slopes.get((i, i)) or values[0].like(0.0) for i in range(n))
        broken = {i for moved in changes for i, change in moved.items() if change % 1}
        hazards = self.trace(lambda a, _: process.hazards(*a.place, a.h) or [])
        return replace(
            routines,
            decay=Routine(program_of([*values[:n], *own])),
            moments=Routine(program_of([*values[:n], *slopes.values(), *values[n:]])),
            elimination=elimination(n, slopes),
            slope_entries=tuple(slopes),
            diffusion_entries=tuple(pairs),
            hazards=Routine(hazards) if process.jumps else None,
            changes=tuple(changes[:reactions]),
            whole=tuple(i for i in range(n) if i not in broken),
        )


def _linearised(
    program: Program, rows: Sequence[int], wrt: Sequence[int]
) -> tuple[list[Term], dict[tuple[int, int], Term]]:
    """The outputs, and the slopes of some that are not always 0, by places in `rows` and `wrt`."""
    values, slopes = gradients(program, new_program(program.num_inputs), wrt)
    column = {i: j for j, i in enumerate(wrt)}
    found = {(i, column[k]): s for i, row in enumerate(rows) for k, s in slopes[row].items()}
    return values, dict(sorted(found.items()))

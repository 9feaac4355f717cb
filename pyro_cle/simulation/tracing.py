"""A process as functions of flat tensors, and as the programs that the kernel is compiled from."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from pyro_cle.hookspecs import Noise
from pyro_cle.simd.program import Program, trace_program
from pyro_cle.simulation.dynamics.flows import AnyIntegrator, leaps
from pyro_cle.simulation.dynamics.process import MAX_PIECES, Process

__all__ = ["AnyIntegrator", "leaps"]

#: The step's number in the key of the draws at a segment's end.
ARRIVAL = 2**32 - 1


def count_inputs(process: Process) -> int:
    """Of both functions here, which take (*state, *parameters, *row, t, h)."""
    return len(process.state_names) + len(process.parameter_names) + len(process.row_names) + 2


def max_pieces(process: Process) -> int:
    """For one step, or for one segment of leaps. 0 where a step is never cut."""
    return process.max_leaps or MAX_PIECES * process.interrupts


def _parts(process: Process, inputs: Sequence[Tensor]) -> tuple[Sequence[Tensor], ...]:
    states = len(process.state_names)
    steady = states + len(process.parameter_names)
    return inputs[:states], inputs[states:steady], inputs[steady:-2]


def apply_step(process: Process, inputs: Sequence[Tensor], noise: Noise) -> list[Tensor]:
    """The state after one piece, followed by the time taken if that can be less than `h`."""
    (state, parameters, row), (t, h) = _parts(process, inputs), inputs[-2:]
    h = process.horizon(state, parameters, row, t, h)
    state, taken = process.flow(state, parameters, row, t, h, noise)
    if not max_pieces(process):
        return state
    taken = h if taken is None else taken
    return [*process.settle(state, parameters, row, t + taken, noise), taken]


def apply_arrival(process: Process, inputs: Sequence[Tensor], noise: Noise) -> list[Tensor]:
    state, parameters, row = _parts(process, inputs)
    return process.arrive(state, parameters, row, inputs[-2], noise)


@dataclass(frozen=True)
class TracedProcess:
    step: Program
    arrival: Program | None
    num_states: int
    num_parameters: int
    row_length: int
    max_pieces: int
    leaps: bool


def trace_process(process: Process) -> TracedProcess:
    count = count_inputs(process)
    return TracedProcess(
        trace_program(partial(apply_step, process), count),
        trace_program(partial(apply_arrival, process), count) if process.arrives else None,
        len(process.state_names),
        len(process.parameter_names),
        len(process.row_names),
        max_pieces(process),
        process.max_leaps > 0,
    )

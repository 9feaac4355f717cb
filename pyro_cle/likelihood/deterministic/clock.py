"""Rates that all follow one exponential clock, as in a compressed run to a steady state.

Over a piece of time, `x' = pace(t) g(x)` ends where `x' = mean(pace) g(x)` does. That is free of
the time, so as the state comes to rest the steps can grow without bound, and each is then an
iteration of Newton's method: pseudo-transient continuation.
"""

from collections.abc import Sequence

from pyro_cle.simd.derivatives import gradients
from pyro_cle.simd.hoisting import factored
from pyro_cle.simd.program import Program
from pyro_cle.simd.terms import needed_nodes, new_program, program_of, reached_from


def at_mean_pace(laws: Program, states: Sequence[int], time: int, moment: int) -> Program | None:
    """The laws over a piece from `time` on, whose middle is `moment`. None if they share no clock.

    If the moment is not after the time, they are those at that time.
    """
    inputs = new_program(laws.num_inputs)
    steady, paces, cores = zip(*factored(laws, inputs, [[time], states]), strict=True)
    pace, rest = program_of(paces[:1]), program_of(cores)
    is_shared = len({own.position for own in paces}) == 1 and _is_exponential(pace, time)
    if not is_shared or not reached_from(rest, [time]).isdisjoint(rest.outputs):
        return None
    (first,), (slopes,) = gradients(pace, inputs, [time])
    length = 2 * (inputs[moment] - inputs[time]).apply("relu")
    growth = (slopes[time] / first).finite_or(0.0) * length
    mean = first * (abs(growth) < 1e-8).select(1 + 0.5 * growth, growth.apply("expm1") / growth)
    return program_of([factor * mean * core for factor, core in zip(steady, cores, strict=True)])


def _is_exponential(pace: Program, time: int) -> bool:
    """Whether it follows the time, and its logarithm does so in a straight line."""
    moving, linear, exponential = reached_from(pace, [time]), {time}, set[int]()
    for position in sorted(needed_nodes(pace, pace.outputs) & moving - {time}):
        op, args, _ = pace.nodes[position]
        own = [arg for arg in args if arg in moving]
        is_choice = op == "where" and args[0] not in moving
        is_scaled = len(own) == 1 and (op == "mul" or (op == "truediv" and own[0] == args[0]))
        if linear.issuperset(own) and (op in ("add", "sub", "neg") or is_choice or is_scaled):
            linear.add(position)
        elif (op == "exp" and linear.issuperset(own)) or (
            exponential.issuperset(own) and (op in ("mul", "truediv") or is_choice)
        ):
            exponential.add(position)
    return pace.outputs[0] in exponential

"""An integrator's step as a function of flat tensors, and as the graph that both compilers read."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from pyro_cle.hookspecs import Integrator, LeapingIntegrator, Noise
from pyro_cle.model.network import Network
from pyro_cle.model.system import System
from pyro_cle.simd.program import Program, trace_program

AnyIntegrator = Integrator | LeapingIntegrator


def leaps(integrator: AnyIntegrator) -> bool:
    return hasattr(integrator, "leap")


def apply_step(
    network: Network, integrator: Any, inputs: Sequence[Tensor], noise: Noise
) -> list[Tensor]:
    """From (*state, *parameters, t, h) to the new state, followed by the time taken for a leap."""
    count = len(network.species)
    *values, t, h = inputs
    system = System(network, dict(zip(network.parameters, values[count:], strict=True)))
    if leaps(integrator):
        state, *taken = integrator.leap(system, values[:count], t, h, noise)
    else:
        state, taken = integrator.step(system, values[:count], t, h, noise), []
    if len(state) != count:
        raise ValueError(
            f"{type(integrator).__name__} returned {len(state)} tensors for {count} species. "
            "A step returns one tensor a species."
        )
    return [*state, *taken]


@dataclass(frozen=True)
class TracedStep:
    """The program's inputs are (*state, *parameters, t, h). `max_leaps` is 0 for a fixed step."""

    program: Program
    num_species: int
    num_parameters: int
    max_leaps: int


def trace_step(network: Network, integrator: Any) -> TracedStep:
    counts = len(network.species), len(network.parameters)
    program = trace_program(partial(apply_step, network, integrator), sum(counts) + 2)
    return TracedStep(program, *counts, integrator.max_leaps if leaps(integrator) else 0)

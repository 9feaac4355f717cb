"""An integrator's step as a function of flat tensors, and as the graph that both compilers read."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor, fx

from pyro_cle.hookspecs import Integrator, LeapingIntegrator, Noise
from pyro_cle.model.network import Network
from pyro_cle.model.system import System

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


def trace(function: Callable[[list[Any]], Sequence[Any]], num_inputs: int) -> fx.Graph:
    """Inputs are numbered, so that no user's name reaches generated code."""
    graph = fx.Graph()
    tracer = fx.proxy.GraphAppendingTracer(graph)
    inputs = [fx.Proxy(graph.placeholder(f"input_{i}"), tracer) for i in range(num_inputs)]
    graph.output(tracer.create_arg(tuple(function(inputs))))
    return graph

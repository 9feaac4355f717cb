"""The torch driver: any step, on any device, with gradients."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, fx

from pyro_cle.model.network import Network
from pyro_cle.simd.program import trace
from pyro_cle.simulation.grid import Segment
from pyro_cle.simulation.streams import TorchStream, key_of
from pyro_cle.simulation.tracing import apply_step, leaps

_LEAPS_BETWEEN_SYNCS = 16

# By the step's source, since a worker unpickles the same model anew in each round.
_compiled: dict[tuple[str, torch.dtype], Callable[..., Sequence[Tensor]]] = {}


class TorchDriver:
    """With `fuse`, one step and its random draws become one `torch.compile` graph."""

    def __init__(self, network: Network, integrator: Any, dtype: torch.dtype, fuse: bool) -> None:
        self._network, self._integrator, self._dtype, self._fuse = network, integrator, dtype, fuse

    def _guarded_step(self, inputs: Sequence[Any]) -> list[Tensor]:
        """The step's outputs, zero on exploded paths, and then which paths those are."""
        *values, exploded, limit, key_low, key_high, path, segment, step = inputs
        noise = TorchStream((key_low, key_high), (path, segment, step), self._dtype)
        outputs = apply_step(self._network, self._integrator, values, noise)
        for amount in outputs[: len(self._network.species)]:
            exploded = exploded | ~(amount.abs() <= limit)
        return [*(torch.where(exploded, 0.0, output) for output in outputs), exploded]

    @cached_property
    def _step(self) -> Callable[..., Sequence[Tensor]]:
        if not self._fuse:
            return lambda *inputs: self._guarded_step(inputs)
        count = len(self._network.species) + len(self._network.parameters) + 9
        graph = fx.GraphModule(torch.nn.Module(), trace(self._guarded_step, count))
        key = (graph.code, self._dtype)
        if key not in _compiled:
            _compiled[key] = torch.compile(graph, fullgraph=True, dynamic=True)
        return _compiled[key]

    def __call__(
        self,
        state: Tensor,
        parameters: Tensor,
        segments: Sequence[Segment],
        seed: int,
        paths: Tensor,
        limit: float,
    ) -> Tensor:
        """States `(segment, species, path)`, infinite once an amount has passed `limit`."""
        # torch.compile would make further graphs for a single path, and for each grad mode.
        if self._fuse and len(paths) == 1:
            state, parameters = state.repeat(1, 2), parameters.repeat(1, 2)
            return self(state, parameters, segments, seed, paths.repeat(2), limit)[..., :1]
        gradients = torch.is_grad_enabled() and (state.requires_grad or parameters.requires_grad)
        with torch.set_grad_enabled(gradients if self._fuse else torch.is_grad_enabled()):
            return self._advance(state, parameters, segments, seed, paths, limit)

    def _advance(
        self,
        state: Tensor,
        parameters: Tensor,
        segments: Sequence[Segment],
        seed: int,
        paths: Tensor,
        limit: float,
    ) -> Tensor:
        state = state.to(self._dtype)
        values = [row.clone() for row in parameters.to(self._dtype)]
        exploded = ~(state.abs() <= limit).all(0)
        amounts = [torch.where(exploded, 0.0, row) for row in state]
        zero = state.new_zeros(state.shape[1])

        def word(value: int) -> Any:
            # A fused graph would be compiled anew for each Python integer.
            return paths.new_full((), value) if self._fuse else value

        fixed = (zero.new_full((), limit), *(word(half) for half in key_of(seed)), paths.clone())
        records = []
        for segment in segments:
            place = (*fixed, word(segment.number))
            if not leaps(self._integrator):
                h = zero + segment.h
                for number in range(segment.steps):
                    t = zero + (segment.start + number * segment.h)
                    inputs = (*amounts, *values, t, h, exploded, *place, word(number))
                    *amounts, exploded = self._step(*inputs)
            else:
                remaining = zero + (segment.end - segment.start)
                for number in range(self._integrator.max_leaps):
                    active = (remaining > 0) & ~exploded
                    if number % _LEAPS_BETWEEN_SYNCS == 0 and not active.any():
                        break
                    t = segment.end - remaining
                    inputs = (*amounts, *values, t, remaining, exploded, *place, word(number))
                    *moved, taken, failed = self._step(*inputs)
                    amounts = [
                        torch.where(active, *pair) for pair in zip(moved, amounts, strict=True)
                    ]
                    remaining = torch.where(active, remaining - taken, remaining)
                    exploded = exploded | (active & failed)
                exploded = exploded | ~(remaining <= 0)
            records.append(torch.where(exploded, torch.inf, torch.stack(amounts)))
        return torch.stack(records)

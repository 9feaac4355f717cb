"""The torch driver: any step, on any device, with gradients."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, fx

from pyro_cle.simd.program import trace
from pyro_cle.simulation.dynamics.process import Process
from pyro_cle.simulation.grid import Grid, Segment
from pyro_cle.simulation.streams import TorchStream, key_of
from pyro_cle.simulation.tracing import ARRIVAL, apply_arrival, apply_step, count_inputs, max_pieces

_LEAPS_BETWEEN_SYNCS = 16

# By the step's source, since a worker unpickles the same model anew in each round.
_compiled: dict[tuple[str, torch.dtype], Callable[..., Sequence[Tensor]]] = {}

#: From (state, exploded, t, h, the step's number) to the outputs, and which paths have exploded.
Move = Callable[[list[Tensor], Tensor, Tensor, Tensor, int], Sequence[Tensor]]


class TorchDriver:
    """With `fuse`, one step and its random draws become one `torch.compile` graph."""

    def __init__(self, process: Process, dtype: torch.dtype, fuse: bool) -> None:
        self._process, self._dtype, self._fuse = process, dtype, fuse

    def _guarded(self, apply: Any, inputs: Sequence[Any]) -> list[Tensor]:
        """The outputs of `apply`, zero on exploded paths, and then which paths those are."""
        *values, exploded, limit, key_low, key_high, path, segment, step = inputs
        noise = TorchStream((key_low, key_high), (path, segment, step), self._dtype)
        outputs = apply(self._process, values, noise)
        for amount in outputs[: len(self._process.state_names)]:
            exploded = exploded | ~(amount.abs() <= limit)
        return [*(torch.where(exploded, 0.0, output) for output in outputs), exploded]

    @cached_property
    def _step(self) -> Callable[..., Sequence[Tensor]]:
        if not self._fuse:
            return lambda *inputs: self._guarded(apply_step, inputs)
        traced = trace(partial(self._guarded, apply_step), count_inputs(self._process) + 7)
        graph = fx.GraphModule(torch.nn.Module(), traced)
        key = (graph.code, self._dtype)
        if key not in _compiled:
            _compiled[key] = torch.compile(graph, fullgraph=True, dynamic=True)
        return _compiled[key]

    def _arrival(self, *inputs: Any) -> Sequence[Tensor]:
        return self._guarded(apply_arrival, inputs)

    def __call__(
        self, state: Tensor, parameters: Tensor, grid: Grid, seed: int, paths: Tensor, limit: float
    ) -> Tensor:
        """States `(time, state, path)`, infinite once one of them has passed `limit`."""
        # torch.compile would make further graphs for a single path, and for each grad mode.
        if self._fuse and len(paths) == 1:
            state, parameters = state.repeat(1, 2), parameters.repeat(1, 2)
            return self(state, parameters, grid, seed, paths.repeat(2), limit)[..., :1]
        gradients = torch.is_grad_enabled() and (state.requires_grad or parameters.requires_grad)
        with torch.set_grad_enabled(gradients if self._fuse else torch.is_grad_enabled()):
            return self._advance(state, parameters, grid, seed, paths, limit)

    def _advance(
        self, state: Tensor, parameters: Tensor, grid: Grid, seed: int, paths: Tensor, limit: float
    ) -> Tensor:
        state = state.to(self._dtype)
        values = [row.clone() for row in parameters.to(self._dtype)]
        exploded = ~(state.abs() <= limit).all(0)
        amounts = [torch.where(exploded, 0.0, row) for row in state]
        zero = state.new_zeros(state.shape[1])
        rows = state.new_tensor(grid.rows) if grid.row_names else None
        series = parameters[-1].long() if grid.rows.shape[2] > 1 else torch.zeros_like(paths)

        def word(value: int) -> Any:
            # A fused graph would be compiled anew for each Python integer.
            return paths.new_full((), value) if self._fuse else value

        def move(function: Any, steady: Sequence[Tensor], segment: int, *now: Any) -> Any:
            amounts, exploded, t, h, number = now
            return function(*amounts, *steady, t, h, exploded, *fixed, word(segment), word(number))

        fixed = (zero.new_full((), limit), *(word(half) for half in key_of(seed)), paths.clone())
        records, reported = [], set(grid.reported)
        for position, segment in enumerate(grid.segments):
            steady = [*values, *(() if rows is None else (own[series] for own in rows[position]))]
            step = partial(move, self._step, steady, segment.number)
            cross = self._in_pieces if max_pieces(self._process) else self._in_steps
            amounts, exploded = cross(step, segment, amounts, exploded, zero)
            if segment.arrives and self._process.arrives:
                now = (amounts, exploded, zero + segment.end, zero, ARRIVAL)
                *amounts, exploded = move(self._arrival, steady, segment.number, *now)
            if position in reported:
                records.append(torch.where(exploded, torch.inf, torch.stack(amounts)))
        return torch.stack(records)

    def _in_steps(
        self, step: Move, segment: Segment, amounts: list[Tensor], exploded: Tensor, zero: Tensor
    ) -> tuple[list[Tensor], Tensor]:
        h = zero + segment.h
        for number in range(segment.steps):
            t = zero + (segment.start + number * segment.h)
            *amounts, exploded = step(amounts, exploded, t, h, number)
        return amounts, exploded

    def _in_pieces(
        self, step: Move, segment: Segment, amounts: list[Tensor], exploded: Tensor, zero: Tensor
    ) -> tuple[list[Tensor], Tensor]:
        leaps = self._process.max_leaps > 0
        count = min(segment.steps, 1) if leaps else segment.steps
        length = (segment.end - segment.start) / max(count, 1)
        between_syncs = _LEAPS_BETWEEN_SYNCS if leaps and zero.device.type != "cpu" else 1
        for number in range(count):
            end, remaining = segment.end - (count - 1 - number) * length, zero + length
            for piece in range(max_pieces(self._process) + segment.steps):
                active = (remaining > 0) & ~exploded
                if piece % between_syncs == 0 and not active.any():
                    break
                # An idle path gets a length too, since a root of 0 would spoil its gradient.
                h = torch.where(active, remaining, length)
                key = (piece * count + number) % 2**32
                *moved, taken, failed = step(amounts, exploded, end - h, h, key)
                amounts = [torch.where(active, *pair) for pair in zip(moved, amounts, strict=True)]
                remaining = torch.where(active, remaining - taken, remaining)
                exploded = exploded | (active & failed)
            exploded = exploded | ~(remaining <= 0)
        return amounts, exploded

"""The machine that runs in torch, on any device: all lanes and particles in one operation."""

import builtins
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import product
from typing import Any

import torch
from torch import Tensor

from pyro_cle.likelihood.machines.base import Routine
from pyro_cle.simd.program import Program
from pyro_cle.simd.terms import needed_nodes
from pyro_cle.simulation.streams import TorchStream, key_of

_OPERATIONS: dict[str, Callable[..., Tensor]] = {
    "truediv": torch.div,
    "log_ndtr": torch.special.log_ndtr,
    "and_": torch.logical_and,
    "or_": torch.logical_or,
    "invert": torch.logical_not,
}


def run_in_torch(
    algorithm: Any, counts: Mapping[str, int], given: Mapping[str, Tensor], seed: int
) -> dict[str, Tensor]:
    """The outputs. Those, and the inputs among `given`, have the lanes on their last axis."""
    machine = _Eager(algorithm, counts, given, seed)
    algorithm.run(machine)
    outputs = {}
    for name, (kind, lengths) in algorithm.declared.items():
        if kind == "output":
            shape, entries = [counts.get(n, n) for n in lengths], machine.arrays[name].entries
            rows = [entries.get(at, machine.zero) for at in product(*map(range, shape))]
            rows = [row.expand(1, len(machine.zero))[0] for row in rows] or [machine.zero[:0]]
            outputs[name] = torch.stack(rows).view(*shape, len(machine.zero))
    return outputs


class _Store:
    """Entries are `(lane,)`, or `(particle, lane)` where they differ by particle."""

    def __init__(self, m: "_Eager", by_particle: bool = False) -> None:
        self.m, self.by_particle = m, by_particle
        self.entries: dict[tuple[int, ...], Tensor] = {}

    def _key(self, place: Any) -> tuple[int, ...]:
        return (place if type(place) is tuple else (place,))[self.by_particle :]

    def __getitem__(self, place: Any) -> Tensor:
        return self.entries[self._key(place)]

    def __setitem__(self, place: Any, value: Any) -> None:
        self.entries[self._key(place)] = self.m.number(value)

    def take(self, particle: Tensor, *place: int) -> Tensor:
        values = self.entries[place].expand(self.m.counts["particles"], len(self.m.zero))
        chosen = (particle + self.m.zero).long()
        return values.gather(0, torch.atleast_2d(chosen)).view(chosen.shape)


class _BySeries:
    def __init__(self, table: Tensor, series: Tensor) -> None:
        self.table, self.series = table, series

    def __getitem__(self, place: Any) -> Tensor:
        return self.table[(slice(None), *place)][self.series]


class _Eager:
    def __init__(
        self, algorithm: Any, counts: Mapping[str, int], given: Mapping[str, Tensor], seed: int
    ) -> None:
        self.counts, self.key = counts, key_of(seed)
        self.lane, series = given["lane"].long()
        self.zero = torch.zeros_like(given["lane"][0])
        self.all_particles = torch.arange(counts["particles"], device=self.zero.device)[:, None]
        self.constants: dict[float, Tensor] = {}
        self.arrays: dict[str, Any] = {}
        for name, (kind, shape) in algorithm.declared.items():
            if kind == "whole":
                self.arrays[name] = given[name].cpu().numpy()
            elif kind == "series":
                self.arrays[name] = _BySeries(given[name].to(self.zero), series)
            elif kind == "shared":
                self.arrays[name] = (
                    given[name].to(self.zero)[..., None].expand(*given[name].shape, len(self.zero))
                )
            elif kind == "input":
                self.arrays[name] = given[name]
            else:
                self.arrays[name] = _Store(self, shape[0] == "particles")

    def local(self, *shape: int) -> _Store:
        return _Store(self)

    def table(self, numbers: Sequence[int]) -> Sequence[int]:
        return numbers

    def number(self, value: Any) -> Tensor:
        if isinstance(value, Tensor):
            return value.to(self.zero.dtype)
        if value != value or value not in self.constants:
            self.constants[value] = self.zero + float(value)
        return self.constants[value]

    def apply(self, op: str, *args: Any) -> Tensor:
        return _operation(op)(*map(self.number, args))

    def where(self, condition: Tensor, then: Any, otherwise: Any) -> Tensor:
        return torch.where(condition, self.number(then), self.number(otherwise))

    def call(self, routine: Routine, inputs: Sequence[Any], draws: Any = None) -> list[Tensor]:
        values = [self.number(value) for value in inputs]
        if routine.program is not None:
            return interpret(routine.program, values, draws, self.number)
        assert routine.function is not None
        # A plugin is promised tensors of one axis.
        shape = torch.broadcast_shapes(*(value.shape for value in values))
        shape = torch.broadcast_shapes(shape, getattr(draws, "shape", ()))
        flat = [value.expand(shape).flatten() for value in values]
        return [x.view(shape) for x in routine.function(flat, _Flat(draws, shape))]

    def partial(self, routine: Routine, inputs: Sequence[Any]) -> Callable[..., list[Tensor]]:
        def call(*rest: Tensor, draws: Any = None) -> list[Tensor]:
            missing = iter(rest)
            return self.call(routine, [next(missing) if x is None else x for x in inputs], draws)

        return call

    def draws(self, purpose: int, particle: Any, step: Any, piece: Any = 0) -> TorchStream:
        key = [(half + int(n)) % 2**32 for half, n in zip(self.key, (purpose, piece), strict=True)]
        return TorchStream(key, (self.lane, particle, int(step)), torch.float64)

    def range(self, stop: Any, start: Any = 0) -> builtins.range:
        return builtins.range(start, stop)

    def sum(self, stop: Any, term: Callable[[Any], Tensor], start: Any = 0) -> Tensor:
        return sum(map(term, builtins.range(start, stop)), self.zero)

    def when(self, condition: Any) -> list[None]:
        return [None] * bool(condition.any() if isinstance(condition, Tensor) else condition)

    def repeat(self, most: Any, condition: Callable[[], Tensor]) -> Iterator[int]:
        for turn in builtins.range(most):
            if not condition().any():
                return
            yield turn

    def particles(self) -> list[Tensor]:
        return [self.all_particles]

    def accumulate(self, op: str, array: _Store) -> Tensor:
        values = array.entries[()].expand(self.counts["particles"], len(self.zero))
        array.entries[()] = values.cumsum(0) if op == "add" else values.cummax(0).values
        return array.entries[()][-1]


def _operation(name: str) -> Callable[..., Tensor]:
    return _OPERATIONS.get(name) or getattr(torch, name)


def interpret(
    program: Program, inputs: Sequence[Tensor], draws: Any, number: Callable[[Any], Tensor]
) -> list[Tensor]:
    """`number` makes a tensor of reals from a constant, or from a tensor of truths."""
    values = dict(enumerate(inputs))
    for position in _schedule(program):
        op, args, constant = program.nodes[position]
        if op in ("constant", "zero"):
            values[position] = number(constant)
        elif op in ("normal", "uniform"):
            values[position] = getattr(draws, op)()
        elif op == "where":
            then, otherwise = (number(values[arg]) for arg in args[1:])
            values[position] = torch.where(values[args[0]].bool(), then, otherwise)
        else:
            values[position] = _operation(op)(*(number(values[arg]) for arg in args))
    return [number(values[output]) for output in program.outputs]


@lru_cache(maxsize=64)
def _schedule(program: Program) -> list[int]:
    """Unused draws are made all the same, as they are in a kernel."""
    draws = [i for i, node in enumerate(program.nodes) if node.op in ("normal", "uniform")]
    needed = needed_nodes(program, [*program.outputs, *draws])
    return sorted(position for position in needed if position >= program.num_inputs)


class _Flat:
    def __init__(self, draws: Any, shape: torch.Size) -> None:
        self._draws, self._shape = draws, shape

    def __getattr__(self, kind: str) -> Callable[[], Tensor]:
        return lambda: operator.methodcaller(kind)(self._draws).expand(self._shape).flatten()

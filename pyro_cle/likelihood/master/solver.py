"""A chain as the kernel's tables, and the kernel run on them."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from pyro_cle.likelihood.machines.launch import run_compiled
from pyro_cle.likelihood.master.chain import NO_EDGES, PAST_CAP, Edges, Stage, graph_of
from pyro_cle.likelihood.master.kernel import Propagation, StageRow
from pyro_cle.likelihood.master.lattice import OutOfReach

#: In units of work. Longer tasks would delay Ctrl-C.
_TASK = 1e8
_MOST_CELLS = 2**20
#: More states than this no longer fit into a processor's cache, and take twice as long.
_CACHED = 3000
#: Work is counted in whole blocks of so many lanes, however many this processor has.
_BLOCK = 16


class Solved(NamedTuple):
    """The lanes are on the last axis."""

    #: `(copy, reading, lane)`: log chances, and the log of the most that the lost mass could add.
    terms: Tensor
    slack: Tensor
    #: `(cap, lane)`: the mass that passed each.
    lost: Tensor
    #: `(end, lane)`, for the ends of the recorded stages.
    recorded: Tensor
    #: `(lane,)`: the states that were updated, and whether more were needed than allowed.
    steps: Tensor
    gave_up: Tensor
    work: float


@dataclass(frozen=True, eq=False)
class Solver:
    algorithm: Propagation
    stages: Sequence[Stage]
    sinks: int = 0
    #: Of every so many stages, the first is recorded.
    stride: int = 1

    def __reduce__(self) -> tuple[Any, ...]:
        return Solver, (self.algorithm, self.stages, self.sinks, self.stride)

    @cached_property
    def _kernel(self) -> tuple[Any, int]:
        # Deferred, to keep LLVM out of the package's import time.
        from pyro_cle.likelihood.machines.compiled import kernel_for, lanes

        return kernel_for(self.algorithm), lanes()

    @cached_property
    def _tables(self) -> "_Tables":
        return _Tables(self)

    @cached_property
    def states(self) -> int:
        """In all stages together."""
        return sum(stage.size for stage in self.stages)

    @property
    def recorded_ends(self) -> list[int]:
        return [len(stage.ends) for stage in self.stages[:: self.stride]]

    def work(self, steps: float, copies: int = 1) -> float:
        """Of a lane that takes so many steps."""
        program = self.algorithm.density and self.algorithm.density.program
        density = 1 + (0.03 * len(program.nodes) if program else 0)
        tables = self._tables
        step = 0.09 * (1 + self.algorithm.width) * (1 + (tables.counts["states"] > _CACHED))
        reading = density * len(tables.arrays["row"]) + 0.2 * len(tables.arrays["read"])
        return step * (steps + 8 * self.states) + 150 * len(self.stages) + copies * reading

    def __call__(
        self,
        coefficients: Tensor,
        settings: Tensor,
        most_steps: float,
        threads: int = 1,
        *,
        records: bool = False,
        given: Tensor | None = None,
        streams: Tensor | None = None,
    ) -> Solved:
        """`coefficients` is `(entry, lane)`, and `settings` `(copy, entry, lane)`.

        With `given`, laws of the recorded ends, it records their products with its own, or with
        `streams` a draw from each product.
        """
        tables, count, (kernel, lanes) = self._tables, coefficients.shape[1], self._kernel
        recorded = sum(self.recorded_ends) if records or given is not None else 0
        counts = tables.counts | {
            "coefficients": len(coefficients),
            "copies": len(settings),
            "settings": settings.shape[1],
            "given": 0 if given is None else recorded,
            "recorded": recorded,
            "draws": int(streams is not None),
        }
        lane = coefficients.new_zeros(2, count)
        lane[0] = 0 if streams is None else streams
        inputs = {"lane": lane, "coefficients": coefficients, "settings": settings}
        inputs["given"] = lane[:0] if given is None else given
        back: Any = slice(None)
        if count > lanes:
            # The lanes of a block wait for the slowest, so like goes with like.
            order = torch.argsort(tables.load(coefficients), stable=True)
            inputs, back = {k: v[..., order] for k, v in inputs.items()}, torch.argsort(order)
        inputs |= tables.arrays | {"most steps": coefficients.new_tensor([most_steps])}
        inputs["stage"] = tables.stage_rows[bool(recorded)]
        a_task = _TASK / self.work(min(most_steps, 300 * self.states), len(settings))
        found = run_compiled(kernel, lanes, self.algorithm, counts, inputs, 0, threads, a_task)
        terms, lost, (steps, status) = (found[k][..., back] for k in ("terms", "lost", "status"))
        logs = torch.where(status > 0, terms[:, :, 0].nan_to_num(*[-math.inf] * 3), -math.inf)
        slack = terms[:, :, 1].nan_to_num(*[-math.inf] * 3)
        blocks = torch.nn.functional.pad(found["status"][0], (0, -count % _BLOCK)).view(-1, _BLOCK)
        work = blocks.numel() * self.work(float(blocks.amax(1).mean()), len(settings))
        return Solved(logs, slack, lost, found["recorded"][..., back], steps, status < 0, work)


class _Tables:
    def __init__(self, solver: Solver) -> None:
        self._solver, self._width = solver, solver.algorithm.width
        self._parts: dict[str, list[np.ndarray]] = defaultdict(list)
        self._lengths: dict[str, int] = defaultdict(int)
        rows, recorded = [], 0
        for k, stage in enumerate(solver.stages):
            is_recorded = k % solver.stride == 0
            rows.append(self._add_stage(stage, recorded if is_recorded else -1))
            recorded += is_recorded * len(stage.ends)
        self._parts["duration"] = [np.array([stage.duration for stage in solver.stages])]
        self._add("incoming", np.zeros((0, 2 * self._width), int))
        self._add("incoming weight", np.zeros((0, self._width)))
        arrays = {name: np.concatenate(parts) for name, parts in self._parts.items()}
        self._parts.clear()
        arrays["setting"] = np.nan_to_num(arrays["row"]).clip(0, 2**40).astype(int)
        self.arrays = {name: torch.from_numpy(array) for name, array in arrays.items()}
        #: Without and with records.
        self.stage_rows = [
            torch.from_numpy(np.array(table))
            for table in ([row._replace(recorded_from=-1) for row in rows], rows)
        ]
        cells = max((r.size + r.band) * (2 * r.band + 2) * (r.band > 0) for r in rows)
        if cells > _MOST_CELLS:
            raise OutOfReach(f"its steady state needs a matrix of over {_MOST_CELLS:,} entries")
        self.counts = {
            "stages": len(rows),
            "states": max(row.size for row in rows) + solver.sinks + 1,
            "cells": cells,
            "sinks": solver.sinks,
            "readings": len(arrays["reading"]),
            "rows": int(np.diff(arrays["reading"][:, :2]).max()),
        }
        edges = arrays["edge"]
        self._loads = torch.from_numpy(np.bincount(edges[:, 2], arrays["weight"]))

    def load(self, coefficients: Tensor) -> Tensor:
        """`(lane,)`: it rises with the work."""
        return (self._loads[:, None] * coefficients[: len(self._loads)]).sum(0)

    def _add(self, name: str, rows: np.ndarray) -> int:
        """Returns the position of the first."""
        self._parts[name].append(rows)
        self._lengths[name] += len(rows)
        return self._lengths[name] - len(rows)

    def _add_edges(self, edges: Edges) -> int:
        self._add("weight", edges.weight)
        return self._add("edge", np.stack(edges[:3], 1))

    def _add_stage(self, stage: Stage, recorded_from: int) -> StageRow:
        size, sinks, inside = stage.size, self._solver.sinks, stage.moves.inside()
        leaks = stage.moves.only((stage.moves.target <= PAST_CAP) & (sinks > 0))
        leaks = leaks._replace(target=size + PAST_CAP - leaks.target)
        exits, others, band, least = stage.moves, NO_EDGES, 0, 0
        incoming_from = self._lengths["incoming"]
        if stage.duration == math.inf:
            exits, band = inside, int(np.abs(inside.source - inside.target).max(initial=1))
        elif stage.duration > 0:
            others = self._add_incoming(inside.transposed() if stage.backward else inside, size)
            least = _depth(stage) if self._solver.algorithm.snapshots else 0
        entry_from, exits_from = self._add_edges(stage.entry), self._add_edges(exits)
        others_from = self._add_edges(Edges.joined([others, leaks]))
        readings_from = self._lengths["reading"]
        for reading in stage.readings:
            rows = self._add("row", reading.rows)
            read = self._add("read", np.stack([reading.ends, reading.row], 1))
            ranges = [rows, self._lengths["row"], read, self._lengths["read"]]
            self._add("reading", np.array([ranges]))
        return StageRow(
            first=int(stage.first),
            size=size,
            ends=len(stage.ends),
            ends_from=self._add("end", np.concatenate([stage.ends, size + np.arange(sinks)])),
            entry_from=entry_from,
            exits_from=exits_from,
            others_from=others_from,
            others_to=self._lengths["edge"],
            incoming_from=incoming_from,
            readings_from=readings_from,
            readings_to=self._lengths["reading"],
            least_terms=least,
            band=band,
            recorded_from=recorded_from,
        )

    def _add_incoming(self, moves: Edges, size: int) -> Edges:
        """Returns the moves that find no place in the table."""
        moves, width = moves.only(np.argsort(moves.target, kind="stable")), self._width
        counts = np.bincount(moves.target, minlength=size)
        rank = np.arange(len(moves.target)) - (np.cumsum(counts) - counts)[moves.target]
        fits, rows = moves.only(rank < width), size + self._solver.sinks
        table, weights = np.zeros((rows, width, 2), int), np.zeros((rows, width))
        at = fits.target, rank[rank < width]
        table[at], weights[at] = np.stack([fits.source, fits.coefficient], 1), fits.weight
        self._add("incoming", table.reshape(rows, -1))
        self._add("incoming weight", weights)
        return moves.only(rank >= width)


def _depth(stage: Stage) -> int:
    """The moves that it takes to reach every datum, however unlikely."""
    graph, starts = graph_of(stage.moves.inside(), stage.size), np.unique(stage.entry.target)
    moves = dijkstra(graph, indices=starts, unweighted=True, min_only=True)[stage.ends]
    return int(max((moves[r.ends].min(initial=stage.size) for r in stage.readings), default=0))

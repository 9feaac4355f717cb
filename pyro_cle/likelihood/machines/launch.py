"""Handing tensors to a machine, and taking its outputs back."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_cle.simd.crew import Crew


def scratch_size(algorithm: Any, counts: Mapping[str, int]) -> int:
    """The numbers that one lane needs to work in."""
    shapes = (shape for kind, shape in algorithm.declared.values() if kind == "scratch")
    return sum(math.prod(counts.get(n, n) for n in shape) for shape in shapes)


def run_compiled(
    kernel: Any,
    lanes: int,
    algorithm: Any,
    counts: Mapping[str, int],
    given: Mapping[str, Tensor],
    seed: int,
    threads: int,
    lanes_a_task: float,
) -> dict[str, Tensor]:
    """As `run_in_torch`. The last block is filled up with copies of the last lane."""
    total = given["lane"].shape[-1]
    blocks = -(-total // lanes)
    padded = np.arange(blocks * lanes).clip(max=total - 1)
    arrays, scratch = {}, {}
    for name, (kind, lengths) in algorithm.declared.items():
        shape = [counts.get(n, n) for n in lengths]
        if kind == "scratch":
            scratch[name] = math.prod(shape) * lanes
        elif kind == "output":
            arrays[name] = np.zeros((blocks, *shape, lanes))
        elif kind == "input":
            in_blocks = given[name].numpy()[..., padded].reshape(*shape, blocks, lanes)
            arrays[name] = np.ascontiguousarray(np.moveaxis(in_blocks, -2, 0), np.float64)
        else:
            dtype = np.int64 if kind == "whole" else np.float64
            arrays[name] = np.ascontiguousarray(given[name].numpy(), dtype)
    scratch[""] = algorithm.local_room * lanes
    addresses = {name: array.ctypes.data for name, array in arrays.items()}
    spare: list[tuple[np.ndarray, np.ndarray]] = []

    def workspace() -> tuple[np.ndarray, np.ndarray]:
        memory = np.empty(sum(scratch.values()) + 8)
        # On a cache line, which no vector then straddles.
        starts = -(-memory.ctypes.data // 64) * 64 + 8 * np.cumsum([0, *scratch.values()])
        at = addresses | dict(zip(scratch, starts.tolist(), strict=False))
        table = [seed, at[""], *map(counts.get, algorithm.counts), *map(at.get, algorithm.declared)]
        return np.array(table, np.int64), memory

    size = max(1, int(min(lanes_a_task / lanes, -(-blocks // threads))))

    def advance(task: int) -> None:
        try:
            table, memory = spare.pop()
        except IndexError:
            table, memory = workspace()
        kernel(table.ctypes.data, task * size, min((task + 1) * size, blocks))
        spare.append((table, memory))

    with Crew(threads) as crew:
        crew.run(advance, -(-blocks // size))
    return {
        name: torch.from_numpy(np.moveaxis(arrays[name], 0, -2)).flatten(-2)[..., :total]
        for name, (kind, _) in algorithm.declared.items()
        if kind == "output"
    }

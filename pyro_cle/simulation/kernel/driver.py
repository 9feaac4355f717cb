"""The compiled driver: tensors in and out of the kernel, on as many threads as torch uses."""

import numpy as np
import torch
from torch import Tensor

from pyro_cle.simd.crew import Crew
from pyro_cle.simulation.grid import Grid
from pyro_cle.simulation.tracing import TracedProcess

# In operations on one path. Shorter tasks queue for the interpreter lock; longer delay Ctrl-C.
_LEAST_TASK, _MOST_TASK = 20_000_000, 400_000_000
_STEPS_IN_A_LEAPING_SEGMENT = 200


class KernelDriver:
    def __init__(self, traced: TracedProcess, dtype: torch.dtype) -> None:
        # Deferred, to keep LLVM out of the package's import time.
        from pyro_cle.simulation.kernel.loops import kernel_for, lanes_for

        double = dtype == torch.float64
        self._traced, self._dtype = traced, np.float64 if double else np.float32
        self._lanes = lanes_for(traced, double)
        self._kernel = kernel_for(traced, double)

    def __call__(
        self,
        state: Tensor,
        parameters: Tensor,
        grid: Grid,
        seed: int,
        paths: Tensor,
        limit: float,
    ) -> Tensor:
        """States `(time, state, path)`, infinite once one of them has passed `limit`."""
        species, count = state.shape
        row = -(-count // self._lanes) * self._lanes
        # Spare lanes start exploded, so that they never hold up their block.
        inputs = np.full((species + len(parameters), row), np.inf, self._dtype)
        with np.errstate(over="ignore"):
            inputs[:species, :count] = state.detach().numpy()
            inputs[species:, :count] = parameters.detach().numpy()
        inputs[species:, count:] = inputs[species:, :1]
        numbers = np.zeros(row, np.uint32)
        numbers[:count] = paths.numpy()
        segments, num_series = grid.segments[: grid.reported[-1] + 1], grid.rows.shape[2]
        # A segment writes to the next reported time, whose own segment then writes last.
        places = np.searchsorted(grid.reported, np.arange(len(segments)))
        table = np.column_stack([np.array([s[:4] for s in segments], np.float64), places])
        series = np.zeros(row, np.int32)
        if num_series > 1:
            series[:count] = parameters[-1].detach().numpy()
        rows = np.ascontiguousarray(grid.rows.transpose(0, 2, 1), self._dtype)
        out = np.empty((len(grid.reported), species, row), self._dtype)
        arrays = [array.ctypes.data for array in (inputs, numbers, series, table, rows, out)]

        steps = int(table[:, 3].sum()) * (_STEPS_IN_A_LEAPING_SEGMENT if self._traced.leaps else 1)
        block_size = max(steps, 1) * len(self._traced.step.nodes) * self._lanes
        threads = torch.get_num_threads()
        bounds = [self._lanes * i for i in _cuts(row // self._lanes, block_size, threads)]

        def advance(task: int) -> None:
            sizes = (len(segments), num_series, row, *bounds[task : task + 2])
            self._kernel(*arrays, *sizes, seed, limit)

        with Crew(threads) as crew:
            crew.run(advance, len(bounds) - 1)
        return torch.from_numpy(out)[:, :, :count]


def _cuts(blocks: int, block_size: int, threads: int) -> list[int]:
    """Tasks shrink towards the end, so that the threads finish together."""
    cuts = [0]
    while left := blocks - cuts[-1]:
        size = min(max(left * block_size // (4 * threads), _LEAST_TASK), _MOST_TASK)
        cuts.append(cuts[-1] + min(max(size // block_size, 1), left))
    return cuts

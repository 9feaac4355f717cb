"""The summary network's inner part, which reads every window and is most of its cost."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import silu

from pyro_cle.simd.crew import Crew

#: A gradient is summed shard by shard, and shards do not depend on the number of threads.
_LEAST_ROWS_A_SHARD, _MOST_SHARDS = 3200, 8


class Windows(NamedTuple):
    #: (batch, value).
    values: Tensor
    #: (row, window): the values in each row's window.
    lags: Tensor
    #: (group, row): each row's share in the average of the one group that it belongs to.
    pooling: Tensor


def pool(windows: Windows, weights: Sequence[Tensor]) -> Tensor:
    """Averages `(batch, group, width)`.

    `weights` are the first layer's matrix `(window, width)` and each row's bias `(row, width)`;
    then a matrix `(in, out)` and a bias for each residual layer, and for the gate.
    """
    reading, row_bias, *inner, gate, gate_bias = weights
    hidden = silu((gather(windows.values, windows.lags) @ reading).add_(row_bias))
    for matrix, bias in zip(inner[::2], inner[1::2], strict=True):
        hidden = hidden + silu((hidden @ matrix).add_(bias))
    # A product, since a likelihood's terms are quadratic in the innovations.
    return windows.pooling @ ((hidden @ gate).add_(gate_bias) * hidden)


def gather(values: Tensor, lags: Tensor) -> Tensor:
    return values.index_select(1, lags.flatten()).unflatten(1, lags.shape)


def pool_compiled(windows: Windows, weights: Sequence[Tensor], crew: Crew | None = None) -> Tensor:
    """The same, several times faster on a CPU, where it has first derivatives by `weights` only."""
    numbers = (windows.values, windows.pooling, *weights)
    if windows.values.device.type != "cpu" or any(x.dtype != torch.float32 for x in numbers):
        return pool(windows, weights)
    return _CompiledPool.apply(windows, crew or Crew(), *weights)


class _CompiledPool(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, windows: Windows, crew: Crew, *weights: Tensor) -> Tensor:
        call = context.call = _Call(windows, crew, weights)
        pooled = weights[0].new_zeros(
            len(windows.values), len(windows.pooling), weights[0].shape[1]
        )
        call.run(pooled)
        return pooled

    @staticmethod
    def backward(context: Any, *arriving: Tensor) -> tuple[Tensor | None, ...]:
        call = context.call
        upright = [matrix.T.contiguous() for matrix in call.weights[2::2]]
        gradients = [weight.new_zeros(call.shards, *weight.shape) for weight in call.weights]
        call.run(arriving[0].contiguous(), upright, gradients)
        return None, None, *(gradient.sum(0) for gradient in gradients)


class _Call:
    def __init__(self, windows: Windows, crew: Crew, weights: Sequence[Tensor]) -> None:
        self.crew = crew
        self.values, self.weights = windows.values.contiguous(), [w.contiguous() for w in weights]
        shares, groups = windows.pooling.max(0)
        self.tables = [windows.lags.contiguous(), groups, shares]
        self.counts = (self.values.shape[1], len(windows.lags), len(windows.pooling))
        rows = len(self.values) * len(windows.lags)
        self.shards = min(max(rows // _LEAST_ROWS_A_SHARD, 1), _MOST_SHARDS)

    def run(
        self, pooled: Tensor, upright: Sequence[Tensor] = (), gradients: Sequence[Tensor] = ()
    ) -> None:
        # Deferred, to keep LLVM out of the package's import time.
        from pyro_cle.inference.summaries.window_kernel import Shape, kernel_for

        window, width = self.weights[0].shape
        kernel = kernel_for(Shape(window, width, len(self.weights) // 2 - 1), bool(gradients))
        arrays = (*self.tables, self.values, pooled, *self.weights, *upright)
        common = [array.data_ptr() for array in arrays]
        sums = [(x.data_ptr(), x.nbytes // self.shards) for x in gradients]
        batch = len(self.values)

        def shard(i: int) -> None:
            own = (start + i * size for start, size in sums)
            kernel(*common, *own, *self.counts, *(batch * k // self.shards for k in (i, i + 1)))

        self.crew.run(shard, self.shards)

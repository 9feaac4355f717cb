"""The partially exchangeable network that learns the summaries."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import batch_norm, one_hot, silu

from pyro_cle.inference.linear_algebra import whitening
from pyro_cle.inference.summaries.windows import Windows, gather, pool

#: Data of up to this many rows can afford an inner network twice as wide.
_SHORT = 24
_TREND_WIDTH = 32
_OUTER_WIDTH = 96


class SummaryNetwork(nn.Module):
    """From data `(batch, time, observed)` to summaries `(batch, num_summaries)`.

    One small network reads every window of a few measurements, with its time, and its outputs
    are averaged. A second reads that average and a linear view of the whole course. It serves as
    an `embedding_net` in sbi.

    Args:
        x_o: Data `(time, observed)` or `(series, time, observed)`. Its NaNs mark the values to
            ignore in every input, and its size sets the scale until `calibrate` is called.
        num_summaries: The number of outputs.
        times: The times of measurement, if they are uneven.
        groups: A number from 0 on for each series. Series of one number are replicates.
    """

    lags: Tensor
    context: Tensor
    cell: Tensor
    pooling: Tensor
    averaging: Tensor
    present: Tensor
    unit: Tensor
    cell_mean: Tensor
    cell_sd: Tensor
    window_mean: Tensor
    window_whitening: Tensor
    pooled_mean: Tensor
    pooled_variance: Tensor

    def __init__(
        self,
        x_o: Any,
        num_summaries: int,
        *,
        times: Any = None,
        groups: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        x_o = torch.as_tensor(x_o).float().cpu()
        x_o = x_o.reshape(-1, *x_o.shape[-2:])
        series, length, columns = x_o.shape
        clock = torch.arange(1.0, length + 1) if times is None else torch.as_tensor(times).float()
        group = torch.tensor(groups) if groups else torch.zeros(series, dtype=torch.int64)
        # With hidden species or noise the data are not Markov, so a window is wider than a pair.
        window = min(length, 6 if columns == 1 else 4)
        for name, value in _layout(~x_o.isnan(), clock, group, window).items():
            self.register_buffer(name, value, persistent=False)
        width, kinds = (
            min(128, max(64 if len(self.cell) <= _SHORT else 32, 8 + 8 * columns)),
            len(self.pooling),
        )

        self.register_buffer("unit", typical_size(x_o))
        self.register_buffer("cell_mean", torch.zeros(x_o.shape))
        self.register_buffer("cell_sd", torch.ones(x_o.shape))
        self.register_buffer("window_mean", torch.zeros(window * columns))
        self.register_buffer("window_whitening", torch.eye(window * columns))
        self.register_buffer("pooled_mean", torch.zeros(kinds * width))
        self.register_buffer("pooled_variance", torch.ones(kinds * width))
        self.read_window = nn.Linear(window * columns, width, bias=False)
        self.read_context = nn.Linear(self.context.shape[1], width)
        self.cell_bias = nn.Parameter(torch.zeros(kinds * length, width))
        # On short data a further layer gains little, and makes odd data's summaries erratic.
        self.inner = nn.ModuleList([] if len(self.cell) <= _SHORT else [nn.Linear(width, width)])
        self.gate = nn.Linear(width, width)
        self.trend = nn.Linear(kinds * length * columns, _TREND_WIDTH)
        self.outer = nn.Linear(kinds * width + _TREND_WIDTH, _OUTER_WIDTH)
        self.deeper = nn.Linear(_OUTER_WIDTH, _OUTER_WIDTH)
        self.head = nn.Linear(_OUTER_WIDTH + self.outer.in_features, num_summaries)
        with torch.no_grad():
            self.head.weight *= 0.1

    def _compress(self, x: Tensor) -> Tensor:
        return compress(x.reshape(-1, *self.present.shape), self.present, self.unit)

    @torch.no_grad()
    def calibrate(self, x: Tensor) -> None:
        """Standardise inputs by a batch of simulated data, before training on their like."""
        values = self._compress(x)
        self.cell_mean.copy_(values.mean(0))
        self.cell_sd.copy_(values.std(0) + 0.01 * values.std(0).mean() + 1e-6)
        windows = gather(values.flatten(1), self.lags).flatten(0, 1)
        self.window_mean.copy_(windows.mean(0))
        self.window_whitening.copy_(whitening(torch.cov(windows.T.double()), floor=1e-4))

    def forward(self, x: Tensor) -> Tensor:
        """Summaries `(batch, num_summaries)`. Flat data `(batch, n)` do as well."""
        return self._summarise(x, pool)

    def _summarise(self, x: Tensor, pooler: Callable[..., Tensor]) -> Tensor:
        values = self._compress(x)
        reading = self.window_whitening @ self.read_window.weight.T
        row_bias = self.read_context(self.context) + self.cell_bias.index_select(0, self.cell)
        weights = [reading, row_bias - self.window_mean @ reading]
        for layer in (*self.inner, self.gate):
            weights += [layer.weight.T, layer.bias]
        pooled = pooler(Windows(values.flatten(1), self.lags, self.pooling), weights).flatten(1)
        # A batch of one, as sbi probes with, has no spread to learn from.
        learning = self.training and len(pooled) > 1
        pooled = batch_norm(pooled, self.pooled_mean, self.pooled_variance, training=learning)
        scores = ((values - self.cell_mean) / self.cell_sd).clamp(-6, 6)
        course = (scores[:, None] * self.averaging).sum(2).flatten(1)
        signed, misfit = self.trend(course).chunk(2, 1)
        features = torch.cat([pooled, signed, torch.log(1 + misfit * misfit)], 1)
        deep = silu(self.deeper(silu(self.outer(features))))
        return self.head(torch.cat([deep, features], 1))


def hidden_matrices(network: SummaryNetwork) -> list[Tensor]:
    inner = (network.read_window, *network.inner, network.gate)
    return [layer.weight for layer in (*inner, network.trend, network.outer, network.deeper)]


def summarise_with(network: SummaryNetwork, x: Tensor, pooler: Callable[..., Tensor]) -> Tensor:
    """`network(x)`, with another way to compute its inner layers."""
    return network._summarise(x, pooler)  # noqa: SLF001


def compress(x: Tensor, present: Tensor, unit: Tensor) -> Tensor:
    """Linear for small values and logarithmic for large: prior draws span many decades."""
    x = torch.where(present, x, 0.0)
    return torch.copysign(torch.log(1 + x.abs() / unit), x)


def typical_size(x_o: Tensor) -> Tensor:
    size = x_o.abs().flatten(0, 1).nanmean(0)
    return torch.where(size > 0, size, 1.0)


def _layout(present: Tensor, times: Tensor, group: Tensor, window: int) -> dict[str, Tensor]:
    """The index tables of the rows that hold a value. A window skips what is missing."""
    _, length, columns = present.shape
    series, row = present.any(2).nonzero().T
    seen = present.cumsum(1)[series, row]
    rank = (seen[:, None] - 1 - torch.arange(window)[:, None]).clamp(min=0)
    # A stable sort lists each column's measured rows first, in order.
    measured = (~present).int().argsort(dim=1, stable=True)
    column = torch.arange(columns)
    earlier = measured[series[:, None, None], rank, column]
    lags = (series[:, None, None] * length + earlier) * columns + column

    span = times[-1].clamp(min=1e-30)
    gaps = (times[earlier[:, 0]] - times[earlier[:, min(1, window - 1)]]) / span * length
    context = [2 * times[row, None] / span - 1, gaps.log1p(), present[series, row].float() - 1]
    rows_of = one_hot(group[series], int(group.max()) + 1).T.float()
    members = one_hot(group).T[:, :, None, None] * present
    return {
        "present": present,
        "lags": lags.flatten(1),
        "context": torch.cat(context, 1),
        "cell": group[series] * length + row,
        "pooling": rows_of / rows_of.sum(1, keepdim=True).clamp(min=1),
        "averaging": members / members.sum(1, keepdim=True).clamp(min=1),
    }

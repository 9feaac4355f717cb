"""The summary of snapshots: a histogram of the cells of each time and condition."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_cle.inference.linear_algebra import whitening

#: By the number of columns. Wider bins would lose what a sharp edge says.
_MOST_BINS = (40, 80, 128)
#: In sd beyond the outermost cell. These bins tell on which side a simulation has missed.
_OUTER_BINS = (1.0, 3.0)
#: With more times than this, neighbours share a histogram of at least so many cells.
_MOST_TIMES, _LEAST_CELLS = 16, 12
_LLOYD_STEPS = 8
_SHAPES = (20, 30, 36)
_SHAPE_LENGTH = 2.5


class Histogram:
    """Bins for the `values` `(cell, column)` of some `cells`, which all lack the same columns.

    A value belongs to the nearest centre, in coordinates where the data are near a standard
    normal. Bin 0 is for simulations that failed.
    """

    def __init__(self, cells: Tensor, values: Tensor) -> None:
        self.cells, self._columns = cells, ~values[0].isnan()
        values = values[:, self._columns].double()
        self._knots = [_normal_scores(column) for column in values.T]
        scores, width = self._scores(values), values.shape[1]
        spread = scores.T @ scores / len(scores) + 0.02 * torch.eye(width)
        # A column that never varies keeps its own scale.
        self._axes = whitening(spread + torch.diag((scores.abs().amax(0) == 0).double()))
        scores, self._kind = scores @ self._axes, min(width, len(_MOST_BINS)) - 1
        inner = _centres(scores, _MOST_BINS[self._kind])
        outer = [
            torch.diag(edge + sign * distance)
            for sign, edge in ((1, scores.amax(0)), (-1, scores.amin(0)))
            for distance in _OUTER_BINS
        ]
        self._centres = torch.cat([inner, *outer])
        self.size = 1 + len(self._centres)

    def _scores(self, values: Tensor) -> Tensor:
        columns = []
        for column, (knots, scores, unit) in zip(values.T, self._knots, strict=True):
            beyond = column - column.clamp(knots[0], knots[-1])
            inside = torch.from_numpy(np.interp(column.numpy(), knots, scores))
            columns.append(inside + torch.asinh(beyond / unit))
        return torch.stack(columns, 1)

    def bins_of(self, values: Tensor) -> Tensor:
        values = values[:, self._columns].double()
        scores = self._scores(values.nan_to_num(0.0, 0.0, 0.0)) @ self._axes
        return torch.where(values.isfinite().all(1), 1 + _nearest(scores, self._centres), 0)

    def shapes(self) -> Tensor:
        """`(bin, shape)`: how the log probabilities may change. Smooth shapes are largest."""
        apart = torch.cdist(self._centres, self._centres) * 3**0.5 / _SHAPE_LENGTH
        sizes, vectors = torch.linalg.eigh((1 + apart) * torch.exp(-apart))
        smooth = (vectors * sizes.relu().sqrt())[:, -_SHAPES[self._kind] :]
        # Solvers differ in the signs that they pick.
        smooth = smooth * smooth.gather(0, smooth.abs().argmax(0, keepdim=True)).sign()
        return torch.block_diag(torch.ones(1, 1), smooth.float())


class Histograms:
    """Of `data` `(cell, time, column)`. Cells of one number in `kinds` have one condition."""

    def __init__(self, data: Tensor, kinds: Sequence[int]) -> None:
        data = data.cpu()
        #: Each cell's place among the times, and its values `(cell, column)`.
        self.row = (~data.isnan()).any(2).int().argmax(1)
        self.values = data[torch.arange(len(data)), self.row]
        self.parts = [
            Histogram(cells, self.values[cells]) for cells in _alike(self.values, self.row, kinds)
        ]
        self.size = max(part.size for part in self.parts)
        #: `(histogram, bin)`.
        self.observed = torch.stack(
            [self.counts(part, self.values[None, part.cells])[0] for part in self.parts]
        )

    def counts(self, part: Histogram, values: Tensor) -> Tensor:
        """`(batch, bin)`, of `values` `(batch, cell, column)`."""
        bins = part.bins_of(values.flatten(0, 1)).view(values.shape[:2])
        return torch.zeros(len(bins), self.size).scatter_add_(1, bins, torch.ones(bins.shape))

    def shapes(self) -> Tensor:
        """`(histogram, bin, shape)`."""
        own = [part.shapes() for part in self.parts]
        width = max(shapes.shape[1] for shapes in own)
        return torch.stack([pad(s, (0, width - s.shape[1], 0, self.size - len(s))) for s in own])


def _alike(values: Tensor, row: Tensor, kinds: Sequence[int]) -> Iterator[Tensor]:
    """The cells of each histogram."""
    sets: dict[tuple, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for cell, (gaps, time) in enumerate(zip(values.isnan().tolist(), row.tolist(), strict=True)):
        if not all(gaps):
            sets[kinds[cell], *gaps][time].append(cell)
    for by_time in sets.values():
        total, cells = sum(map(len, by_time.values())), []
        least = max(_LEAST_CELLS, total / _MOST_TIMES) if len(by_time) > _MOST_TIMES else 1
        for time in sorted(by_time):
            cells += by_time[time]
            if len(cells) >= least or time == max(by_time):
                yield torch.tensor(cells)
                cells = []


def _normal_scores(column: Tensor) -> tuple[np.ndarray, np.ndarray, float]:
    """The distinct values, their scores, and the unit of distances beyond them."""
    knots, counts = column.unique(return_counts=True)
    scores = torch.special.ndtri((counts.cumsum(0).double() - counts / 2) / len(column))
    least = 0.5 if (knots.frac() == 0).all() else 1e-3 * float(knots.abs().max())
    return knots.numpy(), scores.numpy(), float(knots[-1] - knots[0]) / 4 or least


def _nearest(points: Tensor, centres: Tensor) -> Tensor:
    heights = 0.5 * centres.square().sum(1)
    return torch.cat(
        [torch.addmm(heights, part, centres.T, alpha=-1).argmin(1) for part in points.split(4096)]
    )


def _centres(points: Tensor, count: int) -> Tensor:
    """By k-means from points that lie far apart, which leaves the tails finely divided."""
    chosen: list[Tensor] = []
    distance = 1 + points.square().sum(1)
    while len(chosen) < count and distance.max() > 1e-12:
        chosen.append(points[distance.argmax()])
        own = (points - chosen[-1]).square().sum(1)
        distance = own if len(chosen) == 1 else distance.minimum(own)
    centres = torch.stack(chosen)
    for _ in range(_LLOYD_STEPS):
        nearest = _nearest(points, centres)
        sizes = torch.bincount(nearest, minlength=len(centres))[:, None]
        totals = torch.zeros_like(centres).index_add_(0, nearest, points)
        centres = torch.where(sizes > 0, totals / sizes, centres)
    return centres

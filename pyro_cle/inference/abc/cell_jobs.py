"""Simulating a few cells of each snapshot for one chunk of parameters, each to its own time."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from pyro_cle.inference.summaries.histograms import Histograms
from pyro_cle.simulation.experiment import Experiment
from pyro_cle.simulation.snapshots import pooled, with_shared_limits
from pyro_cle.simulation.streams import derive_seed, generator_for


@dataclass(frozen=True)
class CellJobs:
    #: With one series a condition.
    experiment: Experiment
    #: For each real cell, its series in `experiment`.
    kinds: Tensor
    histograms: Histograms

    @classmethod
    def of(cls, experiment: Experiment, data: Tensor) -> Self:
        experiment, data = with_shared_limits(experiment, data)
        distinct, kinds = pooled(experiment)
        return cls(distinct, torch.tensor(kinds), Histograms(data, kinds))

    def sizes(self, cells: float) -> list[int]:
        """About so many cells, shared among the histograms as the real ones are."""
        share = cells / float(self.histograms.observed.sum())
        return [max(1, round(share * len(part.cells))) for part in self.histograms.parts]

    def counts(self, sizes: list[int], step: float, theta: Tensor, seed: int) -> Tensor:
        """`(batch, histogram, bin)`."""
        pairs = zip(self.histograms.parts, self.cells(sizes, step, theta, seed), strict=True)
        return torch.stack([self.histograms.counts(*pair) for pair in pairs], 1)

    @torch.no_grad()
    def cells(self, sizes: list[int], step: float, theta: Tensor, seed: int) -> list[Tensor]:
        """For each histogram `(batch, cell, column)`. Each is the like of a real cell, by lot."""
        histograms, generator = self.histograms, generator_for(seed, "likes")
        likes = torch.cat(
            [
                part.cells[torch.randint(len(part.cells), (len(theta), size), generator=generator)]
                for part, size in zip(histograms.parts, sizes, strict=True)
            ],
            1,
        )
        rows, values = histograms.row[likes], torch.empty(*likes.shape, self.experiment.shape[2])
        for row in rows.unique().tolist():
            here = rows == row
            own = theta[here.nonzero()[:, 0].to(theta.device)]
            values[here] = self._measured(own, likes[here], row, step, derive_seed(seed, row))
        return list(values.split(sizes, 1))

    def _measured(self, theta: Tensor, likes: Tensor, row: int, step: float, seed: int) -> Tensor:
        """`(cell, column)`: for each row of `theta` one cell, at the time of number `row`."""
        short = self.experiment.replaced(times=self.experiment.times[row : row + 1])
        numbers, kinds = short.drawn_numbers(theta, seed), len(short.conditions)
        own = (torch.arange(len(likes)) * kinds + self.kinds[likes]).to(theta.device)
        state, parameters = (part[:, own] for part in short.start(numbers))
        states = short.engine.run(state, parameters, short.grid(step), seed)
        states = states[0].T[:, None, None, None]
        # From here on the cells are the series, which is how error bars and limits are laid out.
        values = {
            name: value.expand(len(likes), kinds, 1, 1).flatten()[own].view(1, -1, 1, 1)
            for name, value in short.values(numbers, states, short.times).items()
        }
        per_datum = {
            key: array[likes % len(array), row : row + 1]
            for key, array in short.measurement.per_datum.items()
        }
        is_alive = (states[..., 0] < math.inf).view(1, -1, 1, 1)
        generator = generator_for(seed, "noise", device=theta.device)
        measured = short.measurement.sample(values, is_alive, generator, per_datum)
        return measured.flatten(0, 3).float().cpu()

"""An unbiased likelihood for many cells, whose noise does not grow with their number.

Independent draws for each `theta` would add a variance for each cell. So one large sample is
weighted once, at a central `theta`, and resampled into slots. An estimate elsewhere picks a few of
each cell's slots, moves them with the cell's proposal, runs the filter on the same random numbers,
and divides by the chance of the pick. The noise of the weights then cancels but for its change
with `theta`, which over the posterior is as much smaller as there are more cells. All estimates
share the sample's own error: mostly one factor in the evidence, and a little in the posterior.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_cle.likelihood.mixed.mixture import CommonDraws, Mixture, relative_variances
from pyro_cle.likelihood.mixed.modes import taken
from pyro_cle.likelihood.mixed.population import Cells
from pyro_cle.simulation.streams import generator_for

_LEAST_SLOTS, _ALL_SLOTS = 256, 2**14


@dataclass(frozen=True)
class ImportanceSample:
    mixture: Mixture
    #: Both are `(slot, 1, cell)`. A factor undoes the chance with which its draw was resampled.
    draws: CommonDraws
    log_factors: Tensor
    seed: int
    #: The draws that were weighted, and each cell's relative variance of its weights.
    size: int
    variances: Tensor

    @property
    def error(self) -> float:
        """The sd of the logarithm of the factor that all estimates share."""
        return math.sqrt(float(self.variances.sum()) / self.size)

    @property
    def sizes(self) -> Tensor:
        """Each cell's effective number of draws."""
        return 1 / ((1 + self.variances) / self.size + 1 / len(self.log_factors))

    def picks(self, count: int, offsets: Tensor) -> Tensor:
        """Evenly spaced slots `(count, batch, cell)`, from uniform `offsets` `(batch, cell)`."""
        slots = len(self.log_factors)
        marks = (torch.arange(count)[:, None, None] + offsets.double()) * (slots / count)
        return marks.long().clamp(max=slots - 1)

    def log_weights(self, cells: Cells, theta: Tensor, picks: Tensor) -> Tensor:
        draws = CommonDraws(*(taken(x, picks) for x in self.draws))
        found = log_weights_of(cells, theta, self.mixture, draws, self.seed)
        return found + taken(self.log_factors, picks)


def log_weights_of(
    cells: Cells, theta: Tensor, mixture: Mixture, draws: CommonDraws, seed: int
) -> Tensor:
    """`(draw, batch, cell)`. The mean of each weight is that cell's likelihood."""
    z, log_ratio = mixture.place(cells, theta, draws)
    return log_ratio + cells.estimate(theta, z, draws.stream, seed)


def importance_sample(
    cells: Cells, theta: Tensor, mixture: Mixture, size: int, seed: int
) -> ImportanceSample:
    """`theta` is `(1, unknown)`."""
    generator, count = generator_for(seed, "sample"), cells.experiment.shape[0]
    draws = mixture.draw(size, generator)
    log_weights = log_weights_of(cells, theta, mixture, draws, seed)
    # Every draw keeps a chance, for it may weigh more at another theta.
    even = 0.5 / count
    chances = (1 - even) * log_weights.softmax(0).nan_to_num(1 / size) + even / size
    slots = max(_LEAST_SLOTS, _ALL_SLOTS // count)
    offsets = torch.rand(count, 1, generator=generator, dtype=torch.float64)
    totals = chances[:, 0].T.cumsum(1).contiguous()
    kept = torch.searchsorted(totals, (torch.arange(slots) + offsets) / slots).clamp(max=size - 1)
    kept = kept.T[:, None]
    return ImportanceSample(
        mixture,
        CommonDraws(*(taken(x, kept) for x in draws)),
        -(size * taken(chances, kept)).log(),
        seed,
        size,
        relative_variances(log_weights)[0],
    )

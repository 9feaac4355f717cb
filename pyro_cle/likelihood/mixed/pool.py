"""An unbiased likelihood for many cells, whose noise does not grow with their number.

Independent draws for each `theta` would add a variance for each cell. So one large sample is
weighted once, at a central `theta`, and resampled into a pool. An estimate elsewhere picks a few of
each cell's pooled draws, moves them with the cell's proposal, runs the filter on the same random
numbers, and divides by the chance of the pick. The noise of the weights then cancels but for its
change with `theta`, which over the posterior is as much smaller as there are more cells. What is
left of it is one factor that all estimates share: an error in the evidence alone.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.likelihood.likelihood import Likelihood
from pyro_cle.likelihood.mixed.mixture import Dice, Mixture, relative_variances
from pyro_cle.likelihood.mixed.modes import taken
from pyro_cle.likelihood.mixed.population import Cells
from pyro_cle.likelihood.particle.series import Estimate
from pyro_cle.simulation.experiment import Experiment, Numbers
from pyro_cle.simulation.streams import generator_for

_LEAST_SLOTS, _ALL_SLOTS = 256, 2**14


@dataclass(frozen=True)
class Pool:
    mixture: Mixture
    #: `(slot, 1, cell)`, as is the logarithm of how much more often the sample held each.
    dice: Dice
    log_factors: Tensor
    seed: int
    #: The size of the sample, and each cell's relative variance of its weights.
    size: int
    variances: Tensor

    @property
    def error(self) -> float:
        """The sd of the logarithm of the factor that all estimates share."""
        return math.sqrt(float(self.variances.sum()) / self.size)

    def picks(self, count: int, offsets: Tensor) -> Tensor:
        """Evenly spaced slots `(count, batch, cell)`, from uniform `offsets` `(batch, cell)`."""
        slots = len(self.log_factors)
        marks = (torch.arange(count)[:, None, None] + offsets.double()) * (slots / count)
        return marks.long().clamp(max=slots - 1)

    def log_weights(self, cells: Cells, theta: Tensor, picks: Tensor) -> Tensor:
        dice = Dice(*(taken(x, picks) for x in self.dice))
        found = log_weights_of(cells, theta, self.mixture, dice, self.seed)
        return found + taken(self.log_factors, picks)


def log_weights_of(cells: Cells, theta: Tensor, mixture: Mixture, dice: Dice, seed: int) -> Tensor:
    """`(draw, batch, cell)`. The mean of each weight is that cell's likelihood."""
    z, log_ratio = mixture.place(cells, theta, dice)
    return log_ratio + cells.estimate(theta, z, dice.stream, seed)


def pooled(cells: Cells, theta: Tensor, mixture: Mixture, size: int, seed: int) -> Pool:
    """`theta` is `(1, unknown)`."""
    generator, count = generator_for(seed, "pool"), cells.experiment.shape[0]
    dice = mixture.roll(size, generator)
    log_weights = log_weights_of(cells, theta, mixture, dice, seed)
    # Every draw keeps a chance, for it may weigh more at another theta.
    even = 0.5 / count
    chances = (1 - even) * log_weights.softmax(0).nan_to_num(1 / size) + even / size
    slots = max(_LEAST_SLOTS, _ALL_SLOTS // count)
    offsets = torch.rand(count, 1, generator=generator, dtype=torch.float64)
    totals = chances[:, 0].T.cumsum(1).contiguous()
    kept = torch.searchsorted(totals, (torch.arange(slots) + offsets) / slots).clamp(max=size - 1)
    kept = kept.T[:, None]
    return Pool(
        mixture,
        Dice(*(taken(x, kept) for x in dice)),
        -(size * taken(chances, kept)).log(),
        seed,
        size,
        relative_variances(log_weights)[0],
    )


@dataclass(frozen=True, kw_only=True)
class PoolPlan(FilterSettings):
    pool: Pool
    #: For each cell, in one estimate.
    picks: int = 1


class PoolLikelihood(Likelihood):
    """In place of paths its estimates hold a slot for each cell, from which they can be rerun."""

    def costs(self, plan: FilterSettings) -> tuple[float, float]:
        cheap, costly = super().costs(plan)
        if not isinstance(plan, PoolPlan):
            return cheap, costly
        placing = 4.0 * plan.pool.mixture.factors.numel()
        return cheap, plan.picks * (costly + placing) + 10 * placing

    def simulations(self, plan: FilterSettings) -> int:
        return plan.particles * (plan.picks if isinstance(plan, PoolPlan) else 1)

    @property
    def kept_size(self) -> int:
        return self.experiment.shape[0]

    def estimate(
        self, theta: Tensor, plan: FilterSettings, seed: int, threads: int = 1, first_row: int = 0
    ) -> Estimate:
        assert isinstance(plan, PoolPlan)
        count, rows = self.experiment.shape[0], range(first_row, first_row + len(theta))
        offsets, marks = torch.stack(
            [torch.rand(2, count, generator=generator_for(seed, row)) for row in rows], 1
        )
        picks = plan.pool.picks(plan.picks, offsets)
        log_weights = plan.pool.log_weights(Cells(self.filter, plan, threads), theta, picks)
        chosen = (log_weights.softmax(0).cumsum(0)[:-1] <= marks).sum(0, keepdim=True)
        total = (log_weights.logsumexp(0) - math.log(plan.picks)).sum(1)
        return Estimate(
            total, taken(picks, chosen)[0].short(), theta.new_full((len(theta),), plan.leaps)
        )

    def numbers(self, theta: Tensor, plan: FilterSettings, kept: Tensor, rows: Tensor) -> Numbers:
        return self.experiment.numbers(theta, self._again(theta, plan, kept[rows])[0][0])

    def paths(self, theta: Tensor, plan: FilterSettings, kept: Tensor, threads: int = 1) -> Tensor:
        z, streams, seed = self._again(theta, plan, kept)
        runs = Cells(self.filter, plan, threads).estimates(theta, z, streams, seed)
        return torch.cat([run.paths for run in runs])

    def _again(
        self, theta: Tensor, plan: FilterSettings, slots: Tensor
    ) -> tuple[Tensor, Tensor, int]:
        assert isinstance(plan, PoolPlan)
        cells, pool, parts = Cells(self.filter, plan), plan.pool, []
        size = max(1, 2**21 // pool.mixture.factors.numel())
        for some, picks in zip(theta.split(size), slots[None].long().split(size, 1), strict=True):
            dice = Dice(*(taken(x, picks) for x in pool.dice))
            parts.append(pool.mixture.place(cells, some, dice).z)
        return torch.cat(parts, 1), taken(pool.dice.stream, slots[None].long()), pool.seed


def likelihood_for(experiment: Experiment, data: Tensor) -> Likelihood:
    return (PoolLikelihood if experiment.random_effects else Likelihood)(experiment, data)

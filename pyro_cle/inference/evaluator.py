"""A likelihood at points of a prior: on threads or a cluster, within a budget.

The search and the sampler work in the prior's unconstrained coordinates.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from pyro_cle.inference.budget import Budget
from pyro_cle.inference.priors.base import Prior
from pyro_cle.inference.workers import run_tasks
from pyro_cle.likelihood.protocol import Cost, Derivatives, Likelihood, Smooth

#: What a fit gives up after: some seven minutes of one core.
MOST_WORK = 4.2e11
#: Of a chunk, so that limits are heeded. It may be ten times this, to give threads some blocks.
_CHUNK_WORK = 2e8
#: Less is done sooner here than it is sent to a cluster.
_LEAST_REMOTE_WORK = 2e6
#: Rows in a chunk are a multiple of any processor's lanes.
_LANES = 16
#: The sampler's own work: for a call, and for each number of a point.
_CALL_WORK, _NUMBER_WORK = 1e6, 200.0
_PRIOR_DRAWS = 4096


class Spread(NamedTuple):
    """A normal law with the prior's middle and its ranks' correlations."""

    centre: Tensor
    sd: Tensor
    precision: Tensor


_spreads: WeakKeyDictionary[Prior, Spread] = WeakKeyDictionary()


class Evaluator:
    """It is the `Meter` of whatever it evaluates."""

    def __init__(self, prior: Prior, budget: Budget, threads: int = 1, client: Any = None) -> None:
        self.prior, self.budget, self.threads, self.client = prior, budget, threads, client
        self.size = len(prior.names)
        #: Work is counted, not timed, so that a seed gives one result on any machine.
        self.work, self.most_work = 0.0, MOST_WORK
        #: Of a likelihood that is no surrogate.
        self.runs, self.most_runs = 0, math.inf
        self.failed = 0

    @property
    def room(self) -> float:
        return self.budget.room

    def spend(self, simulations: int, work: float) -> None:
        self.budget.pulse()
        self.budget.spend(simulations)
        self.work += work

    @property
    def spent(self) -> float:
        """The share that is used of the nearest limit."""
        budget = self.budget
        return max(
            self.work / self.most_work,
            self.runs / self.most_runs,
            budget.simulations / budget.max_simulations,
            budget.seconds / budget.max_seconds,
        )

    def work_of(self, cost: Cost) -> float:
        return cost.work + _NUMBER_WORK * (self.size + 4)

    def affordable(self, cost: Cost, share: float) -> float:
        """The rows that this share of what is left allows."""
        work, budget = self.most_work - self.work, self.budget
        if budget.max_seconds < math.inf:
            pace = (self.work + 1e9) / (budget.seconds + 1)
            work = min(work, pace * (budget.max_seconds - budget.seconds))
        room = self.room / cost.simulations if cost.simulations else math.inf
        return share * max(0.0, min(work / self.work_of(cost), room))

    @property
    def spread(self) -> Spread:
        if self.prior not in _spreads:
            _spreads[self.prior] = _spread_of(self.draw(_PRIOR_DRAWS, 0))
        return _spreads[self.prior]

    def draw(self, count: int, seed: int) -> Tensor:
        """From the prior."""
        return self.prior.coordinates.forward(self.prior.sample(count, seed)).nan_to_num()

    def theta(self, points: Tensor) -> Tensor:
        return self.prior.theta(self.prior.coordinates.inverse(points))

    def log_prior(self, points: Tensor) -> Tensor:
        values = self.prior.coordinates.inverse(points)
        density = self.prior.log_prob(values) + self.prior.coordinates.log_volume(values)
        return density.nan_to_num(*[-math.inf] * 3)

    def log_likelihood(
        self, likelihood: Likelihood, points: Tensor, where: Tensor, streams: Tensor | None = None
    ) -> Tensor:
        """Minus infinity outside `where`."""
        found = points.new_full((len(points),), -math.inf)
        if where.any():
            streams = torch.zeros_like(where, dtype=torch.long) if streams is None else streams
            columns = self.theta(points[where]), streams[where]
            parts = self._chunks(likelihood, likelihood.cost, columns)
            found[where] = values = torch.cat([part.log_likelihood for part in parts])
            self.failed += likelihood.cost.simulations * int(values.isinf().sum())
            self.runs += len(values) * (likelihood.kind != "approximate")
        return found

    def derivatives(self, likelihood: Smooth, theta: Tensor) -> Derivatives:
        cost = Cost(likelihood.cost.work * (1 + self.size / 2))
        *tensors, works = zip(*self._chunks(likelihood.derivatives, cost, (theta,)), strict=True)
        log_likelihood, gradient, information = map(torch.cat, tensors)
        return Derivatives(log_likelihood, gradient, information, sum(works))

    def _chunks(
        self, job: Callable[..., Any], cost: Cost, columns: tuple[Tensor, ...]
    ) -> Iterator[Any]:
        """They do not depend on the workers, so neither does the work that is counted."""
        count = len(columns[0])
        self.budget.check_room(count * cost.simulations)
        rows = max(_CHUNK_WORK / cost.work, min(4 * _LANES, 10 * _CHUNK_WORK / cost.work))
        size = _LANES * math.ceil(rows / _LANES) if rows > 1 else 1
        client = self.client if count * cost.work > _LEAST_REMOTE_WORK else None
        threads = 1 if client is not None else self.threads
        chunks = zip(*(column.split(size) for column in columns), strict=True)
        tasks: list[tuple[Any, ...]] = [(*map(torch.clone, chunk), threads) for chunk in chunks]
        self.work += _CALL_WORK + count * (self.work_of(cost) - cost.work)
        with closing(run_tasks(job, tasks, client or 1, self.budget.check_time)) as results:
            for task, result in zip(tasks, results, strict=True):
                self.spend(len(task[0]) * cost.simulations, result.work)
                yield result


def _spread_of(draws: Tensor) -> Spread:
    count = len(draws)
    ordered, order = draws.sort(0)
    low, centre, high = (ordered[round(q * count)] for q in (0.16, 0.5, 0.84))
    sd = ((high - low) / 2).clamp(min=1e-300)
    scores = torch.special.ndtri((order.argsort(0).double() + 0.5) / count)
    correlation, identity = torch.atleast_2d(scores.T.corrcoef()), torch.eye(len(sd)).double()
    # Among a hundred independent unknowns, chance alone would give the precision a shape.
    if (correlation - identity).abs().max() < 5 / math.sqrt(count):
        correlation = identity
    return Spread(centre, sd, torch.linalg.inv(correlation + 1e-9 * identity) / sd / sd[:, None])

"""The likelihood at points of a prior: on threads or a cluster, within a budget."""

from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyro_cle.inference.budget import Budget
from pyro_cle.inference.priors.base import Prior
from pyro_cle.inference.priors.coordinates import FreeCoordinates
from pyro_cle.inference.workers import run_tasks
from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.likelihood.likelihood import Likelihood
from pyro_cle.likelihood.particle.series import Estimate

#: A chunk is at most this much work, so that limits are heeded, and holds at most so many numbers.
_CHUNK_WORK, _CHUNK_NUMBERS = 1e9, 2**23
#: Rows in a chunk are a multiple of any processor's lanes.
_ROWS = 16
#: What drawing and weighing one point costs, besides its likelihood.
_OVERHEAD = 1500.0


class Evaluator:
    """A Kalman pass counts as one simulation, and so does each particle of a filter."""

    def __init__(
        self, likelihood: Likelihood, prior: Prior, budget: Budget, threads: int, client: Any = None
    ) -> None:
        self.likelihood, self.prior, self.budget = likelihood, prior, budget
        self.threads, self.client = threads, client
        self.coordinates = FreeCoordinates(prior.lower, prior.upper)
        #: Work is counted, not timed, so that a seed gives one result on any machine.
        self.work, self.filter_runs, self.failed = 0.0, 0, 0

    @property
    def is_random(self) -> bool:
        return self.likelihood.filter.routines.is_random

    def log_prior(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """The points, and the prior's log density in free coordinates."""
        points = self.coordinates.to_points(free)
        density = self.prior.log_prob(points) + self.coordinates.log_volume(points)
        return points, density.nan_to_num(*[-torch.inf] * 3)

    def costs(self, plan: FilterSettings) -> tuple[float, float]:
        """The work of one approximate likelihood, and of one estimate."""
        cheap, costly = self.likelihood.costs(plan)
        return cheap + _OVERHEAD, costly + _OVERHEAD

    def approximate(self, points: Tensor, plan: FilterSettings) -> Tensor:
        job = partial(_approximate, self.likelihood, plan)
        found = torch.cat([*self._chunks(job, points, self.costs(plan)[0], 1, not self.is_random)])
        self.failed += int(found.isinf().sum())
        return found

    def estimate(self, points: Tensor, plan: FilterSettings, seed: int) -> Estimate:
        job = partial(_estimate, self.likelihood, plan, seed)
        each = self.likelihood.simulations(plan)
        parts = [*self._chunks(job, points, self.costs(plan)[1], each, True)]
        estimate = Estimate(*map(torch.cat, zip(*parts, strict=True)))
        self.filter_runs += len(points)
        self.failed += each * int(estimate.log_likelihood.isinf().sum())
        return estimate

    def _chunks(
        self, job: Callable[..., Any], points: Tensor, cost: float, each: int, has_paths: bool
    ) -> Iterator[Any]:
        series, times, _ = self.likelihood.experiment.shape
        numbers = (
            series * (self.likelihood.filter.routines.num_states + 1) * (times if has_paths else 8)
        )
        rows = min(_CHUNK_WORK / cost, _CHUNK_NUMBERS / numbers)
        if self.client is not None:
            rows = min(rows, len(points) / max(1, sum(self.client.nthreads().values())))
        size = max(1, int(rows) if series >= _ROWS else _ROWS * -(-int(rows + 1) // _ROWS))
        self.budget.check_room(len(points) * each)
        chunks = self.prior.theta(points).split(size)
        threads = 1 if self.client is not None else self.threads
        tasks = [(chunk.clone(), threads, i * size) for i, chunk in enumerate(chunks)]
        with closing(run_tasks(job, tasks, self.client or 1, self.budget.check_time)) as results:
            for chunk, result in zip(chunks, results, strict=True):
                self.budget.spend(len(chunk) * each)
                self.work += len(chunk) * cost
                yield result
                self.budget.pulse()


def _approximate(
    likelihood: Likelihood, plan: FilterSettings, theta: Tensor, threads: int, _: int
) -> Tensor:
    return likelihood.approximate(theta, plan, threads)


def _estimate(
    likelihood: Likelihood, plan: FilterSettings, seed: int, theta: Tensor, threads: int, first: int
) -> Estimate:
    return likelihood.estimate(theta, plan, seed, threads, first)

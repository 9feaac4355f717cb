"""What all weightings do in a round: pick a step, simulate in chunks, train, keep the record."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyro_cle.inference.abc.jobs import Jobs
from pyro_cle.inference.abc.proposal import Proposal
from pyro_cle.inference.budget import Budget
from pyro_cle.inference.state import ChainState, Fit, recorded
from pyro_cle.inference.summaries.summariser import Summariser
from pyro_cle.inference.weights import Particles
from pyro_cle.inference.workers import run_tasks
from pyro_cle.simulation.streams import derive_seed, generator_for

#: In stored amounts. It bounds memory, and is fixed so that results do not depend on the workers.
_CHUNK = {"cpu": 2**20, "cuda": 2**25}
_LEAST_TRAINING_PATHS = 20


class Round:
    def __init__(
        self, fit: Fit, state: ChainState, budget: Budget, seed: int, max_steps: int
    ) -> None:
        self.fit, self.state, self.budget = fit, state, budget
        self.first = state.population is None
        self.seed = derive_seed(seed, "round", len(state.history))
        self.failed = 0
        self.summariser = restore_summariser(fit, state, seed)
        if state.population is None:
            typical = fit.prior.sample(256, derive_seed(self.seed, "step"))
        else:
            typical = state.population.resample(256, generator_for(self.seed, "step"))
        self.step = fit.experiment.step_for(self.theta(typical), max_steps)
        settings = fit.settings
        self.jobs = Jobs(
            fit.experiment,
            fit.data,
            self.summariser,
            self.step,
            settings.paths_per_particle,
            settings.inflation,
        )

    def theta(self, points: Tensor) -> Tensor:
        return self.fit.prior.theta(points).to(self.fit.device)

    def in_time(self, share: float) -> bool:
        """Past the limit a round is abandoned, except the first, which makes do with less."""
        if not self.first:
            self.budget.check_time()
        return not self.first or self.budget.has_time(share)

    def chunk_size(self, paths_each: int) -> int:
        series, times, columns = self.fit.experiment.shape
        size = series * times * max(columns, len(self.fit.experiment.network.species))
        return max(1, _CHUNK.get(self.fit.device.type, _CHUNK["cpu"]) // (paths_each * size))

    def simulate(
        self,
        job: Callable[..., Any],
        theta: Tensor,
        paths_each: int,
        label: str,
        share: float = 1.0,
    ) -> Iterator[Any]:
        """The job's result for each chunk of `theta`, while there is time."""
        chunks = theta.split(self.chunk_size(paths_each))
        self.budget.check_room(len(theta) * paths_each)
        tasks = (
            (chunk.clone(), derive_seed(self.seed, label, i)) for i, chunk in enumerate(chunks)
        )
        workers = self.fit.client or self.fit.threads
        with closing(run_tasks(job, tasks, workers, self.budget.check_time)) as results:
            for chunk, result in zip(chunks, results, strict=True):
                self.budget.spend(len(chunk) * paths_each)
                yield result
                if not self.in_time(share):
                    return

    def training_set(self, proposal: Proposal, count: int) -> tuple[Tensor, Tensor]:
        """Simulated data that did not fail, and the unknowns behind them."""
        theta = self.theta(proposal.sample(count, derive_seed(self.seed, "training")))
        x = torch.empty(count, *self.fit.data.shape, device=theta.device)
        kept, done, stored = [], 0, 0
        for (part,) in self.simulate(self.jobs.paths, theta, 1, "training", share=0.25):
            complete = self.summariser.complete(part).nonzero()[:, 0]
            x[stored : stored + len(complete)] = part[complete]
            kept.append(complete + done)
            done, stored = done + len(part), stored + len(complete)
        self.failed += done - stored
        if stored < min(done, _LEAST_TRAINING_PATHS):
            raise self.nothing_to_go_on(done - stored, done)
        return x[:stored], theta[torch.cat(kept)].cpu()

    def nothing_to_go_on(self, failed: int, total: int) -> RuntimeError:
        return RuntimeError(
            f"{failed} of {total} simulations failed, which leaves too few to go on. They "
            "exploded, or had a negative rate, amount or noise setting. Narrow the prior, "
            "or raise num_simulations if it is set."
        )

    def train(self, x: Tensor, targets: Tensor, steps: int) -> None:
        seed = derive_seed(self.seed, "learn")
        in_time = partial(self.in_time, 0.6)
        self.summariser.learn(x, targets.to(x), steps, seed, in_time, self.fit.threads)

    def finish(self, population: Particles, **measures: Any) -> ChainState:
        measures |= {"failed": self.failed, "step": self.step}
        after = recorded(self.fit, self.state, population, self.budget, **measures)
        network = {k: v.detach().cpu() for k, v in self.summariser.state_dict().items()}
        return replace(after, network=network)


def restore_summariser(fit: Fit, state: ChainState, seed: int) -> Summariser:
    summariser = Summariser(fit.experiment, fit.data, fit.summary, derive_seed(seed, "network"))
    if state.network:
        summariser.load_state_dict(state.network)
    return summariser.to(fit.device)

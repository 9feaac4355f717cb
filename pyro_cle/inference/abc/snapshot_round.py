"""A round on snapshots: simulate cells, learn the law of their histograms, weigh the real ones.

Small rounds raise the likelihood's power towards 1. Full-size rounds then add simulations near the
posterior, until two networks that learn from separate halves of them agree.
"""

import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cle.inference.abc.cell_jobs import CellJobs
from pyro_cle.inference.abc.proposal import Coordinates, Kernel, KernelProposal, Proposal
from pyro_cle.inference.budget import Budget
from pyro_cle.inference.state import SETTLED, ChainState, Fit, recorded
from pyro_cle.inference.summaries.bin_network import BinNetwork
from pyro_cle.inference.weights import Particles, effective_size, systematic_resample
from pyro_cle.inference.workers import run_tasks
from pyro_cle.simulation.streams import derive_seed, generator_for

_EXHAUSTED = "the fit has simulated all the cells that it allows itself"


class Effort(NamedTuple):
    values: int
    #: Simulated cells for each real one, and at least in all.
    cells_each: int
    least_cells: int
    training_steps: int
    candidates: int
    max_steps: int


_SMALL = Effort(2_000, 40, 24_000, 150, 30_000, 1_000)
_FULL = Effort(2_500, 400, 200_000, 350, 80_000, 10_000)
_KERNELS = (Kernel(0.55, 1.0, local=True), Kernel(0.35, 0.5), Kernel(0.1, 2.0))
_CENTRES = 300
#: Simulations follow this power of the likelihood, so they cover the posterior's flanks too.
_WIDE = 0.25
#: The share of them that goes further out still, to wherever candidates come from.
_FAR_SHARE = 0.15
#: A round's power leaves this share of the candidates' effective size.
_KEPT_SHARE = 0.03
#: The error at which the fit ends, for each full-size round that it has spent on lowering it.
_ERROR_A_ROUND = 0.065
_LEAST_FULL_ROUNDS, _MOST_FULL_ROUNDS = 2, 5
_MOST_COUNTS, _LEAST_VALUES = 2**18, 500
_CELLS_A_CHUNK = 2**15
_CELLS_OF_THE_USUAL_STEP = 50


def pools_cells(fit: Fit) -> bool:
    return fit.experiment.snapshots and fit.summary is None


def snapshot_round(fit: Fit, state: ChainState, budget: Budget, seed: int) -> ChainState:
    this = _Round(fit, state, budget, derive_seed(seed, "round", len(state.history)))
    spent, step = budget.simulations, this.step()
    theta, counts = this.simulated(step)
    if (failed := float(counts[..., 0].sum() / counts.sum())) == 1:
        raise RuntimeError(
            "All simulated cells failed. They exploded, or had a negative rate, amount or noise "
            "setting. Narrow the prior."
        )
    if state.memory:
        theta = torch.cat([theta, state.memory["theta"]])
        counts = torch.cat([counts, state.memory["counts"]])
    log_likelihoods = this.learned(theta, counts)

    candidates, base = this.candidates()
    twins = log_likelihoods(fit.prior.theta(candidates))
    both, generator = twins.mean(0), generator_for(this.seed, "resample")
    power = 1.0 if state.finishing else _power(base, both)
    weighted = Particles(candidates, (base + power * both).softmax(0))
    wide = min(power, _WIDE)
    following = systematic_resample((base + wide * both).softmax(0), _FULL.values, generator)
    following = following[torch.randperm(len(following), generator=generator)]
    # Simulations far from the data would only take up the next network's capacity.
    is_near = log_likelihoods(theta).mean(0) >= both[following].quantile(0.005)
    error = _error(power * twins, weighted.weights)
    memory = {
        "following": candidates[following],
        "power": torch.tensor(wide),
        "theta": theta[is_near],
        "counts": counts[is_near],
        "error": torch.tensor(error),
    }
    after = recorded(
        fit,
        state,
        _thinned(weighted, 8 * fit.settings.num_particles, generator),
        budget,
        tolerance=math.sqrt(1 / power - 1),
        failed=round(failed * (budget.simulations - spent)),
        step=step,
        conditional_share=0.0,
        blur=1 - power,
        full_size=state.finishing,
    )
    return replace(after, memory=memory, finishing=power == 1, verdict=_verdict(fit, after, error))


class _Round:
    def __init__(self, fit: Fit, state: ChainState, budget: Budget, seed: int) -> None:
        self.fit, self.memory, self.budget, self.seed = fit, state.memory, budget, seed
        self.effort = _FULL if state.finishing else _SMALL
        self.jobs = CellJobs.of(fit.experiment, fit.data)
        self.observed = self.jobs.histograms.observed
        self.num_cells = float(self.observed.sum())
        self.proposal: Proposal = fit.prior
        if self.memory:
            following = self.memory["following"]
            coordinates = Coordinates.of(_evenly(following), fit.prior.lower >= 0)
            centres = _evenly(following[:_CENTRES])
            self.proposal = KernelProposal(centres, fit.prior, coordinates, _KERNELS)
        self.theta = fit.prior.theta(self._points_to_simulate())

    def _points_to_simulate(self) -> Tensor:
        count = min(self.effort.values, max(_MOST_COUNTS // self.observed.numel(), _LEAST_VALUES))
        seed = derive_seed(self.seed, "values")
        if not self.memory:
            return self.proposal.sample(self.fit.settings.num_initial_pop or count, seed)
        far = self.proposal.sample(int(_FAR_SHARE * count), seed)
        return torch.cat([self.memory["following"][: count - len(far)], far])

    def in_time(self, share: float) -> bool:
        """Past the limit a round is abandoned, except the first, which makes do with less."""
        if self.memory:
            self.budget.check_time()
        return bool(self.memory) or self.budget.has_time(share)

    def step(self) -> float:
        experiment = self.jobs.experiment
        step = experiment.step_for(self.theta[:256].to(self.fit.device), self.effort.max_steps)
        if experiment.step is None and self.effort is _FULL:
            # Its error, which goes as its square, has to fall as the posterior's sd does.
            step *= min(1.0, _CELLS_OF_THE_USUAL_STEP / self.num_cells) ** 0.25
        return step

    def simulated(self, step: float) -> tuple[Tensor, Tensor]:
        """Values and their counts. As many cells as the data have count as one simulation."""
        fit, budget, effort = self.fit, self.budget, self.effort
        cells = max(effort.cells_each * self.num_cells, effort.least_cells)
        cells *= budget.affordable(cells / self.num_cells, rounds=4 if effort is _FULL else 16)
        sizes = self.jobs.sizes(cells / len(self.theta))
        theta = self.theta[: max(int(cells / sum(sizes)), _LEAST_VALUES // 5)].to(fit.device)
        budget.check_room(math.ceil(len(theta) * sum(sizes) / self.num_cells))
        chunks = theta.split(max(1, min(_CELLS_A_CHUNK // sum(sizes), len(theta) // 8)))
        tasks = ((x.clone(), derive_seed(self.seed, "cells", i)) for i, x in enumerate(chunks))
        job, parts = partial(self.jobs.counts, sizes, step), []
        with closing(run_tasks(job, tasks, fit.client or fit.threads, budget.check_time)) as done:
            for part in done:
                parts.append(part)
                if not self.in_time(0.5):
                    break
        counts = torch.cat(parts)
        budget.spend(math.ceil(len(counts) * sum(sizes) / self.num_cells))
        return self.theta[: len(counts)], counts

    def learned(self, theta: Tensor, counts: Tensor) -> Callable[[Tensor], Tensor]:
        """From values of the unknowns to the real cells' log likelihood, `(twin, value)`."""
        prior, size = self.fit.prior, theta.shape[1]
        is_positive = (prior.theta(prior.sample(4000, self.seed)) > 0).all(0) & (theta > 0).all(0)
        axes = Coordinates.of(_evenly(theta), is_positive)
        # The values are spread about as far as so many cells can tell apart.
        telling = float(self.memory.get("power", 0.0)) * self.num_cells / size
        shapes = self.jobs.histograms.shapes()
        network = BinNetwork(size, shapes, counts.sum(0), (1 + telling) ** -0.5, self.seed)
        in_time = partial(self.in_time, 0.8)
        network.learn(axes.forward(theta).float(), counts, self.effort.training_steps, in_time)

        def log_likelihoods(values: Tensor) -> Tensor:
            found = network.log_likelihoods(axes.forward(values).float(), self.observed)
            return found.nan_to_num(-1e30, -1e30, -1e30)

        return log_likelihoods

    def candidates(self) -> tuple[Tensor, Tensor]:
        """Points, and their log weights under the prior."""
        fit, count = self.fit, self.effort.candidates
        if self.effort is _FULL:
            count = int(count * max(0.25, fit.settings.num_particles / 1000))
        points = self.proposal.sample(count, derive_seed(self.seed, "candidates"))
        log_weights = fit.prior.log_prob(points) - self.proposal.log_prob(points)
        return points, log_weights.nan_to_num(-math.inf)


def _verdict(fit: Fit, state: ChainState, error: float) -> str:
    rounds = sum(record.full_size for record in state.history)
    is_enough = (
        error < _ERROR_A_ROUND * rounds and state.history[-1].ess >= fit.settings.num_particles
    )
    if rounds >= _LEAST_FULL_ROUNDS and is_enough:
        return SETTLED
    return _EXHAUSTED if rounds >= _MOST_FULL_ROUNDS else ""


def _evenly(points: Tensor) -> Particles:
    return Particles(points, torch.full((len(points),), 1 / len(points), dtype=torch.float64))


def _thinned(sample: Particles, count: int, generator: torch.Generator) -> Particles:
    kept, repeats = systematic_resample(sample.weights, count, generator).unique(return_counts=True)
    return Particles(sample.points[kept], repeats.double() / count)


def _power(base: Tensor, log_likelihood: Tensor) -> float:
    """The highest that leaves enough of the candidates."""
    powers = [0.7**k for k in range(60)]
    sizes = [float(effective_size((base + power * log_likelihood).softmax(0))) for power in powers]
    least = max(_KEPT_SHARE * max(sizes), min(_CENTRES, max(sizes) / 2))
    return next(power for power, size in zip(powers, sizes, strict=True) if size >= least)


def _error(twins: Tensor, weights: Tensor) -> float:
    """The sd of the error in their mean log likelihood. No mean is off by more posterior sd."""
    return 0.5 * float(Particles((twins[0] - twins[1])[:, None], weights).sd)

"""A round of the default sampler: a fixed effort, and the least tolerance that it supports.

Small rounds close in on the posterior. When they stop narrowing it, rounds run at full size, with
long training, until one of those confirms the round before it.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pyro_cle.inference.budget import Budget
from pyro_cle.inference.network import compress, typical_size
from pyro_cle.inference.proposal import Coordinates, KernelProposal, Proposal
from pyro_cle.inference.rounds import Round
from pyro_cle.inference.state import ChainState, Fit
from pyro_cle.inference.tolerance import blur, local_metric, weigh
from pyro_cle.inference.weights import Particles
from pyro_cle.simulation.streams import derive_seed, generator_for
from pyro_cle.inference.summaries import X

# The wide kernel bounds the weights, and keeps the network trained on what lies further out.
_KERNELS = ((0.9, X("KV",1.0)), (0.1, 4.0))
_NEAR_SHARE, _FAR_SHARE = X('NEAR',0.35), X('FAR',0.2)
_MAX_CENTRES = 1000
_ROUNDS_IN_A_BUDGET = 6
_MAX_TRAINING_VALUES = X('MT',10**8)
SETTLED = "the posterior has settled"


@dataclass(frozen=True)
class Effort:
    """A round's size, for the default of 1,000 particles."""

    ess: float
    forward_paths: float
    training_paths: float
    training_steps: float
    max_steps: int


_SMALL = Effort(250, X("SF",48_000), X("SP",40_000), X("SS",400), max_steps=1_000)
_FULL = Effort(1_000, X("FF",400_000), X("FP",400_000), X("FS",3_000), max_steps=10_000)


def _effort(fit: Fit, state: ChainState, budget: Budget) -> Effort:
    full_size = state.finishing
    base, scale = _FULL if full_size else _SMALL, fit.settings.num_particles / 1_000
    # Fewer particles add noise, which shows. Less training adds error that does not.
    care = math.sqrt(min(scale, 1))
    training = base.training_paths * care
    if not state.history and fit.settings.num_initial_pop:
        training = fit.settings.num_initial_pop
    training = min(training, _MAX_TRAINING_VALUES / fit.data.numel())
    forward = base.forward_paths * scale
    cut = budget.affordable(training + forward, _ROUNDS_IN_A_BUDGET // (2 if full_size else 1))
    return Effort(
        max(base.ess * scale * math.sqrt(cut), 10.0 * len(fit.prior.names)),
        forward * cut,
        training * cut,
        max(100, min(base.training_steps * care, training * cut / 8)),
        base.max_steps,
    )


def mixture_round(fit: Fit, state: ChainState, budget: Budget, seed: int) -> ChainState:
    effort, size = _effort(fit, state, budget), fit.settings.paths_per_particle
    count = max(1, int(effort.forward_paths / size))
    this = Round(fit, state, budget, seed, effort.max_steps)
    learned = this.summariser.learned
    budget.check_room(count * size + learned * int(effort.training_paths))
    proposal = _proposal(this)
    if learned:
        x, theta = this.training_set(proposal, int(effort.training_paths))
        kept = _focus(x, fit.data, generator_for(this.seed, "focus"))
        x, theta = x[kept], theta[kept]
        sample = Particles(theta, torch.full((len(theta),), 1 / len(theta), dtype=torch.float64))
        targets = Coordinates.of(sample, (theta > 0).all(0)).forward(theta)
        this.train(x, targets, int(effort.training_steps))
        del x

    points = proposal.sample(count, derive_seed(this.seed, "particles"))
    theta = this.theta(points)
    chunks = this.simulate(this.jobs.mixture, theta, size, "particles")
    summaries, shares = (torch.cat(parts) for parts in zip(*chunks, strict=True))
    points, theta = points[: len(shares)], theta[: len(shares)]
    observed = this.summariser(fit.data[None])[0]
    offsets = summaries.sub_(observed)
    failed = ~offsets[:, :size].isfinite().all(2)
    this.failed += int(failed.sum())
    if failed.all():
        raise this.nothing_to_go_on(failed.numel(), failed.numel())

    metric = this.summariser.metric(observed) if learned else local_metric(offsets[:, :size], theta)
    distances = (offsets @ metric).norm(dim=2)
    log_ratio = (fit.prior.log_prob(points) - proposal.log_prob(points)).nan_to_num(-math.inf)
    tolerance, parts = weigh(distances, shares, log_ratio.to(fit.device), effort.ess)
    weights = parts.sum(1).cpu()
    after = this.finish(
        Particles(points[weights > 0], weights[weights > 0]),
        tolerance=tolerance,
        conditional_share=float(parts[:, size:].sum()),
        blur=blur(theta, offsets, parts),
        full_size=state.finishing,
    )
    return _judge(state, after)


def _focus(x: Tensor, data: Tensor, generator: torch.Generator) -> Tensor:
    """Which paths to train on: all that look most like the data, and some of the rest.

    A choice that looks at the paths alone leaves the posterior given each as it was.
    """
    scale = (~data.isnan(), typical_size(data))
    target = compress(data, *scale)
    gaps = torch.cat([(compress(part, *scale) - target).square().sum((1, 2, 3)) for part in x.split(4096)]).cpu()
    near = gaps <= gaps.kthvalue(math.ceil(_NEAR_SHARE * len(gaps))).values
    return near | (torch.rand(len(gaps), generator=generator) < _FAR_SHARE)


def _proposal(this: Round) -> Proposal:
    prior, population = this.fit.prior, this.state.population
    if population is None:
        return prior
    coordinates = Coordinates.of(population, prior.lower >= 0)
    centres = population.resample(_MAX_CENTRES, generator_for(this.seed, "centres"))
    points, counts = centres.unique_consecutive(dim=0, return_counts=True)
    thinned = Particles(points, counts.double() / _MAX_CENTRES)
    return KernelProposal(thinned, prior, coordinates, _KERNELS)


def _judge(before: ChainState, after: ChainState) -> ChainState:
    if before.population is None:
        return after
    (old_mean, old_sd), (mean, sd) = (
        torch.tensor(state.history[-1].statistics).T[:2] for state in (before, after)
    )
    narrowing, shift = (sd / old_sd).nan_to_num(1.0), ((mean - old_mean).abs() / old_sd).nan_to_num(0.0)
    if before.finishing:
        steady = narrowing.min() > 0.75 and narrowing.max() < 1.5 and shift.max() < 0.6
        return replace(after, verdict=SETTLED if steady else "")
    return replace(after, finishing=bool(narrowing.min() > 0.8 and shift.max() < 0.6))

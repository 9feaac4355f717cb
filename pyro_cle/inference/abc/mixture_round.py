"""A round of the default sampler: a fixed effort, and the least tolerance that it supports.

Small rounds close in on the posterior. When they stop narrowing it, rounds run at full size, with
long training, until one of those confirms the round before it.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pyro_cle.inference.abc.adjustment import adjust
from pyro_cle.inference.abc.proposal import Coordinates, Kernel, KernelProposal, Proposal
from pyro_cle.inference.abc.rounds import Round
from pyro_cle.inference.abc.search import search
from pyro_cle.inference.abc.snapshot_round import pools_cells, snapshot_round
from pyro_cle.inference.abc.tolerance import blur, weigh
from pyro_cle.inference.budget import Budget
from pyro_cle.inference.priors.base import Prior
from pyro_cle.inference.state import SETTLED, ChainState, Fit
from pyro_cle.inference.weights import Particles
from pyro_cle.simulation.streams import generator_for

# The wide kernel bounds the weights, and keeps the network trained on what lies further out.
_KERNELS = (Kernel(0.3, 1.5, local=True), Kernel(0.55, 1.0), Kernel(0.15, 5.0))
_CENTRES, _INHERITED_CENTRES = 400, 110
_MAX_TRAINING_VALUES = 2**27
#: For each effective particle. Fewer leave no choice.
_LEAST_PROPOSALS = 4


@dataclass(frozen=True)
class Effort:
    """A round's size."""

    ess: float
    forward_paths: float
    training_paths: float
    training_steps: float
    max_steps: int


# For 1,000 particles.
_SMALL = Effort(250, 32_000, 30_000, 300, max_steps=1_000)
_FULL = Effort(1_000, 400_000, 500_000, 3_000, max_steps=10_000)


def _effort(fit: Fit, state: ChainState, budget: Budget) -> Effort:
    base, scale = _FULL if state.finishing else _SMALL, fit.settings.num_particles / 1_000
    # Fewer particles add noise, which shows. Less training adds error that does not.
    care = math.sqrt(min(scale, 1))
    if state.finishing:
        # More data values give the network more weights to pin down.
        care *= min(1 + fit.data.numel() / 200, 1.75)
        if state.history[-1].full_size:
            # The network has had its long training once.
            care /= 2
    else:
        # A population of a few dozen steers the next round badly.
        scale = max(scale, care)
    training = base.training_paths * care
    if not state.history and fit.settings.num_initial_pop:
        training = fit.settings.num_initial_pop
    training = min(training, _MAX_TRAINING_VALUES / fit.data.numel())
    forward = base.forward_paths * scale
    cut = budget.affordable(training + forward, rounds=3 if state.finishing else 6)
    return Effort(
        max(base.ess * scale * math.sqrt(cut), 10.0 * len(fit.prior.names)),
        forward * cut,
        training * cut,
        max(100, min(base.training_steps * care, training * cut / 8)),
        base.max_steps,
    )


def mixture_round(fit: Fit, state: ChainState, budget: Budget, seed: int) -> ChainState:
    if pools_cells(fit):
        return snapshot_round(fit, state, budget, seed)
    effort = _effort(fit, state, budget)
    this = Round(fit, state, budget, seed, effort.max_steps)
    wants_clouds = state.finishing or fit.settings.clouds_throughout
    affords_clouds = effort.forward_paths >= _LEAST_PROPOSALS * effort.ess * this.jobs.cloud_size
    if not (wants_clouds and affords_clouds):
        # While closing in, or with few simulations, each does most for a parameter of its own.
        this.jobs = replace(this.jobs, cloud_size=1, inflation=None)
    size, summariser = this.jobs.cloud_size, this.summariser
    count = max(1, int(effort.forward_paths / size))
    budget.check_room(count * size + summariser.learned * int(effort.training_paths))
    proposal: Proposal = fit.prior
    memory = {}
    if state.population is not None:
        memory["centres"] = _centres(this, state.population)
        proposal = _kernels(memory["centres"], state.population, fit.prior)
    if summariser.learned:
        _train(this, proposal, effort)

    points, hits = search(this, proposal, count, effort.ess)
    log_ratio = (fit.prior.log_prob(points) - proposal.log_prob(points)).nan_to_num(-math.inf)
    tolerance, accepted, parts = weigh(hits, log_ratio.to(fit.device), effort.ess)

    def by_particle(values: Tensor) -> Tensor:
        totals = values.new_zeros(len(points), *values.shape[1:])
        return totals.index_add_(0, accepted.particle, values).cpu()

    weights = by_particle(parts)
    population = Particles(points[weights > 0], weights[weights > 0])
    if this.first:
        # The next round inherits some, in case the first regression leads it astray.
        memory["centres"] = population.resample(_CENTRES, generator_for(this.seed, "centres"))
    misses = by_particle(parts[:, None] * accepted.miss) / weights[:, None]
    after = this.finish(
        adjust(population, misses[weights > 0], fit.prior),
        tolerance=tolerance,
        conditional_share=float(parts[accepted.conditional].sum()),
        blur=blur(this.theta(points)[accepted.particle], accepted.miss, parts),
        full_size=state.finishing,
    )
    return _judge(state, replace(after, memory=memory))


def _centres(this: Round, population: Particles) -> Tensor:
    """Mostly the last population, and some of the centres before it.

    A small population can miss a long tail by chance, which its own kernels would not find again.
    """
    generator = generator_for(this.seed, "centres")
    earlier = this.state.memory.get("centres", population.points[:0])
    inherited = earlier[torch.randperm(len(earlier), generator=generator)[:_INHERITED_CENTRES]]
    return torch.cat([population.resample(_CENTRES - len(inherited), generator), inherited])


def _kernels(centres: Tensor, population: Particles, prior: Prior) -> Proposal:
    points, counts = centres.unique(dim=0, return_counts=True)
    coordinates = Coordinates.of(population, prior.lower >= 0)
    return KernelProposal(
        Particles(points, counts.double() / _CENTRES), prior, coordinates, _KERNELS
    )


def _train(this: Round, proposal: Proposal, effort: Effort) -> None:
    x, theta = this.training_set(proposal, int(effort.training_paths))
    kept = this.summariser.focus(x, this.fit.data, generator_for(this.seed, "focus"))
    x, theta = x[kept], theta[kept]
    sample = Particles(theta, torch.full((len(theta),), 1 / len(theta), dtype=torch.float64))
    targets = Coordinates.of(sample, (theta > 0).all(0)).forward(theta)
    this.train(x, targets, int(effort.training_steps))


def _judge(before: ChainState, after: ChainState) -> ChainState:
    if not before.history:
        return after
    old, new = before.history[-1], after.history[-1]
    old_mean, old_sd, old_low, *_, old_high = torch.tensor(old.statistics).T
    mean, sd, low, *_, high = torch.tensor(new.statistics).T
    narrowing = (sd / old_sd).nan_to_num(1.0)
    in_place = ((mean - old_mean).abs() / old_sd).nan_to_num(0.0).max() < 0.6
    if before.finishing:
        # By intervals: one heavy particle in a small round's sd must not cost a full round more.
        widths = ((high - low) / (old_high - old_low)).nan_to_num(1.0)
        steady = in_place and widths.min() > 0.7 and widths.max() < 1.5
        return replace(after, verdict=SETTLED if steady else "")
    # Along a ridge the margins settle early, while the tolerance still closes in across it.
    closing = new.tolerance < 0.6 * old.tolerance
    return replace(after, finishing=bool(in_place and narrowing.min() > 0.8 and not closing))

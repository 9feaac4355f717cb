"""A round of the paper's Algorithm 2, as printed. It is here for comparison, not for use."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from pyro_cle.inference.abc.proposal import Coordinates, Kernel, KernelProposal, Proposal
from pyro_cle.inference.abc.rounds import Round
from pyro_cle.inference.budget import Budget
from pyro_cle.inference.state import ChainState, Fit
from pyro_cle.inference.weights import Particles
from pyro_cle.simulation.streams import derive_seed

_LEAST_ACCEPTANCE = 0.015
_PRETRAINING_PER_PARTICLE = 5
_EPOCHS, _LEAST_TRAINING_STEPS, _MOST_TRAINING_STEPS = 8, 100, 5_000
_MAX_STEPS = 5_000


def paper_round(fit: Fit, state: ChainState, budget: Budget, seed: int) -> ChainState:
    this = Round(fit, state, budget, seed, _MAX_STEPS)
    wanted, memory = fit.settings.num_particles, dict(state.memory)
    if this.summariser.learned:
        if this.first:
            count = fit.settings.num_initial_pop or _PRETRAINING_PER_PARTICLE * wanted
            x, memory["theta"] = this.training_set(fit.prior, count)
            memory["x"], memory["scale"] = x.cpu(), torch.stack(torch.std_mean(memory["theta"], 0))
        # The targets keep the prior's scale, since one round's distances set the next tolerance.
        targets = (memory["theta"] - memory["scale"][1]) / memory["scale"][0]
        steps = min(max(_EPOCHS * len(targets) // 128, _LEAST_TRAINING_STEPS), _MOST_TRAINING_STEPS)
        this.train(memory["x"].to(fit.device), targets, steps)

    proposal: Proposal = fit.prior
    tolerance = torch.finfo(torch.float32).max
    if state.population is not None:
        plain = Coordinates.of(
            state.population, torch.zeros(len(fit.prior.names), dtype=torch.bool)
        )
        proposal = KernelProposal(state.population, fit.prior, plain, [Kernel(1.0, 2.0)])
        tolerance = float(memory["distances"].quantile(fit.settings.epsilon_decay))
    points, distances, log_ratios, closest = _accept(this, proposal, tolerance)
    if len(points) < wanted and not this.first:
        verdict = f"the acceptance rate fell below {_LEAST_ACCEPTANCE:.1%}"
        unrecorded = budget.simulations - state.history[-1].simulations
        return replace(state, verdict=verdict, unrecorded=unrecorded)

    log_weights = fit.prior.log_prob(points) - proposal.log_prob(points) + log_ratios
    if not log_weights.isfinite().any():
        raise this.nothing_to_go_on(this.failed, budget.simulations)
    if this.summariser.learned:
        memory["x"] = torch.cat([memory["x"], closest])
        memory["theta"] = torch.cat([memory["theta"], fit.prior.theta(points)])
    after = this.finish(
        Particles(points, log_weights.nan_to_num(-math.inf).softmax(0)),
        tolerance=min(tolerance, float(distances.max())),
        conditional_share=float(fit.settings.inflation is not None),
        blur=math.nan,
        full_size=True,
    )
    return replace(after, memory=memory | {"distances": distances})


def _accept(this: Round, proposal: Proposal, tolerance: float) -> list[Tensor]:
    """The first `num_particles` accepted, or fewer if the acceptance rate is too low for them."""
    settings, job = this.fit.settings, partial(this.jobs.candidates, tolerance)
    wanted, most = settings.num_particles, math.ceil(settings.num_particles / _LEAST_ACCEPTANCE)
    found: list[tuple[Tensor, ...]] = []
    tried = accepted = 0
    while accepted < wanted and tried < most and (not found or this.in_time(1.0)):
        count = min(
            most - tried, wanted, math.ceil((wanted - accepted) * (tried + 1) / (accepted + 1))
        )
        label = f"trials from {tried}"
        points = proposal.sample(count, derive_seed(this.seed, label))
        chunks = this.simulate(job, this.theta(points), settings.paths_per_particle, label)
        distances, log_ratios, closest = (torch.cat(x).cpu() for x in zip(*chunks, strict=True))
        this.failed += int(distances.isnan().sum())
        kept = distances <= tolerance
        found.append((points[: len(kept)][kept], distances[kept], log_ratios, closest))
        tried, accepted = tried + count, accepted + int(kept.sum())
    return [torch.cat(parts)[:wanted] for parts in zip(*found, strict=True)]

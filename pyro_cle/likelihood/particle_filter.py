"""The bootstrap particle filter: an unbiased estimate of the likelihood, and a hidden path."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cle.simulation.engine import SINGLE_STEPS
from pyro_cle.simulation.experiment import Experiment, Numbers
from pyro_cle.simulation.streams import derive_seed, generator_for

# A chunk holds at most this many particles, and at most this many bytes of their past.
_CHUNK_PARTICLES = 2**17
_CHUNK_BYTES = 2**27
# Densities of larger counts are differences of terms too large for float32.
_SINGLE_DATUM = 2.0**10


class Estimate(NamedTuple):
    #: `(batch,)` in float64. Its exponential is unbiased.
    log_likelihood: Tensor
    #: `(batch, series, time, species)`: one particle's ancestry, drawn by the last weights.
    paths: Tensor
    #: `(batch, series, time)`: the particles that it took to make one effective particle.
    waste: Tensor


def check_density(experiment: Experiment) -> None:
    if not experiment.has_density:
        raise ValueError(
            f"The observation model {type(experiment.observation).__name__} has no density, which "
            "a particle filter needs. Use one with noise, such as Gaussian, or keep to ABC."
        )


def bytes_per_particle(experiment: Experiment) -> int:
    """The memory of one particle's past: its amounts and its ancestor at every time."""
    return len(experiment.times) * (4 * len(experiment.network.species) + 8)


@dataclass(frozen=True)
class ParticleFilter:
    """One independent filter for each series and each row of parameters, run side by side."""

    experiment: Experiment
    step: float
    #: On average over the times.
    num_particles: int
    #: The particles at each time, as multiples of that number. None is the same at every time.
    profile: tuple[float, ...] | None = None

    @property
    def counts(self) -> list[int]:
        profile = self.profile or [1.0] * len(self.experiment.times)
        return [math.ceil(self.num_particles * multiple) for multiple in profile]

    @torch.no_grad()
    def __call__(self, theta: Tensor, data: Tensor, seed: int) -> Estimate:
        """`theta` is `(batch, unknown)`; `data` is `([batch,] series, time, column)`."""
        experiment, shape = self.experiment, (len(theta), len(self.experiment.conditions))
        theta = theta.to(experiment.model.parameter_values.device)
        # Every filter becomes a series of a batch of one, so that each can have data of its own.
        numbers = {name: v.reshape(1, -1) for name, v in experiment.numbers(theta).items()}
        data = data.to(theta.device).expand(*shape, -1, -1).flatten(0, 1)
        room = min(_CHUNK_PARTICLES, _CHUNK_BYTES // bytes_per_particle(experiment))
        size = max(1, room // self.num_particles)
        chunks = [
            self._run(
                {name: v[:, first : first + size] for name, v in numbers.items()},
                data[first : first + size],
                derive_seed(seed, first),
            )
            for first in range(0, len(data), size)
        ]
        terms, *rest = (torch.cat(parts).unflatten(0, shape) for parts in zip(*chunks, strict=True))
        return Estimate(terms.sum(1), *rest)

    def _run(self, numbers: Numbers, data: Tensor, seed: int) -> tuple[Tensor, ...]:
        experiment, counts = self.experiment, self.counts
        grid = experiment.grid(self.step)
        # The engine sees one interval at a time, so it cannot tell that rounding adds up over many.
        dtype = torch.float64 if grid.steps > SINGLE_STEPS else torch.float32
        generator = generator_for(seed, "resample", device=data.device)
        state, by_filter = experiment.start(numbers)
        state = state.repeat_interleave(counts[0], 1)
        data = data.double() if (data.abs() > _SINGLE_DATUM).any() else data.float()
        total = torch.zeros(len(data), dtype=torch.float64, device=data.device)
        past, waste = [], []
        for position, interval in enumerate(grid.intervals()):
            parameters = by_filter[..., None].expand(-1, -1, counts[position]).flatten(1)
            state = experiment.engine.run(state, parameters, interval, seed, dtype=dtype)[0]
            log_weights = self._log_weights(numbers, data, state, position)
            peak = log_weights.amax(1)
            # A filter that has lost every particle goes on with equal weights, at likelihood 0.
            weights = log_weights.sub_(peak[:, None]).exp_().nan_to_num_(1.0)
            mean = weights.mean(1)
            total += peak.double() + mean.log()
            waste.append(weights.square().mean(1) / mean**2)
            # After the last time one particle is drawn, whose ancestry is the path.
            ancestors = _resample(weights, [*counts, 1][position + 1], generator)
            past.append((state.float(), ancestors))
            state = torch.stack([amounts.index_select(0, ancestors) for amounts in state])
        chosen, path = torch.arange(len(data), device=data.device), []
        for state, ancestors in reversed(past):
            chosen = ancestors[chosen]
            path.append(state[:, chosen].T)
        return total, torch.stack(path[::-1], 1), torch.stack(waste, 1)

    def _log_weights(self, numbers: Numbers, data: Tensor, state: Tensor, position: int) -> Tensor:
        """`(filter, particle)`, for `state` `(species, filter * particle)`."""
        experiment, row = self.experiment, data[:, position : position + 1]
        states = state.T.reshape(1, len(data), -1, 1, len(state)).to(data.dtype)
        signal = experiment.signal(numbers, states, experiment.times[position : position + 1])
        # With particles side by side in memory, and not columns, torch vectorises the density.
        signal = signal.movedim(-1, 0).contiguous().movedim(0, -1)
        values = experiment.values(numbers, states, experiment.times[position : position + 1])
        log_weights = experiment.measurement.log_density(values, row, signal).sum(-1)[0, :, :, 0]
        # A failed path explains no datum, even if its signal, such as 1 / A, is finite.
        failed = (states[0, :, :, 0, 0] == math.inf) & ~row.isnan().all(-1)
        return log_weights.masked_fill_(failed, -math.inf)


def profile_for(waste: Tensor) -> tuple[float, ...]:
    """Each time adds about `waste / particles` to the variance: least in all for a square root."""
    roots = waste.double().mean((0, 1)).sqrt()
    multiples = roots.clamp(min=float(roots.mean()) / 2).tolist()
    # A surprising datum needs varied ancestors too.
    for position in reversed(range(len(multiples) - 1)):
        multiples[position] = max(multiples[position], 0.6 * multiples[position + 1])
    scale = len(multiples) / sum(multiples)
    return tuple(scale * multiple for multiple in multiples)


def _resample(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """`count` systematic draws from each row, as indices into the flattened rows.

    It counts offspring in linear time, where a search for each would cost more than the model.
    """
    running = weights.cumsum(1, dtype=torch.float64)
    total = running[:, -1:].clone()
    offset = torch.rand(total.shape, generator=generator, dtype=total.dtype, device=total.device)
    ends = running.div_(total).mul_(count).add_(offset).long().clamp_(max=count)
    ends += count * torch.arange(len(ends), device=ends.device)[:, None]
    # The ancestor of a slot is the number of particles whose offspring end at or before it.
    return torch.bincount(ends.flatten())[:-1].cumsum(0)

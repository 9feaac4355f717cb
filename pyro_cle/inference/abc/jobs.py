"""What is computed for one chunk of parameters. Whole clouds of paths never leave a job."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cle.inference.abc.data_conditional import (
    conditional_paths,
    log_density_ratio,
    simulate_cloud,
)
from pyro_cle.inference.summaries.summariser import Summariser
from pyro_cle.simulation.experiment import Experiment
from pyro_cle.simulation.streams import derive_seed


class Summarised(NamedTuple):
    """For each parameter, its paths' summaries, the forward ones first, and their shares."""

    summaries: Tensor
    shares: Tensor


class Candidates(NamedTuple):
    """For each parameter its distance; for the accepted, a log ratio and a path to train on."""

    distances: Tensor
    log_ratios: Tensor
    closest: Tensor


@dataclass(frozen=True)
class Jobs:
    experiment: Experiment
    data: Tensor
    summariser: Summariser
    step: float
    cloud_size: int
    #: The paper's C, or None for forward simulation alone.
    inflation: float | None

    @torch.no_grad()
    def paths(self, theta: Tensor, seed: int) -> tuple[Tensor]:
        return (self.experiment.simulate(theta, self.step, seed),)

    def _cloud(self, theta: Tensor, seed: int) -> Tensor:
        experiment, numbers = self.experiment, self.experiment.drawn_numbers(theta, seed)
        states = experiment.states(numbers, experiment.grid(self.step), seed, self.cloud_size)
        return experiment.measure(numbers, states, seed)

    def _summaries(self, cloud: Tensor) -> Tensor:
        return self.summariser(cloud.transpose(1, 2))

    def _means(self, cloud: Tensor) -> Tensor:
        return self.summariser.means(cloud.transpose(1, 2))

    @torch.no_grad()
    def mixture(self, theta: Tensor, seed: int) -> Summarised:
        """Both simulators as one mixture, in which a summary counts for p / (p + q)."""
        size = self.cloud_size
        if self.inflation is None:
            forward = self._summaries(self._cloud(theta, seed))
            return Summarised(forward, torch.ones_like(forward[..., 0]))
        cloud, nearness = simulate_cloud(self.experiment, self.data, theta, self.step, size, seed)
        forward = self._summaries(cloud)
        conditional = self._summaries(
            conditional_paths(cloud, nearness, self.inflation, size, seed)
        )
        both = torch.cat([forward, conditional], 1)
        shares = log_density_ratio(both, forward, conditional).sigmoid().float()
        # With no usable fit, the forward paths alone are still an unbiased estimate.
        forward_only = (torch.arange(2 * size, device=theta.device) < size).float()
        return Summarised(
            both, torch.where(shares.isnan().any(1, keepdim=True), forward_only, shares)
        )

    @torch.no_grad()
    def candidates(self, tolerance: float, theta: Tensor, seed: int) -> Candidates:
        """One accept-or-reject trial a parameter, as in the paper's Algorithm 2."""
        if self.inflation is None:
            cloud = trial = self._cloud(theta, seed)
        else:
            cloud, nearness = simulate_cloud(
                self.experiment, self.data, theta, self.step, self.cloud_size, seed
            )
            trial = conditional_paths(cloud, nearness, self.inflation, 1, seed)
        summary = self._means(trial)[:, :1]
        distances = (summary[:, 0] - self.summariser.means(self.data[None])).norm(dim=1)
        accepted = distances <= tolerance
        cloud, log_ratios = cloud[accepted], distances.new_zeros(int(accepted.sum())).double()
        if self.inflation is not None and len(cloud):
            more = conditional_paths(
                cloud,
                nearness[accepted],
                self.inflation,
                self.cloud_size,
                derive_seed(seed, "more"),
            )
            fitted = (self._means(cloud), self._means(more))
            log_ratios = log_density_ratio(summary[accepted], *fitted)[:, 0]
        paths = cloud.transpose(1, 2)
        gaps = torch.where(self.data.isnan(), 0.0, paths - self.data).square().sum((2, 3, 4))
        closest = paths[torch.arange(len(paths)), gaps.nan_to_num(torch.inf).argmin(1)]
        return Candidates(distances, log_ratios, closest)

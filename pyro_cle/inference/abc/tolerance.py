"""From summaries to weights: the metric, and the smallest tolerance that the sample supports."""

import math
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cle.inference.linear_algebra import scatter, whitening
from pyro_cle.inference.weights import Particles, effective_size

_LEVELS = 96


class Hits(NamedTuple):
    """Simulated paths that came near the data, one a row."""

    particle: Tensor
    distance: Tensor
    #: What the path counts for in its particle's likelihood.
    share: Tensor
    #: (path, summary): its summaries of location less the data's, in the units of the distance.
    miss: Tensor
    conditional: Tensor

    def only(self, rows: Tensor) -> "Hits":
        return Hits(*(column[rows] for column in self))


class Weighing(NamedTuple):
    tolerance: float
    accepted: Hits
    #: Each accepted path's part in its particle's weight. All sum to 1.
    parts: Tensor


def local_metric(offsets: Tensor, theta: Tensor) -> Tensor:
    """The whitening of the forward scatter of summaries, among parameters near the data.

    `offsets` `(particle, path, summary)` are the forward summaries less the data's.
    """
    usable = offsets.isfinite().all(2).all(1)
    if usable.sum() < 2:
        return torch.eye(offsets.shape[2]).to(offsets)
    offsets, theta = offsets[usable], theta[usable]
    near_count = max(len(offsets) // 20, min(len(offsets), 20 * (theta.shape[1] + 2)))
    # Quartiles first: a user's summaries can span many decades over a wide prior.
    spread = offsets[:, 0].abs().median(0).values
    metric = torch.diag(1 / torch.where(spread > 0, spread, 1.0))
    for _ in range(2):
        nearness = (offsets @ metric).norm(dim=2).median(1).values
        near = nearness.topk(near_count, largest=False).indices
        metric = whitening(_scatter_given(offsets[near].double(), theta[near]), 1e-4).to(offsets)
    return metric


def _scatter_given(offsets: Tensor, theta: Tensor) -> Tensor:
    if offsets.shape[1] == 1:
        return scatter(offsets[:, 0])
    within = scatter(offsets).mean(0)
    # Without noise, as under "ode" with exact observation, only the parameters' spread is left.
    return within + 1e-6 * scatter(offsets[:, 0])


def weigh(hits: Hits, log_ratio: Tensor, target_ess: float) -> Weighing:
    """Weights at the least tolerance that keeps `target_ess`, or nearly the most within reach.

    `log_ratio` is each particle's log prior less its log proposal.
    """
    ordered, order = hits.distance.sort(stable=True)
    ranks = torch.logspace(
        math.log10(min(target_ess, len(ordered))), math.log10(len(ordered)), _LEVELS
    )
    levels = ordered[(ranks.round().long() - 1).clamp(0, len(ordered) - 1)]
    ends = torch.searchsorted(ordered, levels, right=True).tolist()
    particle = hits.particle[order]
    parts = log_ratio.softmax(0)[particle] * hits.share[order]
    weights, sizes = torch.zeros_like(log_ratio), log_ratio.new_zeros(_LEVELS)
    for level, (start, end) in enumerate(pairwise([0, *ends])):
        sizes[level] = effective_size(weights.index_add_(0, particle[start:end], parts[start:end]))
    goal = target_ess if sizes.max() >= target_ess else 0.8 * sizes.max()
    end = ends[int((sizes >= goal).int().argmax())]
    return Weighing(
        float(ordered[end - 1]), hits.only(order[:end]), parts[:end] / parts[:end].sum()
    )


def blur(theta: Tensor, misses: Tensor, parts: Tensor) -> float:
    """The largest share of a parameter's variance that a tolerance of zero would remove.

    It is what a linear regression on the accepted paths' summaries explains, beyond chance.
    """
    sample = Particles(torch.cat([theta, misses.double()], 1), parts)
    covariance, d = sample.covariance, theta.shape[1]
    explained = (covariance[:d, d:] @ whitening(covariance[d:, d:], 1e-6)).square().sum(1)
    chance = misses.shape[1] / sample.ess
    return max(0.0, float((explained / covariance.diagonal()[:d]).nan_to_num(0.0).max()) - chance)

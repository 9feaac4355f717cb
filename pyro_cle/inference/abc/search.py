"""Simulating a round's proposals, and keeping only the paths that come near the data."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cle.inference.abc.proposal import Proposal
from pyro_cle.inference.abc.rounds import Round
from pyro_cle.inference.abc.tolerance import Hits, local_metric
from pyro_cle.simulation.streams import derive_seed

#: Forward paths whose summaries are held at once.
_BATCH = {"cpu": 2**18, "cuda": 2**22}
#: Kept for each effective particle. Further ones never get a weight. The particles decide when a
#: cloud's paths are all alike.
_KEPT_PATHS, _KEPT_PARTICLES = 40, 10


class _Batch(NamedTuple):
    points: Tensor
    hits: Hits
    #: Up to this distance, no path is left out.
    reach: float


def search(this: Round, proposal: Proposal, count: int, ess: float) -> tuple[Tensor, Hits]:
    """Of `count` proposals, the points that have a path near enough for `ess`, and those paths."""
    size, summariser = this.jobs.cloud_size, this.summariser
    observed = summariser(this.fit.data[None])[0]
    metric = summariser.metric(observed) if summariser.learned else None
    room = _BATCH.get(this.fit.device.type, _BATCH["cpu"])
    # Equal sizes, since the shortest reach of any batch limits them all.
    parts = min(count, math.ceil(count * size / room))
    batches, simulated = [], 0
    for number in range(parts):
        wanted = count * (number + 1) // parts - count * number // parts
        points = proposal.sample(wanted, derive_seed(this.seed, "particles", number))
        theta = this.theta(points)
        chunks = this.simulate(this.jobs.mixture, theta, size, f"particles {number}")
        summaries, shares = (torch.cat(columns) for columns in zip(*chunks, strict=True))
        offsets = summaries.sub_(observed)
        failed = ~offsets[:, :size].isfinite().all(2)
        this.failed += int(failed.sum())
        simulated += failed.numel()
        if not failed.all():
            if metric is None:
                metric = local_metric(offsets[:, :size], theta[: len(shares)])
            batches.append(_nearest(this, points, offsets @ metric, shares, ess / parts))
        if not this.in_time(1.0):
            break
    if not batches:
        raise this.nothing_to_go_on(simulated, simulated)
    return _join(batches)


def _nearest(this: Round, points: Tensor, offsets: Tensor, shares: Tensor, ess: float) -> _Batch:
    size, distances = this.jobs.cloud_size, offsets.norm(dim=2).nan_to_num(math.inf, math.inf)
    reach = max(
        _smallest(distances[:, :size].flatten(), math.ceil(_KEPT_PATHS * ess)),
        _smallest(distances[:, :size].amin(1), math.ceil(_KEPT_PARTICLES * ess)),
    )
    particle, path = ((distances <= reach) & distances.isfinite()).nonzero().T
    near, renumbered = particle.unique(return_inverse=True)
    misses = offsets[particle, path][:, this.summariser.locations].contiguous()
    hits = Hits(renumbered, distances[particle, path], shares[particle, path], misses, path >= size)
    return _Batch(points[near.cpu()], hits, reach)


def _smallest(values: Tensor, rank: int) -> float:
    return float(values.kthvalue(rank).values) if rank < len(values) else math.inf


def _join(batches: list[_Batch]) -> tuple[Tensor, Hits]:
    reach = min(batch.reach for batch in batches)
    parts, first = [], 0
    for points, hits, _ in batches:
        parts.append(hits._replace(particle=hits.particle + first).only(hits.distance <= reach))
        first += len(points)
    points = torch.cat([batch.points for batch in batches])
    return points, Hits(*(torch.cat(column) for column in zip(*parts, strict=True)))

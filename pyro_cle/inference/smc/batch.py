"""One crossing of a bridge, and the step from a surrogate's posterior to the exact one."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cle.inference.smc.reference import DEFENSIVE_SHARE
from pyro_cle.inference.smc.sample import Sample, included, inclusion_chances
from pyro_cle.inference.smc.target import Bridge, Population
from pyro_cle.inference.smc.tempering import ISLANDS, tempered
from pyro_cle.likelihood.protocol import Likelihood

#: Of the reference that tempering starts from. At 1, it misses a shoulder of the posterior.
_WIDTH = 2.0
_SWEEP_WORK = 2e5
#: Of the usual chance to pass the screen. A surrogate can thus rule nothing out.
_LEAST_CHANCE = 0.05


class Batch(NamedTuple):
    sample: Sample
    #: The log weights, but for the likelihood.
    log_rest: Tensor
    #: The reference's own draws. None after tempering.
    drawn: Population | None
    #: The effective share of the draws of importance sampling, and 0 after tempering.
    efficiency: float


def weighted(drawn: Population) -> Batch:
    """Importance sampling: the bridge in one step."""
    count = len(drawn.points)
    sample = Sample(drawn.points, drawn.log_ratio - math.log(count), drawn.streams)
    ess = sample.ess
    variance = max(1 / ess - 1 / count, 0.0) if ess else math.inf
    log_rest = drawn.log_prior - drawn.log_reference - math.log(count)
    return Batch(replace(sample, evidence_variance=variance), log_rest, drawn, ess / count)


def crossed(bridge: Bridge, sweeps: int, wanted: float, share: float) -> Batch | None:
    """By tempering, with about this `share` of what is left to spend. None if that is little."""
    evaluator, likelihood = bridge.evaluator, bridge.likelihood
    bridge = replace(bridge, reference=replace(bridge.reference, width=_WIDTH))
    count = 128 * max(2 if likelihood.kind == "unbiased" else 4, math.isqrt(3 * evaluator.size))
    # A sweep has its own cost, beside which further particles of a cheap likelihood are free.
    count = max(
        count, min(4 * count, int(sweeps * _SWEEP_WORK / evaluator.work_of(likelihood.cost)))
    )
    most = evaluator.affordable(likelihood.cost, share)
    if (count := ISLANDS * int(min(count, most / 40) / ISLANDS)) < 4 * ISLANDS:
        return None
    # Where few draws can give the data, more are made, and those that can are used again.
    drawn = bridge.draw(count)
    while (alive := drawn.log_ratio.isfinite()).sum() < count / 4 and len(alive) < 16 * count:
        drawn = Population(*map(torch.cat, zip(drawn, bridge.draw(len(alive)), strict=True)))
    if alive.sum() < 2:
        return None
    order = torch.randperm(len(alive), generator=bridge.generator)
    order, living = order[alive[order]], float(alive.double().mean())
    start = drawn.only(order[torch.arange(count) % len(order)])
    sample, found = tempered(bridge, start, sweeps, wanted, most / count)
    sample = replace(
        sample,
        log_weights=sample.log_weights + math.log(living),
        evidence_variance=sample.evidence_variance + (1 - living) / len(order),
    )
    return Batch(sample, sample.log_weights - found, None, 0.0)


def corrected(
    bridge: Bridge, batch: Batch, likelihood: Likelihood, runs: float
) -> tuple[Sample, Tensor]:
    """Weighted by about so many `runs` of the exact `likelihood`, and as the surrogate had them.

    A draw is run with a chance that follows its weight so far, and is divided by that chance
    (Prangle 2016). The defensive draws pass whatever the surrogate says of them.
    """
    sample, usual = batch.sample, min(1.0, runs / len(batch.log_rest))
    least = (usual * (_LEAST_CHANCE + _defensive(bridge, batch))).clamp(max=1)
    chances = inclusion_chances(sample.log_weights, max(runs - float(least.sum()), runs / 2))
    chances = chances.maximum(least) * batch.log_rest.isfinite()
    kept = included(chances, bridge.generator)
    # The unlikely ones can be slow, and should share their lanes.
    kept = kept[sample.log_weights[kept].argsort(stable=True)]
    streams = torch.randint(2**31, (len(kept),), generator=bridge.generator)
    found = bridge.evaluator.log_likelihood(likelihood, sample.points[kept], kept >= 0, streams)
    log_chances = chances[kept].log()
    exact = sample.reweighted(kept, batch.log_rest[kept] + found - log_chances)
    return replace(exact, streams=streams), sample.log_weights[kept] - log_chances


def _defensive(bridge: Bridge, batch: Batch) -> Tensor:
    """For each draw, the chance that it came from a defensive part of the reference."""
    if (drawn := batch.drawn) is None:
        return torch.zeros_like(batch.log_rest)
    defences = bridge.reference.anchors.log_prob(drawn.points).logaddexp(drawn.log_prior)
    return (DEFENSIVE_SHARE * (defences - drawn.log_reference).exp()).nan_to_num(0.0)

"""An SMC sampler along `reference^(1 - b) * target^b` (Del Moral, Doucet and Jasra 2006).

Each inverse temperature `b` keeps a share of the effective size (Jasra et al. 2011). Particles are
resampled only within their island (Vergé et al. 2015), so the islands' scatter shows the errors
that even weights would hide. At `b = 1` every so many sweeps are kept (Dau and Chopin 2022).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cle.inference.smc.moves import Moves
from pyro_cle.inference.smc.sample import Sample
from pyro_cle.inference.smc.target import Bridge, Population
from pyro_cle.inference.weights import systematic_resample, tempering_power

ISLANDS = 8
_KEPT_SHARE = 0.6
#: The most that a coordinate may stay correlated with its value before the moves.
_AUTOCORRELATION = 0.4
_LEAST_KEPT_SWEEPS, _MOST_KEPT_SWEEPS = 8, 32


class Tempered(NamedTuple):
    sample: Sample
    log_likelihoods: Tensor


def tempered(
    bridge: Bridge, drawn: Population, sweeps: int, wanted: float, most: float
) -> Tempered:
    """`drawn` are from the reference. A temperature gets at most `sweeps`, and all about `most`."""
    generator, moves, count = bridge.generator, Moves(bridge), len(drawn.points)
    now, temperature = drawn.only(torch.randperm(count, generator=generator)), 0.0
    log_evidences, firsts = torch.zeros(ISLANDS).double(), torch.arange(0, count, count // ISLANDS)
    while temperature < 1:
        ratios, before = (1 - temperature) * now.log_ratio, temperature
        alive = ratios[ratios.isfinite()]
        share = tempering_power(alive, _KEPT_SHARE * len(alive))
        temperature = 1.0 if share == 1 else temperature + share * (1 - temperature)
        log_weights = (share * ratios).view(ISLANDS, -1)
        log_evidences += log_weights.logsumexp(1) - math.log(log_weights.shape[1])
        weights = log_weights.softmax(1).nan_to_num(0.0)
        picks = systematic_resample(weights, weights.shape[1], generator) + firsts[:, None]
        # An island with no particle left counts with an evidence of 0, and is settled anew.
        picks[weights.sum(1) == 0] = picks[log_evidences.argmax()].clone()
        now = moves.prepare(now.only(picks.flatten()), temperature)
        # The temperatures rise by about equal factors, which tells how many are left.
        left = (
            math.log(temperature) / math.log(before / temperature)
            if 0 < before < temperature
            else 20
        )
        for _ in range(int(max(1, min(sweeps, (0.6 * most - moves.sweeps) / (left + 1))))):
            now = moves.sweep(now)
            if _autocorrelation(moves.partners, now.points, moves.axes) < _AUTOCORRELATION:
                break
        bridge.evaluator.budget.report(f"tolerance {math.sqrt(1 / temperature - 1):.3g}")

    kept, stride = (
        [now],
        max(1, round(min(max(moves.sweeps, 6 * sweeps), most - moves.sweeps) / _MOST_KEPT_SWEEPS)),
    )
    while (ess := _effective_size(_settled(kept))) < wanted or len(kept) < _LEAST_KEPT_SWEEPS:
        if moves.sweeps >= most or len(kept) >= _MOST_KEPT_SWEEPS:
            break
        now = moves.prepare(now, 1.0)
        for _ in range(stride):
            now = moves.sweep(now)
        kept.append(now)
        bridge.evaluator.budget.report(f"tolerance 0, ESS {ess:.0f}")
    every = Population(*map(torch.cat, zip(*_settled(kept), strict=True)))
    total, log_evidence = len(every.points), log_evidences.logsumexp(0) - math.log(ISLANDS)
    # Where one island has most of the evidence, only the logarithms show how large the error is.
    spread = log_evidences[log_evidences.isfinite()].var().nan_to_num(0.0)
    variance = max(float((log_evidences - log_evidence).exp().var()), float(spread)) / ISLANDS
    if (found := _by_bridge_sampling(moves, every, ess))[1] < variance:
        log_evidence, variance = found
    sample = Sample(
        every.points,
        (log_evidence - math.log(total)).repeat(total),
        every.streams,
        variance,
        max(0.0, 1 / ess - 1 / total),
        is_tempered=True,
        worth=ess,
    )
    return Tempered(sample, every.log_likelihood)


def _settled(kept: list[Population]) -> list[Population]:
    """The first sweeps still lag behind the last rise in temperature, in all islands alike."""
    return kept[len(kept) // 4 :]


def _by_bridge_sampling(moves: Moves, posterior: Population, ess: float) -> tuple[Tensor, float]:
    """The log evidence and its variance, from the posterior's draws and as many of the mixture's.

    The errors of all the temperatures drop out (Meng and Wong 1996; Frühwirth-Schnatter 2004).
    """
    bridge, count = moves.bridge, len(moves.partners) * (1 + moves.sweeps // 32)
    drawn = bridge.at(moves.mixture.sample(min(count, 2**15), bridge.generator), moves.narrowing)
    ours, theirs = (x.log_prior + x.log_likelihood - x.log_mixture for x in (posterior, drawn))
    odds, log_evidence = math.log(ess / len(theirs)), ours.median()
    for _ in range(50):
        missed, found = (
            (log_evidence - odds - ours).sigmoid(),
            (theirs + odds - log_evidence).sigmoid(),
        )
        log_evidence = log_evidence + (found.mean() / missed.mean()).log() - odds
    variance = missed.var() / missed.mean() ** 2 / ess + found.var() / found.mean() ** 2 / len(
        found
    )
    # With only a few draws where the two overlap, their scatter shows too little of the error.
    is_sound = min(float(missed.mean()) * ess, float(found.sum())) > 10
    return log_evidence, float(variance) if is_sound else math.inf


def _autocorrelation(before: Tensor, after: Tensor, axes: Tensor) -> float:
    """The largest of any whitened coordinate. A few far particles must not decide it."""
    centre = before.mean(0)
    one, other = (((x - centre) @ axes).clamp(-2.5, 2.5) for x in (before, after))
    scale = (one.square().sum(0) * other.square().sum(0)).sqrt()
    return float(((one * other).sum(0) / scale).nan_to_num(1.0).max())


def _effective_size(kept: list[Population]) -> float:
    """For the worst coordinate's mean, from its scatter over the particles and over the islands."""
    values = torch.stack([now.points for now in kept])
    variance, means = values.flatten(0, 1).var(0), values.mean(0)
    of_particles = means.var(0) / len(means) / variance
    of_islands = means.unflatten(0, (ISLANDS, -1)).mean(1).var(0) / ISLANDS / variance
    # So few islands scatter up to this much more than they should, by chance.
    chance = 1 + math.log(1 + len(variance)) / 2
    errors = torch.stack([of_particles.max(), of_islands.mean(), of_islands.max() / chance])
    return 1 / float(errors.nan_to_num(1.0).max())

"""Fitting the reference to its own draws, as in population Monte Carlo (Cappé et al. 2008)."""

import math
from dataclasses import replace

import torch

from pyro_cle.inference.evaluator import Evaluator
from pyro_cle.inference.smc.batch import Batch, crossed, weighted
from pyro_cle.inference.smc.effort import (
    AMPLE_WORK,
    LATE,
    MANY_UNKNOWNS,
    affordable_draws,
    least_ess,
    needs_tempering,
)
from pyro_cle.inference.smc.mixture import blend
from pyro_cle.inference.smc.reference import prior_reference
from pyro_cle.inference.smc.state import State
from pyro_cle.inference.smc.target import Bridge

#: In log evidence: what is further below the best so far is not worth draws.
RIVAL = 5.0
_MOST_REFITS = 6
#: At each temperature, for a quick look from the prior.
_FEW_SWEEPS = 5


def fitted(evaluator: Evaluator, state: State, generator: torch.Generator) -> State | None:
    """Refitted for as long as that pays. None if no draw can give the data."""
    size, least = evaluator.size, least_ess(evaluator)
    wanted = max(8 * least, 15 * (size + 1) * (size + 2))
    before, worst, pool = 0.0, 0.2, None
    for turn in range(_MOST_REFITS):
        bridge = state.bridge(evaluator, generator)
        ample = AMPLE_WORK / 40 / evaluator.work_of(bridge.likelihood.cost)
        # What was hard to hit has thin ends, which only many draws show.
        count = affordable_draws(bridge, min(wanted / worst, max(ample, 4 * least)), 0.1)
        sample = weighted(bridge.draw(count)).sample.truncated()
        efficiency = max(sample.ess / count, 1e-9)
        state = replace(state, efficiency=efficiency, is_weighted=False)
        if needs_tempering(bridge, efficiency):
            if not turn and (found := crossed(bridge, state.sweeps, 2 * wanted, 0.2)):
                sample = found.sample
            elif turn and (sample.ess < least or efficiency < 1.3 * before):
                return with_prior_bridge(evaluator, state, generator, state.sweeps)
            # With few unknowns, the prior's share of the reference finds the shoulders.
            if not turn and size > MANY_UNKNOWNS and (found := _from_prior(bridge, _FEW_SWEEPS)):
                # The pool weighs the two by their evidences.
                pool = replace(found.sample, worth=max(sample.ess, 1.0))
        if not sample.ess:
            return None
        sample = replace(sample, worth=sample.ess)
        pool = sample if pool is None else pool + sample
        state = replace(state, sample=pool.thinned(max(4 * pool.ess, 2000), generator))
        is_ready = efficiency > (0.05 if state.reference.is_earlier else 0.5)
        if is_ready or efficiency < 1.1 * before or evaluator.spent > LATE:
            break
        state = replace(state, reference=state.reference.refitted(pool.flattened(least), generator))
        before, worst = efficiency, max(min(worst, efficiency), 0.005)
    return state


def with_prior_bridge(
    evaluator: Evaluator, state: State, generator: torch.Generator, sweeps: int
) -> State:
    """With what tempering from the prior finds: a broad region can outweigh the optima."""
    batch = _from_prior(state.bridge(evaluator, generator), sweeps)
    if not batch or (gain := batch.sample.log_evidence - state.sample.log_evidence) < -RIVAL:
        return state
    found = prior_reference(evaluator).refitted(
        batch.sample.flattened(least_ess(evaluator)), generator
    )
    share = min(max(1 / (1 + math.exp(-gain)), 0.3), 0.8)
    both = blend([(1 - share, state.reference.fitted), (share, found.fitted)])
    sample = batch.sample if gain > 0 else state.sample
    return replace(state, reference=replace(state.reference, fitted=both), sample=sample)


def _from_prior(bridge: Bridge, sweeps: int) -> Batch | None:
    if not bridge.reference.prior_share:
        return None
    bridge = replace(bridge, reference=prior_reference(bridge.evaluator))
    return crossed(bridge, sweeps, 0.0 if sweeps <= _FEW_SWEEPS else math.inf, 0.05)

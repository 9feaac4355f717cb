"""How many draws to make, and in which way."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from pyro_cle.inference.evaluator import Evaluator
from pyro_cle.inference.smc.state import State
from pyro_cle.inference.smc.target import Bridge
from pyro_cle.likelihood.protocol import Cost

#: More than `Goal.enough` is sought only while all work so far is below this.
AMPLE_WORK = 1.2e10
#: Past this share of the limits nothing is tuned any more, so that the last draws get weighted.
LATE = 0.7
#: With a smaller effective share, importance weights have a tail that a batch may not show.
LEAST_EFFICIENCY = 0.15
#: With fewer, the reference's defences cover more, and a lower efficiency is safe.
MANY_UNKNOWNS = 12
#: Of a batch of draws, so that memory does not grow with them.
_MOST_NUMBERS = 2**22


@dataclass(frozen=True)
class Goal:
    #: The effective size that will do, and the one that is sought while it comes cheap.
    enough: float
    ample: float


class Sizes(NamedTuple):
    """Of a batch of importance sampling."""

    draws: int
    #: Of the exact likelihood.
    runs: float
    expected_ess: float


def least_ess(evaluator: Evaluator) -> int:
    """For fitting a reference."""
    return max(50, 10 * evaluator.size)


def spare_work(evaluator: Evaluator, state: State) -> float:
    """For more than enough draws. Few unknowns with weights that have no noise need them least."""
    least = 0.1 if state.likelihood.kind == "exact" else 1.0
    share = min(max((evaluator.size / MANY_UNKNOWNS) ** 1.5, least), 1.25)
    return AMPLE_WORK * share - evaluator.work


def needs_tempering(bridge: Bridge, efficiency: float) -> bool:
    """It would not cure the noise of estimates, which lowers the efficiency too."""
    least = LEAST_EFFICIENCY * min(1.0, bridge.evaluator.size / MANY_UNKNOWNS)
    is_lenient = bridge.likelihood.kind == "unbiased" or bridge.reference.is_earlier
    return efficiency < least * (0.2 if is_lenient else 1)


def affordable_draws(bridge: Bridge, wanted: float, share: float) -> int:
    evaluator = bridge.evaluator
    most = evaluator.affordable(bridge.likelihood.cost, share)
    return int(max(32, min(wanted, most, _MOST_NUMBERS / evaluator.size)))


def wanted_ess(evaluator: Evaluator, state: State, goal: Goal, work_each: float) -> float:
    """The effective draws still to be made, if each takes this much work."""
    have = state.sample.ess * state.is_weighted
    cheap = have + spare_work(evaluator, state) / work_each
    return max(1.08 * max(goal.enough, min(goal.ample, cheap)) - have, 0.2 * have)


def sizes_for(bridge: Bridge, state: State, goal: Goal) -> Sizes:
    evaluator, efficiency, ratio = bridge.evaluator, state.efficiency, 1.0
    cost = Cost(evaluator.work_of(state.likelihood.cost), state.likelihood.cost.simulations)
    if state.tilt is not None:
        # Screening this many draws for each run gives an effective draw for the least work.
        cheap = evaluator.work_of(bridge.likelihood.cost)
        ratio = max(1.0, min(math.sqrt(cost.work / cheap / efficiency), 2 / efficiency, 50))
        cost = Cost(cost.work + ratio * cheap, cost.simulations + math.ceil(ratio))
    each = max(state.yield_a_run or min(0.5, ratio * efficiency), 0.01)
    runs = wanted_ess(evaluator, state, goal, cost.work / each) / each
    if not state.yield_a_run:
        # A trial comes first, since it may show that the likelihood has to be adapted again.
        runs = min(runs, max(5 * least_ess(evaluator), AMPLE_WORK / 100 / cost.work))
    most_runs = min(evaluator.most_runs - evaluator.runs, evaluator.most_runs / 4)
    runs = max(32, min(runs, most_runs, evaluator.affordable(cost, 0.6)))
    draws = affordable_draws(bridge, runs * ratio, 0.8)
    runs = min(runs, draws / ratio)
    return Sizes(draws, runs, runs * each)

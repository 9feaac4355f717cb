"""The loop over rounds that both routes share."""

from collections.abc import Iterator
from dataclasses import dataclass

from pyro_cle.inference.abc.mixture_round import mixture_round
from pyro_cle.inference.abc.paper_round import paper_round
from pyro_cle.inference.budget import Budget, LimitReached
from pyro_cle.inference.exact_round import exact_round
from pyro_cle.inference.state import ChainState, Fit

ROUNDS = {"mixture": mixture_round, "paper": paper_round}


@dataclass(frozen=True)
class Limits:
    """For one chain."""

    simulations: float
    seconds: float
    rounds: int


def budget_for(state: ChainState, limits: Limits) -> Budget:
    if not state.history:
        return Budget(limits.simulations, limits.seconds, 0, 0.0)
    last = state.history[-1]
    return Budget(
        limits.simulations, limits.seconds, last.simulations + state.unrecorded, last.seconds
    )


def run_rounds(
    fit: Fit, state: ChainState, budget: Budget, max_rounds: int, seed: int
) -> Iterator[ChainState]:
    """The state after each round, until one has a verdict. Raises `LimitReached` otherwise."""
    while not state.verdict:
        if len(state.history) >= max_rounds:
            raise LimitReached("reached the limit on rounds (max_rounds)")
        if state.history:
            budget.check_time()
        advance = exact_round if fit.settings.exact else ROUNDS[fit.settings.weighting]
        state = advance(fit, state, budget, seed)
        yield state

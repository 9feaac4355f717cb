"""What a fit is given, and what a chain knows after each round."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from pyro_cle.inference.budget import Budget
from pyro_cle.inference.priors.base import Prior
from pyro_cle.inference.smc.effort import Goal
from pyro_cle.inference.weights import Particles
from pyro_cle.likelihood.protocol import Likelihood
from pyro_cle.simulation.experiment import Experiment


@dataclass(frozen=True)
class Settings:
    """Everything besides the problem and the seed that shapes a round."""

    weighting: str
    num_particles: int
    paths_per_particle: int
    #: The paper's C, or None for forward simulation alone.
    inflation: float | None
    num_initial_pop: int | None
    epsilon_decay: float
    #: Whether small rounds also simulate `paths_per_particle` paths a parameter.
    clouds_throughout: bool = False
    #: The route. With it, only `num_particles` and `num_initial_pop` matter.
    exact: bool = False


@dataclass(frozen=True)
class Fit:
    experiment: Experiment
    #: (series, time, column), on the device that the fit runs on.
    data: Tensor
    prior: Prior
    summary: Callable[[Tensor], Tensor] | None
    settings: Settings
    threads: int = 1
    #: A `distributed.Client`, whose workers simulate in place of the threads.
    client: Any = None
    #: On the exact route, and then an earlier posterior to begin from.
    likelihood: Likelihood | None = None
    start: Particles | None = None
    #: False looks for optima near `start` alone.
    searches: bool = True
    #: The posterior is taken to lie beside `start`, whose simulations have been checked.
    is_near: bool = False
    given_goal: Goal | None = None
    most_runs: float = math.inf

    def __post_init__(self) -> None:
        experiment = self.experiment
        if experiment.random_effects and not (self.settings.exact or experiment.snapshots):
            raise ValueError(
                "Time courses with random_effects need the exact route, since summaries cannot "
                "tell each cell's own values. Use ABCSMCDC with its default options, and an "
                "observation model that has a density."
            )

    @property
    def device(self) -> torch.device:
        return self.data.device

    @property
    def goal(self) -> Goal:
        """The more unknowns, the larger the worst of their errors. An update has to be quick."""
        size = self.settings.num_particles
        ample = 2 if self.experiment.random_effects else 3 + len(self.prior.names) / 3
        return self.given_goal or Goal(size, size if self.start else ample * size)


@dataclass(frozen=True)
class Record:
    """One round. `simulations` and `seconds` count from the chain's start."""

    tolerance: float
    ess: float
    simulations: int
    seconds: float
    #: Of this round's simulations, how many failed.
    failed: int
    step: float
    #: The share of the weight that data-conditional paths carried.
    conditional_share: float
    #: The share of the posterior's variance that the tolerance accounts for, at worst.
    blur: float
    #: Whether it ran at full size, as the last rounds do.
    full_size: bool
    #: For each unknown: the mean, the sd and the quantiles at `LEVELS`.
    statistics: list[list[float]] = field(default_factory=list)


SETTLED = "the posterior has settled"
EXHAUSTED = "the fit has used all the work that it allows itself"
LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


@dataclass(frozen=True)
class ChainState:
    """Enough to run the next round, given the fit and the seed."""

    population: Particles | None = None
    history: tuple[Record, ...] = ()
    network: dict[str, Tensor] = field(default_factory=dict)
    #: What only one kind of round carries between rounds.
    memory: dict[str, Tensor] = field(default_factory=dict)
    #: Whether the next round runs at full size.
    finishing: bool = False
    #: Why the chain is complete, or empty. A limit is no such reason: it can be raised.
    verdict: str = ""
    #: Simulations of a last round that was given up, and so has no record.
    unrecorded: int = 0


def recorded(
    fit: Fit, state: ChainState, population: Particles, budget: Budget, **measures: Any
) -> ChainState:
    """The state with one more round, which ended on `population`."""
    shown = Particles(fit.prior.theta(population.points), population.weights)
    rows = [shown.mean[None], shown.sd[None], shown.quantiles(torch.tensor(LEVELS))]
    record = Record(
        ess=population.ess,
        simulations=budget.simulations,
        seconds=budget.seconds,
        statistics=torch.cat(rows).T.tolist(),
        **measures,
    )
    return replace(state, population=population, history=(*state.history, record))

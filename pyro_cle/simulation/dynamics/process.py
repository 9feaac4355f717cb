"""The one description of the dynamics, which both drivers and the particle filter run.

A segment of the grid is a number of equal steps, or a single one for an integrator that leaps.
Each is crossed in pieces, and then the segment's end is met:

    while remaining > 0:
        h = horizon(state, ..., t, remaining)
        state, taken = flow(state, ..., t, h)
        state = settle(state, ..., t + taken)
    state = arrive(state, ..., end)

Every method is elementwise torch on lists of `(path,)` tensors, so it can be traced.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_cle import registry
from pyro_cle.hookspecs import Noise
from pyro_cle.model.evaluation import evaluate
from pyro_cle.model.expression import TIME, ZERO, names_in
from pyro_cle.model.network import Network
from pyro_cle.model.switches import MOMENT, SLACK
from pyro_cle.simulation.dynamics.agenda import Values
from pyro_cle.simulation.dynamics.equations import Dynamics, dynamics_of
from pyro_cle.simulation.dynamics.flows import (
    LONGEST,
    AnyIntegrator,
    Jumping,
    Scales,
    flow_for,
    leaps,
    solves,
)
from pyro_cle.simulation.dynamics.tally import Tally
from pyro_cle.simulation.dynamics.timing import Timing

#: The parameter that tells a path which series' row is its own.
SERIES = "@series"
#: A path that needs more pieces than this for one fixed step counts as exploded.
MAX_PIECES = 100_000
# In discrete time, switches are read at a step's start: this share into it, clear of rounding.
_JUST_AFTER = 0.01

Tensors = Sequence[Tensor]


class Channel(NamedTuple):
    """One source of change. The drift and the diffusion of all states are sums over these."""

    #: By the state's position.
    changes: dict[int, float]
    #: Per unit time. The variance is None where there is no noise.
    mean: Tensor
    variance: Tensor | None


class Process:
    """Get one from `process_for`. `varying` are the parameters that differ between paths.

    Attributes:
        state_names: Species, variables, then hidden states.
        num_species: The count of the leading states, which are species.
        amounts: The positions of the species that cannot be negative.
        discrete: The positions of the hidden states that are mere bookkeeping.
        row_names: Numbers that hold over one segment, and may differ by series.
        in_whole_numbers: Whether reactions happen a whole number of times.
        interrupts: Whether `horizon` and `settle` do anything. They need float64.
        arrives: Whether `arrive` does anything.
    """

    def __init__(
        self, dynamics: Dynamics, integrator: Any, tally: Tally, varying: frozenset[str]
    ) -> None:
        network = dynamics.network
        self.network, self.dynamics, self.integrator = network, dynamics, integrator
        self.tally = tally
        self.max_leaps: int = integrator.max_leaps if leaps(integrator) else 0
        self._flow = flow_for(dynamics, tally, integrator)
        self.jumps = isinstance(self._flow, Jumping) and hasattr(integrator, "hazards")
        self.in_whole_numbers = self.jumps or getattr(integrator, "whole_numbers", False)
        self.needs_short_leaps = self._flow.needs_short_leaps
        self.is_noisy = not solves(integrator)
        self.timing = timing = Timing(self._flow, varying)
        self.interrupts, self.arrives = timing.interrupts, bool(dynamics.rules or tally.row_names)

        bookkeeping = [*self._flow.initial, *timing.initial(0.0)]
        quantities = (*network.state_names, *tally.counter_names, *tally.store_names)
        self.state_names, self.num_species = (*quantities, *bookkeeping), len(network.species)
        self.amounts = frozenset(i for i, name in enumerate(quantities) if name in timing.amounts)
        self.discrete = frozenset(range(len(quantities), len(self.state_names)))
        self.row_names = (
            *sorted(
                {name for tree in dynamics.inputs.values() for name in names_in(tree)} - {TIME.name}
            ),
            *timing.shared_events,
            *tally.row_names,
            *[SLACK.name] * self.interrupts,
            *[LONGEST] * self._flow.is_bounded,
        )
        marked = {name for name in tally.names if name[0] != "@"}
        measuring = marked.difference(network.parameters, network.state_names, network.inputs)
        self.parameter_names = (
            *network.parameters,
            *sorted(measuring),
            *[SERIES] * bool(self.row_names),
        )

    def initial(self, start: float) -> dict[str, float]:
        """The hidden states' first values."""
        hidden = dict.fromkeys(self.state_names[len(self.network.state_names) :], 0.0)
        return hidden | self._flow.initial | self.timing.initial(start)

    def values(self, state: Tensors, parameters: Tensors, row: Tensors, t: Tensor) -> Values:
        """Every name that an expression may use."""
        values = dict(zip(self.parameter_names, parameters, strict=True))
        values |= zip(self.state_names, state, strict=True)
        values |= zip(self.row_names, row, strict=True)
        return self.completed(values | {TIME.name: t})

    def completed(self, values: Values) -> Values:
        """With the inputs and the counts, which follow from the rest."""
        inputs = {name: evaluate(tree, values) for name, tree in self.dynamics.inputs.items()}
        return values | inputs | self.tally.readings(values) | {MOMENT.name: values[TIME.name]}

    def channels(
        self, state: Tensors, parameters: Tensors, row: Tensors, t: Tensor, moment: Any = None
    ) -> list[Channel]:
        """One a reaction, then one a variable. Switches are read at `moment`, by default `t`."""
        values = self.values(state, parameters, row, t)
        values[MOMENT.name] = t if moment is None else moment
        position = {name: i for i, name in enumerate(self.state_names)}
        seen, channels = self._flow.network, []
        for j, (law, changes) in enumerate(
            zip(self.dynamics.laws, seen.stoichiometry, strict=False)
        ):
            moved = {position[name]: c for name, c in zip(seen.species, changes, strict=True) if c}
            rate = torch.relu(evaluate(law, values)) if self.is_noisy else evaluate(law, values)
            variance = rate if self.is_noisy else None
            if j in self.dynamics.rate_noises:
                variance = rate + (rate * evaluate(self.dynamics.rate_noises[j], values)) ** 2
            channels.append(Channel(moved, rate, variance))
        for name in self.network.variables:
            drift, noise = self.dynamics.motions.get(name, (ZERO, ZERO))
            variance = evaluate(noise, values) ** 2 if self.is_noisy and noise != ZERO else None
            channels.append(Channel({position[name]: 1.0}, evaluate(drift, values), variance))
        return channels

    def flow(
        self,
        state: Tensors,
        parameters: Tensors,
        row: Tensors,
        t: Tensor,
        h: Tensor,
        noise: Noise,
        scales: Scales = None,
    ) -> tuple[list[Tensor], Tensor | None]:
        """One step, or one leap and the time that it took. `scales` multiply the propensities."""
        moment = t + (_JUST_AFTER if self.dynamics.discrete_time else 0.5) * h
        values = self.values(state, parameters, row, t) | {MOMENT.name: moment}
        moved, taken = self._flow(values, h, noise, scales)
        return self._state(values | moved), taken

    def hazards(
        self, state: Tensors, parameters: Tensors, row: Tensors, t: Tensor, h: Tensor
    ) -> list[Tensor] | None:
        """The rates that an exact jump method races in `flow`, before any scales."""
        if not (self.jumps and isinstance(self._flow, Jumping)):
            return None
        values = self.values(state, parameters, row, t) | {MOMENT.name: t + 0.5 * h}
        return self._flow.hazards(values, h) if self.network.propensities else []

    def horizon(
        self, state: Tensors, parameters: Tensors, row: Tensors, t: Tensor, h: Tensor
    ) -> Tensor:
        """The time to this path's own next switch or event, and exactly `h` if none comes first."""
        if not self.interrupts:
            return h
        return self.timing.horizon(self.values(state, parameters, row, t), h)

    def settle(
        self, state: Tensors, parameters: Tensors, row: Tensors, t: Tensor, noise: Noise
    ) -> list[Tensor]:
        """After the events that are due at `t`, the end of a piece."""
        return self._state(self.timing.settle(self.values(state, parameters, row, t), noise))

    def arrive(
        self, state: Tensors, parameters: Tensors, row: Tensors, t: Tensor, noise: Noise
    ) -> list[Tensor]:
        """After the marks and then the events at a segment's end."""
        values = self.values(state, parameters, row, t)
        if self.tally.row_names:
            values |= self.tally.take_marks(values)
        return self._state(self.timing.arrive(values, noise))

    def _state(self, values: Mapping[str, Tensor]) -> list[Tensor]:
        return [values[name] for name in self.state_names]


@dataclass(frozen=True)
class _Keyed:
    """An integrator that equals any other of its class and settings."""

    key: tuple[type, str]
    integrator: Any = field(compare=False)

    @classmethod
    def of(cls, integrator: AnyIntegrator) -> "_Keyed":
        return cls((type(integrator), registry.describe(integrator)), integrator)


@lru_cache(maxsize=128)
def _kept(dynamics: Dynamics, keyed: _Keyed, tally: Tally, varying: frozenset[str]) -> Process:
    return Process(dynamics, keyed.integrator, tally, varying)


def _process(dynamics: Dynamics, integrator: Any, tally: Tally, varying: frozenset[str]) -> Process:
    keyed = _Keyed.of(integrator)
    process = _kept(dynamics, keyed, tally, varying)
    # The instance that it holds may have been changed since.
    if _Keyed.of(process.integrator) != keyed:
        return Process(dynamics, integrator, tally, varying)
    return process


def process_for(
    network: Network,
    integrator: AnyIntegrator,
    tally: Tally,
    varying: Collection[str],
    sloped: frozenset[str],
    discrete_time: bool = False,
) -> Process:
    """The same object for the same dynamics, so that traced programs can be cached on it."""
    dynamics = dynamics_of(network, sloped, discrete_time)
    return _process(dynamics, integrator, tally, dynamics.timing_names.intersection(varying))

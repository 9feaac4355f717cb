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
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_cle import registry
from pyro_cle.hookspecs import Noise
from pyro_cle.model.counts import on_counts
from pyro_cle.model.evaluation import evaluate
from pyro_cle.model.expression import TIME, ZERO, Expression, names_in
from pyro_cle.model.network import Network
from pyro_cle.model.rules import Timed, Triggered
from pyro_cle.model.switches import MOMENT, SLACK
from pyro_cle.simulation.agenda import Agenda, Values, assign
from pyro_cle.simulation.assignments import assigned
from pyro_cle.simulation.crossings import differ, root, until_switch
from pyro_cle.simulation.dynamics import Dynamics, dynamics_of
from pyro_cle.simulation.flows import (
    LONGEST,
    AnyIntegrator,
    Jumping,
    Scales,
    flow_for,
    leaps,
    solves,
)
from pyro_cle.simulation.motion import advance
from pyro_cle.simulation.tally import Tally

#: The parameter that tells a path which series' row is its own.
SERIES = "@series"
#: A path that needs more pieces than this for one fixed step counts as exploded.
MAX_PIECES = 100_000
# The least share of a step that is taken towards a threshold, so that rounding cannot stall it.
_LEAST_APPROACH = 1e-7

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
        interrupts: Whether `horizon` and `settle` do anything. They need float64.
        arrives: Whether `arrive` does anything.
        shared_gaps: The switches that are the same on every path, for the grid to meet.
        shared_events: Likewise, by the name of the row value that flags them.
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
        self.needs_short_leaps = self._flow.needs_short_leaps
        self.is_noisy = not solves(integrator)
        self._amounts = set(network.species) - network.fixed if self.is_noisy else set()
        self._divide_timing({*network.parameters, TIME.name, MOMENT.name, SLACK.name} - varying)

        bookkeeping = [*self._flow.initial, *(self._agenda.initial(0.0) if self._agenda else ())]
        quantities = (*network.state_names, *tally.counter_names, *tally.store_names)
        self.state_names, self.num_species = (*quantities, *bookkeeping), len(network.species)
        self.amounts = frozenset(i for i, name in enumerate(quantities) if name in self._amounts)
        self.discrete = frozenset(range(len(quantities), len(self.state_names)))
        self.row_names = (
            *sorted(
                {name for tree in dynamics.inputs.values() for name in names_in(tree)} - {TIME.name}
            ),
            *self.shared_events,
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

    def _divide_timing(self, constants: set[str]) -> None:
        """Between the grid, which all paths share, and each path's own pieces."""
        dynamics, rules = self.dynamics, self.dynamics.rules
        self.shared_gaps = [gap for gap in dynamics.gaps if names_in(gap) <= constants]
        self._own_gaps = [gap for gap in dynamics.gaps if not names_in(gap) <= constants]
        shared = {
            f"@event {i}": rule
            for i, rule in enumerate(rules)
            if isinstance(rule, Timed)
            and rule.priority is None
            and all(names_in(part) <= constants for part in rule.timing)
        }
        # Events at one instant have an order, so one mechanism has to run them all.
        self.shared_events = shared if len(shared) == len(rules) else {}
        self._agenda = None
        if len(shared) < len(rules):
            if not self.max_leaps:
                rules = [
                    replace(rule, condition=on_counts(rule.condition, self.network))
                    if isinstance(rule, Triggered)
                    else rule
                    for rule in rules
                ]
            self._agenda = Agenda(rules, self.network.moving, self._amounts)
        self._foreseen = [gap for gap in dynamics.thresholds if self._can_foresee(gap)]
        self.interrupts = bool(self._own_gaps or self._agenda)
        self.arrives = bool(rules or self.tally.row_names)

    def _can_foresee(self, threshold: Expression) -> bool:
        """Whether it moves, and only smoothly. A solver finds all its crossings by itself."""
        motions, names = self.dynamics.motions, names_in(threshold)
        moves = TIME.name in names or not names.isdisjoint(motions)
        is_smooth = all(motions[name].noise == ZERO for name in names & motions.keys())
        stands = self.max_leaps > 0 or names.isdisjoint(self.network.moving - motions.keys())
        return self.is_noisy and moves and is_smooth and stands

    def initial(self, start: float) -> dict[str, float]:
        """The hidden states' first values."""
        hidden = dict.fromkeys(self.state_names[len(self.network.state_names) :], 0.0)
        return hidden | self._flow.initial | (self._agenda.initial(start) if self._agenda else {})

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
        for law, changes in zip(self.dynamics.laws, seen.stoichiometry, strict=False):
            moved = {position[name]: c for name, c in zip(seen.species, changes, strict=True) if c}
            rate = torch.relu(evaluate(law, values)) if self.is_noisy else evaluate(law, values)
            channels.append(Channel(moved, rate, rate if self.is_noisy else None))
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
        values = self.values(state, parameters, row, t) | {MOMENT.name: t + 0.5 * h}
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
        values = self.values(state, parameters, row, t)
        slack, ahead = values[SLACK.name], h
        if self._own_gaps:
            ahead = torch.minimum(ahead, until_switch(self._own_gaps, values, h))
        if self._agenda:
            ahead = torch.minimum(ahead, self._agenda.until_due(values))
        for threshold in self._foreseen:
            ahead = self._until_crossing(threshold, values, ahead)
        return torch.where(ahead < h - slack, ahead, h)

    def _until_crossing(self, threshold: Expression, given: Values, h: Tensor) -> Tensor:
        t = given[TIME.name]
        values = given | {MOMENT.name: t + 0.5 * h}
        reach = torch.minimum(h, values[LONGEST]) if self._flow.is_bounded else h

        def curve(ahead: Tensor) -> Tensor:
            moved = advance(self.dynamics.motions, values, ahead, None)
            return evaluate(threshold, values | moved | {TIME.name: t + ahead})

        crosses = differ(evaluate(threshold, values) > 0, curve(reach) > 0)
        past = root(curve, reach) + _LEAST_APPROACH * reach + values[SLACK.name]
        return torch.where(crosses, torch.minimum(past, h), h)

    def settle(
        self, state: Tensors, parameters: Tensors, row: Tensors, t: Tensor, noise: Noise
    ) -> list[Tensor]:
        """After the events that are due at `t`, the end of a piece."""
        if self._agenda is None:
            return list(state)
        values = self.values(state, parameters, row, t)
        return self._state(self._agenda.settle(values, noise, self.is_noisy))

    def arrive(
        self, state: Tensors, parameters: Tensors, row: Tensors, t: Tensor, noise: Noise
    ) -> list[Tensor]:
        """After the marks and then the events at a segment's end."""
        values = self.values(state, parameters, row, t)
        if self.tally.row_names:
            values |= self.tally.take_marks(values)
        source = noise if self.is_noisy else None
        for flag, rule in self.shared_events.items():
            new = {name: assigned(tree, values, source) for name, tree in rule.assignments.items()}
            assign(values, new, values[flag] > 0, self._amounts)
        return self.settle(self._state(values), parameters, row, t, noise)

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
) -> Process:
    """The same object for the same dynamics, so that traced programs can be cached on it."""
    dynamics = dynamics_of(network, sloped)
    return _process(dynamics, integrator, tally, dynamics.timing.intersection(varying))

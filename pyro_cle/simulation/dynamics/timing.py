"""Who meets a switch or an event: the grid that all paths share, or each path by itself."""

from dataclasses import replace

import torch
from torch import Tensor

from pyro_cle.hookspecs import Noise
from pyro_cle.model.counts import on_counts
from pyro_cle.model.evaluation import evaluate
from pyro_cle.model.expression import TIME, ZERO, Expression, names_in
from pyro_cle.model.rules import Rule, Timed, Triggered
from pyro_cle.model.switches import MOMENT, SLACK
from pyro_cle.simulation.dynamics.agenda import Agenda, Values, assign
from pyro_cle.simulation.dynamics.assignments import assigned
from pyro_cle.simulation.dynamics.crossings import differ, root, until_switch
from pyro_cle.simulation.dynamics.flows import LONGEST, Flow, Solving, Stepping
from pyro_cle.simulation.dynamics.motion import advance

# The least share of a step that is taken towards a threshold, so that rounding cannot stall it.
_LEAST_APPROACH = 1e-7


class Timing:
    """`varying` are the parameters that differ between paths.

    Attributes:
        shared_gaps: The switches for the grid to meet.
        shared_events: The events for the grid to meet, by the row value that flags them.
        interrupts: Whether any are left to the paths.
        amounts: The species that cannot be negative.
    """

    def __init__(self, flow: Flow, varying: frozenset[str]) -> None:
        self._flow, self._dynamics = flow, flow.dynamics
        network, gaps, rules = flow.dynamics.network, flow.dynamics.gaps, flow.dynamics.rules
        self._is_noisy = not isinstance(flow, Solving)
        self.amounts = set(network.species) - network.fixed if self._is_noisy else set()
        constants = {*network.parameters, TIME.name, MOMENT.name, SLACK.name} - varying
        self.shared_gaps = [gap for gap in gaps if names_in(gap) <= constants]
        self._own_gaps = [gap for gap in gaps if not names_in(gap) <= constants]
        self.shared_events = {
            f"@event {i}": rule
            for i, rule in enumerate(rules)
            if isinstance(rule, Timed)
            and rule.priority is None
            and all(names_in(part) <= constants for part in rule.timing)
        }
        self._agenda = None
        if len(self.shared_events) < len(rules):
            # Events at one instant have an order, so one mechanism has to run them all.
            self.shared_events = {}
            self._agenda = Agenda([self._as_read(r) for r in rules], network.moving, self.amounts)
        self._foreseen = [gap for gap in flow.dynamics.thresholds if self._can_foresee(gap)]
        self.interrupts = bool(self._own_gaps or self._agenda)

    def _as_read(self, rule: Rule) -> Rule:
        if isinstance(rule, Triggered) and isinstance(self._flow, Stepping):
            return replace(rule, condition=on_counts(rule.condition, self._dynamics.network))
        return rule

    def _can_foresee(self, threshold: Expression) -> bool:
        """Whether it moves during a piece, and only smoothly. A solver finds its own crossings."""
        motions, names = self._dynamics.motions, names_in(threshold)
        moves = TIME.name in names or not names.isdisjoint(motions)
        is_smooth = all(motions[name].noise == ZERO for name in names & motions.keys())
        species = names & (self._dynamics.network.moving - motions.keys())
        diffuses = isinstance(self._flow, Stepping) and bool(species)
        return self._is_noisy and moves and is_smooth and not diffuses

    def initial(self, start: float) -> dict[str, float]:
        """The hidden states, with their first values."""
        return self._agenda.initial(start) if self._agenda else {}

    def horizon(self, values: Values, h: Tensor) -> Tensor:
        ahead = h
        if self._own_gaps:
            ahead = torch.minimum(ahead, until_switch(self._own_gaps, values, h))
        if self._agenda:
            ahead = torch.minimum(ahead, self._agenda.until_due(values))
        for threshold in self._foreseen:
            ahead = self._until_crossing(threshold, values, ahead)
        return torch.where(ahead < h - values[SLACK.name], ahead, h)

    def _until_crossing(self, threshold: Expression, given: Values, h: Tensor) -> Tensor:
        t = given[TIME.name]
        values = given | {MOMENT.name: t + 0.5 * h}
        reach = torch.minimum(h, values[LONGEST]) if self._flow.is_bounded else h

        def curve(ahead: Tensor) -> Tensor:
            moved = advance(self._dynamics.motions, values, ahead, None)
            return evaluate(threshold, values | moved | {TIME.name: t + ahead})

        crosses = differ(evaluate(threshold, values) > 0, curve(reach) > 0)
        past = root(curve, reach) + _LEAST_APPROACH * reach + values[SLACK.name]
        return torch.where(crosses, torch.minimum(past, h), h)

    def surfaces(self, values: Values) -> list[Tensor]:
        """Functions of the time and the state, with a zero at each own switch or event."""
        gaps = [evaluate(gap, values) for gap in (*self._own_gaps, *self._dynamics.thresholds)]
        dues = self._agenda.dues(values) if self._agenda else []
        return [*gaps, *(values[TIME.name] - due for due in dues)]

    def settle(self, values: Values, noise: Noise) -> Values:
        """After a path's own events."""
        return self._agenda.settle(values, noise, self._is_noisy) if self._agenda else values

    def arrive(self, given: Values, noise: Noise) -> Values:
        """After the events at a segment's end."""
        values, source = dict(given), noise if self._is_noisy else None
        for flag, rule in self.shared_events.items():
            new = {name: assigned(tree, values, source) for name, tree in rule.assignments.items()}
            assign(values, new, values[flag] > 0, self.amounts)
        return self.settle(values, noise)

"""Events that each path meets at its own times: what is due, and in which order it happens.

All of it is hidden state and elementwise torch, so it runs wherever a step does.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from itertools import compress

import torch
from torch import Tensor

from pyro_cle.hookspecs import Noise
from pyro_cle.model.evaluation import evaluate, truth
from pyro_cle.model.expression import TIME, ZERO, Number, names_in
from pyro_cle.model.rules import FIRST, Rule, Timed, Triggered
from pyro_cle.model.switches import SLACK, at_the_instant
from pyro_cle.simulation.dynamics.assignments import assigned
from pyro_cle.simulation.dynamics.crossings import differ

#: The time of what will not happen. An infinite state would count as exploded.
NEVER = 1e29
# A longer cascade goes on after a piece of a few slacks, which keeps the program small.
_MOST_SWEEPS, _MOST_TURNS = 3, 12
_PENDING_IN_A_CASCADE = 3

Values = dict[str, Tensor]


class _Timer:
    """An event at set times. It remembers the time up to which it has happened."""

    def __init__(self, rule: Timed, number: int) -> None:
        self.rule, self.done = rule, f"@done {number}"
        self.watched: set[str] = set()

    def initial(self, start: float) -> dict[str, float]:
        return {self.done: start - 1e-12 * abs(start) - 1e-30}

    def due(self, values: Values) -> Tensor:
        time, done = evaluate(self.rule.time, values), values[self.done]
        if self.rule.every is None:
            return torch.where(time > done, time, NEVER)
        every = evaluate(self.rule.every, values)
        return time + every * torch.relu(torch.floor((done - time) / every) + 1)

    def look(self, values: Values, noise: Noise | None) -> None:
        if self.rule.every is not None:
            is_sound = evaluate(self.rule.every, values) > 0
            values[self.done] = torch.where(is_sound, values[self.done], math.nan)

    def take(self, values: Values, chosen: Tensor, noise: Noise | None) -> Values:
        now = values[TIME.name] + values[SLACK.name]
        values[self.done] = torch.where(chosen, now, values[self.done])
        return {name: assigned(v, values, noise) for name, v in self.rule.assignments.items()}


class _Trigger:
    """An event on a condition. It remembers whether that held, and a queue of firings."""

    def __init__(self, rule: Triggered, number: int, moving: Collection[str], ranked: bool) -> None:
        self.rule, self.held = rule, f"@held {number}"
        self.watched = names_in(rule.condition)
        self.condition = at_the_instant(rule.condition, moving)
        places = _PENDING_IN_A_CASCADE if ranked and rule.persistent else 1
        places = places if rule.delay == ZERO else rule.max_pending
        self.queue = [f"@due {number} {place}" for place in range(places)]
        self.kept = list(rule.assignments) if rule.values_at_trigger else []

    def initial(self, start: float) -> dict[str, float]:
        kept = {f"{place} {name}": 0.0 for place in self.queue for name in self.kept}
        flag = {self.held: float(not self.rule.fires_at_start)}
        return flag | dict.fromkeys(self.queue, NEVER) | kept

    def due(self, values: Values) -> Tensor:
        return reduce(torch.minimum, (values[place] for place in self.queue))

    def is_about_to_turn(self, values: Values) -> Tensor:
        later = {**values, TIME.name: values[TIME.name] + 2 * values[SLACK.name]}
        return differ(truth(self.condition, later), values[self.held] > 0)

    def look(self, values: Values, noise: Noise | None) -> None:
        """Queue a firing if the condition has turned true."""
        rule, t, holds = self.rule, values[TIME.name], truth(self.condition, values)
        waiting = holds & (values[self.held] == 0)
        values[self.held] = torch.where(holds, torch.ones_like(t), 0.0)
        due = t + torch.relu(evaluate(rule.delay, values))
        kept = {name: assigned(rule.assignments[name], values, noise) for name in self.kept}
        for place in self.queue:
            if not rule.persistent:
                values[place] = torch.where(holds, values[place], NEVER)
            enters = waiting & (values[place] > NEVER / 2)
            waiting = waiting & ~enters
            for key, value in {place: due, **{f"{place} {k}": v for k, v in kept.items()}}.items():
                values[key] = torch.where(enters, value, values[key])
        if rule.delay != ZERO:
            # A firing that finds no place fails the path.
            values[self.queue[0]] = torch.where(waiting, math.nan, values[self.queue[0]])

    def take(self, values: Values, chosen: Tensor, noise: Noise | None) -> Values:
        """The values of the first firing in the queue, which leaves it where `chosen`."""
        first, kept = self.due(values), {k: values[f"{self.queue[0]} {k}"] for k in self.kept}
        for place in self.queue:
            leaves = chosen & (values[place] == first)
            chosen = chosen & ~leaves
            kept = {k: torch.where(leaves, values[f"{place} {k}"], v) for k, v in kept.items()}
            values[place] = torch.where(leaves, NEVER, values[place])
        return kept or {k: assigned(v, values, noise) for k, v in self.rule.assignments.items()}


class Agenda:
    """`amounts` are the states that an event cannot take below zero."""

    def __init__(
        self, rules: Sequence[Rule], moving: Collection[str], amounts: Collection[str]
    ) -> None:
        self._amounts = amounts
        changed = {name for rule in rules for name in rule.assignments}
        leads = [_leads(rule, changed) for rule in rules]
        others = [rule for rule, is_leading in zip(rules, leads, strict=True) if not is_leading]
        self._ranked = len(others) > 1 and any(rule.priority is not None for rule in others)
        self._events = [
            _Timer(rule, i) if isinstance(rule, Timed) else _Trigger(rule, i, moving, self._ranked)
            for i, rule in enumerate(rules)
        ]
        self._leading = list(compress(self._events, leads))
        self._others = [event for event in self._events if event not in self._leading]

    def initial(self, start: float) -> dict[str, float]:
        """The hidden states."""
        return {k: v for event in self._events for k, v in event.initial(start).items()}

    def dues(self, values: Values) -> list[Tensor]:
        return [event.due(values) for event in self._events]

    def until_due(self, values: Values) -> Tensor:
        """The time until the next event that can be foreseen."""
        t, soon = values[TIME.name], 3 * values[SLACK.name]
        ahead = reduce(torch.minimum, (event.due(values) for event in self._events)) - t
        for event in self._events:
            if isinstance(event, _Trigger):
                ahead = torch.where(event.is_about_to_turn(values), soon, ahead)
        return torch.where(ahead > soon, ahead, soon)

    def settle(self, given: Mapping[str, Tensor], noise: Noise, draws: bool) -> Values:
        """The values after all that is due. Conditions are looked at again after each event."""
        values, source = dict(given), noise if draws else None
        for event in self._leading:
            event.look(values, source)
            is_due = event.due(values) <= values[TIME.name] + values[SLACK.name]
            assign(values, event.take(values, is_due, source), is_due, self._amounts)
        for event in self._others:
            event.look(values, source)
        lots = [noise.uniform() for _ in self._others] if self._ranked else []
        for turn in self._turns():
            chosen = self._choose(turn, values, lots)
            results = [self._others[i].take(values, chosen[i], source) for i in turn]
            for i, result in zip(turn, results, strict=True):
                assign(values, result, chosen[i], self._amounts)
            changed = {name for result in results for name in result}
            for event in self._others:
                if event.watched & changed:
                    event.look(values, source)
        return values

    def _turns(self) -> list[list[int]]:
        """For each turn, the events of which one may happen."""
        count, events = len(self._others), self._others
        backward = sum(
            any(earlier.watched & event.rule.assignments.keys() for earlier in events[:i])
            for i, event in enumerate(events)
        )
        if self._ranked:
            return [list(range(count))] * min(2 * count, _MOST_TURNS)
        return [[i] for i in range(count)] * min(1 + backward, _MOST_SWEEPS)

    def _choose(self, turn: list[int], values: Values, lots: list[Tensor]) -> dict[int, Tensor]:
        t = values[TIME.name]
        ready = {i: self._others[i].due(values) <= t + values[SLACK.name] for i in turn}
        if len(turn) == 1:
            return ready
        best, top, luck = (torch.full_like(t, value) for value in (-1.0, -math.inf, 0.0))
        for i in turn:
            priority = self._others[i].rule.priority
            rank = torch.full_like(t, -NEVER) if priority is None else evaluate(priority, values)
            is_luckier = (rank == top) & (rank > -NEVER) & (lots[i] > luck)
            wins = ready[i] & ((best < 0) | (rank > top) | is_luckier)
            best, top = torch.where(wins, float(i), best), torch.where(wins, rank, top)
            luck = torch.where(wins, lots[i], luck)
        return {i: best == i for i in turn}


def _leads(rule: Rule, changed: Collection[str]) -> bool:
    """Whether it goes first, and no event can set it off. It then needs no turn among them."""
    is_alone = isinstance(rule, Timed) or (
        rule.delay == ZERO and names_in(rule.condition).isdisjoint(changed)
    )
    return is_alone and rule.priority == Number(FIRST)


def assign(values: Values, new: Values, chosen: Tensor, amounts: Collection[str]) -> None:
    for name, value in new.items():
        values[name] = torch.where(chosen, value.relu() if name in amounts else value, values[name])

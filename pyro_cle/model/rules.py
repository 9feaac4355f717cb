"""Events with their names resolved."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from pyro_cle.model.expression import ZERO, Call, Expression, Number, is_condition, unknown_name
from pyro_cle.model.parser import parse
from pyro_cle.model.reaction import Event

if TYPE_CHECKING:
    from pyro_cle.model.network import Network

MAX_PENDING = 256

#: A priority above any that a model gives. Such an event is over before others are looked at.
FIRST = 1e30


@dataclass(frozen=True)
class Timed:
    """`time` and `every` are expressions of parameters."""

    assignments: dict[str, Expression]
    priority: Expression | None
    time: Expression
    every: Expression | None

    @property
    def timing(self) -> list[Expression]:
        return [self.time] if self.every is None else [self.time, self.every]

    @property
    def expressions(self) -> list[Expression]:
        return [*self.timing, *self.assignments.values()]

    def describe(self) -> object:
        # Checkpoints hold a digest of this, in which a plain event has always been the pair.
        is_plain = self.every is None and self.priority is None
        return (self.time, self.assignments) if is_plain else self


@dataclass(frozen=True)
class Triggered:
    assignments: dict[str, Expression]
    priority: Expression | None
    condition: Expression
    delay: Expression
    persistent: bool
    fires_at_start: bool
    values_at_trigger: bool
    max_pending: int

    @property
    def expressions(self) -> list[Expression]:
        return [self.condition, self.delay, *self.assignments.values()]

    def describe(self) -> object:
        return self


Rule = Timed | Triggered


def rule_of(event: Event, network: "Network") -> Rule:
    where = f"the event at {event.time}"
    _check_numbers(event, where)
    for name in event.assignments:
        if name in network.parameters:
            raise ValueError(
                f"No {name!r} in the species of {where}: it is a parameter, which never changes. "
                f"Make it a variable, as in variables={{{name!r}: Variable(1.0)}}."
            )
        if name not in network.state_names:
            raise unknown_name(name, network.state_names, f"the species of {where}")
    assignments = {
        name: network.resolve(parse(value), where, allowed="binomial")
        for name, value in event.assignments.items()
    }
    priority = None if event.priority is None else network.resolve(parse(event.priority), where)
    when = network.resolve(parse(event.time), f"the time of {where}")
    if is_condition(when):
        if event.every is not None:
            raise ValueError(
                f"every= repeats a time, but {where} has a condition, which fires each time that "
                "it turns true. Drop every=, or give the first time as a number."
            )
        delay = network.resolve(parse(event.delay), f"the delay of {where}")
        options = (event.persistent, event.fires_at_start, event.values_at_trigger)
        return Triggered(assignments, priority, when, delay, *options, event.max_pending)
    time = network.of_parameters(event.time, f"the time of {where}")
    if (delay := network.of_parameters(event.delay, f"the delay of {where}")) != ZERO:
        if event.values_at_trigger:
            raise ValueError(f"values_at_trigger needs a condition. Write 't >= {event.time}'.")
        time = Call("add", (time, delay))
    if event.every is None:
        return Timed(assignments, priority, time, None)
    every = network.of_parameters(event.every, f"the interval of {where}")
    return Timed(assignments, priority, time, every)


def _check_numbers(event: Event, where: str) -> None:
    time, delay = parse(event.time), parse(event.delay)
    every = None if event.every is None else parse(event.every)
    if isinstance(time, Number) and math.isnan(time.value):
        raise ValueError("The time of an event is NaN. Give a number.")
    if isinstance(every, Number) and not 0 < every.value < math.inf:
        raise ValueError(f"every must be a positive number, but is {event.every} in {where}.")
    if isinstance(delay, Number) and not 0 <= delay.value < math.inf:
        raise ValueError(f"delay must be 0 or more, but is {event.delay} in {where}.")
    if not isinstance(event.max_pending, int) or not 1 <= event.max_pending <= MAX_PENDING:
        raise ValueError(f"max_pending must be a whole number from 1 to {MAX_PENDING} in {where}.")

"""Events that all fire at set times: doses of species, and parameters that switch.

Such a model needs no state beyond its species, and no path has to watch for a trigger.
"""

import math
from dataclasses import dataclass
from functools import reduce
from itertools import groupby, permutations

from pyro_cle.formats.sbml.source import Source, Trigger
from pyro_cle.formats.sbml.symbols import Symbols
from pyro_cle.formats.sbml.trees import call, negative, over, plus, times
from pyro_cle.model.expression import (
    ONE,
    TIME,
    ZERO,
    Call,
    Expression,
    Number,
    names_in,
    slope_in,
    substitute,
)
from pyro_cle.model.reaction import Event


class NotTimedError(Exception):
    """The events need their triggers watched, or an order among them."""


@dataclass(frozen=True)
class _Timed:
    label: str
    time: Expression
    assignments: dict[str, Expression]


def switched_ids(source: Source) -> set[str]:
    """The parameters that events set."""
    switched = source.set_by_events - source.species.keys()
    if (
        switched - source.parameters.keys()
        or switched & source.rate_rules.keys()
        or any(event.delay != ZERO or event.priority for event in source.events)
    ):
        raise NotTimedError
    return switched


def timed_events(symbols: Symbols) -> list[Event]:
    """The events on species. Each parameter that events set is redefined, piecewise in time."""
    timed = [_read(event, symbols) for event in symbols.source.events]
    timed.sort(key=lambda event: symbols.value(event.time))
    for _, together in groupby(timed, key=lambda event: symbols.value(event.time)):
        _check_independent(list(together))

    switched = symbols.switched
    # Each switched parameter's values in turn, from its initial one.
    values = {name: [symbols.definitions[name]] for name in sorted(switched)}
    events = []
    for event in timed:
        own = event.assignments.keys() & switched
        settings = {
            name: _just_before(event, event.assignments[name], switched, values, timed, symbols)
            for name in own
        }
        amounts = {
            name: symbols.write(_just_before(event, tree, own, values, timed, symbols))
            for name, tree in event.assignments.items()
            if name not in own
        }
        if amounts:
            events.append(Event(symbols.write(event.time), amounts))
        for name, tree in settings.items():
            if names_in(tree) - symbols.parameters.keys():
                raise NotTimedError
            values[name].append(tree)
    for name, stages in values.items():
        moments = [event.time for event in timed if name in event.assignments]
        symbols.definitions[name] = symbols.bounded(_piecewise(stages, moments), name)
    return events


def _read(event: Trigger, symbols: Symbols) -> _Timed:
    assignments = {}
    for target, formula in event.assignments.items():
        tree = symbols.formula(formula, event.label)
        if target in symbols.source.species:
            tree = times(tree, symbols.molecules(target))
        assignments[symbols.names[target]] = symbols.expand(tree, event.label, symbols.switched)
    return _Timed(event.label, _firing_time(event, symbols), assignments)


def _firing_time(event: Trigger, symbols: Symbols) -> Expression:
    where = f"the trigger of {event.label}"
    condition = symbols.expand(symbols.formula(event.condition, where), where, symbols.switched)
    if names_in(condition) - symbols.parameters.keys() - {TIME.name}:
        raise NotTimedError
    time = _crossing(condition, symbols)
    if time is None or not math.isfinite(moment := symbols.value(time)):
        raise NotTimedError
    strict = isinstance(condition, Call) and condition.op in ("gt", "lt")
    if moment < 0 or (moment == 0 and not strict and event.held_before):
        raise NotTimedError
    return time if names_in(time) else Number(moment)


def _crossing(condition: Expression, symbols: Symbols) -> Expression | None:
    """When a comparison that is linear in the time turns true, or None for anything else."""
    match condition:
        case Call("ge" | "gt" | "eq", (rising, threshold)) if TIME.name not in names_in(threshold):
            pass
        case Call("le" | "lt" | "eq", (threshold, rising)) if TIME.name not in names_in(threshold):
            pass
        case _:
            return None
    if rising == TIME:
        return threshold
    if slope_in(rising, TIME.name) is None:
        return None
    at_0, at_1 = (substitute(rising, {TIME.name: time}) for time in (ZERO, ONE))
    slope = plus(at_1, negative(at_0))
    return over(plus(threshold, negative(at_0)), slope) if symbols.value(slope) > 0 else None


def _check_independent(together: list[_Timed]) -> None:
    touched = [
        (event, set(event.assignments).union(*map(names_in, event.assignments.values())))
        for event in together
    ]
    for (first, _), (_, names) in permutations(touched, 2):
        if first.assignments.keys() & names:
            raise NotTimedError


def _just_before(
    event: _Timed,
    tree: Expression,
    wanted: set[str],
    values: dict[str, list[Expression]],
    timed: list[_Timed],
    symbols: Symbols,
) -> Expression:
    """`tree` at the event's time, with the `wanted` parameters as they were until then."""
    earlier = {name: values[name][-1] for name in names_in(tree) & wanted}
    for other in timed:
        shared = other.assignments.keys() & earlier.keys()
        if shared and other is not event and names_in(other.time) | names_in(event.time):
            raise NotTimedError
    return symbols.bounded(substitute(tree, {**earlier, TIME.name: event.time}), event.label)


def _piecewise(stages: list[Expression], moments: list[Expression]) -> Expression:
    """The stage whose event came last, also if parameters put the moments in another order."""
    movable = [i for i, moment in enumerate(moments) if names_in(moment)]
    pieces = []
    for own, stage in enumerate(stages, start=-1):
        if own in movable:
            rivals = [i for i in range(len(moments)) if i != own]
        else:
            rivals = movable + [i for i in range(own + 1, len(moments)) if i not in movable][:1]
        conditions = [call("ge", TIME, moments[own])] if own >= 0 else []
        for rival in rivals:
            waiting = call("lt", TIME, moments[rival])
            if own >= 0 and (own in movable or rival in movable):
                past = call("le" if rival < own else "lt", moments[rival], moments[own])
                waiting = call("or", waiting, past)
            conditions.append(waiting)
        pieces.append(
            call("where", reduce(lambda a, b: call("and", a, b), conditions), stage, ZERO)
        )
    return plus(*pieces)

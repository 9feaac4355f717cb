"""SBML events whose triggers are watched during a run."""

from pyro_cle.formats.sbml.source import Trigger
from pyro_cle.formats.sbml.symbols import Symbols
from pyro_cle.formats.sbml.trees import call, times
from pyro_cle.model.expression import (
    ONE,
    TIME,
    ZERO,
    Call,
    Expression,
    Symbol,
    calls_of,
    is_condition,
)
from pyro_cle.model.reaction import Event
from pyro_cle.model.rules import FIRST


def watched_events(symbols: Symbols) -> list[Event]:
    return [built for event in symbols.source.events for built in _translate(event, symbols)]


def note_instants(symbols: Symbols) -> None:
    """Published results of a model with `time == T` may rest on events that never fired."""
    for event in symbols.source.events:
        condition = symbols.expand(symbols.formula(event.condition, event.label), event.label)
        if any(map(_flows_with_time, calls_of(condition, "eq"))):
            symbols.notes.add(
                "The trigger of {} tests the time with ==, so it holds for an instant only. It "
                "fires here at every such instant. Other simulators may miss those that are not "
                "reported times, and give other results. Write it with >= to make them agree.",
                event.label,
            )


def _flows_with_time(tree: Expression) -> bool:
    if isinstance(tree, Call) and tree.op not in ("floor", "ceil"):
        return any(map(_flows_with_time, tree.args[1:] if tree.op == "where" else tree.args))
    return tree == TIME


def _translate(event: Trigger, symbols: Symbols) -> list[Event]:
    def written(tree: Expression, what: str) -> str | float:
        return symbols.write(symbols.formula(tree, f"the {what} of {event.label}"))

    def counts(values: dict[str, Expression]) -> dict[str, str | float]:
        return {
            symbols.names[target]: symbols.write(
                times(tree, symbols.molecules(target) if target in symbols.source.species else ONE)
            )
            for target, tree in values.items()
        }

    def build(assignments: dict[str, str | float]) -> Event:
        condition = symbols.formula(event.condition, f"the trigger of {event.label}")
        return Event(
            symbols.text(condition if is_condition(condition) else call("ne", condition, ZERO)),
            assignments,
            delay=written(event.delay, "delay"),
            priority=written(event.priority, "priority") if event.priority else None,
            persistent=event.is_persistent,
            fires_at_start=not event.held_before,
            values_at_trigger=event.uses_trigger_values,
        )

    values = {name: symbols.formula(tree, event.label) for name, tree in event.assignments.items()}
    if not _outlasts_volume(event, symbols):
        return [build(counts(values))]
    # The values are put aside, and become counts when a second event applies them.
    aside = {name: symbols.fresh(f"{symbols.names[name]}_next") for name in values}
    due = symbols.fresh("event_due")
    symbols.initial |= dict.fromkeys([*aside.values(), due], ZERO)
    applied = counts({name: Symbol(holder) for name, holder in aside.items()})
    return [
        build({aside[name]: symbols.write(tree) for name, tree in values.items()} | {due: 1.0}),
        Event(f"{due} > 0", applied | {due: 0.0}, priority=2 * FIRST),
    ]


def _outlasts_volume(event: Trigger, symbols: Symbols) -> bool:
    """Whether it may set a concentration from the trigger's time in a volume of a later one."""
    source = symbols.source
    volumes = (source.volume(name) for name in event.assignments if name in source.species)
    may_wait = event.delay != ZERO or len(source.events) > 1
    return event.uses_trigger_values and may_wait and any(map(symbols.changes.varies, volumes))

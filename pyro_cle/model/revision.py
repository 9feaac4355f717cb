"""A network that is another from some time on, for what-ifs."""

from collections.abc import Mapping
from dataclasses import replace

from pyro_cle.model.expression import (
    TIME,
    Call,
    Expression,
    Number,
    Symbol,
    names_in,
    substitute,
    unknown_name,
)
from pyro_cle.model.network import Motion, Network
from pyro_cle.model.parser import parse
from pyro_cle.model.reaction import Event
from pyro_cle.model.rules import Rule, Timed, rule_of


def revised(network: Network, time: float, changes: Mapping[str, str | float]) -> Network:
    """Parameters take new values after `time`, and states are set at it.

    The new values are expressions of the parameters as they were.
    """
    known = [*network.parameters, *network.state_names]
    for name in changes:
        if name not in known:
            raise unknown_name(name, known, "the changes")
    is_later = Call("gt", (TIME, Number(time)))
    new: dict[str, Expression] = {
        name: Call("where", (is_later, network.resolve(parse(v), f"the new {name}"), Symbol(name)))
        for name, v in changes.items()
        if name in network.parameters
    }
    events = [_revised_rule(rule, new) for rule in network.events]
    if amounts := {name: v for name, v in changes.items() if name not in new}:
        events.append(rule_of(Event(time, amounts), network))
    return network.changed(
        propensities=tuple(substitute(law, new) for law in network.propensities),
        rate_noises={j: substitute(noise, new) for j, noise in network.rate_noises.items()},
        variables={
            name: Motion(*(substitute(part, new) for part in motion))
            for name, motion in network.variables.items()
        },
        events=tuple(events),
        revisions=(*network.revisions, new),
    )


def _revised_rule(rule: Rule, new: Mapping[str, Expression]) -> Rule:
    assignments = {name: substitute(tree, new) for name, tree in rule.assignments.items()}
    if not isinstance(rule, Timed):
        condition, delay = substitute(rule.condition, new), substitute(rule.delay, new)
        return replace(rule, assignments=assignments, condition=condition, delay=delay)
    for name in sorted(new.keys() & {name for part in rule.timing for name in names_in(part)}):
        raise ValueError(
            f"{name} sets the time of an event, so it cannot change during a run. "
            "Build the model with the other events, and forecast with that."
        )
    return replace(rule, assignments=assignments)

"""A what-if's events, which act after the data even where they are due at the last row."""

import warnings
from collections import Counter
from dataclasses import replace
from typing import Any

from pyro_cle.model.description import describe_model
from pyro_cle.model.evaluation import evaluate_at
from pyro_cle.model.expression import Call, Number, difference, product
from pyro_cle.model.module import NetworkModule, with_network
from pyro_cle.model.rules import Timed
from pyro_cle.results.file import group_of, stored_json
from pyro_cle.results.stored_fit import theta_of
from pyro_cle.simulation.dynamics.agenda import NEVER
from pyro_cle.simulation.experiment import Experiment
from pyro_cle.simulation.what_if import just_after


def with_new_events_ahead(experiment: Experiment, now: float, idata: Any) -> NetworkModule:
    """`now` is the time of the last row."""
    events, described = list(experiment.network.events), describe_model(experiment.model)
    if not events:
        return experiment.model
    fitted, texts = stored_json(idata, "model", described), described.get("events", [])
    draws = group_of(idata, "posterior")["draw"].values
    numbers = experiment.numbers(theta_of(idata, experiment.unknowns, draws))
    own = {*experiment.unknowns, *(name for one in experiment.conditions for name in one)}
    before = {k: v for k, v in fitted["parameters"].items() if k not in own}
    later, is_new = just_after(now, experiment), _are_new(texts, fitted.get("events", []))
    for i, (rule, text) in enumerate(zip(experiment.network.events, texts, strict=False)):
        if not isinstance(rule, Timed):
            continue
        times, earlier = (
            evaluate_at(rule.time, values) for values in (numbers, {**numbers, **before})
        )
        # A parameter may have brought an event forward that the fit had yet to meet.
        if not (is_new[i] or ((earlier > later) & (times < later)).any()):
            continue
        if rule.every is None and (times < now - _slack(now, later)).any():
            raise ValueError(
                f"The new event {text} lies in the past, which a what-if cannot change. "
                f"Give it a time from {now:.10g} on."
            )
        if rule.every is not None:
            every = evaluate_at(rule.every, numbers)
            turns = ((now - times) / every).round()
            if ((turns > 0) & ((times + turns * every - now).abs() <= _slack(now, later))).any():
                warnings.warn(
                    f"The new event {text} began in the past, so its turn at the last datum is "
                    f"left out like the earlier ones. To include it, begin at {now:.10g}.",
                    stacklevel=4,
                )
        if (times < later).any():
            events[i], *more = _postponed(rule, now, later)
            events += more
    if events == list(experiment.network.events):
        return experiment.model
    return with_network(experiment.model, experiment.network.changed(events=tuple(events)))


def _are_new(texts: list[str], old: list[str]) -> list[bool]:
    """An event that only sets other values than one of the fit's, at its times, is that one."""
    unmatched, places = Counter(old), []
    for i, text in enumerate(texts):
        if unmatched[text]:
            unmatched[text] -= 1
        else:
            places.append(i)
    triggers, found = (
        Counter(t.partition(": ")[0] for t in unmatched.elements()),
        [False] * len(texts),
    )
    for i in places:
        trigger = texts[i].partition(": ")[0]
        found[i] = triggers[trigger] <= 0
        triggers[trigger] -= 1
    return found


def _slack(now: float, later: float) -> float:
    return 1e-2 * (later - now)


def _postponed(rule: Timed, now: float, later: float) -> list[Timed]:
    """If it begins at `now`, that turn comes at `later`. Those after `now` keep their times."""
    slack = _slack(now, later)
    is_now = Call("le", (Call("abs", (difference(rule.time, Number(now)),)), Number(slack)))
    if rule.every is None:
        return [replace(rule, time=Call("where", (is_now, Number(later), rule.time)))]
    turns = product(difference(Number(now + slack), rule.time), Call("inv", (rule.every,)))
    passed = Call("max", (Call("ceil", (turns,)), Number(0.0)))
    return [
        replace(rule, time=Call("add", (rule.time, product(passed, rule.every)))),
        replace(rule, time=Call("where", (is_now, Number(later), Number(NEVER))), every=None),
    ]

"""One clock for all experiments, with a long run before or after them for steady states.

Without noise that run is compressed: the model's own time passes ever faster. On a clock that
reached 1e8, rounding would blur the times of events.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from pyro_cle.formats.petab.series import Series
from pyro_cle.formats.petab.tables import Periods
from pyro_cle.formats.sbml.source import Source
from pyro_cle.formats.sbml.trees import call, negative, over, plus, times
from pyro_cle.model.expression import ONE, TIME, ZERO, Expression, Number, substitute

#: A compressed run takes each tenfold of time alike, from this share of the time course on.
_FINEST = 1e-2


@dataclass(frozen=True)
class Clock:
    #: When the first series starts, and when each does.
    first: float
    start: Expression
    #: When steady states are measured.
    last: float
    #: The model's own time that passes in one unit of the clock's.
    pace: Expression


def set_clock(
    series: Series,
    experiments: Sequence[Periods],
    measured: Sequence[float],
    settling: float,
    compress: bool,
) -> Clock:
    """Put the model on the clock. A steady state is the state after `settling` of its own time."""
    firsts = [min(filter(math.isfinite, periods)) for periods in experiments]
    end = max(filter(math.isfinite, [*measured, *(t for periods in experiments for t in periods)]))
    length = (end - min(firsts) or 1.0) if compress else settling
    starts = [
        first - length * (-math.inf in periods)
        for first, periods in zip(firsts, experiments, strict=True)
    ]
    start = series.choose("start_time", [*map(Number, starts)])
    # For each long run: whether it is on, and when it began on the clock and for the model.
    runs: list[tuple[Expression, Expression, Expression]] = []
    if starts != firsts:
        runs.append(
            (call("lt", TIME, series.choose("first_time", [*map(Number, firsts)])), start, ZERO)
        )
    if math.inf in measured:
        runs.append((call("gt", TIME, Number(end)), Number(end), Number(end)))
    time: Expression = TIME
    pace: Expression = ONE
    growth: Expression = ZERO
    if runs and compress:
        finest = Number(_FINEST * length)
        folds = call("log", plus(ONE, over(series.parameter("settling_time", settling), finest)))
        growth = over(folds, Number(length))
    for is_on, began, own_start in runs:
        elapsed = plus(TIME, negative(began))
        if compress:
            factor = call("exp", times(growth, elapsed))
            elapsed = times(finest, plus(factor, Number(-1.0)))
            pace = call("where", is_on, times(finest, growth, factor), pace)
        time = call("where", is_on, plus(own_start, elapsed), time)

    def wait(delay: Expression) -> Expression:
        if pace == ONE or delay == ZERO:
            return delay
        shortened = over(call("log", plus(ONE, over(times(growth, delay), pace))), growth)
        return call("where", plus(*(is_on for is_on, _, _ in runs)), shortened, delay)

    _rewrite(series.source, lambda tree: substitute(tree, {TIME.name: time}), wait)
    if len(set(starts)) > 1:
        pace = _hold_until(series.source, start, pace)
    return Clock(min(starts), start, end + length, pace)


def _rewrite(
    source: Source,
    change: Callable[[Expression], Expression],
    wait: Callable[[Expression], Expression],
) -> None:
    for formulas in (source.initial_assignments, source.rules, source.rate_rules):
        formulas.update({name: change(tree) for name, tree in formulas.items()})
    for name, reaction in source.reactions.items():
        parts = (replace(p, stoichiometry=change(p.stoichiometry)) for p in reaction.participants)
        source.reactions[name] = replace(
            reaction, law=change(reaction.law), participants=tuple(parts)
        )
    source.events = [
        replace(
            event,
            condition=change(event.condition),
            assignments={name: change(tree) for name, tree in event.assignments.items()},
            delay=wait(change(event.delay)),
            priority=event.priority and change(event.priority),
        )
        for event in source.events
    ]


def _hold_until(source: Source, start: Expression, pace: Expression) -> Expression:
    """A series that starts later than others stands still until then. Returns its pace."""

    def once_started(tree: Expression, before: Expression = ZERO) -> Expression:
        return call("where", call("ge", TIME, start), tree, before)

    source.events = [
        replace(event, condition=once_started(event.condition, Number(float(event.held_before))))
        for event in source.events
    ]
    return once_started(pace)

"""An experiment's periods, as initial assignments and events of the model."""

import math
from collections.abc import Sequence

from pyro_cle.formats.petab.series import Series
from pyro_cle.formats.petab.tables import Changes, Periods
from pyro_cle.formats.sbml.source import Source, Trigger
from pyro_cle.formats.sbml.trees import call, constant, over, times
from pyro_cle.model.expression import ONE, TIME, Expression, Number, Symbol, substitute
from pyro_cle.model.rules import FIRST


def set_first_period(series: Series, experiments: Sequence[Periods]) -> None:
    source, changes = series.source, [next(iter(periods.values())) for periods in experiments]
    for target in _targets(changes):
        # In its own new value, as in `A + dose`, an id stands for the model's start.
        start = {target: own_start(source, target)}
        trees = [substitute(own.get(target) or Symbol(target), start) for own in changes]
        source.initial_assignments[target] = series.choose(f"{target}_start", trees)


def add_later_periods(series: Series, experiments: Sequence[Periods]) -> None:
    """Their times are the clock's, so the model has to be on it already."""
    source, schedules = series.source, [list(periods.items()) for periods in experiments]
    priority = Number(FIRST) if source.events else None
    for index in range(1, max(map(len, schedules))):
        # An experiment with fewer periods changes nothing, at a time when others do.
        idle = next((s[index][0], Changes()) for s in schedules if index < len(s))
        moments, changes = zip(
            *(s[index] if index < len(s) else idle for s in schedules), strict=True
        )
        if assignments := _assignments(series, changes, f"period_{index + 1}"):
            moment = series.choose(f"period_{index + 1}_time", [Number(m) for m in moments])
            condition = call("ge", TIME, moment)
            label = f"period {index + 1}"
            source.events.append(
                Trigger(label, condition, assignments, priority=priority, uses_trigger_values=False)
            )


def _targets(changes: Sequence[Changes]) -> list[str]:
    return list(dict.fromkeys(target for own in changes for target in own))


def own_start(source: Source, name: str) -> Expression:
    """What the model itself starts an id at."""
    if name in source.initial_assignments:
        return source.initial_assignments[name]
    if (species := source.species.get(name)) is None:
        value = source.values[name]
        return constant(math.nan if value is None else value)
    if species.amount is not None:
        return over(constant(species.amount), source.volume(name))
    size = Symbol(species.compartment) if species.is_amount else ONE
    return times(constant(species.concentration or 0.0), size)


def _assignments(series: Series, changes: Sequence[Changes], label: str) -> dict[str, Expression]:
    source = series.source
    values = {
        target: series.choose(
            f"{target}_{label}", [own.get(target) or Symbol(target) for own in changes]
        )
        for target in _targets(changes)
    }
    # Here a new size keeps concentrations, whereas an SBML event keeps amounts.
    for name, species in source.species.items():
        if species.compartment in values and not species.is_amount and name not in source.rules:
            growth = over(values[species.compartment], Symbol(species.compartment))
            values[name] = times(values.get(name, Symbol(name)), growth)
    return values

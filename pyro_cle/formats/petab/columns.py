"""The measurement table as an array `(series, time, column)`.

An observable takes further columns for replicates, and for overrides that change within a series.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from pyro_cle.formats.petab.series import Series
from pyro_cle.formats.petab.tables import Datum, Observable, Tables
from pyro_cle.model.evaluation import evaluate_at
from pyro_cle.model.expression import Expression, names_in, substitute

MAX_CELLS = 20_000_000


@dataclass(frozen=True)
class Column:
    #: The id of the quantity that is measured.
    name: str
    noise: str
    #: The id of the noise's spread, or its number, or numbers `(series, time)`.
    spread: str | float | np.ndarray
    #: `(series, time)`, NaN where there is no datum.
    values: np.ndarray


@dataclass
class _Slot:
    """The data of one series in one column, by time."""

    overrides: dict[str, Expression]
    data: dict[float, Datum] = field(default_factory=dict)


def arrange(tables: Tables, series: Series) -> tuple[list[float], list[Column]]:
    """The times, of which the last is infinite if there are steady-state data, and the columns."""
    rows = {time: row for row, time in enumerate(sorted({datum.time for datum in tables.data}))}
    shape, columns = (len(tables.experiments), len(rows)), list[Column]()
    helpers = _helpers(tables, series)
    for name, observable in tables.observables.items():
        data = [datum for datum in tables.data if datum.observable == name]
        is_known = not any(names_in(substitute(observable.spread, d.overrides)) for d in data)
        placeholders = names_in(observable.formula) | (
            set() if is_known else names_in(observable.spread)
        )
        slots = _slots(data, placeholders, list(tables.experiments))
        if name in helpers and not data:
            series.define(name, observable.formula)
        for index in range(max(map(len, slots))):
            if (len(columns) + 1) * math.prod(shape) > MAX_CELLS:
                raise ValueError(
                    f"Experiments by times by observables are over the limit of {MAX_CELLS}. "
                    "Reduce the problem."
                )
            own = [each[index] if index < len(each) else None for each in slots]
            label = f"{name}_{index + 1}" if index else name
            while index and label in tables.observables:
                label += "_"
            columns.append(_column(label, observable, own, is_known, rows, series))
    return list(rows), columns


def _helpers(tables: Tables, series: Series) -> set[str]:
    """The observables that measured ones use. Where the model has the same id, that is meant."""
    source = series.source
    others = tables.observables.keys() - {*source.values, *source.species, *source.reactions}
    helpers: set[str] = set()
    for name, own in tables.observables.items():
        experiments = {datum.experiment for datum in tables.data if datum.observable == name}
        used, pending = set[str](), [own.formula, own.spread] if experiments else []
        while pending:
            for helper in sorted(names_in(pending.pop()) & others - used):
                _check_overridden_once(helper, name, experiments, tables)
                used.add(helper)
                pending.append(tables.observables[helper].formula)
        helpers |= used
    return helpers


def _check_overridden_once(helper: str, user: str, experiments: set[str], tables: Tables) -> None:
    observable = tables.observables[helper]
    placeholders = sorted(names_in(observable.formula) & set(observable.placeholders))
    given = {
        (datum.experiment, tuple(datum.overrides[name] for name in placeholders))
        for datum in tables.data
        if datum.observable == helper
    }
    if not placeholders or len({values for _, values in given}) == 1:
        return
    if any(sum(where == experiment for where, _ in given) != 1 for experiment in experiments):
        raise ValueError(
            f"The observable {user} uses {helper}, whose placeholders have no one value in each "
            f"experiment. Write the formula out in {user}, with placeholders of its own."
        )


def _slots(data: list[Datum], placeholders: set[str], experiments: list[str]) -> list[list[_Slot]]:
    slots: dict[str, list[_Slot]] = {name: [] for name in experiments}
    for datum in data:
        overrides = {name: tree for name, tree in datum.overrides.items() if name in placeholders}
        own = slots[datum.experiment]
        slot = next((s for s in own if s.overrides == overrides and datum.time not in s.data), None)
        if slot is None:
            own.append(slot := _Slot(overrides))
        slot.data[datum.time] = datum
    return list(slots.values())


def _column(
    label: str,
    observable: Observable,
    slots: Sequence[_Slot | None],
    is_known: bool,
    rows: Mapping[float, int],
    series: Series,
) -> Column:
    values = np.full((len(slots), len(rows)), math.nan)
    spreads = np.ones_like(values)
    for position, slot in enumerate(slots):
        for time, datum in slot.data.items() if slot else ():
            values[position, rows[time]] = datum.value
            if is_known:
                spread = evaluate_at(substitute(observable.spread, datum.overrides), {})
                spreads[position, rows[time]] = float(spread)
    if not (spreads > 0).all():
        raise ValueError(f"The noise of {label} is 0 or less for a measurement. Make it positive.")
    example = next(filter(None, slots))
    chosen = {
        name: series.choose(name, [(slot or example).overrides[name] for slot in slots])
        for name in example.overrides
    }
    name = series.define(label, substitute(observable.formula, chosen))
    if is_known:
        distinct = np.unique(spreads[~np.isnan(values)]).tolist()
        return Column(name, observable.noise, spreads if distinct[1:] else distinct[0], values)
    formula = substitute(observable.spread, chosen)
    return Column(name, observable.noise, series.define(f"{label}_noise", formula), values)

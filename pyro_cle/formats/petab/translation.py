"""A PEtab problem as one model, its conditions and its data."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

from pyro_cle.formats.petab.clock import set_clock
from pyro_cle.formats.petab.columns import Column, arrange
from pyro_cle.formats.petab.periods import add_later_periods, set_first_period
from pyro_cle.formats.petab.preequilibration import keep_constants_current
from pyro_cle.formats.petab.series import Series
from pyro_cle.formats.petab.tables import Periods, Tables
from pyro_cle.formats.sbml.events import watched_events
from pyro_cle.formats.sbml.source import Source
from pyro_cle.formats.sbml.symbols import Symbols
from pyro_cle.formats.sbml.translation import model_arguments
from pyro_cle.formats.sbml.units import Scales
from pyro_cle.formats.sbml.unsupported import unsupported
from pyro_cle.model.expression import Symbol, names_in, substitute, unknown_name


@dataclass(frozen=True)
class Translation:
    #: The arguments of `CLE`.
    model: dict[str, Any]
    conditions: list[dict[str, float | str]]
    start: float
    times: list[float]
    columns: list[Column]


def translate(
    tables: Tables,
    source: Source,
    scales: Scales,
    values: Mapping[str, float],
    settling: float,
    noisy: bool,
) -> Translation:
    """`values` has each parameter of the table. A steady state is the state after `settling`."""
    source = deepcopy(source)
    unknowns = [name for name, parameter in tables.parameters.items() if parameter.prior]
    _make_global(source, tables.local_parameters)
    _set_parameters(source, values, unknowns)
    moving = {*source.rate_rules, *source.set_by_events}
    known = {name: v for name, v in values.items() if name not in {*unknowns, *moving}}
    experiments = _checked_experiments(tables, source)
    series = Series(source, len(experiments), unknowns, known)
    times, columns = arrange(tables, series)
    set_first_period(series, experiments)
    clock = set_clock(series, experiments, times, settling, compress=not noisy)
    add_later_periods(series, experiments)
    symbols = Symbols(source, scales, start=clock.start)
    for name in unknowns:
        if symbols.names[name] != name:
            raise ValueError(f"{name} cannot name a parameter to estimate. Rename it.")
    model = model_arguments(symbols, watched_events(symbols), noisy, clock.pace)
    if noisy:
        symbols.notes.warn(stacklevel=4)
    for name in unknowns:
        if name not in model["parameters"]:
            raise unsupported(
                f"estimating {name}, which sets a stoichiometry, with noise", "Fix its value."
            )
    times = [min(time, clock.last) for time in times]
    return Translation(model, series.conditions, clock.first, times, columns)


def _make_global(source: Source, local_parameters: Mapping[str, str]) -> None:
    for name, local in local_parameters.items():
        if local not in source.local_parameters:
            raise unknown_name(local, source.local_parameters, "the mapping table")
        if name in {*source.values, *source.species, *source.reactions}:
            raise ValueError(f"The mapping table calls {local} {name}, an id in use. Rename it.")
        source.parameters[name] = source.local_parameters.pop(local)
        reaction = source.reactions[owner := local.partition(".")[0]]
        law = substitute(reaction.law, {local: Symbol(name)})
        source.reactions[owner] = replace(reaction, law=law)


def _set_parameters(source: Source, values: Mapping[str, float], unknowns: list[str]) -> None:
    moving = {*source.rate_rules, *source.set_by_events}
    for name, value in values.items():
        if name in source.species or name in source.rules or name in source.reactions:
            raise ValueError(
                f"{name} is in the parameter table, but the model computes it. Take it out; to "
                "estimate an initial value, set it to a new parameter in the condition table."
            )
        if name in moving and name in unknowns:
            raise unsupported(
                f"estimating {name}, which the model's rules or events change",
                "Set it to a new parameter in the condition table, and estimate that.",
            )
        source.initial_assignments.pop(name, None)
        (source.compartments if name in source.compartments else source.parameters)[name] = value


def _checked_experiments(tables: Tables, source: Source) -> list[Periods]:
    experiments = deepcopy(list(tables.experiments.values()))
    every_change = [changes for periods in experiments for changes in periods.values()]
    targets = dict.fromkeys(target for changes in every_change for target in changes)
    for target in targets:
        if target in source.rules or target in tables.parameters:
            why = (
                "has an assignment rule" if target in source.rules else "is in the parameter table"
            )
            raise ValueError(f"A condition sets {target}, which {why}. Keep one of the two.")
        if target not in source.species and target not in source.values:
            _add_output_parameter(target, tables, source)
    if tables.version == 1:
        keep_constants_current(source, experiments, set(targets))
    return experiments


def _add_output_parameter(name: str, tables: Tables, source: Source) -> None:
    """One that only observables use need not be in the model."""
    formulas = [tree for o in tables.observables.values() for tree in (o.formula, o.spread)]
    formulas += [tree for datum in tables.data for tree in datum.overrides.values()]
    if not any(name in names_in(tree) for tree in formulas):
        raise unknown_name(name, source.species | source.values, "the condition table")
    source.parameters[name] = None

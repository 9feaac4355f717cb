"""The tables of either version of PEtab, in one form. Formulas are trees in the model's ids."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from pyro_cle.formats.petab.files import Files, Row, finite_number, read_files
from pyro_cle.formats.petab.formulas import read_formula
from pyro_cle.formats.petab.parameters import Parameter, read_parameter
from pyro_cle.formats.sbml.trees import times
from pyro_cle.model.expression import (
    Expression,
    Number,
    Symbol,
    names_in,
    substitute,
    unknown_name,
)
from pyro_cle.model.parser import NAME

_Entry = TypeVar("_Entry")
_NOISES = ("normal", "laplace", "log-normal", "log-laplace")
#: The new value of each id, or None for the one that the model itself gives it.
Changes = dict[str, Expression | None]
#: What changes when, in order. Time -inf is the pre-equilibration.
Periods = dict[float, Changes]


@dataclass(frozen=True)
class Observable:
    formula: Expression
    #: The sd, or Laplace's scale. For noise on a log scale, it is that of the natural logarithm.
    spread: Expression
    noise: str
    placeholders: tuple[str, ...]
    noise_placeholders: tuple[str, ...]


@dataclass(frozen=True)
class Datum:
    observable: str
    experiment: str
    #: Infinite for a steady state.
    time: float
    value: float
    #: What each placeholder stands for.
    overrides: dict[str, Expression]


@dataclass(frozen=True)
class Tables:
    version: int
    model: Path
    parameters: dict[str, Parameter]
    observables: dict[str, Observable]
    #: Those that have data.
    experiments: dict[str, Periods]
    data: list[Datum]
    #: The `reaction.parameter` that each of these ids stands for.
    local_parameters: dict[str, str]


def read_tables(path: Path) -> Tables:
    return _Reader(read_files(path)).tables()


class _Reader:
    def __init__(self, files: Files) -> None:
        self._files, self._is_1 = files, files.version == 1
        mapped = {
            row.text("petabEntityId"): row.cells["modelEntityId"]
            for row in files.rows["mapping"]
            if "modelEntityId" in row.cells
        }
        self._locals = {alias: name for alias, name in mapped.items() if "." in name}
        self._ids = {alias: name for alias, name in mapped.items() if alias not in self._locals}

    def tables(self) -> Tables:
        version = self._files.version
        parameters = {
            name: read_parameter(row, version) for name, row in self._keyed("parameter").items()
        }
        observables = {
            name: self._observable(name, row) for name, row in self._keyed("observable").items()
        }
        conditions = self._conditions_1() if self._is_1 else self._conditions_2()
        planned = self._experiments_2(conditions)
        experiments, data = {}, []
        for row in self._files.rows["measurement"]:
            if self._is_1:
                name, periods = _experiment_1(row, conditions)
            else:
                name = row.cells.get("experimentId", "")
                periods = _look_up(name, planned, row, "experimentId") if name else {0.0: {}}
            experiments[name] = periods
            data.append(self._datum(row, name, observables))
            if data[-1].time < (first := min(filter(math.isfinite, periods))):
                raise row.error(f"It is before its experiment starts, at {first:g}. Move one.")
        return Tables(
            version, self._files.model, parameters, observables, experiments, data, self._locals
        )

    def _keyed(self, kind: str) -> dict[str, Row]:
        rows: dict[str, Row] = {}
        for row in self._files.rows[kind]:
            name = self._id(row.text(f"{kind}Id"))
            if not re.fullmatch(NAME, name) and kind != "condition":
                raise row.error(f"{name!r:.60} is no id. Use letters, digits and '_'.")
            if name in rows and rows[name].cells != row.cells:
                raise row.error(f"{name} is defined twice. Keep one row.")
            rows[name] = row
        return rows

    def _id(self, name: str) -> str:
        return self._ids.get(name, name)

    def _formula(self, text: str, row: Row) -> Expression:
        return read_formula(text, row, {alias: Symbol(name) for alias, name in self._ids.items()})

    def _observable(self, name: str, row: Row) -> Observable:
        formula, spread = (
            self._formula(row.text(column), row) for column in ("observableFormula", "noiseFormula")
        )
        # The id in its own formula can only be the model's, and then it is so in the noise too.
        if name not in names_in(formula):
            spread = substitute(spread, {name: formula})
        noise = row.choice("noiseDistribution", _NOISES, "normal")
        if not self._is_1:
            own, noises = (row.parts(f"{kind}Placeholders") for kind in ("observable", "noise"))
            return Observable(formula, spread, noise, tuple(own), tuple(noises))
        scale = row.choice("observableTransformation", ("lin", "log", "log10"), "lin")
        used = names_in(formula) | names_in(spread)
        return Observable(
            formula,
            times(Number(math.log(10)), spread) if scale == "log10" else spread,
            noise if scale == "lin" else f"log-{noise.removeprefix('log-')}",
            tuple(_numbered("observable", name, used)),
            tuple(_numbered("noise", name, used)),
        )

    def _datum(self, row: Row, experiment: str, observables: Mapping[str, Observable]) -> Datum:
        name = self._id(row.text("observableId"))
        observable = _look_up(name, observables, row, "observableId")
        overrides: dict[str, Expression] = {}
        for column, placeholders in (
            ("observableParameters", observable.placeholders),
            ("noiseParameters", observable.noise_placeholders),
        ):
            if len(given := row.parts(column)) != len(placeholders):
                raise row.error(
                    f"{column} has {len(given)} entries, but {name} has {len(placeholders)} "
                    "placeholders for them. Give one entry for each, joined by ';'."
                )
            overrides |= {
                p: self._formula(v, row) for p, v in zip(placeholders, given, strict=True)
            }
        value = finite_number(row, "measurement")
        if value <= 0 and observable.noise.startswith("log"):
            raise row.error(f"{name} is on a log scale, so its measurement must be above 0.")
        return Datum(name, experiment, row.number("time"), value, overrides)

    def _conditions_1(self) -> dict[str, Changes]:
        return {
            name: {
                self._id(target): self._formula(text, row)
                for target, text in row.cells.items()
                if target not in ("conditionId", "conditionName")
            }
            for name, row in self._keyed("condition").items()
        }

    def _conditions_2(self) -> dict[str, Changes]:
        conditions: dict[str, Changes] = {}
        for row in self._files.rows["condition"]:
            change = {self._id(row.text("targetId")): self._formula(row.text("targetValue"), row)}
            _merge(conditions.setdefault(row.text("conditionId"), {}), change, row)
        return conditions

    def _experiments_2(self, conditions: dict[str, Changes]) -> dict[str, Periods]:
        experiments: dict[str, Periods] = {}
        for row in self._files.rows["experiment"]:
            if (time := row.number("time")) == math.inf:
                raise row.error("time is inf. Give a number, or -inf for a pre-equilibration.")
            changes = experiments.setdefault(row.text("experimentId"), {}).setdefault(time, {})
            if name := row.cells.get("conditionId"):
                _merge(changes, _look_up(name, conditions, row, "conditionId"), row)
        for periods in experiments.values():
            if not any(map(math.isfinite, periods)):
                periods[0.0] = {}
        return {name: dict(sorted(periods.items())) for name, periods in experiments.items()}


def _experiment_1(row: Row, conditions: dict[str, Changes]) -> tuple[str, Periods]:
    name = row.text("simulationConditionId")
    changes = _look_up(name, conditions, row, "simulationConditionId")
    if not (before := row.cells.get("preequilibrationConditionId")):
        return name, {0.0: changes}
    settling = _look_up(before, conditions, row, "preequilibrationConditionId")
    return f"{name} after {before}", {-math.inf: settling, 0.0: dict.fromkeys(settling) | changes}


def _numbered(kind: str, observable: str, used: set[str]) -> Iterator[str]:
    pattern = re.compile(rf"{kind}Parameter(\d{{1,4}})_{re.escape(observable)}")
    count = max((int(found[1]) for name in used if (found := pattern.fullmatch(name))), default=0)
    return (f"{kind}Parameter{number + 1}_{observable}" for number in range(count))


def _merge(changes: Changes, more: Mapping[str, Expression | None], row: Row) -> None:
    for target in changes.keys() & more.keys():
        raise row.error(f"{target} is set twice at once. Keep one value.")
    changes.update(more)


def _look_up(name: str, known: Mapping[str, _Entry], row: Row, column: str) -> _Entry:
    if name not in known:
        raise row.error(str(unknown_name(name, known, column)))
    return known[name]

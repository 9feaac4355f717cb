"""`pyro-cle simulate`."""

from __future__ import annotations

import argparse
import dataclasses
import io
import sys
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyro_cle.disk.csv_file import save_rows, write_rows
from pyro_cle.disk.writing import check_writable
from pyro_cle.formats.problem.file import PluginChoice, ProblemFile
from pyro_cle.formats.problem.toml_table import as_number
from pyro_cle.model.expression import unknown_name

if TYPE_CHECKING:
    from torch import Tensor

    from pyro_cle.problems.problem import Problem

MAX_TIMES = 1_000_000
MAX_VALUES = 100_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--times", type=time_list, help="1,2,5 or START:STOP:SPACING (default: the data's)")
    add("--num-paths", type=count, default=1, metavar="N", help="for each condition (default: 1)")
    add(
        "--set",
        type=_assignment,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a parameter, initial amount or noise setting; may be repeated",
    )
    add("--observed", action="store_true", help="write noisy measurements, in place of species")
    add("--integrator", metavar="NAME", help="in place of the problem's")
    add("--step", type=_positive, help="in place of the problem's")
    add("--out", type=Path, metavar="FILE", help="a CSV file (default: standard output)")
    add("--overwrite", action="store_true", help="replace FILE")


def time_list(text: str) -> list[float]:
    is_range = ":" in text
    parts = text.split(":" if is_range else ",")
    if None in map(as_number, parts) or (is_range and len(parts) != 3):
        raise argparse.ArgumentTypeError(f"{text!r} is not like 1,2,5 or 0:10:0.5")
    if not is_range:
        return [float(part) for part in parts]
    # In decimal, so that 0:0.3:0.1 ends on 0.3.
    start, stop, spacing = map(Decimal, parts)
    if spacing <= 0 or not 0 <= stop - start < MAX_TIMES * spacing:
        raise argparse.ArgumentTypeError(f"{text!r} must rise, in at most {MAX_TIMES:,} times")
    return [float(start + n * spacing) for n in range(int((stop - start) / spacing) + 1)]


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 on")
    return int(text)


def _positive(text: str) -> float:
    if (number := as_number(text)) is None or number <= 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return number


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    if (number := as_number(value)) is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not like k=0.5")
    return name.strip(), number


def run(file: ProblemFile, arguments: argparse.Namespace) -> None:
    out = arguments.out and arguments.out.expanduser()
    _check_output(out, arguments.overwrite)
    if arguments.times is None and file.data_file is None:
        raise ValueError(f"{file.path} has no [data] to take times from. Give --times.")
    if arguments.integrator is not None:
        file = dataclasses.replace(file, integrator=PluginChoice(arguments.integrator, {}))
    file = dataclasses.replace(file, step=arguments.step or file.step)

    from pyro_cle.model.module import flat_values
    from pyro_cle.problems.problem import Problem
    from pyro_cle.simulation.streams import derive_seed, resolve_seed

    problem = Problem(file)
    times = arguments.times or problem.data.times.tolist()
    columns = list(problem.observed) if arguments.observed else problem.model.species_names
    chosen = flat_values(problem.model, dict(arguments.set), "--set")
    conditions = _conditions(problem, chosen, arguments.observed)
    if len(conditions) * arguments.num_paths * len(times) * len(columns) > MAX_VALUES:
        raise ValueError(f"That is over {MAX_VALUES:,} values. Ask for fewer paths or times.")
    seed = resolve_seed(arguments.seed)
    paths = {
        label: _paths(
            problem, times, label, values, arguments, derive_seed(seed, label) if label else seed
        )
        for label, values in conditions.items()
    }
    rows = _rows(paths, times, columns)
    if out is not None:
        save_rows(out, rows)
        return
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    write_rows(sys.stdout, rows)


def _check_output(out: Path | None, overwrite: bool) -> None:
    if out is None:
        return
    if out.exists() and not out.is_file():
        raise ValueError(f"{out} is no ordinary file. Give --out a name such as paths.csv.")
    if out.exists() and not overwrite:
        raise ValueError(f"{out} exists. Add --overwrite, or choose another --out.")
    check_writable(out.parent, "Choose another --out.")


def _conditions(
    problem: Problem, chosen: Mapping[str, float], observed: bool
) -> dict[str, dict[str, Any]]:
    """The numbers and inputs that differ from the model's, by label; `""` is the only one's."""
    file, own = problem.file, problem.numbers()
    entries = [entry for condition in file.conditions.values() for entry in condition.items()]
    standing_in = sorted({value for _, value in entries if isinstance(value, str)})
    settable = [*own, *file.model.inputs]
    of_the_law = [*(own[0] for own in file.random_effects.values()), *file.correlations.values()]
    spreads = [name for name in of_the_law if isinstance(name, str)]
    # Only then is the observation built, which may need data that do not exist yet.
    used = {*chosen, *dict(entries), *file.random_effects}
    if file.observations and used - {*settable, *standing_in, *spreads}:
        settable += problem.measuring_names
    for name in chosen:
        if name not in (*settable, *standing_in, *spreads):
            raise unknown_name(name, [*settable, *standing_in, *spreads], "--set")
    for section, names in (("conditions", dict(entries)), ("random_effects", file.random_effects)):
        for name in names:
            if name not in settable:
                raise unknown_name(name, settable, f"the {section} of {file.path}")
    numbers = own | dict(chosen)
    _require(standing_in, numbers)
    shared = {name: value for name, value in chosen.items() if name in (*settable, *spreads)}
    labels = list(file.conditions or [""])
    if problem.differs_by_series or (observed and "errors" in file.data_options):
        labels = problem.data.series or labels
    return {
        label: shared
        | {k: numbers[v] if isinstance(v, str) else v for k, v in problem.condition(label).items()}
        for label in labels
    }


def _require(names: Sequence[str], numbers: Mapping[str, float]) -> None:
    for name in names:
        if name not in numbers:
            raise ValueError(f"{name} has no value to simulate with. Add --set {name}=VALUE.")


def _paths(
    problem: Problem,
    times: list[float],
    label: str,
    values: Mapping[str, Any],
    arguments: argparse.Namespace,
    seed: int,
) -> Tensor:
    """Amounts or measurements `(path, time, column)`. Each path draws its own random effects."""
    import torch

    from pyro_cle.model.module import network_of
    from pyro_cle.plugins import Exact
    from pyro_cle.simulation.dynamics.timeline import start_before
    from pyro_cle.simulation.effects import Effect

    model, file, numbers = problem.model, problem.file, problem.numbers(values)
    network = network_of(model)
    measuring = problem.measuring_names if arguments.observed else []
    needed = [*numbers, *network.inputs, *measuring]
    given = {name: value for name, value in values.items() if name in needed}
    effects = {name: own for name, own in file.random_effects.items() if name in needed}
    pairs = {pair: v for pair, v in file.correlations.items() if effects.keys() >= set(pair)}
    if not arguments.observed and not effects:
        return model.simulate(
            times,
            given,
            num_paths=arguments.num_paths,
            integrator=problem.integrator,
            step=file.step,
            seed=seed,
            driver=file.driver,  # type: ignore[arg-type]
            start=start_before(times, problem.start),
        )
    known = numbers | dict(values)
    of_the_law = [*(spread for spread, _ in effects.values()), *pairs.values()]
    _require([*measuring, *(name for name in of_the_law if isinstance(name, str))], known)

    def number(value: float | str) -> float:
        return known[value] if isinstance(value, str) else value

    # A simulator needs an unknown. Best is a plain initial amount, on which nothing else depends.
    first = next(iter([*(n for n in network.state_names if n not in network.initial), *numbers]))
    simulator = problem.simulator_for(
        times,
        [first],
        [{name: value for name, value in given.items() if name != first}],
        observation=problem.observation_of(label)
        if arguments.observed
        else Exact(model.species_names),
        random_effects={k: Effect(number(spread), link) for k, (spread, link) in effects.items()},
        correlations={pair: number(value) for pair, value in pairs.items()},
    )
    theta = torch.full((arguments.num_paths, 1), numbers[first], dtype=torch.float64)
    return simulator(theta, seed)[:, 0]


def _rows(
    paths: Mapping[str, Tensor], times: Sequence[float], columns: Sequence[str]
) -> Iterator[list[Any]]:
    has_conditions = list(paths) != [""]
    has_replicates = any(len(block) > 1 for block in paths.values())
    yield [*["condition"] * has_conditions, *["replicate"] * has_replicates, "time", *columns]
    for label, block in paths.items():
        for number, path in enumerate(block.numpy(), 1):
            for time, values in zip(times, path, strict=True):
                yield [*[label] * has_conditions, *[number] * has_replicates, time, *values]

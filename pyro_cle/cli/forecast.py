"""`pyro-cle forecast`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyro_cle.cli.outputs import add_output_arguments, free_files, time_in
from pyro_cle.cli.source import Source, add_model_arguments, column_names
from pyro_cle.disk.writing import write_together
from pyro_cle.formats.problem.toml_table import as_number
from pyro_cle.results.folder import result_file

if TYPE_CHECKING:
    import numpy as np

_FILES = ("forecast.csv", "forecast.png", "forecast.nc", "quantiles.csv")
_MAX_TIMES = 10_000
_MAX_PRINTED = 60


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--fit", type=Path, required=True, metavar="RESULT", help="the folder of the fit")
    add_output_arguments(parser, "the forecast")
    add("--until", metavar="TIME", help="a time or date (default: a quarter of the data's span on)")
    add("--every", metavar="SPACING", help="between the times (default: the data's)")
    add("--times", help="such as 15,16,20, in place of --until and --every")
    add(
        "--set",
        type=_change,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a what-if for a parameter or a species, such as beta=beta/2; may be repeated",
    )
    add("--from", dest="start", metavar="TIME", help="when it begins (default: the last datum)")
    add(
        "--location",
        metavar="NAME",
        help="for that column of quantiles.csv, a forecast hub's table",
    )
    add_model_arguments(parser)


def _change(text: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not (name and value):
        raise argparse.ArgumentTypeError(f"{text!r} is not like k=0.5 or k=k/2")
    return name, value


def run(arguments: argparse.Namespace) -> None:
    source, stored = Source(arguments), result_file(arguments.fit)
    if arguments.times and (arguments.until or arguments.every):
        raise ValueError("--times takes the place of --until and --every. Give one or the others.")
    if arguments.start and not arguments.set:
        raise ValueError("--from says when a what-if begins. Add one, such as --set k=k/2.")
    files = free_files(arguments, _FILES)

    from pyro_cle.analysis.hubs import hub_table
    from pyro_cle.results.file import load_result, netcdf_of, without_arviz
    from pyro_cle.results.groups import variable_name
    from pyro_cle.results.plots.courses import plot_forecast
    from pyro_cle.results.plots.gallery import png_of
    from pyro_cle.results.summary import csv_of, format_forecast, summarize_forecast

    with without_arviz():
        problem = source.load()
        result, baseline = _forecasts(problem, load_result(stored), arguments)
        names = {variable_name(text): name for text, name in column_names(problem).items()}
        quantiles = hub_table(result, location=arguments.location)
        quantiles = quantiles.replace({"target": names}).set_index("reference_date")
        table = summarize_forecast(result, baseline)
        try:
            print(format_forecast(table.head(_MAX_PRINTED)), flush=True)
        finally:
            picture = png_of(plot_forecast(result, baseline=baseline))
            contents = (csv_of(table), picture, netcdf_of(result), csv_of(quantiles))
            write_together(dict(zip(files, contents, strict=True)))
    more = f"{len(table) - _MAX_PRINTED:,} more rows are in the file. " * (
        len(table) > _MAX_PRINTED
    )
    print(f"\n{more}Wrote to {files[0].parent}: {', '.join(_FILES)}")


def _forecasts(problem: Any, fit: Any, arguments: argparse.Namespace) -> tuple[Any, Any]:
    """The one that was asked for and, if that is a what-if, the one without the change."""
    from pyro_cle.forecasting import forecast
    from pyro_cle.results.file import group_of
    from pyro_cle.simulation.intervals import counting_columns
    from pyro_cle.simulation.simulator import changed_from, experiment_of

    measured = group_of(fit, "observed_data").dropna("time", how="all")["time"].values
    simulator = problem.simulator
    are_counts = bool(counting_columns(experiment_of(simulator)))
    times, last = _times(fit, measured, arguments, are_counts), float(measured[-1])
    start = time_in(fit, arguments.start, "--from", is_row=False) if arguments.start else last
    if not last <= start <= times[-1]:
        raise ValueError(
            f"--from {arguments.start} is outside the forecast. Give a time between the last "
            "datum and the forecast's end."
        )
    changed = changed_from(simulator, start, dict(arguments.set)) if arguments.set else None
    # With one seed for both, they differ by the change and hardly by chance.
    seed = int(fit.attrs["seed"]) if arguments.seed is None else arguments.seed
    plain = forecast(simulator, fit, times, seed=seed)
    return (forecast(changed, fit, times, seed=seed), plain) if changed else (plain, None)


def _times(
    fit: Any, measured: np.ndarray, arguments: argparse.Namespace, are_counts: bool
) -> list[float]:
    """Counts come in whole intervals, of which the last holds `--until`."""
    import numpy as np

    from pyro_cle.results.dates import later_times

    if arguments.times:
        return [time_in(fit, text, "--times") for text in arguments.times.split(",")]
    last, gaps = float(measured[-1]), np.diff(measured)
    # A trough and its peak are at one time.
    gaps = gaps[gaps > (hair := 1e-9 * np.abs(measured).max())]
    spacing = float(np.median(gaps)) if len(gaps) else abs(last) or 1.0
    if arguments.every and not (spacing := as_number(arguments.every) or 0.0) > 0:
        raise ValueError(f"--every {arguments.every} is not a positive number.")
    until = last + max((last - measured[0]) / 4, spacing)
    if arguments.until and (until := time_in(fit, arguments.until, "--until")) <= last:
        raise ValueError(f"--until {arguments.until} is not after the data. Give a later time.")
    if (count := int(np.ceil((until - last) / spacing - 1e-9))) > _MAX_TIMES:
        raise ValueError(f"That is over {_MAX_TIMES:,} times. Give a larger --every.")
    times = later_times(fit, measured, spacing, count + count // 8 + 2)
    times = times[: np.searchsorted(times, until - max(hair, 1e-9 * spacing)) + 1]
    return [*times[:-1], until] if arguments.until and not are_counts else times

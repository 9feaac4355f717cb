"""`pyro-cle backtest`."""

import argparse
from typing import Any

from pyro_cle.cli.outputs import add_output_arguments, free_files, print_table, time_in
from pyro_cle.cli.source import Source, add_model_arguments, column_names
from pyro_cle.disk.writing import write_together

_FILES = ("backtest.csv", "scores.csv", "backtest.png")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    origins = parser.add_mutually_exclusive_group()
    origins.add_argument("--origins", metavar="TIMES", help="times or dates, such as 14,21,28")
    origins.add_argument(
        "--from",
        dest="first",
        metavar="TIME",
        help="every row from this time on is an origin (default: from the middle one)",
    )
    add("--horizon", type=_count, default=1, metavar="N", help="the rows to forecast (default: 1)")
    add(
        "--known-input",
        action="append",
        default=[],
        metavar="NAME",
        help="an input whose future is known at each origin; may be repeated",
    )
    add_output_arguments(parser, "the backtest")
    add("--quiet", action="store_true", help="print only warnings and errors")
    add_model_arguments(parser)


def _count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def run(arguments: argparse.Namespace) -> None:
    source, files = Source(arguments), free_files(arguments, _FILES)

    from pyro_cle.analysis.backtesting import backtest
    from pyro_cle.analysis.scores import summarize_backtest
    from pyro_cle.results.plots.backtest import plot_backtest
    from pyro_cle.results.plots.gallery import png_of
    from pyro_cle.results.summary import csv_of
    from pyro_cle.simulation.streams import resolve_seed

    problem = source.load()
    given = problem.fit.run_options
    seed = resolve_seed(given.get("seed") if arguments.seed is None else arguments.seed)
    table = backtest(
        problem.simulator,
        problem.prior,
        problem.data,
        _origins(problem.data, arguments),
        horizon=arguments.horizon,
        seed=seed,
        known_inputs=arguments.known_input,
        show_progress_bars=not arguments.quiet,
        **{key: given[key] for key in given.keys() & {"num_particles"}},
    )
    table["column"] = table["column"].replace(column_names(problem))
    scores = summarize_backtest(table)
    try:
        if not arguments.quiet:
            print_table(scores)
    finally:
        rounded = table.set_index("origin")
        for name in ("observed", "q05", "median", "q95", "crps", "naive_crps"):
            rounded[name] = [float(f"{value:.7g}") for value in rounded[name]]
        contents = (csv_of(rounded), csv_of(scores), png_of(plot_backtest(table)))
        write_together(dict(zip(files, contents, strict=True)))
    if not arguments.quiet:
        print("Lower scores are better. naive_crps is that of repeating the last datum.")
        print(f"Seed {seed}. Wrote to {files[0].parent}: {', '.join(_FILES)}")


def _origins(data: Any, arguments: argparse.Namespace) -> list[float]:
    from pyro_cle.results.dates import calendar_of

    calendar = calendar_of(data)
    if arguments.origins:
        return [time_in(calendar, text, "--origins") for text in arguments.origins.split(",")]
    has_value = ~data.values.isnan().movedim(-2, 0).flatten(1).all(1)
    times = data.times[has_value].tolist()[:-1]
    if not arguments.first:
        found = times[len(times) // 2 :]
    else:
        first = time_in(calendar, arguments.first, "--from")
        found = [time for time in times if time >= first - 1e-9 * abs(first)]
    if not found:
        raise ValueError("No row is left to forecast. Give an earlier --from, or more data.")
    return found

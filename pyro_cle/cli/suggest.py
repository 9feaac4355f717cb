"""`pyro-cle suggest`."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from pyro_cle.cli.outputs import add_output_arguments, free_files
from pyro_cle.cli.simulate import count, time_list
from pyro_cle.cli.source import Source, add_model_arguments, derived_in, is_petab
from pyro_cle.disk.writing import write_together
from pyro_cle.results.folder import result_file

_FILES = ("design.csv", "expected_sd.csv", "design.png")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--rows", type=count, default=1, metavar="N", help="how many to choose (default: 1)")
    add("--rows-per-series", type=count, metavar="N", help="the most for any one series")
    add("--times", type=time_list, help="1,2,5 or START:STOP:SPACING (default: the data's)")
    add("--replicates", type=count, default=1, metavar="N", help="of each condition (default: 1)")
    add("--fit", type=Path, metavar="RESULT", help="the folder of a fit, in place of the priors")
    add(
        "--target",
        action="append",
        default=[],
        metavar="EXPRESSION",
        help="an unknown, a name under [derived] or an expression; may be repeated",
    )
    add_output_arguments(parser, "the design")
    add("--quiet", action="store_true", help="print only warnings and errors")
    add_model_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    source, stored = Source(arguments), arguments.fit and result_file(arguments.fit)
    files, named = free_files(arguments, _FILES), derived_in(source.path)

    from pyro_cle.analysis.design.suggestion import suggest_experiment
    from pyro_cle.results.file import load_result, without_arviz
    from pyro_cle.results.plots.design import plot_design
    from pyro_cle.results.plots.gallery import png_of
    from pyro_cle.results.summary import csv_of

    problem = source.load()
    simulator, labels = _candidates(problem, arguments, is_petab(source.path))
    with without_arviz():
        found = suggest_experiment(
            simulator,
            load_result(stored) if stored else problem.prior,
            rows=arguments.rows,
            targets={text: named.get(text, text) for text in arguments.target} or None,
            seed=arguments.seed,
            rows_per_series=arguments.rows_per_series,
            show_progress_bars=not arguments.quiet,
        )
    frames = {name: getattr(found, name) for name in ("rows", "even_rows", "single_rows")}
    found = replace(
        found, **{k: v.assign(series=[labels[n] for n in v["series"]]) for k, v in frames.items()}
    )
    try:
        if not arguments.quiet:
            print(found, "", sep="\n", flush=True)
    finally:
        tables = (found.rows.set_index("series"), found.table)
        contents = (*map(csv_of, tables), png_of(plot_design(found)))
        write_together(dict(zip(files, contents, strict=True)))
    if not arguments.quiet:
        print(f"Wrote to {files[0].parent}: {', '.join(_FILES)}")


def _candidates(problem: Any, arguments: argparse.Namespace, petab: bool) -> tuple[Any, list[str]]:
    """A simulator, with its series' labels. It needs no data unless the file leans on them."""
    from pyro_cle.simulation.simulator import experiment_of

    if petab or "errors" in problem.file.data_options:
        if arguments.times or arguments.replicates > 1:
            raise ValueError(
                "This problem's noise is given row by row, so the candidates are its own rows. "
                "Leave out --times and --replicates."
            )
        series = range(1, experiment_of(problem.simulator).shape[0] + 1)
        return problem.simulator, problem.data.series or [str(number) for number in series]
    if arguments.times is None and problem.file.data_file is None:
        raise ValueError(f"{problem.file.path} has no [data] to take times from. Give --times.")
    kinds = (
        (problem.differs_by_series and problem.data.series) or [*problem.file.conditions] or [""]
    )
    numbers = [str(number + 1) for number in range(arguments.replicates)]
    labels = [
        "/".join(filter(None, [kind, number * (len(numbers) > 1 or not kind)]))
        for kind in kinds
        for number in numbers
    ]
    conditions = [problem.condition(kind) for kind in kinds for _ in numbers]
    times = arguments.times or problem.data.times
    return problem.simulator_for(times, problem.unknowns, conditions), labels

"""`pyro-cle fit-each`."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from pyro_cle.cli.fit import dask_client, lean_results
from pyro_cle.cli.simulate import count
from pyro_cle.cli.source import derived_in, is_petab, path_of
from pyro_cle.disk.writing import write_together
from pyro_cle.formats.problem.file import ProblemFile, read_problem_file

_MOST_ROWS_SHOWN = 60


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="the folder; it goes on from there")
    add("--table", type=Path, metavar="FILE", help="in place of the problem's data file")
    add("--columns", nargs="+", metavar="NAME", help="those to fit (default: all)")
    add("--threads", type=count, metavar="N", help="of one process (default: all cores)")
    add("--scheduler", metavar="ADDRESS", help="fit on the Dask cluster at this address")
    add("--quiet", action="store_true", help="print only warnings and errors")


def run(arguments: argparse.Namespace) -> None:
    if is_petab(path := path_of(arguments)):
        raise ValueError("fit-each takes a TOML problem, whose table has a column for each fit.")
    file, out = read_problem_file(path), arguments.out.expanduser()
    if arguments.table is not None:
        file = replace(file, data_file=arguments.table.expanduser())
    _check(file)
    with lean_results(arguments.scheduler is not None), dask_client(arguments.scheduler) as client:
        from pyro_cle.analysis.each.fitting import fit_each
        from pyro_cle.results.plots.each import plot_each
        from pyro_cle.results.plots.gallery import png_of
        from pyro_cle.samplers import ABCSMC, ABCSMCDC

        problem, data = _problem_and_table(file, arguments.columns)
        problem.check_device()
        options = file.fit.sampler_options | file.fit.run_options
        options |= {} if arguments.seed is None else {"seed": arguments.seed}
        try:
            table = fit_each(
                problem.simulator,
                problem.prior,
                data,
                out=out,
                derived=derived_in(path),
                threads=arguments.threads,
                client=client,
                sampler={"abc_smc_dc": ABCSMCDC, "abc_smc": ABCSMC}[file.fit.sampler],
                show_progress_bars=not arguments.quiet,
                **options,
            )
        except KeyboardInterrupt:
            raise KeyboardInterrupt(
                f"{out} holds the finished fits. Run the same command to go on."
            ) from None
        if (table["verdict"] == "failed").all():
            raise ValueError(f"Every fit failed. {out / 'summary.csv'} has the reasons.")
        write_together({out / "each.png": png_of(plot_each(table))})
    if not arguments.quiet:
        _show(table, out)


def _check(file: ProblemFile) -> None:
    if file.observed is None or len(file.observed) != 1:
        raise ValueError(
            f"{file.path}: each column of the table is a data set, so [observation] has to name "
            'the one thing that they all measure, as in observed = ["mRNA"].'
        )
    for key in sorted(file.data_options.keys() & {"errors", "cells"}):
        raise ValueError(f"{file.path}: fit-each cannot use data.{key}. Leave it out.")


def _problem_and_table(file: ProblemFile, columns: list[str] | None) -> tuple[Any, Any]:
    """The problem is that of the first column."""
    from pyro_cle.problems.measured import Measured
    from pyro_cle.problems.problem import Problem

    table = Measured(replace(file, observed=None, data_columns=columns)).table
    observed = dict(zip(table.names[:1], (file.observed or {}).values(), strict=True))
    sections = [section._replace(observed=observed) for section in file.observations]
    return Problem(replace(file, observed=observed, observations=sections)), table


def _show(table: Any, out: Path) -> None:
    if len(table) <= _MOST_ROWS_SHOWN:
        shown = table[["q05", "q50", "q95", "verdict"]]
        print(shown.to_string(float_format="{:.4g}".format, index_names=False), "", sep="\n")
    verdicts = table["verdict"].groupby(level="label").first().value_counts()
    print(", ".join(f"{number} {verdict}" for verdict, number in verdicts.items()))
    print(f"Wrote to {out}: summary.csv, each.png, and a result for each column.")
    print(f"For the report of one: pyro-cle report {out / 'NAME.nc'}")

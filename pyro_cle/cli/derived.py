"""`pyro-cle derived`."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pyro_cle.cli.outputs import add_output_arguments, free_files, print_table
from pyro_cle.cli.source import Source, add_model_arguments, derived_in
from pyro_cle.disk.writing import write_together
from pyro_cle.results.folder import result_file

_FILES = ("derived.csv", "derived.png", "derived.nc", "derived.html")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--fit", type=Path, required=True, metavar="RESULT", help="the folder of the fit")
    add(
        "--define",
        type=_definition,
        action="append",
        default=[],
        metavar="NAME=EXPRESSION",
        help="such as R0=beta/gamma, besides those under [derived]; may be repeated",
    )
    add_output_arguments(parser, "the quantities")
    add_model_arguments(parser)


def _definition(text: str) -> tuple[str, str]:
    name, _, expression = (part.strip() for part in text.partition("="))
    if not (name and expression):
        raise argparse.ArgumentTypeError(f"{text!r} is not like R0=beta/gamma")
    return name, expression


def run(arguments: argparse.Namespace) -> None:
    source, stored = Source(arguments), result_file(arguments.fit)
    if not (expressions := derived_in(source.path) | dict(arguments.define)):
        raise ValueError(
            f'{source.path} has nothing under [derived]. Add a line such as R0 = "beta / gamma", '
            "or give --define R0=beta/gamma."
        )
    files = free_files(arguments, _FILES)

    from pyro_cle.analysis.quantities import derived
    from pyro_cle.results.file import load_result, netcdf_of, without_arviz
    from pyro_cle.results.plots.gallery import plots_for, png_of
    from pyro_cle.results.report.page import html_of
    from pyro_cle.results.report.verdict import verdict_on
    from pyro_cle.results.summary import csv_of, derived_table

    with without_arviz():
        result = derived(source.load().simulator, load_result(stored), expressions)
        table = derived_table(result)
        try:
            print_table(table[["q05", "q50", "q95"]])
        finally:
            pictures = {name: png_of(plot(result)) for name, plot in plots_for(result).items()}
            report = html_of(result, verdict_on(result), pictures)
            contents = (csv_of(table), pictures["derived"], netcdf_of(result), report)
            write_together(dict(zip(files, contents, strict=True)))
    print(f"Wrote to {files[0].parent}: {', '.join(_FILES)}")


def check_derived(problem: Any, expressions: Mapping[str, str]) -> None:
    """A misspelt name must not wait for the end of a fit."""
    from pyro_cle.analysis.formulas import Formulas
    from pyro_cle.formats.problem.toml_table import blaming
    from pyro_cle.inference.priors.kinds import as_prior
    from pyro_cle.simulation.simulator import experiment_of

    if expressions:
        unknowns = problem.simulator.parameter_names
        drawn = [*unknowns, *as_prior(problem.prior, unknowns).names]
        with blaming(problem.file.path):
            Formulas(experiment_of(problem.simulator), expressions, drawn)


def with_derived(problem: Any, result: Any, expressions: Mapping[str, str]) -> Any:
    from pyro_cle.analysis.quantities import derived

    return derived(problem.simulator, result, expressions) if expressions else result

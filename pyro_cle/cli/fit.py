"""`pyro-cle fit`."""

from __future__ import annotations

import argparse
import shlex
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyro_cle.formats.problem.file import ProblemFile
from pyro_cle.formats.text import read_text
from pyro_cle.inference.fit_warning import FitWarning
from pyro_cle.results.folder import ResultFolder

if TYPE_CHECKING:
    from pyro_cle.problems.problem import Problem

_CONNECT_SECONDS = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    earlier = parser.add_mutually_exclusive_group()
    earlier.add_argument("--resume", action="store_true", help="continue the fit in DIR")
    earlier.add_argument("--overwrite", action="store_true", help="replace the fit in DIR")
    add(
        "--refine",
        action="store_true",
        help="then sample the exact posterior afresh, by particle filter",
    )
    add("--scheduler", metavar="ADDRESS", help="simulate on the Dask cluster at this address")
    add("--quiet", action="store_true", help="print only warnings and errors")


def run(file: ProblemFile, arguments: argparse.Namespace) -> None:
    folder = ResultFolder(arguments.out.expanduser())
    if arguments.resume:
        folder.check_resumable(arguments.refine)
    elif not arguments.overwrite:
        folder.check_free()
    problem, text = _checked_problem(file, arguments.refine), read_text(file.path)
    from pyro_cle.cli import publishing
    from pyro_cle.results.file import without_arviz

    with folder.claimed(), without_arviz():
        publishing.rehearse()
        with _dask_client(arguments.scheduler) as client:
            first = _fit(problem, folder, client, arguments)
        result = first
        try:
            if str(first.attrs["stop_reason"]).startswith("interrupted"):
                raise KeyboardInterrupt
            if arguments.refine:
                result = _refine(problem, first, arguments.quiet)
        except KeyboardInterrupt:
            raise KeyboardInterrupt(
                f"{folder.path} holds the last finished round. Continue with --resume."
            ) from None
        finally:
            recipe = _recipe(text, arguments, int(first.attrs["seed"]), result is not first)
            publishing.publish(result, first, recipe, folder, arguments.quiet)


def _recipe(text: str, arguments: argparse.Namespace, seed: int, refined: bool) -> dict[str, str]:
    """The attributes from which the report tells how to repeat the fit."""
    source = ["--example", arguments.example] if arguments.example else [str(arguments.problem)]
    words = ["pyro-cle", "fit", *source, "--seed", str(seed), *["--refine"] * refined]
    return {"command": shlex.join([*words, "--out", "again"]), "problem_file": text}


def _checked_problem(file: ProblemFile, refine: bool) -> Problem:
    from pyro_cle.problems.problem import Problem
    from pyro_cle.simulation.simulator import bind

    problem = Problem(file)
    experiment, _ = bind(problem.simulator, problem.data.values)
    problem.check_device()
    if refine and not experiment.has_density:
        raise ValueError(
            "--refine needs an observation model with a density, and "
            f"{file.observations[0].choice.name} has none. Leave it out, or choose one with noise."
        )
    return problem


@contextmanager
def _dask_client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    if not address.strip():
        raise ValueError("--scheduler is empty. Give an address, such as tcp://host:8786.")
    try:
        from distributed import Client
    except ImportError:
        raise ImportError('--scheduler needs Dask. Run: pip install "pyro-cle[dask]"') from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"No Dask scheduler answers at {address} ({error}).") from error
    with client:
        yield client


@contextmanager
def _fit_warnings_held() -> Iterator[None]:
    """The result keeps them, and they are printed below the table, where they are seen."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        yield


def _fit(problem: Problem, folder: ResultFolder, client: Any, arguments: argparse.Namespace) -> Any:
    from pyro_cle.results.file import label_series
    from pyro_cle.samplers import ABCSMC, ABCSMCDC

    file = problem.fit
    sampler = {"abc_smc_dc": ABCSMCDC, "abc_smc": ABCSMC}[file.sampler](
        problem.simulator,
        problem.prior,
        show_progress_bars=not arguments.quiet,
        client=client,
        **file.sampler_options,
    )
    options = dict(file.run_options)
    if arguments.seed is not None:
        options["seed"] = arguments.seed
    elif arguments.resume:
        # The checkpoint's seed may have come from --seed, in place of the file's.
        options.pop("seed", None)
    if arguments.overwrite:
        folder.checkpoint.unlink(missing_ok=True)
    # Bare values, since the problem file has already said which column measures what.
    with _fit_warnings_held():
        result = sampler(
            problem.data.values, checkpoint=folder.checkpoint, resume=arguments.resume, **options
        )
    return label_series(result, problem.data.series)


def _refine(problem: Problem, first: Any, quiet: bool) -> Any:
    from pyro_cle.refinement import refine
    from pyro_cle.results.file import label_series

    data, seed = problem.data, int(first.attrs["seed"])
    with _fit_warnings_held():
        result = refine(
            problem.simulator, problem.prior, data.values, first, seed, show_progress_bars=not quiet
        )
    return label_series(result, data.series)

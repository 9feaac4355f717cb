"""`pyro-cle fit`."""

from __future__ import annotations

import argparse
import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyro_cle.disk.writing import write_atomically
from pyro_cle.formats.problem.file import ProblemFile
from pyro_cle.inference.fit_warning import FitWarning
from pyro_cle.results.folder import PLOTS, ResultFolder

if TYPE_CHECKING:
    from pyro_cle.problems.problem import Problem

_CONNECT_SECONDS = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    earlier = parser.add_mutually_exclusive_group()
    earlier.add_argument("--resume", action="store_true", help="continue the fit in DIR")
    earlier.add_argument("--overwrite", action="store_true", help="replace the fit in DIR")
    add("--refine", action="store_true", help="go on to the exact posterior, by particle filter")
    add("--scheduler", metavar="ADDRESS", help="simulate on the Dask cluster at this address")
    add("--quiet", action="store_true", help="print only warnings and errors")


def run(file: ProblemFile, arguments: argparse.Namespace) -> None:
    folder = ResultFolder(arguments.out.expanduser())
    if arguments.resume:
        folder.check_resumable(arguments.refine)
    elif not arguments.overwrite:
        folder.check_free()
    problem = _checked_problem(file, arguments.refine)
    from pyro_cle.results.file import without_arviz

    with folder.claimed(), without_arviz():
        with _dask_client(arguments.scheduler) as client:
            abc = _fit(problem, folder, client, arguments)
        result = abc
        try:
            if str(abc.attrs["stop_reason"]).startswith("interrupted"):
                raise KeyboardInterrupt
            if arguments.refine:
                result = _refine(problem, abc, arguments.quiet)
        except KeyboardInterrupt:
            raise KeyboardInterrupt(
                f"{folder.path} holds the last finished ABC round. Continue with --resume."
            ) from None
        finally:
            _report(result, abc, folder, arguments.quiet)


def _checked_problem(file: ProblemFile, refine: bool) -> Problem:
    from pyro_cle.problems.problem import Problem
    from pyro_cle.simulation.simulator import bind

    problem = Problem(file)
    experiment, _ = bind(problem.simulator, problem.data.values)
    problem.check_device()
    if refine and not experiment.has_density:
        assert file.observation is not None
        raise ValueError(
            f"--refine needs an observation model with a density, and {file.observation.name} has "
            "none. Leave out --refine, or choose one with noise."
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

    file = problem.file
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


def _refine(problem: Problem, abc: Any, quiet: bool) -> Any:
    from pyro_cle.refinement import refine
    from pyro_cle.results.file import label_series

    data, seed = problem.data, int(abc.attrs["seed"])
    with _fit_warnings_held():
        result = refine(
            problem.simulator, problem.prior, data.values, abc, seed, show_progress_bars=not quiet
        )
    return label_series(result, data.series)


def _report(result: Any, abc: Any, folder: ResultFolder, quiet: bool) -> None:
    from pyro_cle import plots
    from pyro_cle.results.file import netcdf_of
    from pyro_cle.results.summary import csv_of, format_summary, summarize

    table = summarize(result)
    try:
        if not quiet:
            print(format_summary(table), "", *_facts(result, abc), sep="\n", flush=True)
        stages = {"": abc} if result is abc else {"Before refining: ": abc, "": result}
        for prefix, stage in stages.items():
            for message in json.loads(stage.attrs.get("warnings", "[]")):
                warnings.warn(prefix + message, FitWarning, stacklevel=1)
    finally:
        # A closed pipe must not cost the files, nor a full disk the table.
        contents = {folder.posterior: netcdf_of(result), folder.summary: csv_of(table)}
        folder.replace_result(contents | ({} if result is abc else {folder.abc: netcdf_of(abc)}))
    for name in PLOTS:
        figure = getattr(plots, f"plot_{name}")(abc if name == "progress" else result)
        with write_atomically(folder.plot(name)) as draft:
            figure.savefig(draft, format="png", dpi=130)
    if not quiet:
        written = [file.name for file in (folder.posterior, *folder.companions) if file.exists()]
        print(f"Wrote to {folder.path}: {', '.join(written)}")


def _facts(result: Any, abc: Any) -> Iterator[str]:
    facts = abc.attrs
    yield f"Stopped: {facts['stop_reason']}"
    yield (
        f"{facts['sampler']}, seed {facts['seed']}: {facts['num_simulations']:,} simulations, "
        f"of which {facts['num_failed']:,} failed"
    )
    if result is not abc:
        evidence, error = result.attrs["log_evidence"], result.attrs["log_evidence_error"]
        yield f"Refined: log evidence {evidence:.2f} +/- {error:.2f}"

"""`pyro-cle fit`."""

import argparse
import json
import shlex
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pyro_cle.cli.derived import check_derived, with_derived
from pyro_cle.cli.source import Source, add_model_arguments, is_petab
from pyro_cle.formats.text import read_text
from pyro_cle.inference.fit_warning import FitWarning
from pyro_cle.results.folder import ResultFolder, result_file

_CONNECT_SECONDS = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    earlier = parser.add_mutually_exclusive_group()
    earlier.add_argument("--resume", action="store_true", help="continue the fit in DIR")
    earlier.add_argument("--overwrite", action="store_true", help="replace the fit in DIR")
    add("--start", type=Path, metavar="EARLIER", help="begin from this fit, and say what is new")
    add(
        "--refine",
        action="store_true",
        help="then sample the exact posterior afresh, by particle filter",
    )
    add("--scheduler", metavar="ADDRESS", help="simulate on the Dask cluster at this address")
    add("--quiet", action="store_true", help="print only warnings and errors")
    add_model_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    source, folder = Source(arguments), ResultFolder(arguments.out.expanduser())
    if arguments.resume:
        folder.check_resumable(arguments.refine)
    elif not arguments.overwrite:
        folder.check_free()
    earlier = result_file(arguments.start) if arguments.start else None
    problem, text = _checked_problem(source, arguments.refine), read_text(source.path)
    with folder.claimed(), lean_results(arguments.scheduler is not None):
        from pyro_cle.cli import publishing

        publishing.rehearse()
        with dask_client(arguments.scheduler) as client:
            first = _fit(problem, folder, client, earlier, arguments)
        result, unrefined = first, None
        try:
            if str(first.attrs["stop_reason"]).startswith("interrupted"):
                raise KeyboardInterrupt
            if arguments.refine:
                result, unrefined = _refine(problem, first, arguments.quiet), first
            if is_petab(source.path):
                result = _with_petab_doubts(problem, result)
            elif problem.file.derived:
                result = with_derived(problem, result, problem.file.derived)
        except KeyboardInterrupt:
            raise KeyboardInterrupt(
                f"{folder.path} holds the last finished round. Continue with --resume."
            ) from None
        finally:
            # From these the report tells how to repeat the fit.
            words = ["pyro-cle", "fit", *source.words, "--seed", str(first.attrs["seed"])]
            words += ["--start", str(arguments.start)] * (earlier is not None)
            words += ["--refine"] * (unrefined is not None) + ["--out", "again"]
            recipe = {"command": shlex.join(words), "problem_file": text}
            recipe |= {name: first.attrs[name] for name in first.attrs.keys() & {"update"}}
            publishing.publish(result, unrefined, recipe, folder, arguments.quiet)


def _checked_problem(source: Source, refine: bool) -> Any:
    from pyro_cle.simulation.simulator import bind

    problem = source.load()
    simulator, data = problem.simulator, problem.data
    # The sampler binds them again, and warns then.
    with warnings.catch_warnings(action="ignore"):
        experiment, _ = bind(simulator, data)
    if not is_petab(source.path):
        problem.check_device()
        check_derived(problem, problem.file.derived)
    if refine and not experiment.has_density:
        name = type(experiment.observation).__name__.lower()
        raise ValueError(
            f"--refine needs an observation model with a density, and {name} has none. Leave out "
            "--refine, or choose one with noise."
        )
    return problem


@contextmanager
def lean_results(needs_dask: bool) -> Iterator[None]:
    """Spares two slow imports: arviz, and Dask, which xarray loads only to ask after its arrays."""
    # xarray remembers whether it has found Dask, so it is too late once either is loaded.
    hides_dask = not (needs_dask or {"dask", "xarray"} & sys.modules.keys())
    if hides_dask:
        sys.modules["dask"] = None  # type: ignore[assignment]
    try:
        from pyro_cle.results.file import without_arviz

        with without_arviz():
            yield
    finally:
        if hides_dask:
            del sys.modules["dask"]


@contextmanager
def dask_client(address: str | None) -> Iterator[Any]:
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


def _fit(
    problem: Any,
    folder: ResultFolder,
    client: Any,
    earlier: Path | None,
    arguments: argparse.Namespace,
) -> Any:
    from pyro_cle.results.file import load_result
    from pyro_cle.samplers import ABCSMC, ABCSMCDC

    section = problem.fit
    sampler = {"abc_smc_dc": ABCSMCDC, "abc_smc": ABCSMC}[section.sampler](
        problem.simulator,
        problem.prior,
        show_progress_bars=not arguments.quiet,
        client=client,
        **section.sampler_options,
    )
    options = dict(section.run_options)
    if arguments.seed is not None:
        options["seed"] = arguments.seed
    elif arguments.resume:
        # The checkpoint's seed may have come from --seed, in place of the file's.
        options.pop("seed", None)
    if earlier is not None:
        options["start"] = load_result(earlier)
    if arguments.overwrite:
        folder.checkpoint.unlink(missing_ok=True)
    with _fit_warnings_held():
        return sampler(
            problem.data, checkpoint=folder.checkpoint, resume=arguments.resume, **options
        )


def _refine(problem: Any, first: Any, quiet: bool) -> Any:
    from pyro_cle.refinement import refine

    seed = int(first.attrs["seed"])
    with _fit_warnings_held():
        return refine(
            problem.simulator,
            problem.prior,
            problem.data,
            first,
            seed,
            show_progress_bars=not quiet,
        )


def _with_petab_doubts(problem: Any, result: Any) -> Any:
    """Whether the model settles before each experiment depends on the estimates."""
    from pyro_cle.results.file import stored_json, with_attributes
    from pyro_cle.results.summary import summarize

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem.check_settled(summarize(result)["q50"].to_dict())
    doubts = [*stored_json(result, "warnings", []), *(str(each.message) for each in caught)]
    return with_attributes(result, {"warnings": json.dumps(doubts)})

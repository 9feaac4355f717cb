"""`pyro-cle best-fit` and `pyro-cle profile`."""

import argparse
import io
import warnings
from pathlib import Path
from typing import Any

from pyro_cle.cli.fit import dask_client
from pyro_cle.cli.source import Source, add_model_arguments, is_petab
from pyro_cle.disk.csv_file import write_rows
from pyro_cle.disk.writing import check_writable, write_together
from pyro_cle.inference.fit_warning import FitWarning

_OF_A_SEARCH = ("best_fit.csv", "optima.csv", "optima.png")
_OF_PROFILES = ("intervals.csv", "profiles.csv", "profiles.png")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, metavar="DIR", help="a folder for the tables and the plots")
    add("--overwrite", action="store_true", help="replace those in DIR")
    add("--max-seconds", type=float, metavar="S", help="in place of the problem's limit")
    add("--scheduler", metavar="ADDRESS", help="search on the Dask cluster at this address")
    add("--quiet", action="store_true", help="print only warnings and errors")
    add_model_arguments(parser)


def add_profile_arguments(parser: argparse.ArgumentParser) -> None:
    add_arguments(parser)
    parser.add_argument("--names", nargs="+", metavar="NAME", help="by default, every unknown")
    parser.add_argument("--level", type=float, default=0.95, help="of the intervals (0.95)")


def run(arguments: argparse.Namespace) -> None:
    _run(arguments, None)


def run_profile(arguments: argparse.Namespace) -> None:
    _run(arguments, {"names": arguments.names, "level": arguments.level})


def _run(arguments: argparse.Namespace, of_profiles: dict[str, Any] | None) -> None:
    source, out = Source(arguments), arguments.out and arguments.out.expanduser()
    if out:
        for path in (out / name for name in _OF_A_SEARCH + _OF_PROFILES):
            if path.exists() and not arguments.overwrite:
                raise ValueError(f"{path} exists. Add --overwrite, or choose another --out.")
        check_writable(out, "Choose another --out.")
    elif arguments.quiet:
        raise ValueError("With --quiet and no --out, the result would be lost. Give --out.")

    from pyro_cle.analysis.best_fit import maximum_likelihood
    from pyro_cle.analysis.profiles import profile_likelihood

    problem = source.load()
    options: dict[str, Any] = {name: getattr(arguments, name) for name in ("seed", "max_seconds")}
    options = {k: problem.fit.run_options.get(k) if v is None else v for k, v in options.items()}
    given: tuple[Any, Any, Any] = problem.simulator, problem.prior, problem.data
    with dask_client(arguments.scheduler) as client, warnings.catch_warnings():
        # The result keeps them, and they are printed below the table, where they are seen.
        warnings.simplefilter("ignore", FitWarning)
        options |= {"client": client, "show_progress_bars": not arguments.quiet}
        profiles = profile_likelihood(*given, **(options | of_profiles)) if of_profiles else None
        best = profiles.best if profiles else maximum_likelihood(*given, **options)
    try:
        if not arguments.quiet:
            print(profiles or best, flush=True)
        for text in (profiles or best).warnings:
            warnings.warn(text, FitWarning, stacklevel=1)
    finally:
        if out:
            files = _files(best, profiles)
            stale = [out / name for name in _OF_PROFILES if name not in files]
            write_together({out / name: content for name, content in files.items()}, stale)
    if is_petab(source.path):
        problem.check_settled(best.values)
    if out and not arguments.quiet:
        print(f"Wrote to {out}: {', '.join(files)}")


def _files(best: Any, profiles: Any) -> dict[str, bytes]:
    from pyro_cle.results.plots.best_fit import plot_optima, plot_profiles
    from pyro_cle.results.plots.gallery import png_of

    contents = [_csv(best.summary(), "name"), _csv(best.optima), png_of(plot_optima(best))]
    if profiles:
        contents += [_csv(profiles.summary(), "name"), _csv(profiles.curves)]
        contents.append(png_of(plot_profiles(profiles)))
    return dict(zip(_OF_A_SEARCH + _OF_PROFILES, contents, strict=False))


def _csv(table: Any, index: str = "") -> bytes:
    table, text = table.reset_index(names=index) if index else table, io.StringIO()
    write_rows(text, [table.columns, *table.itertuples(index=False, name=None)])
    return text.getvalue().encode()

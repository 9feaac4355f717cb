"""The `pyro-cle` command. Heavy imports wait until the quick checks have passed."""

import argparse
import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

import pyro_cle
from pyro_cle.cli import (
    backtest,
    best_fit,
    compare,
    derived,
    fit,
    fit_each,
    forecast,
    report,
    simulate,
    suggest,
)
from pyro_cle.cli.source import EXAMPLES, is_petab, path_of
from pyro_cle.disk.writing import check_writable
from pyro_cle.formats.problem.file import read_problem_file


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    arguments = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal cannot show must not cost the whole table.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), _rare_collections():
            warnings.showwarning = _show_warning
            arguments.run(arguments)
            sys.stdout.flush()
    except KeyboardInterrupt as interruption:
        _complain("interrupted", str(interruption) or "Stopped before the end.")
        return 130
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python's last flush must not fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, ImportError, RuntimeError, MemoryError) as error:
        if os.environ.get("PYRO_CLE_TRACEBACK"):
            raise
        names_file = isinstance(error, OSError) and error.filename is not None
        text = f"{error.filename}: {error.strerror}." if names_file else str(error)  # type: ignore[union-attr]
        _complain("error", text or type(error).__name__)
        return 1
    return 0


@contextmanager
def _rare_collections() -> Iterator[None]:
    """Sweeping the libraries' objects, as they load and at exit, takes as long as a short fit."""
    usual = gc.get_threshold()
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def _complain(kind: str, message: object) -> None:
    print(f"pyro-cle: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _complain("warning", message)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation in a user's script would break as soon as a similar option is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        _complain("error", f"{message}. See {self.prog} --help.")
        self.exit(2)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="pyro-cle", description=pyro_cle.__doc__)
    parser.add_argument("--version", action="version", version=f"pyro-cle {pyro_cle.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    examples = sorted(path.stem for path in EXAMPLES.glob("*.toml"))

    def command(name: str, run: Callable[..., None], purpose: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")
        added.set_defaults(run=run)
        return added

    def with_problem(added: argparse.ArgumentParser) -> argparse.ArgumentParser:
        source = added.add_mutually_exclusive_group(required=True)
        source.add_argument("problem", nargs="?", metavar="PROBLEM", help="a problem file")
        source.add_argument("--example", choices=examples, metavar="NAME", help=", ".join(examples))
        added.add_argument("--seed", type=_seed, help="makes the run repeatable")
        return added

    purpose = "fit a model to data, and write the posterior, a summary, plots and a report"
    fit.add_arguments(with_problem(command("fit", fit.run, purpose)))
    purpose = "find the values under which the data are most likely"
    best_fit.add_arguments(with_problem(command("best-fit", best_fit.run, purpose)))
    purpose = "find the best fit, and each unknown's profile likelihood and interval"
    best_fit.add_profile_arguments(with_problem(command("profile", best_fit.run_profile, purpose)))
    purpose = "go on from a fit's data, as things are or with a change"
    forecast.add_arguments(with_problem(command("forecast", forecast.run, purpose)))
    purpose = "forecast from past times with only the rows up to each, and score the forecasts"
    backtest.add_arguments(with_problem(command("backtest", backtest.run, purpose)))
    purpose = "work out quantities such as a reproduction number from a fit"
    derived.add_arguments(with_problem(command("derived", derived.run, purpose)))
    purpose = "simulate a problem's model, and write a table of paths"
    simulate.add_arguments(with_problem(command("simulate", _simulate, purpose)))
    purpose = "fit one model to each column of a table, such as each gene"
    fit_each.add_arguments(with_problem(command("fit-each", fit_each.run, purpose)))
    purpose = "choose the times and conditions at which to measure next"
    suggest.add_arguments(with_problem(command("suggest", suggest.run, purpose)))
    report.add_arguments(command("report", report.run, "write the report of a stored result"))
    compare.add_arguments(command("compare", compare.run, "rank fits of the same data"))

    example = command("example", _write_example, "write out an example problem to edit")
    example.add_argument("name", choices=examples, metavar="NAME", help=", ".join(examples))
    example.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder")
    example.add_argument("--overwrite", action="store_true", help="replace files of the same name")
    command("plugins", _list_plugins, "list the integrators and observation models")
    return parser


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**63:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to 2^63 - 1")
    return int(text)


def _simulate(arguments: argparse.Namespace) -> None:
    if is_petab(path := path_of(arguments)):
        raise ValueError(
            "simulate takes a TOML problem. For PEtab, use load_problem(path).simulator in Python."
        )
    simulate.run(read_problem_file(path), arguments)


def _write_example(arguments: argparse.Namespace) -> None:
    problem, data = (arguments.out / f"{arguments.name}.{kind}" for kind in ("toml", "csv"))
    for target in (problem, data):
        if target.exists() and not arguments.overwrite:
            raise ValueError(f"{target} exists. Add --overwrite, or choose another --out.")
    check_writable(arguments.out, "Choose another --out.")
    for target in (problem, data):
        target.write_bytes((EXAMPLES / target.name).read_bytes())
    print(f"Wrote {problem} and {data}. Next: pyro-cle fit {problem} --out DIR")


def _list_plugins(_: argparse.Namespace) -> None:
    from pyro_cle import registry

    kinds: tuple[registry.Kind, ...] = ("integrators", "observation_models")
    for kind in kinds:
        print(f"{kind.replace('_', ' ').capitalize()}:")
        for name, entry in registry.available(kind).items():
            print(f"  {name:<23} {entry.source}")

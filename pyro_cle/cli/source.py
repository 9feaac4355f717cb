"""The problem that a command names: a TOML file, an example, or PEtab's YAML."""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyro_cle.formats.problem.file import read_problem_file

EXAMPLES = Path(__file__).parents[1] / "examples"


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--system-size",
        type=float,
        metavar="N",
        help="for SBML and PEtab: the molecules in a unit of substance",
    )
    add("--integrator", metavar="NAME", help="in place of the problem's")


def path_of(arguments: argparse.Namespace) -> Path:
    example = arguments.example
    return EXAMPLES / f"{example}.toml" if example else Path(arguments.problem).expanduser()


def is_petab(path: Path) -> bool:
    return path.suffix.lower() in (".yaml", ".yml")


@dataclass(frozen=True)
class Source:
    """Making one runs the checks that need no slow import."""

    arguments: argparse.Namespace

    def __post_init__(self) -> None:
        if is_petab(self.path):
            self.path.stat()
        else:
            read_problem_file(self.path)

    @property
    def path(self) -> Path:
        return path_of(self.arguments)

    @property
    def _options(self) -> dict[str, Any]:
        given = {name: getattr(self.arguments, name) for name in ("system_size", "integrator")}
        return {name: value for name, value in given.items() if value is not None}

    @property
    def words(self) -> list[str]:
        """As they are typed."""
        example = self.arguments.example
        options = [f"--{name.replace('_', '-')}={value}" for name, value in self._options.items()]
        return [*(["--example", example] if example else [self.arguments.problem]), *options]

    def load(self) -> Any:
        from pyro_cle.problems.loading import load_problem

        return load_problem(self.path, **self._options)


def derived_in(path: Path) -> dict[str, str]:
    return {} if is_petab(path) else read_problem_file(path).derived


def column_names(problem: Any) -> dict[str, str]:
    """The table's name for each expression that one column alone measures."""
    observed = getattr(problem, "observed", {})
    texts = list(observed.values())
    return {text: name for name, text in observed.items() if texts.count(text) == 1}

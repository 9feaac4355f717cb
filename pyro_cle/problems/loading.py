"""One door to problem files and to PEtab."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol

from pyro_cle.formats.problem.file import FitSection, PluginChoice, read_problem_file
from pyro_cle.formats.tables.data import Data
from pyro_cle.problems.problem import Problem
from pyro_cle.simulation.simulator import Simulator


class LoadedProblem(Protocol):
    """`ABCSMCDC(problem.simulator, problem.prior)(problem.data)` fits it."""

    @property
    def simulator(self) -> Simulator: ...

    @property
    def prior(self) -> Mapping[str, Any]: ...

    @property
    def data(self) -> Data: ...

    @property
    def fit(self) -> FitSection: ...

    def log_likelihood(
        self, values: Mapping[str, float] | None = None, *, seed: int | None = None
    ) -> float: ...


def load_problem(
    path: str | os.PathLike[str], *, system_size: float | None = None, integrator: str | None = None
) -> LoadedProblem:
    """A problem file (TOML) or a PEtab problem (YAML).

    Args:
        path: The file.
        system_size: For a model in SBML or Antimony, the molecules in one unit of substance.
        integrator: A plugin's name, in place of the problem's.

    Returns:
        An object with `simulator`, `prior`, `data` and `log_likelihood(values=None, seed=None)`,
        whose `values` by name take the place of the file's own.
    """
    if Path(path).suffix.lower() in (".yaml", ".yml"):
        from pyro_cle.problems.petab import load_petab

        return load_petab(path, system_size=system_size, integrator=integrator)
    file = read_problem_file(path)
    if system_size is not None:
        if not (file.model.sbml or file.model.antimony):
            raise ValueError(f"system_size is for a model file, and {path} has none. Leave it out.")
        model = dataclasses.replace(file.model, system_size=system_size)
        file = dataclasses.replace(file, model=model)
    if integrator is not None:
        file = dataclasses.replace(file, integrator=PluginChoice(integrator, {}))
    return Problem(file)

"""Bayesian inference for chemical Langevin equations."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyro_cle.analysis.backtesting import backtest
    from pyro_cle.analysis.best_fit import maximum_likelihood
    from pyro_cle.analysis.design.suggestion import suggest_experiment
    from pyro_cle.analysis.each.fitting import fit_each
    from pyro_cle.analysis.hubs import hub_table
    from pyro_cle.analysis.profiles import profile_likelihood
    from pyro_cle.analysis.quantities import derived
    from pyro_cle.cle import CLE
    from pyro_cle.forecasting import forecast
    from pyro_cle.formats.tables.data import Data, read_data
    from pyro_cle.inference.fit_warning import FitWarning
    from pyro_cle.inference.potential import likelihood_potential
    from pyro_cle.inference.priors.random_walk import RandomWalk
    from pyro_cle.inference.summaries.network import SummaryNetwork
    from pyro_cle.model.quantities import Input, Variable
    from pyro_cle.model.reaction import Event, Reaction
    from pyro_cle.model.spline import Spline
    from pyro_cle.problems.loading import load_problem
    from pyro_cle.pyro_bridge import PathDistribution, posterior_samples
    from pyro_cle.refinement import refine
    from pyro_cle.results.compare import compare
    from pyro_cle.results.file import load_result
    from pyro_cle.results.report.page import write_report
    from pyro_cle.samplers import ABCSMC, ABCSMCDC
    from pyro_cle.simulation.effects import Effect
    from pyro_cle.simulation.simulator import Simulator

__all__ = [
    "ABCSMC",
    "ABCSMCDC",
    "CLE",
    "Data",
    "Effect",
    "Event",
    "FitWarning",
    "Input",
    "PathDistribution",
    "RandomWalk",
    "Reaction",
    "Simulator",
    "Spline",
    "SummaryNetwork",
    "Variable",
    "backtest",
    "compare",
    "derived",
    "fit_each",
    "forecast",
    "hub_table",
    "likelihood_potential",
    "load_problem",
    "load_result",
    "maximum_likelihood",
    "posterior_samples",
    "profile_likelihood",
    "read_data",
    "refine",
    "suggest_experiment",
    "write_report",
]

# Names load on first use: Pyro, xarray and matplotlib each take seconds to import.
_HOMES = {
    "ABCSMC": "samplers",
    "ABCSMCDC": "samplers",
    "CLE": "cle",
    "Data": "formats.tables.data",
    "Effect": "simulation.effects",
    "Event": "model.reaction",
    "FitWarning": "inference.fit_warning",
    "Input": "model.quantities",
    "PathDistribution": "pyro_bridge",
    "RandomWalk": "inference.priors.random_walk",
    "Reaction": "model.reaction",
    "Simulator": "simulation.simulator",
    "Spline": "model.spline",
    "SummaryNetwork": "inference.summaries.network",
    "Variable": "model.quantities",
    "backtest": "analysis.backtesting",
    "compare": "results.compare",
    "derived": "analysis.quantities",
    "fit_each": "analysis.each.fitting",
    "forecast": "forecasting",
    "hub_table": "analysis.hubs",
    "likelihood_potential": "inference.potential",
    "load_problem": "problems.loading",
    "load_result": "results.file",
    "maximum_likelihood": "analysis.best_fit",
    "posterior_samples": "pyro_bridge",
    "profile_likelihood": "analysis.profiles",
    "read_data": "formats.tables.data",
    "refine": "refinement",
    "suggest_experiment": "analysis.design.suggestion",
    "write_report": "results.report.page",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("pyro-cle")
    if name in _HOMES:
        return getattr(import_module(f"pyro_cle.{_HOMES[name]}"), name)
    if name in ("models", "plots", "plugins"):
        return import_module(f"pyro_cle.{name}")
    raise AttributeError(f"module 'pyro_cle' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""Plots of a result. Each returns a matplotlib `Figure`, and leaves pyplot alone.

`var_names` and `series` choose what is shown. Without them a plot shows as much as stays
legible, and its title says so if that is not everything.
"""

from pyro_cle.results.plots.backtest import plot_backtest
from pyro_cle.results.plots.best_fit import plot_optima, plot_profiles
from pyro_cle.results.plots.courses import plot_fit, plot_forecast, plot_residuals, plot_species
from pyro_cle.results.plots.curves import plot_curves
from pyro_cle.results.plots.design import plot_design
from pyro_cle.results.plots.each import plot_each
from pyro_cle.results.plots.marginals import plot_pairs, plot_posterior
from pyro_cle.results.plots.population import plot_cells, plot_covariates, plot_random_effects
from pyro_cle.results.plots.progress import plot_progress
from pyro_cle.results.plots.quantities import plot_derived
from pyro_cle.results.plots.update import plot_update

__all__ = [
    "plot_backtest",
    "plot_cells",
    "plot_covariates",
    "plot_curves",
    "plot_derived",
    "plot_design",
    "plot_each",
    "plot_fit",
    "plot_forecast",
    "plot_optima",
    "plot_pairs",
    "plot_posterior",
    "plot_profiles",
    "plot_progress",
    "plot_random_effects",
    "plot_residuals",
    "plot_species",
    "plot_update",
]

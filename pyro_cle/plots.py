"""Plots of a result. Each returns a matplotlib `Figure`, and leaves pyplot alone.

`var_names` and `series` choose what is shown. Without them a plot shows as much as stays
legible, and its title says so if that is not everything.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from pyro_cle.results.file import group_of
from pyro_cle.results.plots import parts
from pyro_cle.results.plots.parts import DATA, LITERAL, POSTERIOR, PRIOR, shortened

__all__ = ["plot_fit", "plot_pairs", "plot_posterior", "plot_progress", "plot_species"]

Names = str | Sequence[str] | None

_MAX_PANELS = 24
_MAX_PAIRED = 8
_MAX_POINTS = 2000


def plot_posterior(idata: Any, var_names: Names = None) -> Figure:
    """Each parameter's posterior against its prior, with the mean and sd above."""
    marginals, note = _marginals(idata, var_names, _MAX_PANELS)
    figure, panels = parts.panels(len(marginals), f"Posterior and prior{note}")
    for axes, marginal in zip(panels, marginals, strict=True):
        _draw_histogram(axes, marginal)
        _draw_prior(axes, marginal)
        axes.set_title(f"{marginal.name} = {_moments(marginal.draws)}", size="medium", **LITERAL)
    parts.add_legend(figure)
    return figure


def plot_pairs(idata: Any, var_names: Names = None) -> Figure:
    """Posterior draws for each pair of parameters, and the pair's correlation."""
    marginals, note = _marginals(idata, var_names, _MAX_PAIRED)
    count = len(marginals)
    side = max(1.9 * count, 4.5)
    figure = parts.new_figure(side, side - 0.4, f"Posterior by pairs{note}")
    for (row, down), (column, across) in product(enumerate(marginals), repeat=2):
        if column > row:
            continue
        axes = parts.tidy(figure.add_subplot(count, count, row * count + column + 1))
        axes.locator_params(nbins=3)
        if row == column:
            _draw_histogram(axes, across)
        else:
            _draw_pair(axes, across, down)
        axes.set_xlim(across.unscaled(across.span(margin=0.05)))
        axes.tick_params(labelbottom=row == count - 1, labelleft=column == 0)
        axes.xaxis.offsetText.set_visible(row == count - 1)
        axes.yaxis.offsetText.set_visible(column == 0)
        if row == count - 1:
            axes.set_xlabel(across.name, **LITERAL)
        if column == 0 and row:
            axes.set_ylabel(down.name, **LITERAL)
    return figure


def plot_fit(
    idata: Any, var_names: Names = None, series: Names = None, num_paths: int = 0
) -> Figure:
    """The data over the posterior predictive: its median, its bands, and `num_paths` draws."""
    predicted, data = group_of(idata, "posterior_predictive"), group_of(idata, "observed_data")
    return _plot_paths(
        predicted, data, "Data and posterior predictive", var_names, series, num_paths
    )


def plot_species(
    idata: Any, var_names: Names = None, series: Names = None, num_paths: int = 5
) -> Figure:
    """Every species, observed or hidden: the median, bands, and `num_paths` single paths."""
    species = group_of(idata, "species")
    given = "the data" if species.attrs.get("given") == "data" else "the posterior's parameters"
    data = group_of(idata, "observed_data")
    return _plot_paths(species, data, f"Species, given {given}", var_names, series, num_paths)


def plot_progress(idata: Any, var_names: Names = None) -> Figure:
    """Tolerance, effective sample size, cost and each parameter by round of an ABC fit."""
    history = group_of(idata, "history")
    if "tolerance" not in history:
        raise ValueError("This result has no ABC rounds. Plot the one that it was refined from.")
    names = list(history["parameter"].values)
    chosen, note = parts.choose(var_names, names, _MAX_PANELS - 3, "parameters")
    figure, panels = parts.panels(3 + len(chosen), f"Progress by round{note}")
    rounds = history["round"].values
    titles = {
        "tolerance": "tolerance",
        "ess": "effective sample size",
        "simulations": "simulations so far",
    }
    for axes, (name, title) in zip(panels, titles.items(), strict=False):
        values = history[name].transpose("round", "chain").values
        values = np.where(np.isfinite(values), values, np.nan)
        axes.plot(rounds, values, color=DATA, marker="o", markersize=3, linewidth=1)
        axes.set_title(title, fontsize="medium")
        if name == "tolerance" and _spans_decades(values):
            axes.set_yscale("log")
        else:
            axes.set_ylim(bottom=0)
    by_parameter = history["quantile"].transpose("parameter", "chain", "level", "round").values
    for axes, position in zip(panels[3:], chosen, strict=True):
        for quantiles in by_parameter[position]:
            parts.draw_quantiles(axes, rounds, quantiles, fade=history.sizes["chain"] ** -0.5)
        axes.set_title(shortened(names[position]), fontsize="medium", **LITERAL)
        if _spans_decades(by_parameter[position, :, 2]):
            axes.set_yscale("log")
    for axes in panels:
        axes.set_xlim(rounds[0] - 0.5, rounds[-1] + 0.5)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        axes.set_xlabel("round")
    parts.add_legend(figure)
    return figure


def _moments(draws: np.ndarray) -> str:
    """The mean, to as many digits as its sd warrants."""
    mean, sd = draws.mean(), draws.std()
    digits = int(np.clip(2.5 + np.log10(abs(mean) / sd), 3, 8)) if mean and sd else 3
    return f"{float(f'{mean:.{digits}g}'):.8g} ± {float(f'{sd:.2g}'):g}"


def _spans_decades(values: np.ndarray) -> bool:
    finite = values[np.isfinite(values)]
    return bool(finite.size and 0 < finite.min() < finite.max() / 10)


class _Marginal(NamedTuple):
    name: str
    draws: np.ndarray
    prior: np.ndarray
    is_log: bool
    bins: int

    def scaled(self, values: np.ndarray) -> np.ndarray:
        return np.log10(values) if self.is_log else values

    def unscaled(self, values: Any) -> Any:
        return 10.0 ** np.asarray(values) if self.is_log else values

    def span(self, margin: float = 0.0) -> tuple[float, float]:
        """Where nearly all draws lie, on the axis's scale."""
        low, high = np.quantile(self.scaled(self.draws), [0.001, 0.999])
        room = margin * (high - low) if high > low else abs(low) / 100 or 1.0
        return low - room, high + room


def _marginals(idata: Any, var_names: Names, limit: int) -> tuple[list[_Marginal], str]:
    posterior, prior = group_of(idata, "posterior"), group_of(idata, "prior")
    names = list(posterior.data_vars)
    chosen, note = parts.choose(var_names, names, limit, "parameters")
    bins = int(np.clip(np.sqrt(posterior.attrs.get("weights_ess", 900)), 10, 30))
    marginals = []
    for name in (names[position] for position in chosen):
        draws, before = (group[name].values.ravel() for group in (posterior, prior))
        # The ratio of these quantiles is 19 for a uniform prior from 0, and 58 for an exponential.
        low, high = np.quantile(before, [0.05, 0.95])
        is_log = bool(min(draws.min(), before.min()) > 0 and high > 90 * low)
        marginals.append(_Marginal(shortened(name), draws, before, is_log, bins))
    return marginals, note


def _draw_histogram(axes: Axes, marginal: _Marginal) -> None:
    counts, edges = np.histogram(marginal.scaled(marginal.draws), marginal.bins, marginal.span())
    density = counts / np.diff(edges) / len(marginal.draws)
    axes.stairs(
        density, marginal.unscaled(edges), fill=True, color=POSTERIOR, alpha=0.7, label="posterior"
    )
    if marginal.is_log:
        axes.set_xscale("log")
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)


def _draw_prior(axes: Axes, marginal: _Marginal) -> None:
    """Bins of equal mass hold enough draws, however narrow the view is."""
    prior = marginal.scaled(marginal.prior)
    levels = np.array([0, 0.07, 0.2, 0.35, 0.5, 0.65, 0.8, 0.92, 0.98, 1])
    edges, first = np.unique(np.quantile(prior, levels), return_index=True)
    if len(edges) > 1:
        density = np.diff(levels[first]) / np.diff(edges)
        x = np.r_[edges[0], edges[0], (edges[1:] + edges[:-1]) / 2, edges[-1], edges[-1]]
        y = np.r_[0, density[0], density, density[-1], 0]
        axes.plot(marginal.unscaled(x), y, color=PRIOR, linestyle="--", label="prior")
    # As much of the prior as leaves the posterior's shape visible.
    near, far = marginal.span(), marginal.span(margin=1.5)
    low, high = np.clip(np.quantile(prior, [0.005, 0.995]), *far)
    low, high = min(low, near[0]), max(high, near[1])
    room = 0.04 * (high - low)
    axes.set_xlim(marginal.unscaled((low - room, high + room)))
    axes.set_ylim(bottom=0)
    if marginal.is_log and high - low > 0.8:
        axes.xaxis.set_minor_formatter(NullFormatter())


def _draw_pair(axes: Axes, across: _Marginal, down: _Marginal) -> None:
    shown = slice(None, None, -(-len(across.draws) // _MAX_POINTS))
    axes.plot(across.draws[shown], down.draws[shown], ".", color=POSTERIOR, alpha=0.25, ms=4, mew=0)
    if across.is_log:
        axes.set_xscale("log")
    if down.is_log:
        axes.set_yscale("log")
    axes.set_ylim(down.unscaled(down.span(margin=0.05)))
    if np.ptp(across.draws) and np.ptp(down.draws):
        correlation = np.corrcoef(across.scaled(across.draws), down.scaled(down.draws))[0, 1]
        axes.set_title(f"r = {correlation:.2f}", fontsize="small", loc="right", pad=2)


def _plot_paths(
    paths: xr.Dataset, data: xr.Dataset, title: str, var_names: Names, series: Names, num_paths: int
) -> Figure:
    has_series = "series" in paths.dims
    if not has_series:
        paths, data = (group.expand_dims(series=[0]) for group in (paths, data))
    names, labels = list(paths.data_vars), list(paths["series"].values)
    variables, cut_variables = parts.choose(var_names, names, _MAX_PANELS, "variables")
    rows, cut_series = parts.choose(series, labels, max(_MAX_PANELS // len(variables), 1), "series")
    is_matrix = len(rows) > 1 and 1 < len(variables) <= 6
    # Long columns of panels are set side by side.
    columns = len(variables) * (2 if len(rows) > 5 and len(variables) <= 3 else 1)
    figure, panels = parts.panels(
        len(rows) * len(variables),
        title + cut_variables + cut_series,
        columns if is_matrix else None,
    )
    times = paths["time"].values
    for number, (axes, (row, variable)) in enumerate(
        zip(panels, product(rows, variables), strict=True)
    ):
        name = names[variable]
        if number >= len(variables):
            axes.sharey(panels[number % len(variables)])
        draws = paths[name].isel(series=row).transpose(..., "time").values.reshape(-1, len(times))
        parts.draw_paths(axes, times, draws, num_paths)
        if name in data:
            size = 4 if len(times) <= 30 else 2.5
            axes.plot(times, data[name].isel(series=row), "o", color=DATA, ms=size, label="data")
        axes.set_xlabel("time")
        axes.set_ylabel(shortened(name), **LITERAL)
        if has_series:
            label = shortened(labels[row])
            axes.set_title(f"series {label}" if label.isdigit() else label, size=10, **LITERAL)
    parts.add_legend(figure)
    return figure

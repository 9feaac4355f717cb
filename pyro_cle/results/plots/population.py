"""Plots of many cells: their courses, their own values, and snapshots."""

from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from pyro_cle.results.deviations import covariates_of, shrinkage_of
from pyro_cle.results.file import group_names, group_of, stored_json
from pyro_cle.results.plots import parts
from pyro_cle.results.plots.parts import DATA, LITERAL, MAX_PANELS, POSTERIOR, Names, shortened

_MAX_CELLS = 300
_MAX_NAMED = 16
_MAX_SIDE = 6
#: Simulated cells at each time, beyond which a band does not change.
_ENOUGH = 20_000


def plot_cells(idata: Any, var_names: Names = None, series: Names = None) -> Figure:
    """Every series' data as a line, over the bands that the fit predicts for the population."""
    data, predicted = _cells(idata, series)
    names, count = list(data.data_vars), data.sizes["series"]
    chosen, note = parts.choose(var_names, names, MAX_PANELS, "variables")
    shown = np.linspace(0, count - 1, min(count, _MAX_CELLS)).astype(int)
    note += f" ({len(shown)} of {count} drawn)" if len(shown) < count else ""
    figure, panels = parts.panels(len(chosen), f"Cells and the population{note}")
    for axes, name in zip(panels, (names[position] for position in chosen), strict=True):
        values = data[name].transpose("series", "time").values
        # The band is of the cells that were measured at each time, as the data are.
        measured = np.isfinite(values)
        kept = measured.any(0)
        draws = _draws(predicted[name])
        draws = np.where(measured, draws[:: max(len(draws) * count // _ENOUGH, 1)], np.nan)
        x = parts.time_axis(axes, idata, data["time"].values)
        lines = [np.c_[x, row][np.isfinite(row)] for row in values[shown]]
        alpha = min(0.8, 2.2 / len(shown) ** 0.5)
        axes.add_collection(LineCollection(lines, colors=DATA, alpha=alpha, linewidths=0.4))
        axes.plot([], [], color=DATA, linewidth=0.5, label="one cell")
        bands = parts.quantiles_of(draws.reshape(-1, len(x))[:, kept])
        parts.draw_quantiles(axes, x[kept], bands, label="predicted median", fade=1.2)
        own = parts.quantiles_of(values[:, kept])[[0, 2, 4]].T
        label = "data's 5%, 50%, 95%"
        axes.plot(x[kept], own, "--", color=parts.FORECAST, linewidth=1.2, label=[label] * 3)
        parts.name_vertical(axes, name)
    parts.add_legend(figure)
    return figure


def plot_random_effects(idata: Any, var_names: Names = None) -> Figure:
    """Each cell's own value, in rising order, against what the population's law gives that rank."""
    if "random_effects" not in group_names(idata):
        raise ValueError("This result has no random effects. Give the Simulator random_effects=.")
    effects = group_of(idata, "random_effects")
    names, count = [str(name) for name in effects.data_vars], effects.sizes["series"]
    chosen, note = parts.choose(var_names, names, MAX_PANELS, "random effects")
    figure, panels = parts.panels(len(chosen), f"Each cell's own values{note}")
    ranks = np.arange(1, count + 1)
    for axes, name in zip(panels, (names[position] for position in chosen), strict=True):
        draws = effects[name].transpose(..., "series").values.reshape(-1, count)
        low, _, median, _, high = parts.quantiles_of(draws)
        order = median.argsort()
        shown = np.linspace(0, count - 1, min(count, _MAX_CELLS)).astype(int)
        x, cells = ranks[shown], order[shown]
        width = 1.2 if count <= 40 else 0.5
        axes.vlines(x, low[cells], high[cells], DATA, alpha=0.4, lw=width, label="a cell's 90%")
        axes.plot(x, median[cells], "o", color=DATA, ms=3 * width, mew=0, label="its median")
        law = parts.quantiles_of(np.sort(_new_cells(idata, name, draws)))
        parts.draw_quantiles(axes, ranks, law, label="population's law", fade=1.3)
        if low.min() > 0 and _link_of(idata, name) == "log":
            parts.use_log_scale(axes.yaxis)
        if count <= _MAX_NAMED:
            labels = [shortened(label) for label in effects["series"].values[order]]
            turn = 90 if sum(map(len, labels)) > 45 / min(len(chosen), 2) else 0
            axes.set_xticks(ranks, labels, rotation=turn, **LITERAL)
        axes.set_xlabel("cells, in rising order")
        parts.name_vertical(axes, name)
    parts.add_legend(figure)
    return figure


def _new_cells(idata: Any, name: str, draws: np.ndarray) -> np.ndarray:
    """Values `(draw, cell)` from the population's law, for as many cells as `draws` has."""
    posterior, model = group_of(idata, "posterior"), stored_json(idata, "model", {})
    spread = stored_json(group_of(idata, "random_effects"), "spreads", {})[name]
    known = model.get("parameters", {}) | model.get("species", {})
    if name in posterior:
        centre = posterior[name].values.ravel()
    elif isinstance(known.get(name), int | float):
        centre = np.array([known[name]])
    else:
        centre = np.array([np.median(draws)])
    spreads = posterior[spread].values.ravel() if isinstance(spread, str) else np.array([spread])
    scores = np.random.default_rng(0).normal(
        size=(next(iter(posterior.values())).size, draws.shape[1])
    )
    medians, deviations = centre[:, None], spreads[:, None] * scores
    if (link := _link_of(idata, name)) == "identity":
        return medians + deviations
    scaled = medians * np.exp(deviations)
    return scaled if link == "log" else scaled / (1 - medians + scaled)


def _link_of(idata: Any, name: str) -> str:
    return stored_json(group_of(idata, "random_effects"), "links", {}).get(name, "log")


def plot_covariates(idata: Any, var_names: Names = None, covariates: Names = None) -> Figure:
    """Each series' deviation from its median against its covariates. A trend is unmodelled."""
    known, shrinkage = covariates_of(idata), shrinkage_of(idata)
    if not (known and shrinkage):
        raise ValueError(
            "This result has no random effects, or no covariate that differs between series. Give "
            "the Simulator random_effects=, and read the table with covariates=."
        )
    deviations, effects, names = group_of(idata, "deviations"), list(shrinkage), list(known)
    rows, note = parts.choose(var_names, effects, _MAX_SIDE, "random effects")
    columns, more = parts.choose(covariates, names, _MAX_SIDE, "covariates")
    title = f"Effects against covariates{note}{more}"
    figure, panels = parts.panels(len(rows) * len(columns), title, len(columns))
    for axes, (row, column) in zip(panels, product(rows, columns), strict=True):
        name, x = effects[row], known[names[column]]
        own = deviations.sel(effect=name).isel(series=np.isfinite(x))
        x, y, sd = x[np.isfinite(x)], own["estimate"].values, own["sd"].values
        axes.axhline(0, color="0.7", linewidth=0.8)
        if len(x) <= _MAX_CELLS:
            axes.vlines(x, y - sd, y + sd, DATA, alpha=0.3, linewidth=0.8, label="± 1 sd")
        axes.plot(x, y, "o", color=DATA, ms=4 if len(x) <= 40 else 2, mew=0, label="a series")
        ends = np.array([x.min(), x.max()])
        axes.plot(ends, np.polynomial.Polynomial.fit(x, y, 1)(ends), color=POSTERIOR, label="trend")
        axes.set_xlabel(shortened(names[column]), **LITERAL)
        link = _link_of(idata, name)
        parts.name_vertical(axes, f"Δ {name}" if link == "identity" else f"Δ {link} {name}")
        axes.set_title(f"shrinkage {shrinkage[name]:.0%}", size=9)
    parts.add_legend(figure)
    return figure


def plot_snapshots(idata: Any, var_names: Names = None, series: Names = None) -> Figure:
    """The histogram of the cells at each time, against those of simulated experiments."""
    data, predicted = _cells(idata, series)
    names = list(data.data_vars)
    chosen, note = parts.choose(var_names, names, MAX_PANELS, "variables")
    every = [
        (names[position], column)
        for column, position in product(range(data.sizes["time"]), chosen)
        if data[names[position]].isel(time=column).notnull().any()
    ]
    note += f" (first {MAX_PANELS} of {len(every)})" if len(every) > MAX_PANELS else ""
    figure, panels = parts.panels(len(every[:MAX_PANELS]), f"Snapshots and the fit{note}")
    when = parts.time_labels(idata, data["time"].values)
    for axes, (name, column) in zip(panels, every, strict=False):
        values = data[name].isel(time=column).values
        measured = np.isfinite(values)
        _draw_histograms(axes, values[measured], _draws(predicted[name])[:, measured, column])
        axes.set_title(f"{when[column]}, {measured.sum():,} cells", size=10)
        axes.set_xlabel(shortened(name), **LITERAL)
        axes.set_ylabel("cells")
    parts.add_legend(figure)
    return figure


def _draw_histograms(axes: Axes, values: np.ndarray, draws: np.ndarray) -> None:
    """`values` is `(cell,)`, and `draws` `(draw, cell)`."""
    finite = draws[np.isfinite(draws)]
    reach = np.quantile(finite, [0.005, 0.995]) if finite.size else values[:0]
    ends = np.r_[reach, np.quantile(values, [0, 0.998], method="higher")]
    low, high = ends.min(), ends.max()
    width = (high - low) / np.clip(1.5 * len(values) ** 0.5, 8, 40) or 1.0
    if (values == values.round()).all():
        # Bins that held unequal numbers of whole values would draw a comb.
        low, width = np.floor(low) - 0.5, np.ceil(width)
    edges = low + width * np.arange((high - low) // width + 2)
    counts = np.array([np.histogram(row[np.isfinite(row)], edges)[0] for row in draws])
    least, _, median, _, most = parts.quantiles_of(counts)
    style: dict[str, Any] = {"color": POSTERIOR, "edges": edges}
    axes.stairs(most, baseline=least, fill=True, alpha=0.25, linewidth=0, label="90%", **style)
    axes.stairs(median, baseline=None, linewidth=1.4, label="predicted median", **style)
    middles = (edges[1:] + edges[:-1]) / 2
    axes.plot(middles, np.histogram(values, edges)[0], "o", color=DATA, ms=4, label="data")
    axes.set_ylim(bottom=0)


def _cells(idata: Any, series: Names) -> tuple[xr.Dataset, xr.Dataset]:
    """The data and the posterior predictive of the chosen series."""
    data, predicted = group_of(idata, "observed_data"), group_of(idata, "posterior_predictive")
    if "series" not in data.dims:
        raise ValueError("This result has a single series, and so no population. Use plot_fit.")
    if series is None:
        return data, predicted
    rows, _ = parts.choose(series, list(data["series"].values), 0, "series")
    return data.isel(series=rows), predicted.isel(series=rows)


def _draws(values: xr.DataArray) -> np.ndarray:
    """`(draw, series, time)`."""
    ordered = values.transpose(..., "series", "time").values
    return ordered.reshape(-1, *ordered.shape[-2:])

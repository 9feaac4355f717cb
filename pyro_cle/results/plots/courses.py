"""Plots over time, with a panel for each variable of each series."""

from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyro_cle.results.file import group_names, group_of
from pyro_cle.results.plots import parts
from pyro_cle.results.plots.parts import (
    ALARM,
    DATA,
    FORECAST,
    LITERAL,
    MAX_PANELS,
    POSTERIOR,
    PRIOR,
    Names,
)
from pyro_cle.results.plots.population import plot_snapshots

#: With more panels than this, residuals of all series share one.
_MAX_RESIDUAL_PANELS = 12
#: A residual beyond this is drawn at it.
_FARTHEST = 8.0


def plot_fit(
    idata: Any, var_names: Names = None, series: Names = None, num_paths: int = 0
) -> Figure:
    """The data over the fit: its median, its bands, and `num_paths` draws.

    The fit is the group `fitted`, or without one the posterior predictive. For snapshots, each
    time's histogram is drawn against the predicted one.
    """
    is_fitted = "fitted" in group_names(idata)
    if idata.attrs.get("snapshots"):
        return plot_snapshots(idata, var_names, series)
    fit = group_of(idata, "fitted" if is_fitted else "posterior_predictive")
    title = "Data and fit" if is_fitted else "Data and posterior predictive"
    return _plot_paths(idata, fit, title, var_names, series, num_paths)


def plot_species(
    idata: Any, var_names: Names = None, series: Names = None, num_paths: int = 5
) -> Figure:
    """Every species, observed or hidden: the median, bands, and `num_paths` single paths."""
    species = group_of(idata, "species")
    given = "the data" if species.attrs.get("given") == "data" else "the posterior's parameters"
    pooled = bool(idata.attrs.get("snapshots")) and series is None
    title = "Species, over all cells" if pooled else f"Species, given {given}"
    return _plot_paths(idata, species, title, var_names, series, num_paths, pooled)


def plot_forecast(
    idata: Any,
    var_names: Names = None,
    series: Names = None,
    num_paths: int = 0,
    *,
    baseline: Any = None,
) -> Figure:
    """What `forecast` returned, after the data. For a what-if, `baseline` is the plain forecast."""
    if "predictions" not in group_names(idata):
        raise ValueError("This result has no predictions. Plot what forecast returns.")
    predictions, data = group_of(idata, "predictions"), group_of(idata, "observed_data")
    figure, panels = _grid(predictions, "Forecast", var_names, series)
    for panel in panels:
        if "fitted" in group_names(idata):
            _draw_group(panel, idata, group_of(idata, "fitted"), label="fit")
        if baseline is not None:
            _draw_group(panel, idata, group_of(baseline, "predictions"), 0, PRIOR, "unchanged")
        label = "forecast" if baseline is None else "what if"
        _draw_group(panel, idata, predictions, num_paths, FORECAST, label)
        times = _draw_data(panel, idata, data)
        measured = times[~np.isnan(panel.values(data)[0])]
        panel.axes.axvline(
            (measured if len(measured) else times)[-1], color=PRIOR, linewidth=0.8, linestyle=":"
        )
    parts.add_legend(figure)
    return figure


def plot_residuals(idata: Any, var_names: Names = None, series: Names = None) -> Figure:
    """How far each datum lies from its prediction by those before it, in standard deviations.

    Under the right model they scatter about 0 with no pattern, 95% of them within the band.
    """
    if "residuals" not in group_names(idata):
        raise ValueError("This result has no residuals. A fit on the exact route gives them.")
    residuals = group_of(idata, "residuals")
    count = residuals.sizes.get("series", 1)
    pooled = series is None and count > 1 and count * len(residuals) > _MAX_RESIDUAL_PANELS
    figure, panels = _grid(residuals, "One-step-ahead residuals, in sd", var_names, series, pooled)
    for panel in panels:
        axes, scores = panel.axes, panel.values(residuals).clip(-_FARTHEST, _FARTHEST)
        times = parts.time_axis(axes, idata, residuals["time"].values)
        axes.axhspan(-1.96, 1.96, color=POSTERIOR, alpha=0.12, linewidth=0, label="95% expected")
        axes.axhline(0, color=POSTERIOR, linewidth=0.8)
        x, y = np.broadcast_to(times, scores.shape).ravel(), scores.ravel()
        dots: dict[str, Any] = {"ms": 4 if len(y) <= 60 else 2.5, "mew": 0, "rasterized": pooled}
        alpha = min(1.0, 4 / len(scores) ** 0.6)
        axes.plot(x, y, "o", color=DATA, alpha=alpha, label="residual", **dots)
        if pooled:
            mean = np.ma.masked_invalid(scores).mean(0)
            axes.plot(times[~mean.mask], mean.compressed(), color=FORECAST, label="mean of series")
        elif (far := np.abs(y) > 3).any():
            axes.plot(x[far], y[far], "o", color=ALARM, label="beyond 3 sd", **dots)
    reach = max(3.2, *(np.abs(panel.axes.get_ylim()).max() for panel in panels))
    for panel in panels:
        panel.axes.set_ylim(-reach, reach)
    parts.add_legend(figure)
    return figure


class _Panel(NamedTuple):
    axes: Axes
    name: str
    #: The position of its series. None is all of them.
    row: int | None

    def values(self, group: xr.Dataset) -> np.ndarray:
        """Its part of a group, as rows over time."""
        values = group[self.name]
        if self.row is not None and "series" in values.dims:
            values = values.isel(series=self.row)
        return values.transpose(..., "time").values.reshape(-1, group.sizes["time"])


def _grid(
    group: xr.Dataset, title: str, var_names: Names, series: Names, pooled: bool = False
) -> tuple[Figure, list[_Panel]]:
    has_series = "series" in group.dims and not pooled
    names = [str(name) for name in group.data_vars]
    labels = list(group["series"].values) if has_series else [0]
    variables, cut_variables = parts.choose(var_names, names, MAX_PANELS, "variables")
    rows, cut_series = parts.choose(series, labels, max(MAX_PANELS // len(variables), 1), "series")
    is_matrix = len(rows) > 1 and 1 < len(variables) <= 6
    # Long columns of panels are set side by side.
    columns = len(variables) * (2 if len(rows) > 5 and len(variables) <= 3 else 1)
    figure, grid = parts.panels(
        len(rows) * len(variables),
        title + cut_variables + cut_series,
        columns if is_matrix else None,
    )

    def labelled() -> Iterator[_Panel]:
        for number, (row, variable) in enumerate(product(rows, variables)):
            axes = grid[number]
            if number >= len(variables):
                axes.sharey(grid[number % len(variables)])
            parts.name_vertical(axes, names[variable])
            if has_series:
                axes.set_title(parts.series_title(labels[row]), size=10, **LITERAL)
            yield _Panel(axes, names[variable], row if has_series else None)

    return figure, list(labelled())


def _plot_paths(
    idata: Any,
    paths: xr.Dataset,
    title: str,
    var_names: Names,
    series: Names,
    num_paths: int,
    pooled: bool = False,
) -> Figure:
    data = group_of(idata, "observed_data")
    figure, panels = _grid(paths, title, var_names, series, pooled)
    for panel in panels:
        _draw_group(panel, idata, paths, num_paths)
        if panel.name in data and not pooled:
            _draw_data(panel, idata, data)
    parts.add_legend(figure)
    return figure


def _draw_group(
    panel: _Panel,
    idata: Any,
    group: xr.Dataset,
    num_paths: int = 0,
    color: str = POSTERIOR,
    label: str = "median",
) -> None:
    times, draws = group["time"].values, panel.values(group)
    # A time with neither a datum nor a draw is another series', and no failure.
    data, kept = group_of(idata, "observed_data"), ~np.isnan(draws).all(0)
    if panel.name in data and kept.any():
        unmeasured = data["time"].values[np.isnan(panel.values(data)).all(0)]
        kept |= ~np.isin(times, unmeasured)
        times, draws = times[kept], draws[:, kept]
    x = parts.time_axis(panel.axes, idata, times)
    parts.draw_paths(panel.axes, x, draws, num_paths, color, label)


def _draw_data(panel: _Panel, idata: Any, data: xr.Dataset) -> np.ndarray:
    """Returns where the data's times are on the axis."""
    times = parts.time_axis(panel.axes, idata, data["time"].values)
    size = 4 if len(times) <= 30 else 2.5 if len(times) <= 150 else 1.5
    values, sides = panel.values(data)[0], _censored(panel, idata)
    style: dict[str, Any] = {"color": DATA, "mew": 0.5}
    panel.axes.plot(times, np.where(sides, np.nan, values), "o", ms=size, label="data", **style)
    for side, marker, label in ((-1, "v", "below this"), (1, "^", "above this")):
        if (at := sides == side).any():
            panel.axes.plot(
                times[at], values[at], marker, ms=size + 2, mfc="w", label=label, **style
            )
    return times


def _censored(panel: _Panel, idata: Any) -> np.ndarray:
    """By time: -1 for a cell such as `<0.1`, 1 for one such as `>500`, and otherwise 0."""
    observed = list(group_of(idata, "observed_data").data_vars)
    table = (
        group_of(idata, "constant_data") if "constant_data" in group_names(idata) else xr.Dataset()
    )
    if "at_limit" in table:
        return table["at_limit"].values[panel.row or 0, :, observed.index(panel.name)]
    if "censored" not in table:
        return np.zeros(1)
    # The table's columns went by name if they could, and otherwise by position.
    columns = list(table["column"].values)
    column = (columns if set(observed) <= set(columns) else observed).index(panel.name)
    return table["censored"].values[panel.row or 0, :, column]

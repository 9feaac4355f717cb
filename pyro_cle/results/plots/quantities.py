"""The plot of derived quantities."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyro_cle.results.file import group_names, group_of
from pyro_cle.results.plots import parts
from pyro_cle.results.plots.parts import FORECAST, LITERAL, MAX_PANELS, POSTERIOR, Names

_MOST_LABELS = 12


def plot_derived(idata: Any, var_names: Names = None, series: Names = None) -> Figure:
    """Each derived quantity: bands over time, a bar for each series, or else a histogram."""
    if "derived" not in group_names(idata):
        raise ValueError("This result has no derived quantities. Plot what derived returns.")
    group = group_of(idata, "derived")
    onward = (
        group_of(idata, "predicted_derived") if "predicted_derived" in group_names(idata) else {}
    )
    names = [str(name) for name in group.data_vars]
    chosen, note = parts.choose(var_names, names, MAX_PANELS, "quantities")
    names = [names[position] for position in chosen]
    timed = [name for name in names if "time" in group[name].dims]
    rows: list[Any] = [None]
    if timed and "series" in group.dims and not (idata.attrs.get("snapshots") and series is None):
        most = max(MAX_PANELS // len(timed), 1)
        rows, cut = parts.choose(series, list(group["series"].values), most, "series")
        note += cut
    cells = [(name, row) for name in names for row in (rows if name in timed else [None])]
    figure, panels = parts.panels(len(cells), f"Derived quantities{note}")
    for axes, (name, row) in zip(panels, cells, strict=True):
        if name not in timed:
            (_draw_bars if "series" in group[name].dims else _draw_histogram)(axes, group[name])
            continue
        _draw_course(axes, idata, group[name], row, POSTERIOR, "median")
        if name in onward:
            _draw_course(axes, idata, onward[name], row, FORECAST, "forecast")
        parts.name_vertical(axes, name)
        if row is not None:
            axes.set_title(parts.series_title(group["series"].values[row]), size=10, **LITERAL)
    if timed:
        parts.add_legend(figure)
    return figure


def _draw_course(
    axes: Axes, idata: Any, values: xr.DataArray, row: int | None, color: str, label: str
) -> None:
    own = (values if row is None else values.isel(series=row)).values
    times = values["time"].values
    if not np.isfinite(times).all():
        times = np.arange(len(times))
        axes.set_xticks(times, [f"{time:g}" for time in values["time"].values])
    x = parts.time_axis(axes, idata, times)
    parts.draw_quantiles(axes, x, parts.quantiles_of(own.reshape(-1, len(x))), color, label)


def _draw_bars(axes: Axes, values: xr.DataArray) -> None:
    labels = values["series"].values
    quantiles, x = (
        parts.quantiles_of(values.values.reshape(-1, len(labels))),
        np.arange(len(labels)),
    )
    if len(labels) > _MOST_LABELS:
        quantiles = quantiles[:, quantiles[2].argsort()]
        axes.set_xlabel("series, in rising order")
    else:
        axes.set_xticks(x, [*map(parts.shortened, labels)], rotation=30, ha="right", **LITERAL)
        axes.set_xlim(-0.5, len(x) - 0.5)
    axes.vlines(x, quantiles[0], quantiles[4], POSTERIOR, linewidth=1, alpha=0.5)
    axes.vlines(x, quantiles[1], quantiles[3], POSTERIOR, linewidth=2.5, alpha=0.7)
    axes.plot(x, quantiles[2], "o", color=POSTERIOR, ms=4)
    parts.name_vertical(axes, values.name)


def _draw_histogram(axes: Axes, values: xr.DataArray) -> None:
    if len(draws := values.values[np.isfinite(values.values)]):
        low, high = np.quantile(draws, [0.002, 0.998])
        margin = max(1e-6 * abs(high), 1e-300) if high else 1e-6 * (abs(low) or 1)
        axes.hist(draws, 30, range=(low - margin, high + margin), color=POSTERIOR, alpha=0.5)
    axes.set_xlabel(parts.shortened(values.name), **LITERAL)
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)

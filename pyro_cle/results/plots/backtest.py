"""The plot of past forecasts against what came."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from pyro_cle.results.plots import parts
from pyro_cle.results.plots.parts import ALARM, DATA, FORECAST, LITERAL, MAX_PANELS, Names


def plot_backtest(table: pd.DataFrame, var_names: Names = None, series: Names = None) -> Figure:
    """What `backtest` returned: each origin's forecast with its 90% interval, and the data."""
    if not isinstance(table, pd.DataFrame) or not {"origin", "crps"} <= {*table.columns}:
        raise ValueError("This is no table of a backtest. Plot what backtest returns.")
    names = list(dict.fromkeys(table["column"]))
    labels = list(dict.fromkeys(table["series"])) if "series" in table else [None]
    columns, note = parts.choose(var_names, names, MAX_PANELS, "variables")
    rows, cut = parts.choose(series, labels, max(MAX_PANELS // len(columns), 1), "series")
    cells = [(labels[row], names[column]) for row in rows for column in columns]
    figure, panels = parts.panels(len(cells), f"Past forecasts, and what came{note}{cut}")
    for axes, (label, name) in zip(panels, cells, strict=True):
        own = table[table["column"] == name]
        own = own if label is None else own[own["series"] == label]
        own = own.assign(x=parts.time_axis(axes, table, own["time"].to_numpy()))
        for _, one in own.groupby("origin"):
            style: dict[str, Any] = {"color": FORECAST, "label": "90%"}
            if len(one) == 1:
                axes.vlines(one["x"], one["q05"], one["q95"], linewidth=5, alpha=0.35, **style)
            else:
                axes.fill_between(
                    one["x"], one["q05"], one["q95"], linewidth=0, alpha=0.16, **style
                )
            marker = "_" if len(one) == 1 else None
            axes.plot(one["x"], one["median"], color=FORECAST, lw=1, marker=marker, label="median")
        axes.plot(own["x"], own["observed"], "o", color=DATA, ms=3.5, label="data")
        missed = own[(own["observed"] < own["q05"]) | (own["observed"] > own["q95"])]
        if len(missed):
            ring: dict[str, Any] = {"color": ALARM, "mfc": "none", "label": "outside a band"}
            axes.plot(missed["x"], missed["observed"], "o", ms=8, **ring)
        parts.name_vertical(axes, name)
        if label is not None:
            axes.set_title(parts.series_title(label), size=10, **LITERAL)
    parts.add_legend(figure)
    return figure

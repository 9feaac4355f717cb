"""How a fit went, round by round."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pyro_cle.results.file import group_of
from pyro_cle.results.plots import parts
from pyro_cle.results.plots.parts import DATA, LITERAL, MAX_PANELS, Names, shortened


def plot_progress(idata: Any, var_names: Names = None) -> Figure:
    """Tolerance, effective sample size, cost and each parameter by round of a fit."""
    history = group_of(idata, "history")
    if "tolerance" not in history:
        raise ValueError("This result has no ABC rounds. Plot the one that it was refined from.")
    names = list(history["parameter"].values)
    chosen, note = parts.choose(var_names, names, MAX_PANELS - 3, "parameters")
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
        if name == "tolerance" and _spans_decades(values[values > 0]):
            _use_decades(axes, values)
        elif (values > 0).any():
            axes.set_ylim(bottom=0)
        else:
            axes.set(ylim=(-0.1, 1), yticks=[0])
    by_parameter = history["quantile"].transpose("parameter", "chain", "level", "round").values
    for axes, position in zip(panels[3:], chosen, strict=True):
        for quantiles in by_parameter[position]:
            parts.draw_quantiles(axes, rounds, quantiles, fade=history.sizes["chain"] ** -0.5)
        axes.set_title(shortened(names[position]), fontsize="medium", **LITERAL)
        if _spans_decades(by_parameter[position, :, 2]):
            parts.use_log_scale(axes.yaxis)
    for axes in panels:
        axes.set_xlim(rounds[0] - 0.5, rounds[-1] + 0.5)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        axes.set_xlabel("round")
    parts.add_legend(figure)
    return figure


def _spans_decades(values: np.ndarray) -> bool:
    finite = values[np.isfinite(values)]
    return bool(finite.size and 0 < finite.min() < finite.max() / 10)


def _use_decades(axes: Axes, values: np.ndarray) -> None:
    """A logarithmic scale, which goes on to zero if `values` do."""
    if (values == 0).any():
        least = 10 ** np.floor(np.log10(values[values > 0].min()))
        axes.set_yscale("symlog", linthresh=least)
        axes.set_ylim(bottom=-0.15 * least)
        axes.locator_params("y", numticks=6)
    else:
        axes.set_yscale("log")

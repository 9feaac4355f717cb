"""Many separate fits at a glance."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pyro_cle.results.plots import parts

_MOST_NAMED = 30
_COLORS = {"sound": parts.POSTERIOR, "partial": parts.PRIOR, "doubtful": parts.ALARM}


def plot_each(table: pd.DataFrame, var_names: parts.Names = None) -> Figure:
    """From the table of `fit_each`: every fit's median and 90% interval, in order of the median."""
    fitted = table[table["verdict"].isin(_COLORS)]
    if fitted.empty:
        raise ValueError("Every fit failed, so there is nothing to plot. See the column reason.")
    known = list(fitted.index.unique("parameter"))
    chosen, note = parts.choose(var_names, known, parts.MAX_PANELS, "parameters")
    count, total = (len(own.index.unique("label")) for own in (fitted, table))
    note += f"; {total - count} more failed" * (total > count)
    figure, panels = parts.panels(len(chosen), f"Medians and 90% intervals of {count} fits{note}")
    for axes, position in zip(panels, chosen, strict=True):
        own = pd.DataFrame(fitted.xs(known[position], level="parameter")).sort_values("q50")
        ranks, width = np.arange(1, len(own) + 1), float(np.clip(60 / len(own), 0.3, 1.5))
        for verdict, color in _COLORS.items():
            if (shown := (own["verdict"] == verdict).to_numpy()).any():
                low, middle, high = (own[name][shown] for name in ("q05", "q50", "q95"))
                axes.vlines(ranks[shown], low, high, color=color, linewidth=width, alpha=0.6)
                axes.plot(ranks[shown], middle, ".", color=color, ms=4 * width, label=verdict)
        if 0 < 20 * own["q05"].min() < own["q95"].max():
            parts.use_log_scale(axes.yaxis)
        parts.name_vertical(axes, known[position])
        if len(own) <= _MOST_NAMED:
            labels = [parts.shortened(label) for label in own.index]
            axes.set_xticks(ranks, labels, rotation=90, fontsize="x-small", **parts.LITERAL)
        else:
            axes.set_xlabel("rank")
    parts.add_legend(figure)
    return figure

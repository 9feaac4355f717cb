"""A suggested experiment, beside one at evenly spaced times."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pyro_cle.results.plots import parts

_MOST_SERIES, _MOST_NAMES = 8, 20


def plot_design(suggestion: Any, var_names: parts.Names = None) -> Figure:
    """From `suggest_experiment`: where to measure, and the share of each sd that would be left."""
    chosen, note = parts.choose(var_names, suggestion.table.index, _MOST_NAMES, "names")
    figure, (when, left) = parts.panels(2, f"What to measure, and what it would tell{note}")
    singles, rows = suggestion.single_rows, suggestion.rows
    labels = [*dict.fromkeys([*rows["series"], *singles["series"]])]
    for number, label in enumerate(labels[:_MOST_SERIES]):
        own, color = singles[singles["series"] == label], f"C{number}"
        name = parts.series_title(label) if len(labels) > 1 else "_"
        # A legend reads `$` as markup.
        when.plot(own["time"], own["information"], color=color, label=name.replace("$", r"\$"))
        times = rows["time"][rows["series"] == label]
        heights = np.interp(times, own["time"], own["information"])
        when.plot(times, heights, "o", color=color, markeredgecolor="white", markersize=8)
    even = suggestion.even_rows["time"]
    when.plot(even, 0 * even, "|", color=parts.PRIOR, markersize=12, clip_on=False)
    when.set(xlabel="time", ylabel="gain from one row alone (nats)", ylim=(0, None))

    table, places = suggestion.table.iloc[chosen], np.arange(len(chosen))
    styles = {"suggested": ("o", parts.POSTERIOR), "even": ("|", parts.PRIOR)}
    for column, (marker, color) in styles.items():
        label = "evenly spaced" if column == "even" else column
        left.plot(table[column] / table["now"], places, marker, color=color, ms=9, label=label)
    left.axvline(1, color=parts.DATA, linewidth=0.6)
    left.set_yticks(places, [parts.shortened(name) for name in table.index], **parts.LITERAL)
    left.set(xlabel="expected sd / sd now", xlim=(0, None), ylim=(len(places) - 0.5, -0.5))
    parts.add_legend(figure)
    return figure

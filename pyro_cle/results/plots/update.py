"""The plot of what changed since the result that a fit began from."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyro_cle.results.news import Move, news_of
from pyro_cle.results.plots import parts
from pyro_cle.results.plots.parts import ALARM, DATA, LITERAL, POSTERIOR, PRIOR

_MOST_LINES = 24


def plot_update(idata: Any) -> Figure:
    """For a fit with `start=`: the estimates before and after, and the new data as predicted."""
    if (news := news_of(idata)) is None:
        raise ValueError("This fit did not begin from an earlier result. Fit with start=.")
    moves = sorted(news.moves, key=lambda move: -abs(move.shift))[:_MOST_LINES]
    rows = sorted(news.rows, key=lambda row: row["chance"])[:_MOST_LINES]
    moves, rows = [m for m in news.moves if m in moves], [r for r in news.rows if r in rows]
    heights = [0.9 + 0.28 * count for count in (len(moves), len(rows)) if count]
    figure = parts.new_figure(7.5, sum(heights), "Since the earlier fit")
    panels = figure.subplots(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    _draw_moves(parts.tidy(panels[0]), moves)
    if rows:
        _draw_rows(parts.tidy(panels[1]), rows)
    parts.add_legend(figure)
    return figure


def _draw_moves(axes: Axes, moves: list[Move]) -> None:
    y = np.arange(len(moves))
    for side, offset, color in (("before", -0.15, PRIOR), ("after", 0.15, POSTERIOR)):
        low, median, high = (
            [(getattr(m, side)[q] - m.before["q50"]) / (m.before["sd"] or 1) for m in moves]
            for q in ("q05", "q50", "q95")
        )
        axes.hlines(y + offset, low, high, color, label=f"90% {side}")
        axes.plot(median, y + offset, "o", color=color, ms=4)
    _name_lines(axes, [parts.shortened(move.name) for move in moves])
    axes.set_xlabel("from the earlier median, in earlier sd")


def _draw_rows(axes: Axes, rows: list[dict[str, Any]]) -> None:
    """Each on a scale of its own, on which the predicted interval runs from -1 to 1."""
    for y, row in enumerate(rows):
        half = (row["q95"] - row["q05"]) / 2 or 1.0
        x = np.clip((row["observed"] - (row["q05"] + row["q95"]) / 2) / half, -5, 5)
        axes.plot(x, y, "o", color=ALARM if row["chance"] < 0.01 else DATA, ms=5)
    axes.axvspan(-1, 1, color=POSTERIOR, alpha=0.15, linewidth=0, label="90% predicted")
    reach = max(1.6, *np.abs(axes.get_xlim()))
    axes.set_xlim(-reach, reach)
    axes.set_xticks([-1, 1], ["5%", "95%"])
    names = ([row["when"], row["series"], parts.shortened(row["column"])] for row in rows)
    _name_lines(axes, [", ".join(filter(None, own)) for own in names])
    axes.set_xlabel("new measurements, against their prediction")


def _name_lines(axes: Axes, names: list[str]) -> None:
    axes.set_yticks(range(len(names)), names, **LITERAL)
    axes.set_ylim(len(names) - 0.4, -0.6)

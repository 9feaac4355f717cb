"""What the plots share: a grid of panels, literal text, and bands of paths."""

import io
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

POSTERIOR, PRIOR, DATA = "#1f6fb2", "#8a8a8a", "#1a1a1a"
#: Names come from users, and `$` or `_` in one is no markup.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)

_MAX_LABEL = 40
_NOTE_STYLE: dict[str, Any] = {"ha": "right", "va": "top", "color": "#b2182b", "fontsize": "small"}


class _NotebookFigure(Figure):
    """A notebook shows a figure that pyplot has never seen only if it can draw itself."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(width: float, height: float, title: str) -> Figure:
    layout = ConstrainedLayoutEngine(w_pad=0.1, h_pad=0.06)
    figure = _NotebookFigure(figsize=(max(width, 6.4), height + 0.8), layout=layout)
    figure.suptitle(title, fontsize="large", **LITERAL)
    return figure


def panels(count: int, title: str, columns: int | None = None) -> tuple[Figure, list[Axes]]:
    """`count` panels in rows of `columns`, by default as few and as full as fit."""
    if columns is None:
        widest = 2 if count == 4 else 3 if count <= 9 else 4 if count <= 24 else 6
        columns = math.ceil(count / math.ceil(count / widest))
    rows = math.ceil(count / columns)
    width, height = (6.4, 3.6) if count == 1 else (4.2, 2.9) if columns < 3 else (3.3, 2.4)
    figure = new_figure(columns * width, rows * height, title)
    return figure, [tidy(figure.add_subplot(rows, columns, n + 1)) for n in range(count)]


def tidy(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize="small")
    axes.locator_params(nbins=5)
    axes.ticklabel_format(scilimits=(-4, 6))
    return axes


def shortened(name: object) -> str:
    text = " ".join(str(name).split())
    half = _MAX_LABEL // 2
    return text if len(text) <= _MAX_LABEL else f"{text[:half]}…{text[1 - half :]}"


def add_legend(figure: Figure) -> None:
    """One legend below all panels."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= zip(labels, handles, strict=True)
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=5, frameon=False, fontsize=9
    )


def draw_quantiles(axes: Axes, x: np.ndarray, quantiles: np.ndarray, fade: float = 1.0) -> None:
    """`quantiles` is `(level, x)`, at `LEVELS`."""
    for label, low, high, alpha in (("90%", 0, 4, 0.18), ("50%", 1, 3, 0.32)):
        style: dict[str, Any] = {"color": POSTERIOR, "alpha": alpha * fade, "label": label}
        if len(x) == 1:
            axes.vlines(x, quantiles[low], quantiles[high], linewidth=14, **style)
        else:
            axes.fill_between(x, quantiles[low], quantiles[high], linewidth=0, **style)
    marker = "_" if len(x) == 1 else None
    axes.plot(x, quantiles[2], color=POSTERIOR, marker=marker, markersize=14, label="median")


def draw_paths(axes: Axes, times: np.ndarray, paths: np.ndarray, num_paths: int) -> None:
    """Bands and a few of `paths` `(draw, time)`, and the share of them that failed."""
    finite = np.where(np.isfinite(paths), paths, np.nan).astype(float)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All-NaN slice", RuntimeWarning)
        draw_quantiles(axes, times, np.nanquantile(finite, LEVELS, axis=0))
    # One runaway path must not set the scale.
    limits = axes.dataLim.frozen()
    for path in finite[np.linspace(0, len(finite) - 1, num_paths).astype(int)]:
        axes.plot(times, path, color=POSTERIOR, alpha=0.35, linewidth=0.6, label="single draws")
    axes.dataLim.set(limits)
    axes.update_datalim([(times[0], 0), (times[-1], 0)], updatey=False)
    if failed := np.isnan(finite).any(1).mean():
        share = f"{failed:.0%}" if failed >= 0.01 else "<1%"
        note = f"{share} of paths failed"
        axes.text(0.98, 0.98, note, transform=axes.transAxes, **_NOTE_STYLE, **LITERAL)


def choose(
    wanted: str | Sequence[Any] | None, known: Sequence[Any], limit: int, what: str
) -> tuple[list[int], str]:
    """Positions in `known`, by default the first `limit`, and a note for the title if cut."""
    names = [str(name) for name in known]
    if wanted is None:
        note = f" (first {limit} of {len(names)} {what})" if len(names) > limit else ""
        return list(range(len(names)))[:limit], note
    chosen = [str(name) for name in np.atleast_1d(np.asarray(wanted, dtype=object))]
    if missing := [name for name in chosen if name not in names]:
        raise ValueError(f"{missing[0]!r} is not among the {what}: {', '.join(names[:40])}.")
    if not chosen:
        raise ValueError(f"The list of {what} is empty. Name one or more, or give None.")
    return [names.index(name) for name in chosen], ""

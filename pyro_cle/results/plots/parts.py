"""What the plots share: a grid of panels, literal text, and bands of paths."""

import io
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from pyro_cle.results.dates import date_texts, dates_of
from pyro_cle.results.dimensions import stem_of

Names = str | Sequence[str] | None

POSTERIOR, PRIOR, DATA, FORECAST, ALARM = "#1f6fb2", "#8a8a8a", "#1a1a1a", "#d9730d", "#b2182b"
#: Names come from users, and `$` or `_` in one is no markup.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
MAX_PANELS = 24
_MAX_PANELS_OF_GROUPS = 64

_MAX_LABEL = 40
#: What a date axis says at its end, when its ticks are years, months, days, hours and so on.
_CONTEXT = ["", "%Y", "%b %Y", *["%d %b %Y"] * 2, "%d %b %Y %H:%M"]
_NOTE_STYLE: dict[str, Any] = {"ha": "right", "va": "top", "color": ALARM, "fontsize": "small"}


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


def time_axis(axes: Axes, idata: Any, times: np.ndarray) -> np.ndarray:
    """Labels the horizontal axis, with dates if the data had them, and returns `times` on it."""
    if (stamps := dates_of(idata, times)) is None:
        unit = idata.attrs.get("time_unit")
        axes.set_xlabel(f"time ({unit})" if unit else "time", **LITERAL)
        if times[-1] < math.inf:
            return times
        # The steady state stands a little after the last time.
        finite = times[:-1]
        places = np.append(finite, finite[-1] + (np.ptp(finite) / 4 or 1.0) if len(finite) else 0.0)
        axes.set_xticks(places, [*(f"{time:g}" for time in finite), "steady state"])
        return places
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, offset_formats=_CONTEXT))
    axes.xaxis.offsetText.set_fontsize("small")
    return dates.date2num(stamps)


def time_labels(idata: Any, times: np.ndarray) -> list[str]:
    return date_texts(idata, times) or [
        f"time {time:g}" if time < math.inf else "steady state" for time in times
    ]


def use_log_scale(axis: Axis, most: int = 5) -> None:
    """With at most `most` ticks in plain numbers, however little of a decade is in view."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
    low, high = axis.get_view_interval()
    decades = np.log10(high / low)
    if decades < 0.65:
        axis.set_major_locator(ticker.MaxNLocator(most - 1))
        axis.set_minor_locator(ticker.NullLocator())
    elif decades < most / 3:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5), numticks=20))
    elif decades < most / 2:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 3), numticks=20))
    else:
        axis.set_major_locator(ticker.LogLocator(numticks=most + 1))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())


def name_vertical(axes: Axes, name: object) -> None:
    """A letter or two stay upright: on its side, I is a dash."""
    text = shortened(name)
    upright: dict[str, Any] = {"rotation": 0, "ha": "right", "va": "center"}
    axes.set_ylabel(text, **LITERAL, **(upright if len(text) <= 2 else {}))


def series_title(label: object) -> str:
    text = shortened(label)
    return f"series {text}" if text.isdigit() else text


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
    # An inch holds some 14 letters, and a key is as wide as 7.
    fits = sum(len(label) + 7 for label in entries) < 14 * figure.get_figwidth()
    most = max(len(entries), 1) if fits else 3
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=most, frameon=False, fontsize=9
    )


def quantiles_of(draws: np.ndarray, levels: Any = LEVELS) -> np.ndarray:
    """`(level, x)`, from the finite ones of `draws` `(draw, x)`."""
    if np.isfinite(draws).all():
        return np.quantile(draws, levels, axis=0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All-NaN slice", RuntimeWarning)
        return np.nanquantile(np.where(np.isfinite(draws), draws, np.nan), levels, axis=0)


def draw_quantiles(
    axes: Axes,
    x: np.ndarray,
    quantiles: np.ndarray,
    color: str = POSTERIOR,
    label: str = "median",
    fade: float = 1.0,
) -> None:
    """`quantiles` is `(level, x)`, at `LEVELS`."""
    for share, low, high, alpha in (("90%", 0, 4, 0.18), ("50%", 1, 3, 0.32)):
        style: dict[str, Any] = {"color": color, "alpha": alpha * fade, "label": share}
        if len(x) == 1:
            axes.vlines(x, quantiles[low], quantiles[high], linewidth=14, **style)
        else:
            axes.fill_between(x, quantiles[low], quantiles[high], linewidth=0, **style)
    marker = "_" if len(x) == 1 else None
    axes.plot(x, quantiles[2], color=color, marker=marker, markersize=14, label=label)


def draw_paths(
    axes: Axes,
    times: np.ndarray,
    paths: np.ndarray,
    num_paths: int = 0,
    color: str = POSTERIOR,
    label: str = "median",
) -> None:
    """Bands and a few of `paths` `(draw, time)`, and the share of them that failed."""
    finite = np.where(np.isfinite(paths), paths, np.nan).astype(float)
    draw_quantiles(axes, times, quantiles_of(finite), color, label)
    # One runaway path must not set the scale.
    limits = axes.dataLim.frozen()
    for path in finite[np.linspace(0, len(finite) - 1, num_paths).astype(int)]:
        axes.plot(times, path, color=color, alpha=0.35, linewidth=0.6, label="single draws")
    axes.dataLim.set(limits)
    axes.update_datalim([(times[0], 0), (times[-1], 0)], updatey=False)
    if failed := np.isnan(finite).any(1).mean():
        share = f"{failed:.0%}" if failed >= 0.01 else "<1%"
        note = f"{share} of paths failed"
        axes.text(0.98, 0.98, note, transform=axes.transAxes, **_NOTE_STYLE, **LITERAL)


def _standing_for(name: str, names: Sequence[str]) -> list[str]:
    """`I` stands for `I[young]` and `I[old]`."""
    return [name] if name in names else [own for own in names if stem_of(own) == name] or [name]


def choose(
    wanted: str | Sequence[Any] | None, known: Sequence[Any], limit: int, what: str
) -> tuple[list[int], str]:
    """Positions in `known`, by default the first `limit`, and a note for the title if cut."""
    names = [str(name) for name in known]
    if limit == MAX_PANELS and any("[" in name for name in names):
        limit = _MAX_PANELS_OF_GROUPS
    if wanted is None:
        note = f" (first {limit} of {len(names)} {what})" if len(names) > limit else ""
        return list(range(len(names)))[:limit], note
    chosen = [str(name) for name in np.atleast_1d(np.asarray(wanted, dtype=object))]
    chosen = [own for name in chosen for own in _standing_for(name, names)]
    if missing := [name for name in chosen if name not in names]:
        raise ValueError(f"{missing[0]!r} is not among the {what}: {', '.join(names[:40])}.")
    if not chosen:
        raise ValueError(f"The list of {what} is empty. Name one or more, or give None.")
    return [names.index(name) for name in chosen], ""

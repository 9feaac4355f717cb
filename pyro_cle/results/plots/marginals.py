"""Plots of the unknowns: each against its prior, and two at a time."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyro_cle.results.dimensions import layout_of, weights_among
from pyro_cle.results.file import group_of
from pyro_cle.results.plots import parts, smoothing
from pyro_cle.results.plots.parts import LITERAL, MAX_PANELS, POSTERIOR, PRIOR, Names, shortened
from pyro_cle.results.summary import effective_size, rounded, summarize

_MAX_PAIRED = 8
_MAX_POINTS = 2000
#: Draws from a flat prior stay within this Kolmogorov distance of it, and are drawn as flat.
_FLAT = 1.9
#: Solid colours, so that a particle that was drawn many times looks like any other.
_REGIONS = (
    (1.0, "#c9dced", "other draws"),
    (0.9, "#79a9d1", "densest 90%"),
    (0.5, "#17558a", "densest 50%"),
)


def plot_posterior(idata: Any, var_names: Names = None) -> Figure:
    """Each parameter's posterior against its prior, with the mean and sd above."""
    marginals, note = _marginals(idata, var_names, MAX_PANELS)
    figure, panels = parts.panels(len(marginals), f"Posterior and prior{note}")
    # From the weighted particles, so that they are the figures of the summary table.
    moments = summarize(idata)[["mean", "sd"]].to_numpy()
    for axes, marginal in zip(panels, marginals, strict=True):
        _draw_density(axes, marginal)
        _draw_prior(axes, marginal)
        mean, sd = moments[marginal.position]
        title = f"{marginal.name} = {rounded(mean, sd)} ± {rounded(sd, sd)}"
        axes.set_title(title, size="medium", **LITERAL)
    parts.add_legend(figure)
    return figure


def plot_pairs(idata: Any, var_names: Names = None) -> Figure:
    """Posterior draws for each pair of parameters, and the pair's correlation."""
    marginals, note = _marginals(idata, var_names, _MAX_PAIRED)
    count = len(marginals)
    side = max(1.9 * count, 4.5)
    figure = parts.new_figure(side, side - 0.4, f"Posterior by pairs{note}")
    for (row, down), (column, across) in product(enumerate(marginals), repeat=2):
        if column > row:
            continue
        axes = parts.tidy(figure.add_subplot(count, count, row * count + column + 1))
        axes.locator_params(nbins=4)
        if row == column:
            _draw_density(axes, across)
        else:
            _draw_pair(axes, across, down)
        axes.set_xlim(across.unscaled(across.span(margin=0.05)))
        if across.is_log:
            parts.use_log_scale(axes.xaxis, most=4)
        axes.tick_params(labelbottom=row == count - 1, labelleft=column == 0)
        axes.xaxis.offsetText.set_visible(row == count - 1)
        axes.yaxis.offsetText.set_visible(column == 0)
        if row == count - 1:
            axes.set_xlabel(across.name, **LITERAL)
        if column == 0 and row:
            parts.name_vertical(axes, down.name)
    if count > 1:
        handles, labels = figure.axes[1].get_legend_handles_labels()
        figure.legend(handles[::-1], labels[::-1], loc=(0.72, 0.8), frameon=False, markerscale=3)
    return figure


class _Marginal(NamedTuple):
    position: int
    name: str
    draws: np.ndarray
    prior: np.ndarray
    is_log: bool
    effective_size: float

    def scaled(self, values: np.ndarray) -> np.ndarray:
        return np.log10(values) if self.is_log else values

    def unscaled(self, values: Any) -> Any:
        return 10.0 ** np.asarray(values) if self.is_log else values

    def span(self, margin: float = 0.0) -> tuple[float, float]:
        """Where nearly all draws lie, on the axis's scale."""
        low, high = np.quantile(self.scaled(self.draws), [0.001, 0.999])
        room = margin * (high - low) if high > low else abs(low) / 100 or 1.0
        return low - room, high + room


def _marginals(idata: Any, var_names: Names, limit: int) -> tuple[list[_Marginal], str]:
    posterior, prior = group_of(idata, "posterior"), group_of(idata, "prior")
    names = list(posterior.data_vars)
    weights = weights_among(map(str, names), layout_of(idata.attrs))
    # The curve shows more than its weights, so they come last.
    ranked = sorted(range(len(names)), key=lambda position: names[position] in weights)
    chosen, note = parts.choose(var_names, [names[i] for i in ranked], limit, "parameters")
    size = effective_size(idata)
    marginals = []
    for position in (ranked[i] for i in chosen):
        name = names[position]
        draws, before = (group[name].values.ravel() for group in (posterior, prior))
        # The ratio of these quantiles is 19 for a uniform prior from 0, and 58 for an exponential.
        low, high = np.quantile(before, [0.05, 0.95])
        is_log = bool(min(draws.min(), before.min()) > 0 and high > 90 * low)
        marginals.append(_Marginal(position, shortened(name), draws, before, is_log, size))
    return marginals, note


def _draw_density(axes: Axes, marginal: _Marginal) -> None:
    draws, prior = marginal.scaled(marginal.draws), marginal.scaled(marginal.prior)
    density, edges = smoothing.density(draws, marginal.effective_size, (prior.min(), prior.max()))
    axes.stairs(
        density, marginal.unscaled(edges), fill=True, color=POSTERIOR, alpha=0.7, label="posterior"
    )
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)


def _draw_prior(axes: Axes, marginal: _Marginal) -> None:
    """Bins of equal mass hold enough draws, however narrow the view is."""
    prior = marginal.scaled(marginal.prior)
    levels = np.array([0, 0.07, 0.2, 0.35, 0.5, 0.65, 0.8, 0.92, 0.98, 1])
    if np.abs(np.quantile(prior, levels) - prior.min() - levels * np.ptp(prior)).max() < (
        _FLAT * np.ptp(prior) / len(prior) ** 0.5
    ):
        levels = levels[[0, -1]]
    edges, first = np.unique(np.quantile(prior, levels), return_index=True)
    if len(edges) > 1:
        density = np.diff(levels[first]) / np.diff(edges)
        x = np.r_[edges[0], edges[0], (edges[1:] + edges[:-1]) / 2, edges[-1], edges[-1]]
        y = np.r_[0, density[0], density, density[-1], 0]
        axes.plot(marginal.unscaled(x), y, color=PRIOR, linestyle="--", label="prior")
    # As much of the prior as leaves the posterior's shape visible.
    near, far = marginal.span(), marginal.span(margin=0.75)
    low, high = np.clip(np.quantile(prior, [0.005, 0.995]), *far)
    low, high = min(low, near[0]), max(high, near[1])
    room = 0.04 * (high - low)
    axes.set_xlim(marginal.unscaled((low - room, high + room)))
    axes.set_ylim(bottom=0)
    if marginal.is_log:
        parts.use_log_scale(axes.xaxis)


def _draw_pair(axes: Axes, across: _Marginal, down: _Marginal) -> None:
    shown = slice(None, None, -(-len(across.draws) // _MAX_POINTS))
    x, y = across.draws[shown], down.draws[shown]
    depth = smoothing.depth(np.c_[across.scaled(x), down.scaled(y)], across.effective_size)
    for share, color, label in _REGIONS:
        inside = depth <= share
        axes.plot(x[inside], y[inside], ".", color=color, ms=4, mew=0, label=label)
    axes.set_ylim(down.unscaled(down.span(margin=0.05)))
    if down.is_log:
        parts.use_log_scale(axes.yaxis, most=4)
    if np.ptp(across.draws) and np.ptp(down.draws):
        correlation = np.corrcoef(across.scaled(across.draws), down.scaled(down.draws))[0, 1]
        axes.set_title(f"r = {correlation:z.2f}", fontsize="small", loc="right", pad=2)

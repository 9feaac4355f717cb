"""The ends of a search in order, and profile likelihoods."""

import math
from statistics import NormalDist

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pyro_cle.results.best_fit import MaximumLikelihood, Profiles
from pyro_cle.results.plots import parts
from pyro_cle.results.plots.parts import ALARM, DATA, LITERAL, MAX_PANELS, POSTERIOR, PRIOR, Names


def plot_optima(result: MaximumLikelihood | Profiles) -> Figure:
    """How far each start ended below the best, in order. A level run is one optimum."""
    best = result.best if isinstance(result, Profiles) else result
    if not isinstance(best, MaximumLikelihood):
        raise TypeError("plot_optima takes the result of maximum_likelihood.")
    heights, counts = best.optima.iloc[:, 0].to_numpy(), best.optima.iloc[:, 1].clip(1).to_numpy()
    falls, which = np.repeat(heights[0] - heights, counts), np.repeat(range(len(counts)), counts)
    title = f"{best.num_starts_at_best} of {best.num_starts} starts found the best fit"
    figure, (axes,) = parts.panels(1, title)
    ranks = 1 + np.arange(len(falls))
    for shown, color, label in (
        (which == 0, POSTERIOR, "best optimum"),
        (which > 0, PRIOR, "others"),
    ):
        if shown.any():
            axes.plot(ranks[shown], falls[shown], "o", markersize=3, color=color, label=label)
    axes.set_yscale("symlog", linthresh=1)
    # A few hopeless starts must not set the scale.
    axes.set_ylim(-0.3, max(10.0, 3 * float(np.quantile(falls, 0.9))))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.set(xlabel="start, best first", ylabel="log likelihood below the best")
    parts.add_legend(figure)
    return figure


def plot_profiles(profiles: Profiles, var_names: Names = None) -> Figure:
    """Each profile likelihood, with the line that it crosses at the ends of its interval."""
    if not isinstance(profiles, Profiles):
        raise TypeError("plot_profiles takes the result of profile_likelihood.")
    names, level = list(profiles.intervals), f"{100 * profiles.level:g}%"
    chosen, note = parts.choose(var_names, names, MAX_PANELS, "profiles")
    figure, panels = parts.panels(len(chosen), f"Profile log likelihood, below the best{note}")
    fall = NormalDist().inv_cdf((1 + profiles.level) / 2) ** 2 / 2
    for axes, name in zip(panels, (names[position] for position in chosen), strict=True):
        curve, ends = profiles.curves[profiles.curves["name"] == name], profiles.intervals[name]
        values = curve["value"].to_numpy()
        heights = curve["log_likelihood"].to_numpy() - profiles.best.log_likelihood
        axes.plot(values, heights, color=POSTERIOR, marker="o", markersize=2.5, label="profile")
        axes.plot(values[heights.argmax()], heights.max(), "o", color=DATA, label="best fit")
        axes.axhline(-fall, color=ALARM, linewidth=1, linestyle="--", label=f"{level} threshold")
        if not any(map(math.isnan, ends)):
            span = np.clip(ends, values[0], values[-1])
            axes.axvspan(*span, color=POSTERIOR, alpha=0.1, linewidth=0, label=f"{level} interval")
        sides = [side for side, x in zip(("below", "above"), ends, strict=True) if math.isinf(x)]
        remark = f" (open {' and '.join(sides)})" if sides else ""
        axes.set_title(parts.shortened(name) + remark, fontsize="medium", **LITERAL)
        axes.set_ylim(-1.8 * fall, 0.2 * fall)
        if 0 < values[0] < values[-1] / 30:
            parts.use_log_scale(axes.xaxis)
    parts.add_legend(figure)
    return figure

"""The plot of the functions that a fit has learned."""

from typing import Any

from matplotlib.figure import Figure

from pyro_cle.results.file import group_names, group_of
from pyro_cle.results.plots import parts
from pyro_cle.results.plots.parts import LITERAL, MAX_PANELS, Names


def plot_curves(idata: Any, var_names: Names = None, num_paths: int = 5) -> Figure:
    """Each learned function with its bands, over the range that the fitted paths visit."""
    if "curves" not in group_names(idata):
        raise ValueError("This result has no curves. They come with a function among the unknowns.")
    curves = group_of(idata, "curves")
    names = [str(name) for name in curves.data_vars]
    chosen, note = parts.choose(var_names, names, MAX_PANELS, "functions")
    figure, panels = parts.panels(len(chosen), f"Learned functions{note}")
    for axes, position in zip(panels, chosen, strict=True):
        curve = curves[names[position]]
        x, label = curve[curve.dims[-1]].values, curve.attrs["argument"]
        axes.set_xlabel(parts.shortened(label), **LITERAL)
        x = parts.time_axis(axes, idata, x) if label == "time" else x
        parts.draw_paths(axes, x, curve.values.reshape(-1, len(x)), num_paths)
        parts.name_vertical(axes, names[position].partition(" along ")[0])
    parts.add_legend(figure)
    return figure

"""The plots that a result has the groups for, as PNG images."""

import io
from collections.abc import Callable
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from pyro_cle.results.deviations import covariates_of, shrinkage_of
from pyro_cle.results.file import group_names, group_of
from pyro_cle.results.plots import (
    courses,
    curves,
    marginals,
    population,
    progress,
    quantities,
    update,
)

DOTS_PER_INCH = 130
#: With more series than this, one panel each no longer shows them all at a glance.
_MANY_SERIES = 12


def plots_for(idata: Any) -> dict[str, Callable[[Any], Figure]]:
    groups = group_names(idata)
    count = group_of(idata, "observed_data").sizes.get("series", 1)
    has_effects = "random_effects" in groups
    has_cells = (has_effects or count > _MANY_SERIES) and not idata.attrs.get("snapshots")
    has_rounds = "history" in groups and "tolerance" in group_of(idata, "history")
    every: dict[str, tuple[Callable[[Any], Figure], bool]] = {
        "posterior": (marginals.plot_posterior, True),
        "update": (update.plot_update, "update" in idata.attrs),
        "pairs": (marginals.plot_pairs, True),
        "fit": (courses.plot_fit, True),
        "forecast": (courses.plot_forecast, "predictions" in groups),
        "species": (courses.plot_species, True),
        "curves": (curves.plot_curves, "curves" in groups),
        "derived": (quantities.plot_derived, "derived" in groups),
        "residuals": (courses.plot_residuals, "residuals" in groups),
        "cells": (population.plot_cells, has_cells),
        "random_effects": (population.plot_random_effects, has_effects),
        "covariates": (
            population.plot_covariates,
            bool(covariates_of(idata) and shrinkage_of(idata)),
        ),
        "progress": (progress.plot_progress, has_rounds),
    }
    return {name: plot for name, (plot, applies) in every.items() if applies}


def png_of(figure: Figure) -> bytes:
    """`savefig` would lay the figure out twice, which takes longer than drawing it."""
    image = io.BytesIO()
    figure.set_dpi(DOTS_PER_INCH)
    FigureCanvasAgg(figure).print_png(image)
    return image.getvalue()

"""The report: one HTML file that holds its own pictures and styles."""

import base64
import os
import struct
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pyro_cle.disk.writing import write_atomically
from pyro_cle.results.dates import date_texts
from pyro_cle.results.deviations import shrinkage_of
from pyro_cle.results.file import group_names, group_of, stored_json
from pyro_cle.results.news import news_of
from pyro_cle.results.plots.gallery import DOTS_PER_INCH, plots_for, png_of
from pyro_cle.results.report.templates import render
from pyro_cle.results.report.verdict import Verdict, draws_of, listed, verdict_on
from pyro_cle.results.summary import rounded, summarize_derived, summarize_unknowns

_CSS_DOTS_PER_INCH = 96
#: The attributes that say how a result was made, and what the page calls them.
_PROVENANCE = {
    "inference_library_version": "pyro_cle version",
    "torch_version": "torch version",
    "sampler": "Sampler",
    "seed": "Seed",
    "integrator": "Integrator",
    "step": "Step",
    "observation_model": "Observation model",
    "stop_reason": "Why it stopped",
    "num_simulations": "Simulations",
    "num_filter_particles": "Particles in a filter",
}


def write_report(idata: Any, path: str | os.PathLike[str]) -> None:
    """Write one HTML page that says what a fit found and whether to trust it.

    It needs no other file and no network.

    Args:
        idata: What a sampler, `refine` or `load_result` returned.
        path: The file to write, such as `"report.html"`.
    """
    if "particles" not in group_names(idata):
        raise ValueError("A report is of a fit. Give what a sampler or load_result returned.")
    pictures = {name: png_of(plot(idata)) for name, plot in plots_for(idata).items()}
    with write_atomically(Path(path)) as draft:
        draft.write_bytes(html_of(idata, verdict_on(idata), pictures))


def html_of(idata: Any, verdict: Verdict, pictures: Mapping[str, bytes]) -> bytes:
    """`pictures` are the PNG images of `plots_for`, by name."""
    attributes, groups = idata.attrs, group_names(idata)
    provenance = {label: attributes[key] for key, label in _PROVENANCE.items() if key in attributes}
    if "Step" in provenance:
        provenance["Step"] = f"{provenance['Step']:.6g}"
    page = render(
        "report",
        verdict=verdict,
        attributes=attributes,
        # A name that netCDF cannot hold is spelt otherwise in the draws.
        estimates=dict(
            zip(draws_of(idata, "posterior"), summarize_unknowns(idata).itertuples(), strict=True)
        ),
        news=news_of(idata),
        derived=list(summarize_derived(idata).itertuples()),
        formulas=stored_json(group_of(idata, "derived"), "expressions", {})
        if "derived" in groups
        else {},
        model=stored_json(idata, "model", {}),
        data=_facts_of_data(idata),
        shrinkage=shrinkage_of(idata),
        is_fitted="fitted" in groups,
        is_smoothed=group_of(idata, "species").attrs.get("given") == "data",
        pictures={name: _embedded(image) for name, image in pictures.items()},
        provenance=provenance | stored_json(idata, "settings", {}),
        rounded=rounded,
        listed=listed,
        interval=_interval,
    )
    return page.encode(errors="replace")


def _facts_of_data(idata: Any) -> dict[str, Any]:
    data = group_of(idata, "observed_data")
    ends = data["time"].values[[0, -1]]
    return {
        "names": [str(name) for name in data.data_vars],
        "count": sum(int(np.isfinite(values.values).sum()) for values in data.values()),
        "series": data.sizes.get("series", 1),
        "ends": date_texts(idata, ends)
        or [f"time {end:g}" if end < np.inf else "the steady state" for end in ends],
    }


def _interval(draws: np.ndarray) -> list[str]:
    """The median, and the ends of the central 90%."""
    median, low, high = np.quantile(draws, [0.5, 0.05, 0.95])
    return [rounded(value, (high - low) / 3) for value in (median, low, high)]


def _embedded(image: bytes) -> dict[str, Any]:
    """With its size on the page, from the PNG's header."""
    width, height = (
        round(dots * _CSS_DOTS_PER_INCH / DOTS_PER_INCH)
        for dots in struct.unpack(">II", image[16:24])
    )
    return {"data": base64.b64encode(image).decode(), "width": width, "height": height}

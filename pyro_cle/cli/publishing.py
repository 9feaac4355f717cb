"""What `pyro-cle fit` prints and writes when a fit has ended."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import xarray as xr

from pyro_cle.disk.writing import write_together
from pyro_cle.inference.fit_warning import FitWarning
from pyro_cle.results.file import netcdf_of, stored_json, with_attributes, wrap
from pyro_cle.results.folder import ResultFolder
from pyro_cle.results.news import news_of
from pyro_cle.results.plots.gallery import plots_for, png_of
from pyro_cle.results.report.page import html_of
from pyro_cle.results.report.verdict import verdict_on
from pyro_cle.results.summary import csv_of, format_summary, summarize


def rehearse() -> None:
    """With this module's imports, it loads every library that `publish` needs."""
    netcdf_of(wrap({"posterior": xr.Dataset({"k": ("draw", [0.0])})}, {}))


def publish(
    result: Any, unrefined: Any, recipe: Mapping[str, str], folder: ResultFolder, quiet: bool
) -> None:
    """`unrefined` is the fit that `result` was refined from, or None."""
    first = result if unrefined is None else unrefined
    stages = {"": result} if unrefined is None else {"Before refining: ": first, "": result}
    result, table = with_attributes(result, recipe), summarize(result)
    try:
        if not quiet:
            print(format_summary(table), "", *_facts(result, first), sep="\n", flush=True)
            if news := news_of(result):
                print(*news.sentences, sep="\n", flush=True)
        for prefix, stage in stages.items():
            for message in stored_json(stage, "warnings", []):
                warnings.warn(prefix + message, FitWarning, stacklevel=1)
    finally:
        # A closed pipe must not cost the files, nor a full disk the table.
        contents = {folder.posterior: netcdf_of(result), folder.summary: csv_of(table)}
        folder.replace_result(
            contents | ({folder.abc: netcdf_of(first)} if len(stages) > 1 else {})
        )

    pictures = {name: png_of(plot(result)) for name, plot in plots_for(result).items()}
    if "progress" not in pictures and (plot := plots_for(first).get("progress")):
        pictures["progress"] = png_of(plot(first))
    images = {folder.plot(name): image for name, image in pictures.items()}
    verdict = verdict_on(result)
    try:
        write_together(images | {folder.report: html_of(result, verdict, pictures)})
    except OSError as error:
        raise OSError(
            f"The fit is saved, but {error.filename} could not be written ({error.strerror}). "
            f"Later, run: pyro-cle report {folder.path}"
        ) from error
    for fault in verdict.faults[len(stored_json(result, "warnings", [])) :]:
        warnings.warn(fault, FitWarning, stacklevel=1)
    if not quiet:
        written = [file.name for file in (folder.posterior, *folder.companions) if file.exists()]
        print(verdict.headline, *verdict.gaps, *verdict.notes, sep="\n")
        print(f"Wrote to {folder.path}: {', '.join(written[:-1])}")
        print(f"Open the report: {folder.report}")


def _facts(result: Any, first: Any) -> Iterator[str]:
    facts = first.attrs
    yield f"Stopped: {facts['stop_reason']}"
    yield (
        f"{facts['sampler']}, seed {facts['seed']}: {facts['num_simulations']:,} simulations, "
        f"of which {facts['num_failed']:,} failed"
    )
    if "log_evidence" in result.attrs:
        evidence, error = result.attrs["log_evidence"], result.attrs["log_evidence_error"]
        kind = "Refined" if result.attrs["sampler"] == "refine" else "Exact"
        yield f"{kind}: log evidence {evidence:.2f} +/- {error:.2f}"

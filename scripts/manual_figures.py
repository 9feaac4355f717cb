"""Redraw the pictures of the README and of the manual's first pages, by running their examples."""

import argparse
import contextlib
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

ROOT = Path(__file__).resolve().parents[1]
BLUE, ORANGE = "#1f6fb2", "#d9730d"


def blocks_in(page: Path, header: str) -> list[Any]:
    return re.findall(rf"^```{header}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run_examples(page: Path) -> dict[str, Any]:
    """The names that a page's Python leaves. It runs beside the files that the page spells out."""
    namespace = {"__name__": "__main__"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for files in ("pyro_cle/examples", "tutorials/data"):
            shutil.copytree(ROOT / files, files)
        for name, text in blocks_in(page, r'\w+ title="([\w.]+)"'):
            Path(name).write_text(text)
        for example in blocks_in(page, "python"):
            exec(compile(example, str(page), "exec"), namespace)
    return namespace


def outbreak_figure(idata: Any) -> Figure:
    figure = Figure(figsize=(10, 2.9), layout="constrained")
    measured, hidden, estimate = figure.subplots(1, 3, gridspec_kw={"wspace": 0.08})
    days = idata["species"]["time"].values
    for axes, name in ((measured, "I"), (hidden, "S")):
        low, middle, high = idata["species"][name].quantile([0.05, 0.5, 0.95], ["chain", "draw"])
        axes.fill_between(days, low, high, color=BLUE, alpha=0.25, linewidth=0)
        axes.plot(days, middle, color=BLUE, label="fit, with 90% band")
        axes.set(xlabel="day", ylim=(0, None), xticks=days[1::2])
    measured.plot(days, idata["observed_data"]["I"], "ko", markersize=4, label="counted")
    measured.set(title="What was measured", ylabel="boys in bed", ylim=(0, 390))
    measured.legend(frameon=False, loc="upper right", borderaxespad=0)
    hidden.set(title="What was not", ylabel="boys still susceptible")

    r0 = (idata["posterior"]["beta"] / idata["posterior"]["gamma"]).values.ravel()
    low, middle, high = np.quantile(r0, [0.05, 0.5, 0.95])
    estimate.hist(r0, 24, color=ORANGE, alpha=0.7, histtype="stepfilled")
    estimate.set(
        title=f"R0 = {middle:.1f} (90%: {low:.1f} to {high:.1f})",
        xlabel="boys infected by the first case",
        yticks=[],
    )
    estimate.spines["left"].set_visible(False)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    figures = {
        "influenza_fit": outbreak_figure(run_examples(ROOT / "README.md")["idata"]),
        "first_fit": run_examples(ROOT / "docs/first-fit.md")["figure"],
        "misfit": run_examples(ROOT / "docs/trust.md")["figure"],
    }
    for name, figure in figures.items():
        figure.savefig(ROOT / f"docs/figures/{name}.png", dpi=110)


if __name__ == "__main__":
    main()

"""Redraws the README's picture from the result of `make demo`."""

import sys
from pathlib import Path

from pyro_cle import load_result, plots

root = Path(__file__).parents[1]
figure = plots.plot_fit(load_result(sys.argv[1] if sys.argv[1:] else root / "demo/posterior.nc"))
figure.savefig(root / "docs/figures/influenza_fit.png", dpi=90)

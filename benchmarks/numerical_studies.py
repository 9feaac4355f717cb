"""Redraw the paper's three numerical studies.

python benchmarks/numerical_studies.py [--out docs/figures] [--paths 10000]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import ks_2samp

from pyro_cle import models
from pyro_cle.plugins import ODE

SCHEMES = {"Euler-Maruyama": "euler_maruyama", "Strang": "strang"}


def repressilator_distribution(paths):
    """Also prints each sample's Kolmogorov distance from Strang's at the finest step."""
    model, times, steps = models.repressilator(), [100, 500], [0.5, 0.25, 0.1, 0.02]
    samples = {
        (name, h): model(times, num_paths=paths, integrator=scheme, step=h, seed=0)[..., 1].numpy()
        for name, scheme in SCHEMES.items()
        for h in steps
    }
    reference = samples["Strang", steps[-1]]
    figure = Figure((9, 5), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True, sharey="row")
    edges = np.linspace(0, np.log10(1001), 46)

    def density(amounts):
        return np.histogram(np.log10(1 + amounts), edges)[0] / (paths * edges[1])

    for column, name in enumerate(SCHEMES):
        for row, time in enumerate(times):
            panel = panels[row, column]
            panel.stairs(density(reference[:, row]), edges, fill=True, color="0.88")
            for h in steps:
                amounts = samples[name, h][:, row]
                panel.plot(edges[1:] - edges[1] / 2, density(amounts), label=f"h = {h}")
                distance = ks_2samp(amounts, reference[:, row], method="asymp").statistic
                print(f"{name}, t = {time}, h = {h}: distance {distance:.2f}")
            panel.set(title=f"{name}, t = {time}", xlabel="log10(1 + P1)", ylabel="density")
            panel.set_ylim(0, 1.5)
            panel.label_outer()
    panels[0, 1].legend(frameon=False)
    return figure


def lotka_volterra_portraits():
    model, steps = models.lotka_volterra(), [0.001, 0.1, 0.25, 0.5]
    times = np.arange(0, 100.5, 0.5)
    figure = Figure((9, 4.6), layout="constrained")
    panels = figure.subplots(2, len(steps), sharex=True, sharey=True)
    for row, (name, scheme) in zip(panels, SCHEMES.items(), strict=True):
        for panel, h in zip(row, steps, strict=True):
            for path in model(times, num_paths=6, integrator=scheme, step=h, seed=0).numpy():
                panel.plot(*path.T, linewidth=0.6)
            panel.set(xlim=(0, 1000), ylim=(0, 1000), xlabel="prey", ylabel="predator")
            panel.set_title(f"{name}, h = {h}", fontsize=10)
            panel.label_outer()
    return figure


def runge_kutta(model, h, count):
    """The classical fourth-order method, on the Repressilator's rate equations."""
    alpha0, alpha, n, beta, half_point = model.parameter_values.tolist()

    def slope(x):
        mrna, protein = x[0::2], x[1::2]
        made = alpha0 + alpha / (1 + (np.roll(protein, 1) / half_point) ** n)
        return np.column_stack([made - mrna, beta * (mrna - protein)]).ravel()

    path = [model.initial_amounts.double().numpy()]
    while len(path) < count and abs(path[-1]).max() < 1e4:
        x = path[-1]
        k1 = slope(x)
        k2 = slope(x + h / 2 * k1)
        k3 = slope(x + h / 2 * k2)
        path.append(x + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + h * k3)))
    return np.array(path)


class DriftSplitting(ODE):
    """Overriding `step` selects the fixed splitting step in place of the adaptive solver."""

    def step(self, *arguments):
        return super().step(*arguments)


def limit_cycle():
    model, steps = models.repressilator(), [0.05, 0.4, 0.55, 0.6]
    figure = Figure((9, 4.8), layout="constrained")
    panels = figure.subplots(2, len(steps), sharex=True, sharey=True)
    cycle = runge_kutta(model, 0.02, 5000)[-1000:]
    for column, h in zip(panels.T, steps, strict=True):
        times = h * np.arange(round(150 / h))
        paths = {
            "Runge-Kutta 4": runge_kutta(model, h, len(times)),
            "Splitting": model(times, integrator=DriftSplitting(), step=h)[0].numpy(),
        }
        for panel, (name, path) in zip(column, paths.items(), strict=True):
            diverged = len(path) < len(times)
            shown = path if diverged else path[len(path) // 3 :]
            style = {"marker": ".", "markersize": 2, "linewidth": 0.5 if diverged else 0}
            panel.plot(cycle[:, 0], cycle[:, 2], color="0.8", linewidth=3)
            panel.plot(shown[:, 0], shown[:, 2], label="M1, M2", color="tab:blue", **style)
            panel.plot(shown[:, 1], shown[:, 3], label="P1, P2", color="tab:red", **style)
            panel.set(xlim=(-60, 800), ylim=(-60, 800), xlabel="gene 1", ylabel="gene 2")
            panel.set_title(f"{name}, h = {h}" + "\n(diverges)" * diverged, fontsize=10)
            panel.label_outer()
    panels[0, 0].legend(frameon=False, markerscale=4)
    return figure


def main():
    warnings.filterwarnings("ignore", ".*(too coarse|too few molecules)")
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "docs" / "figures")
    parser.add_argument("--paths", type=int, default=10_000, help="for each distribution")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name, figure in (
        ("repressilator_distribution", repressilator_distribution(arguments.paths)),
        ("lotka_volterra_portraits", lotka_volterra_portraits()),
        ("limit_cycle", limit_cycle()),
    ):
        figure.savefig(arguments.out / f"{name}.png", dpi=80)


if __name__ == "__main__":
    main()

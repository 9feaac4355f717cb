"""What a gradient costs, beside forward differences on the same likelihood.

    python benchmarks/gradients.py FOLDER [FOLDER ...]

The folders hold Fujita_SciSignal2010 (19 unknowns) and Bachmann_MSB2011 (113), of the PEtab
benchmark collection. Two Langevin cascades, of 19 and 99 unknowns, follow under the Kalman pass.
Forward differences are one call on all their rows, which fills the lanes. Times are CPU
milliseconds of one thread for one parameter vector, the least of several calls, with warm caches.
The exit status is 0 if every gradient agrees with central differences to 1e-3 of its largest entry.
"""

import argparse
import sys
import time
from functools import partial
from pathlib import Path

import torch
from problems import genes

from pyro_cle import Simulator
from pyro_cle.likelihood.deterministic.likelihood import DeterministicLikelihood
from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.likelihood.kalman.derivatives import kalman_derivatives
from pyro_cle.likelihood.particle.series import SeriesFilter
from pyro_cle.plugins import Gaussian
from pyro_cle.problems.petab import load_petab
from pyro_cle.simulation.simulator import bind

PROBLEMS, GENES, CALLS = ("Fujita_SciSignal2010", "Bachmann_MSB2011"), (4, 20), 7


def milliseconds(call, theta):
    spent = []
    for _ in range(CALLS):
        began = time.thread_time()
        call(theta)
        spent.append(time.thread_time() - began)
    return 1e3 * min(spent)


def compare(name, theta, values, gradient, derivatives):
    """A little off `theta`, where the gradient is not 0."""
    theta = theta * (
        1 + 0.01 * torch.randn(theta.shape, generator=torch.Generator().manual_seed(0))
    )
    steps = torch.diag(1e-4 * theta[0])
    central = (values(theta + steps) - values(theta - steps)) / 2e-4
    error = ((gradient(theta).gradient * theta)[0] - central).abs().max() / central.abs().max()
    forward = milliseconds(values, torch.cat([theta, theta + steps]))
    alone, whole = milliseconds(gradient, theta), milliseconds(derivatives, theta)
    print(
        f"| {name} | {theta.shape[1]} | {forward:.2f} | {alone:.2f} | {alone / forward:.2f} "
        f"| {whole:.2f} | {whole / forward:.2f} | {error:.0e} |",
        flush=True,
    )
    return bool(error < 1e-3)


def published(path):
    problem = load_petab(path)
    likelihood = DeterministicLikelihood(*bind(problem.simulator, problem.data))
    return compare(
        path.stem.partition("_")[0],
        problem._theta(problem._values)[None],
        lambda theta: likelihood(theta).log_likelihood,
        likelihood.gradient,
        likelihood.derivatives,
    )


def cascade(count):
    model = genes(count, 20, 50)
    observed = Gaussian(["M1", "M3", *(f"P{g + 1}" for g in range(count))], 8.0)
    simulator = Simulator(model, range(1, 31), observed, model.parameter_names, step=0.05)
    theta = model.parameter_values.double()[None]
    series = SeriesFilter(*bind(simulator, simulator(theta[0], seed=0)))
    settings = FilterSettings(0.05, 0.25)
    derivatives = partial(kalman_derivatives, series, settings)

    def values(theta):
        return series.approximate(series.experiment.numbers(theta), settings).sum(1)

    return compare(f"{count} genes, Kalman", theta, values, derivatives, derivatives)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folders", nargs="+", type=Path)
    folders = parser.parse_args().folders
    paths = [
        path for name in PROBLEMS for one in folders for path in one.glob(f"{name}/{name}.yaml")
    ]
    if len(paths) < len(PROBLEMS):
        parser.error(f"The folders have to hold {' and '.join(PROBLEMS)}.")
    torch.set_num_threads(1)
    print(
        "| Model | Unknowns | Differences | Gradient | Ratio | With information | Ratio | Error |"
    )
    print("|---" * 8 + "|")
    return 0 if all([*map(published, paths), *map(cascade, GENES)]) else 1


if __name__ == "__main__":
    sys.exit(main())

"""What each integrator costs at its default step, and how far it is from the jump process.

    python benchmarks/choosing_an_integrator.py [--fit]

`--fit` fits the gene and its protein by "tau_leap" and by "gillespie" instead. The exit status is
then 1 unless the first is 10 times sooner, and their means agree within 0.2 sd.
"""

import argparse
import json
import sys
import time
import warnings

import numpy as np
import torch
from pyro.distributions import LogNormal

from pyro_cle import ABCSMCDC, CLE, Reaction, Simulator
from pyro_cle.plugins import Gaussian

INTEGRATORS = ("strang", "tau_leap", "gillespie")
PATHS = 10_000


def outbreak(people, ill):
    reactions = [Reaction("S + I -> 2 I", 0.6 / people), Reaction("I ->", 0.3)]
    return CLE({"S": people - ill, "I": ill}, {}, reactions)


def gene():
    """It has 10 mRNA and 4,000 proteins on average."""
    return CLE(
        {"Off": 0, "On": 1, "M": 10, "P": 4000},
        {"on": 0.3, "off": 0.3, "transcription": 20, "translation": 80, "decay": 0.2},
        [
            Reaction("Off -> On", "on"),
            Reaction("On -> Off", "off"),
            Reaction("On -> On + M", "transcription"),
            Reaction("M ->", 1),
            Reaction("M -> M + P", "translation"),
            Reaction("P ->", "decay"),
        ],
    )


def timed(function, *arguments, **options):
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


def distance(one, other):
    """The largest gap between two distribution functions, over times and species."""
    one, other = (x.round().flatten(1).T.contiguous().sort().values for x in (one, other))
    both = torch.cat([one, other], 1)
    below = [torch.searchsorted(x, both, right=True) / x.shape[1] for x in (one, other)]
    return float((below[0] - below[1]).abs().max())


def table():
    cases = {
        "An outbreak from 1 case among 100": (outbreak(100, 1), [10, 20, 40]),
        "An outbreak from 1 case among 100,000": (outbreak(100_000, 1), [10, 20, 40]),
        "An outbreak from 100 cases among 100,000": (outbreak(100_000, 100), [10, 20, 40]),
        "A gene, 10 mRNA and 4,000 proteins": (gene(), [2, 10, 20]),
    }
    print("| Model |", " | ".join(f'`"{name}"`' for name in INTEGRATORS), "|\n|---|---|---|---|")
    for label, (model, times) in cases.items():
        exact = model.simulate(times, num_paths=PATHS, integrator="gillespie", seed=0)
        cells = []
        for name in INTEGRATORS:
            with warnings.catch_warnings(action="ignore"):
                model.simulate(times, integrator=name, seed=0)
                paths, seconds = timed(model, times, num_paths=PATHS, integrator=name, seed=1)
            cells.append(f"{seconds:.2g} s, {distance(paths, exact):.0%}")
        print(f"| {label} |", " | ".join(cells), "|", flush=True)
    return 0


def fits(seed, particles):
    model, times = gene(), range(1, 61)
    truth = {"on": 0.3, "translation": 80.0, "decay": 0.2}
    prior = {name: LogNormal(np.log(value), 1.0) for name, value in truth.items()}
    simulators = {
        name: Simulator(model, times, Gaussian("P", 100.0), list(prior), integrator=name)
        for name in ("tau_leap", "gillespie")
    }
    data = simulators["gillespie"](torch.tensor([[*truth.values()]]), seed=seed)[0]
    found = []
    for name, simulator in simulators.items():
        # A fit to one row compiles the kernels.
        with warnings.catch_warnings(action="ignore"):
            first = Simulator(model, times[:1], Gaussian("P", 100.0), list(prior), integrator=name)
            ABCSMCDC(first, prior, show_progress_bars=False)(data[:1], num_particles=20, seed=0)
        result, seconds = timed(
            ABCSMCDC(simulator, prior, show_progress_bars=False),
            data,
            num_particles=particles,
            seed=seed,
        )
        logs = np.log([result.posterior[key].values.ravel() for key in prior])
        found.append((seconds, logs.mean(1), logs.std(1)))
        moments = f"means of logs {logs.mean(1).round(3)}, sds {logs.std(1).round(3)}"
        print(
            f"{name}: {seconds:.1f} s of CPU, {moments}, {json.loads(result.attrs['warnings'])}",
            flush=True,
        )
    (quick, ours, _), (slow, exact, sds) = found
    gap = np.abs((ours - exact) / sds).max()
    print(f"{slow / quick:.1f} times sooner, and means within {gap:.2f} sd")
    return 0 if slow >= 10 * quick and gap <= 0.2 else 1


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fit", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--particles", type=int, default=1000, help="the fits' effective size")
    arguments = parser.parse_args()
    sys.exit(fits(arguments.seed, arguments.particles) if arguments.fit else table())

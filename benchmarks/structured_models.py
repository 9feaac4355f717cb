"""Models with groups and unknown curves: their time, memory and answers, compiling included.

python benchmarks/structured_models.py STUDY [--seeds 0 1] [--data FOLDER] [--max-seconds S]

Each study starts with an empty kernel cache, so run one a process. `influenza` needs the folder
that holds `flu2009_rt`.
"""

import argparse
import os
import resource
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import nn
from torch.distributions import HalfNormal, LogNormal, Normal

from pyro_cle import ABCSMCDC, CLE, RandomWalk, Reaction, Simulator, Spline
from pyro_cle.plugins import Gaussian, Poisson
from pyro_cle.results.file import group_of, stored_json


def fitted(simulator, prior, data, seed, arguments):
    sampler = ABCSMCDC(simulator, prior, show_progress_bars=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        idata = sampler(data, arguments.particles, seed=seed, max_seconds=arguments.max_seconds)
    for text in stored_json(idata, "warnings", []):
        print("  warning:", text)
    print(f"  effective size {idata.attrs['weights_ess']:.0f}")
    return idata


def coverage(simulator, prior, seed, arguments):
    """With the truth drawn from the prior, 90% intervals should hold it nine times in ten."""
    torch.manual_seed(seed)
    laws = [prior.get(name) or prior["u[a]"] for name in simulator.parameter_names]
    truth = torch.stack([law.sample() for law in laws])
    idata = fitted(simulator, prior, simulator(truth, seed), seed, arguments)
    draws = np.stack([own.values.ravel() for own in group_of(idata, "posterior").values()], 1)
    ranks = (draws < truth.numpy()).mean(0)
    for level in (0.9, 0.5):
        print(
            f"  {level:.0%} intervals hold {(abs(ranks - 0.5) < level / 2).sum()} of {len(ranks)}"
        )


def ages(seed, arguments):
    """SEIR in 16 age groups with a full contact matrix: 20 weekly counts a group, 20 unknowns."""
    labels = [f"{5 * k}-{5 * k + 4}" for k in range(15)] + ["75+"]
    gaps = np.abs(np.subtract.outer(range(16), range(16)))
    contacts = 0.2 + 3 * np.exp(-gaps) + np.exp(-((gaps - 6) ** 2) / 2)
    model = CLE(
        {"S[a]": "N[a] - 2 * seed", "E[a]": "seed", "I[a]": "seed", "R[a]": 0},
        {"u[a]": 0.035, "C[a, b]": contacts, "N[a]": np.linspace(60e3, 30e3, 16)}
        | {"sigma": 0.33, "gamma": 0.25, "seed": 20},
        [
            Reaction("S[a] -> E[a]", "u[a] * sum(C[a, b] * I[b] / N[b], b)"),
            Reaction("E[a] -> I[a]", "sigma", name="onset[a]"),
            Reaction("I[a] -> R[a]", "gamma"),
        ],
        indices={"a": labels, "b": labels},
    )
    centres = {"u[a]": 0.04, "sigma": 0.33, "gamma": 0.25, "seed": 20, "rho": 0.2}
    prior = {name: LogNormal(float(np.log(centre)), 0.2) for name, centre in centres.items()}
    reports = Poisson("rho * change(onset[a]) + 0.1")
    coverage(Simulator(model, range(7, 141, 7), reports, list(prior)), prior, seed, arguments)


def chain(seed, arguments):
    """50 species in a row, of which three are measured 20 times."""
    model = CLE(
        {"X[i]": 100, "X[1]": 1000},
        {"feed": 200, "k": 2, "loss": 0.05},
        [
            Reaction("-> X[1]", "feed"),
            Reaction("X[i] -> X[i + 1]", "k"),
            Reaction("X[i] ->", "loss"),
        ],
        indices={"i": range(1, 51)},
    )
    centres = {"feed": 200, "k": 2, "loss": 0.05, "sd": 10}
    prior = {name: LogNormal(float(np.log(centre)), 0.3) for name, centre in centres.items()}
    noise = Gaussian(["X[10]", "X[25]", "X[50]"], "sd")
    coverage(Simulator(model, range(1, 21), noise, list(prior)), prior, seed, arguments)


def in_patches(by_travel):
    """SIR in 100 patches on a ring: with travel to the next ones, or with every pair in contact."""
    gaps = np.abs(np.subtract.outer(range(100), range(100)))
    gaps = np.minimum(gaps, 100 - gaps)
    force = "I[p]" if by_travel else "sum(C[p, q] * I[q], q)"
    travel = [Reaction(f"{name}[p] -> {name}[q]", "C[p, q]") for name in "SIR" * by_travel]
    return CLE(
        {"S[p]": 1e6, "I[p]": 200, "R[p]": 0},
        {"beta": 0.5, "gamma": 0.2}
        | {
            "C[p, q]": 0.01 * (gaps == 1)
            if by_travel
            else 0.9 * (gaps == 0) + 0.05 / (1 + gaps) ** 2
        },
        [
            Reaction("S[p] -> I[p]", f"beta * {force} / 1e6"),
            Reaction("I[p] -> R[p]", "gamma"),
            *travel,
        ],
        indices={"p": range(100), "q": range(100)},
    )


def contact(seed, arguments):
    in_patches(by_travel=False)(range(7, 71, 7), num_paths=10, seed=seed)


def travel(seed, arguments):
    in_patches(by_travel=True)(range(7, 71, 7), num_paths=10, seed=seed)


def patch_likelihood(seed, arguments):
    model, theta = in_patches(by_travel=True), torch.tensor([[0.5]])
    simulator = Simulator(model, range(2, 21, 2), Gaussian("I[p]", 200), ["beta"], step=0.5)
    # Early growth, at the rate beta - gamma.
    data = 200 * torch.exp(0.3 * torch.arange(2.0, 21, 2))[:, None].expand(-1, 100)
    found = simulator.log_likelihood(theta, data, approximate=True)
    print(f"  log likelihood {float(found):.1f}")


def influenza(seed, arguments):
    """Onsets in a school, with a generation time of mean 2.6 days in two equal parts."""
    table = pd.read_csv(arguments.data / "flu2009_rt" / "cases.csv")
    model = CLE(
        {"E": "first", "I": "first"},
        {"first": 1},
        [
            Reaction("-> E", propensity="exp(f(t)) * I / 1.3"),
            Reaction("E -> I", 1 / 1.3, name="onset"),
            Reaction("I ->", 1 / 1.3),
        ],
        functions={"f": Spline(np.linspace(0, 32, 10))},
    )
    prior = {"f": RandomWalk(HalfNormal(0.5)), "first": LogNormal(0.0, 1.0)}
    reports = Poisson("change(onset)")
    simulator = Simulator(model, table["day"], reports, list(prior), arguments.integrator)
    idata = fitted(simulator, prior, table[["cases"]].to_numpy(), seed, arguments)
    number = np.exp(idata["curves"]["f"].median(("chain", "draw")))
    days = number["f at"].values
    below = days[(number.values < 1) & (days > days[number.values.argmax()])]
    print(f"  R peaks at {float(number.max()):.2f}, and falls below 1 on day {below[0]:.1f}")


def hill(seed, arguments):
    """A gene represses itself. Four time courses, and a network of 31 weights for the law."""

    def gene(law, **functions):
        reactions = [Reaction("-> P", law), Reaction("P ->", 0.2)]
        return CLE({"P": 0}, {"k": 100}, reactions, functions=functions)

    options = {"conditions": [{"P": p} for p in (0, 100, 400, 600)]}
    options["integrator"] = arguments.integrator
    times, noise = np.arange(0.5, 10.1, 0.5), Gaussian("P", 5)
    truth = Simulator(gene("k / (1 + (P / 200)^3)"), times, noise, ["k"], **options)
    network = nn.Sequential(nn.Linear(1, 10), nn.Tanh(), nn.Linear(10, 1))
    model = gene("30 * exp(f(P / 200 - 1.5))", f=network)
    simulator, data = Simulator(model, times, noise, ["f"], **options), truth([100.0], seed)
    curve = fitted(simulator, {"f": Normal(0.0, 1.0)}, data, seed, arguments)["curves"]["f"]
    low, high = 30 * np.exp(curve.quantile([0.05, 0.95], ("chain", "draw")).values)
    right = 100 / (1 + (curve["f at"].values + 1.5) ** 3)
    inside, width = ((low < right) & (right < high)).mean(), np.median(high - low)
    print(f"  the 90% band holds the law over {inside:.0%} of the range; median width {width:.1f}")


STUDIES = {
    study.__name__: study
    for study in (ages, chain, contact, travel, patch_likelihood, influenza, hill)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--data", type=Path, metavar="FOLDER")
    parser.add_argument("--max-seconds", type=float)
    parser.add_argument("--particles", type=int, default=1000)
    parser.add_argument("--integrator", default="strang", help="for influenza and hill")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as os.environ["PYRO_CLE_CACHE_DIR"]:
        print(f"imports: {time.process_time():.1f} CPU s")
        for seed in arguments.seeds:
            wall, work = time.perf_counter(), time.process_time()
            STUDIES[arguments.study](seed, arguments)
            wall, work = time.perf_counter() - wall, time.process_time() - work
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
            print(f"seed {seed}: {wall:.1f} s, {work:.1f} CPU s, {peak:.2f} GB", flush=True)


if __name__ == "__main__":
    main()

"""Default fits of small outbreaks, against exact posteriors.

python benchmarks/outbreaks.py abakaliki FOLDER    (with removals.csv and published.json)
python benchmarks/outbreaks.py eyam FOLDER         (with eyam.csv)
python benchmarks/outbreaks.py simulated [--people 50 150 500] [--seed 0]
python benchmarks/outbreaks.py calibration [--fits 200] [--seed 0]

Times are CPU seconds of a second fit, so that nothing is compiled or imported in them.
"""

import argparse
import json
import math
import time
import warnings
from itertools import groupby
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch.distributions import Gamma, LogNormal

from pyro_cle import ABCSMCDC, CLE, Reaction, Simulator
from pyro_cle.likelihood.master.likelihood import master_likelihood
from pyro_cle.plugins import Exact
from pyro_cle.simulation.simulator import bind

NAMES = ["beta", "gamma"]
PRIOR = {"beta": LogNormal(-1.3, 0.7), "gamma": LogNormal(-2.0, 0.7)}
DAYS = np.arange(1, 91)


def outbreak(susceptible, infected, times, observed, people=1):
    reactions = [
        Reaction("S -> I", propensity=f"beta * S * I / {people}"),
        Reaction("I -> R", rate="gamma", name="removal"),
    ]
    model = CLE({"S": susceptible, "I": infected, "R": 0}, dict.fromkeys(NAMES, 1), reactions)
    return Simulator(model, times, Exact(observed), NAMES, "gillespie")


def fitted(simulator, prior, data, seed):
    """The result, its draws `(draw, unknown)`, its warnings and its time."""
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = ABCSMCDC(simulator, prior, show_progress_bars=False)(data, seed=seed)
    seconds = time.process_time() - began
    draws = np.stack([result["posterior"][name].values.ravel() for name in NAMES], 1)
    return result, draws, [str(each.message) for each in caught], seconds


def report(label, fit, means, sds, evidence=math.nan):
    result, draws, said, seconds = fit
    print(
        f"{label}: {result.attrs['likelihood']}, {seconds:.1f} s, means off by "
        f"{np.round((draws.mean(0) - means) / sds, 2)} sd, sds {np.round(draws.std(0) / sds, 2)} "
        f"of the right ones, log evidence off by {result.attrs['log_evidence'] - evidence:.3f}, "
        f"warnings: {said or 'none'}",
        flush=True,
    )


def abakaliki(arguments):
    table = pd.read_csv(arguments.folder / "removals.csv").iloc[1:]
    right = json.loads((arguments.folder / "published.json").read_text())
    right = right["computed_here_not_published"]["daily_counts_informative"]
    # The outbreak is known to have ended.
    data = np.c_[table["removals"], [math.nan] * (len(table) - 1) + [0]]
    simulator = outbreak(118, 1, table["day"].to_numpy(), ["change(removal)", "I"])
    prior = {"beta": Gamma(10.0, 1e4), "gamma": Gamma(10.0, 100.0)}
    moments = [np.array([right[name][kind] for name in NAMES]) for kind in ("mean", "sd")]
    fitted(simulator, prior, data, 0)
    for seed in range(arguments.seed, arguments.seed + 3):
        fit = fitted(simulator, prior, data, seed)
        report(f"seed {seed}", fit, *moments, right["log_evidence"])


def eyam(arguments):
    """Against the 1,000 correlated draws of Ho and Suchard's vignette for MultiBD, and a grid."""
    table = pd.read_csv(arguments.folder / "eyam.csv").iloc[1:]
    simulator, data = outbreak(254, 7, table["time"].to_numpy(), ["S", "I"]), table[["S", "I"]]
    prior = dict.fromkeys(NAMES, LogNormal(torch.tensor(0.0).double(), 100.0))
    on_grid = on_a_grid(simulator, prior, data, fitted(simulator, prior, data, 0)[1])
    for seed in range(arguments.seed, arguments.seed + 3):
        fit = fitted(simulator, prior, data, seed)
        report(f"seed {seed}, published", fit, [0.01961, 3.225], [0.00172, 0.281])
        report(f"seed {seed}, grid", fit, *on_grid)


def on_a_grid(simulator, prior, data, draws):
    """Means, sds and the log evidence, with every state kept. `draws` only place the grid."""
    logs, axis = np.log(draws), np.arange(-7.2, 7.3, 0.6)
    root, z = np.linalg.cholesky(np.cov(logs.T)), np.dstack(np.meshgrid(axis, axis)).reshape(-1, 2)
    theta = torch.tensor(np.exp(logs.mean(0) + z[(z**2).sum(1) < 53] @ root.T))
    likelihood = master_likelihood(*bind(simulator, data), torch.tensor(draws[:: len(draws) // 16]))
    equation = likelihood.equation
    assert (equation.caps == math.inf).all()
    weights = equation.total(equation.solve(theta, equation.pruned, 1e9, 1.0).terms)
    for name, values in zip(NAMES, theta.T, strict=True):
        weights += prior[name].log_prob(values) + values.log()
    means = weights.softmax(0) @ theta
    sds = (weights.softmax(0) @ (theta - means) ** 2).sqrt()
    evidence = float(weights.logsumexp(0)) + math.log(0.6**2 * np.linalg.det(root))
    return means.numpy(), sds.numpy(), evidence


def longest_lull(counts):
    inner = np.trim_zeros(counts, "b")
    return max((len(list(run)) for count, run in groupby(inner) if not count), default=0)


def simulated(arguments):
    kinds = {
        "takes off": ([0.3, 0.12], lambda counts, people: counts.sum() > people / 2),
        "dies out": ([0.3, 0.12], lambda counts, _: counts.sum() < 6),
        "goes quiet": ([0.14, 0.1], lambda counts, _: longest_lull(counts) > 20 < counts.sum()),
    }
    torch.manual_seed(arguments.seed)
    for number, people in enumerate(arguments.people):
        simulator = outbreak(people - 1, 1, DAYS, "change(removal)", people)
        for kind, (truth, is_of_kind) in kinds.items():
            candidates = simulator(torch.tensor([truth]).expand(5000, -1)).numpy()
            data = next(x for x in candidates if is_of_kind(x[:, 0], people))
            if not number:
                fitted(simulator, PRIOR, data, 0)
            fit = fitted(simulator, PRIOR, data, arguments.seed)
            label = f"{people} people, {kind} ({data.sum():.0f} cases)"
            report(label, fit, *on_a_grid(simulator, PRIOR, data, fit[1]))


def calibration(arguments):
    """Outbreaks among 30 to 100 people, with rates from the prior."""
    torch.manual_seed(arguments.seed)
    ranks, doubted, warned, seconds = [], 0, 0, []
    for number in range(arguments.fits):
        people = int(torch.randint(30, 101, ()))
        simulator = outbreak(people - 2, 2, DAYS[:60], "change(removal)", people)
        truth = torch.stack([PRIOR[name].sample() for name in NAMES])
        data = simulator(truth[None])[0]
        _, draws, said, spent = fitted(simulator, PRIOR, data, arguments.seed + number)
        ranks.append((draws < truth.numpy()).mean(0))
        doubted, warned = doubted + any("Do not rely" in s for s in said), warned + bool(said)
        seconds.append(spent)
        if said:
            print(f"fit {number}, {people} people, {data.sum():.0f} cases: {said}", flush=True)
    for name, own in zip(NAMES, np.transpose(ranks), strict=True):
        covered = ", ".join(
            f"{level:.0%}: {np.mean(abs(own - 0.5) < level / 2):.1%} "
            f"(error {math.sqrt(level * (1 - level) / len(own)):.1%})"
            for level in (0.5, 0.9, 0.95)
        )
        print(f"{name}: {covered}; uniform ranks: p = {stats.kstest(own, 'uniform').pvalue:.2f}")
    print(f"warned of: {warned}, of which 'Do not rely': {doubted}")
    print(f"CPU seconds: median {np.median(seconds):.1f}, most {max(seconds[1:]):.1f}")


def main():
    cases = {case.__name__: case for case in (abakaliki, eyam, simulated, calibration)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=cases)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--people", type=int, nargs="+", default=[50, 150, 500])
    parser.add_argument("--fits", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    cases[arguments.case](arguments)


if __name__ == "__main__":
    main()

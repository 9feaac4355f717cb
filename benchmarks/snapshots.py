"""Fits to snapshots, against exact posteriors.

python benchmarks/snapshots.py promoter [--cells 500] [--seeds 3]
python benchmarks/snapshots.py induction
python benchmarks/snapshots.py nanog FOLDER/counts.csv
python benchmarks/snapshots.py genes FOLDER/counts.csv    (with published.json beside it)

`--summaries` takes the route by summaries, with a finite time in place of the steady state.
"""

import argparse
import json
import math
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats
from torch.distributions import ExpTransform, TransformedDistribution, Uniform

import pyro_cle
from pyro_cle import ABCSMCDC, CLE, Reaction, Simulator, read_data
from pyro_cle.plugins import Exact

#: In mRNA lifetimes, by which a cell has forgotten its start.
SETTLED = 10.0


def settled(arguments):
    return SETTLED if arguments.summaries else math.inf


def promoter_model(switching_off="k_off", making="k_syn", **parameters):
    return CLE(
        {"off": 1, "on": 0, "mRNA": 0},
        {"k_on": 1.0} | (parameters or {"k_off": 1.0, "k_syn": 1.0}),
        [
            Reaction("off -> on", rate="k_on"),
            Reaction("on -> off", rate=switching_off),
            Reaction("on -> on + mRNA", rate=making),
            Reaction("mRNA ->", rate=1),
        ],
    )


def poisson_beta(counts):
    """The chance of 0 is a confluent hypergeometric function. Its recurrence gives the others."""
    at_least = (np.asarray(counts)[:, None] > np.arange(max(counts))).sum(0)

    def log_likelihood(*theta):
        on, off, rate = (x[:, 0] for x in theta)
        total, ratio = len(counts) * np.log(special.hyp1f1(on, on + off, -rate)), 0.0
        for n in reversed(range(3 * len(at_least) + 100)):
            ratio = rate * (n + on) / (n + 1) / (n + on + off + rate - (n + 2) * ratio)
            if n < len(at_least):
                total += at_least[n] * np.log(ratio)
        return total

    return log_likelihood


def promoter(arguments, rng):
    """A two-state promoter at steady state, whose counts are Poisson-beta."""
    counts = rng.poisson(40 * rng.beta(0.8, 1.5, arguments.cells))
    bounds = {"k_on": (0.05, 20), "k_off": (0.05, 20), "k_syn": (5, 500)}
    data = read_data(pd.DataFrame({"mRNA": counts}), snapshots=True, time=settled(arguments))
    return promoter_model(), data, bounds, poisson_beta(counts)


def induction(arguments, rng):
    """Nascent and mature RNA at five times after induction, which are independent and Poisson."""
    times = np.resize([0.25, 0.5, 1.0, 2.0, 4.0], arguments.cells)

    def means(rate, splicing, decay):
        nascent = rate / splicing * -np.expm1(-splicing * times)
        delay = (np.exp(-decay * times) - np.exp(-splicing * times)) / (splicing - decay)
        return nascent, rate * (-np.expm1(-decay * times) / decay - delay)

    counts = [rng.poisson(mean) for mean in means(20.0, 3.0, 0.5)]

    def log_likelihood(*theta):
        return sum((n * np.log(m) - m).sum(1) for n, m in zip(counts, means(*theta), strict=True))

    bounds = {"k_syn": (1, 300), "k_splice": (0.1, 30), "k_decay": (0.01, 10)}
    reactions = {"-> nascent": "k_syn", "nascent -> mRNA": "k_splice", "mRNA ->": "k_decay"}
    model = CLE(
        {"nascent": 0, "mRNA": 0},
        dict.fromkeys(bounds, 1.0),
        [Reaction(equation, rate=rate) for equation, rate in reactions.items()],
    )
    table = pd.DataFrame({"time": times, "nascent": counts[0], "mRNA": counts[1]})
    return model, read_data(table, snapshots=True), bounds, log_likelihood


def nanog(arguments, rng):
    """Brief bursts, whose counts are negative binomial.

    Published (Bois, BE/Bi 103): frequency 1.263 (1.058 to 1.549), size 69.4 (57.2 to 82.3).
    """
    counts = pd.read_csv(arguments.counts, comment="#")["Nanog"].to_numpy()

    def log_likelihood(frequency, size):
        return stats.nbinom.logpmf(counts, frequency, 1 / (1 + size)).sum(1)

    data = read_data(pd.DataFrame({"mRNA": counts}), snapshots=True, time=settled(arguments))
    model = promoter_model(1000, "1000 * burst_size", burst_size=1.0)
    return model, data, {"k_on": (0.1, 10), "burst_size": (3, 300)}, log_likelihood


def exact_draws(log_likelihood, bounds, start, rng):
    """Of the logs, by importance sampling from a wide Student t that adapts twice."""
    low, high = np.log([*bounds.values()]).T
    for count in (10_000, 10_000, 100_000):
        proposal = stats.multivariate_t(start.mean(0), 2 * np.cov(start.T), df=4, seed=rng)
        logs = proposal.rvs(count)
        logs = logs[((logs > low) & (logs < high)).all(1)]
        weights = log_likelihood(*np.exp(logs).T[..., None]) - proposal.logpdf(logs)
        start = rng.choice(logs, 20000, p=special.softmax(np.nan_to_num(weights, nan=-np.inf)))
    return start


def problem(model, data, bounds):
    prior = {
        name: TransformedDistribution(Uniform(math.log(low), math.log(high)), ExpTransform())
        for name, (low, high) in bounds.items()
    }
    return Simulator(model, data.times, Exact(data.names), list(bounds), "gillespie"), prior


def compared(model, data, bounds, log_likelihood, arguments, seed):
    """Prints a line, and returns the largest shift of a log's mean, in sd, and the CPU seconds."""
    exact = False if arguments.summaries else None
    sampler = ABCSMCDC(*problem(model, data, bounds), exact=exact, show_progress_bars=False)
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = sampler(data, seed=seed)
    seconds = time.process_time() - began
    ours = np.log([result["posterior"][name].values.ravel() for name in bounds]).T
    right = exact_draws(log_likelihood, bounds, ours, np.random.default_rng(seed))
    shifts = (ours.mean(0) - right.mean(0)) / right.std(0)
    print(
        f"{result.attrs['likelihood']}, {seconds:.1f} s, shifts {shifts.round(2)} sd, sd / exact "
        f"{(ours.std(0) / right.std(0)).round(2)}, 95% intervals "
        f"{np.exp(np.quantile(ours, [0.025, 0.975], 0)).T.round(2).tolist()}, "
        f"warnings: {[str(each.message) for each in caught] or 'none'}",
        flush=True,
    )
    return abs(shifts).max(), seconds


def genes(arguments):
    """Larsson et al. (2019): 20 genes in 94 cells, whose best fits they sought within `widest`."""
    table = pd.read_csv(arguments.counts)
    published = json.loads(Path(arguments.counts).with_name("published.json").read_text())["genes"]
    widest = {"k_on": (0.001, 1000), "k_off": (0.001, 1000), "k_syn": (1, 10000)}
    bounds, rows = {"k_on": (0.01, 100), "k_off": (0.01, 100), "k_syn": (1, 1000)}, []
    for name, stated in published.items():
        print(name, end=": ")
        data = read_data(pd.DataFrame({"mRNA": table[name]}), snapshots=True, time=math.inf)
        row = compared(promoter_model(), data, bounds, poisson_beta(table[name]), arguments, 0)
        best = pyro_cle.maximum_likelihood(
            *problem(promoter_model(), data, widest), data, seed=0, show_progress_bars=False
        )
        rows.append([*row, best.log_likelihood - stated["computed_here"]["loglik_at_published"]])
    columns = ["largest shift in sd", "CPU seconds", "log likelihood above the stated one"]
    print(pd.DataFrame(rows, columns=columns).agg(["min", "median", "max"]).round(4).to_string())


def main():
    cases = {case.__name__: case for case in (promoter, induction, nanog, genes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=cases)
    parser.add_argument("counts", nargs="?", help="for nanog and genes, the table of counts")
    parser.add_argument("--cells", type=int, default=500)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--summaries", action="store_true")
    arguments = parser.parse_args()
    if arguments.case == "genes":
        genes(arguments)
        return
    for seed in range(arguments.seeds):
        compared(*cases[arguments.case](arguments, np.random.default_rng(seed)), arguments, seed)


if __name__ == "__main__":
    main()

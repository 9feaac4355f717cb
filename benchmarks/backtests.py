"""Do a backtest's bands cover, is its score the usual one, and what do its origins cost?"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
import torch
from torch.distributions import LogNormal, Uniform

from pyro_cle import ABCSMCDC, CLE, FitWarning, Reaction, Simulator, backtest
from pyro_cle.analysis.scores import crps
from pyro_cle.plugins import NegativeBinomial

WEEKS = 7.0 * np.arange(1, 26)
PRIOR = {"R0": Uniform(1.2, 1.6), "seeds": LogNormal(4.0, 0.3)}
MODEL = CLE(
    {"S": 50_000, "E": "seeds", "I": 0},
    {"R0": 1.4, "seeds": 40},
    [
        Reaction("S + I -> E + I", propensity="R0 / 4 * S * I / 50000"),
        Reaction("E -> I", rate="1 / 3", name="onset"),
        Reaction("I ->", rate="1 / 4"),
    ],
)


def simulator(integrator="strang"):
    reports = NegativeBinomial("0.3 * change(onset)", dispersion=0.01)
    return Simulator(MODEL, WEEKS, reports, list(PRIOR), integrator)


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def compare_scores():
    try:
        import scoringrules
    except ImportError:
        return print("Install scoringrules to compare the CRPS.")
    rng = np.random.default_rng(0)
    draws, seen = rng.poisson(rng.gamma(3, 20, (200, 1000))).astype(float), rng.poisson(60, 200)
    ours = np.array([crps(*pair) for pair in zip(draws, seen, strict=True)])
    theirs = scoringrules.crps_ensemble(seen.astype(float), draws, estimator="nrg", backend="numpy")
    return print(f"CRPS against scoringrules: differs by {np.abs(ours / theirs - 1).max():.1e}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--outbreaks", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", FitWarning)
    torch.manual_seed(arguments.seed)
    compare_scores()
    sampler = ABCSMCDC(simulator(), PRIOR, show_progress_bars=False)
    tables, seconds = [], []
    for number in range(arguments.outbreaks):
        theta = torch.stack([law.sample() for law in PRIOR.values()])
        cases, options = simulator("gillespie")(theta), {"show_progress_bars": False}
        if not number:
            sampler(cases, seed=0)  # It compiles.
        _, fresh = timed(sampler, cases, seed=number)
        table, cost = timed(
            backtest, simulator(), PRIOR, cases, WEEKS[4:24], seed=number, **options
        )
        tables.append(table)
        seconds.append((fresh, cost))
        print(f"outbreak {number}: a fit {fresh:.1f} s, 20 origins {cost:.1f} s", flush=True)
    table, (fresh, cost) = pd.concat(tables), np.sum(seconds, 0)
    share = table["observed"].between(table["q05"], table["q95"]).mean()
    print(f"within the 90% band: {share:.1%} of {len(table)} (se {0.3 / len(table) ** 0.5:.1%})")
    print(f"mean CRPS {table['crps'].mean():.1f}, naive {table['naive_crps'].mean():.1f}")
    print(f"20 origins cost {cost / fresh:.1f} fresh fits")


if __name__ == "__main__":
    main()

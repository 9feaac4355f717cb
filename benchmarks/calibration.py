"""Simulation-based calibration: do the intervals hold the truth as often as they claim?

    python benchmarks/calibration.py [--problems NAME ...] [--data-sets 300] [--particles 1000]

Each data set is drawn by Gillespie's method, at parameters drawn from the prior, and is fitted at
the default options. One whose path ran away has no data to fit, and is drawn again. That choice
depends on the data alone, so it leaves the ranks uniform. It exits with 1 if an interval holds the
truth too seldom or too often, or if too many fits warn.
"""

import argparse
import json
import multiprocessing
import sys
import time
import warnings
from collections import Counter
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
import torch
from problems import PROBLEMS
from scipy import stats
from speed_report import print_table

from pyro_cle import ABCSMCDC
from pyro_cle.plugins import Gillespie

#: The chance that a correct sampler's count lies within its band.
CONFIDENCE = 0.997
#: A fit is wrong if so little of its mass lies beyond the truth, on either side.
WRONG = 1e-4
MOST_WARNED = 0.03
BINS = 10


def data_sets(problem, count, first_seed=0):
    simulator = problem.simulator(integrator=Gillespie(max_leaps=100_000))
    torch.manual_seed(first_seed)
    truths = torch.stack([prior.sample((3000,)) for prior in problem.prior.values()], 1)
    found = []
    for seed, some in enumerate(truths.split(100), first_seed):
        data = simulator(some, seed=seed)
        found += [
            pair
            for pair in zip(some.numpy(), data.numpy(), strict=True)
            if np.isfinite(pair[1]).all()
        ]
        if len(found) >= count:
            return found[:count]
    raise ValueError(f"Only {len(found)} data sets can be drawn.")


def fit(name, options, job):
    number, (truth, data) = job
    path = options.results / f"{name}-{options.particles}-{options.seed}-{number}.json"
    if not path.exists():
        torch.set_num_threads(1)
        problem, start = PROBLEMS[name], time.process_time()
        sampler = ABCSMCDC(problem.simulator(), problem.prior, show_progress_bars=False)
        with warnings.catch_warnings(action="ignore"):
            idata = sampler(data, options.particles, seed=number, num_samples=200)
        weights, values = (idata["particles"][key].values[0] for key in ("weight", "value"))
        ranks, found = (weights @ (values < truth)).tolist(), json.loads(idata.attrs["diagnostics"])
        codes = [each["code"] for each in found if each["severity"] == "warning"]
        path.write_text(json.dumps([ranks, codes, time.process_time() - start]))
    return json.loads(path.read_text())


def report(name, fits):
    ranks, codes, seconds = zip(*fits, strict=True)
    ranks, rows = np.array(ranks), []
    least, most = stats.binom.interval(CONFIDENCE, len(ranks), 0.9)
    for parameter, column in zip(PROBLEMS[name].prior, ranks.T, strict=True):
        uniform = stats.chisquare(np.histogram(column.clip(0, 1), BINS, (0, 1))[0]).pvalue
        rows.append([parameter, int((abs(column - 0.5) <= 0.45).sum()), f"{uniform:.2g}"])
    print(f"**{name}: {len(ranks)} data sets**\n")
    covered = f"Inside the 90% interval ({least:.0f} to {most:.0f} expected)"
    print_table(["Parameter", covered, "p-value of uniform ranks"], rows)
    warned, counts = np.array([bool(own) for own in codes]), Counter(chain(*codes))
    wrong = (abs(ranks - 0.5) > 0.5 - WRONG).any(1)
    print(
        f"{warned.sum()} fits warned ({dict(counts)}). {wrong.sum()} "
        f"were wrong, {(wrong & ~warned).sum()} of them without a warning. Seconds of one core: "
        f"median {np.median(seconds):.1f}, most {max(seconds):.0f}.\n",
        flush=True,
    )
    few_warned = warned.sum() <= stats.binom.ppf(CONFIDENCE, len(ranks), MOST_WARNED)
    return few_warned and all(least <= row[1] <= most for row in rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--problems", nargs="+", choices=PROBLEMS, default=["two_pool", "lotka_volterra"]
    )
    parser.add_argument("--data-sets", type=int, default=300)
    parser.add_argument("--particles", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument(
        "--results",
        type=Path,
        default=Path(__file__).parent / "results" / "calibration",
        help="a fit that is kept here is not run again",
    )
    options = parser.parse_args()
    options.results.mkdir(parents=True, exist_ok=True)
    holds = True
    with multiprocessing.get_context("spawn").Pool(options.jobs) as pool:
        for name in options.problems:
            jobs = enumerate(data_sets(PROBLEMS[name], options.data_sets, options.seed))
            holds &= report(name, pool.map(partial(fit, name, options), jobs, chunksize=1))
    sys.exit(not holds)


if __name__ == "__main__":
    main()

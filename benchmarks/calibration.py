"""Do the posterior's intervals hold the truth as often as they claim?

    python benchmarks/calibration.py [--data-sets 40] [--particles 100] [--seed 0] [--exact]

Each data set comes from parameters drawn from the prior of an immigration-death process. The 50%
intervals are there to show a posterior that is too wide, which 90% ones hide in so few data sets.
The exit status is 1 if a count leaves its band.
"""

import argparse
import sys
import time
import warnings

import numpy as np
import torch
from scipy import stats
from torch.distributions import Uniform
from tqdm.auto import tqdm

from pyro_cle import ABCSMCDC, CLE, FitWarning, Reaction, Simulator, refine
from pyro_cle.plugins import Gaussian

BOUNDS = {"birth": (10.0, 100.0), "death": (0.2, 2.0)}
INTERVALS = (0.9, 0.5)
#: The chance that a correct sampler's count lies within one band.
CONFIDENCE = 0.997


def ranks_of_the_truth(data_sets, particles, seed, summary=None, exact=False):
    """`(data set, parameter)`: the posterior's mass below the truth, uniform if it is right."""
    reactions = [Reaction("-> X", rate="birth"), Reaction("X ->", rate="death")]
    model = CLE({"X": 150}, {"birth": 40.0, "death": 1.0}, reactions)
    simulator = Simulator(model, [0.5, 1, 2, 3, 4], Gaussian("X", 3.0), list(BOUNDS), step=0.25)
    prior = {name: Uniform(*ends) for name, ends in BOUNDS.items()}
    sampler = ABCSMCDC(simulator, prior, summary=summary, show_progress_bars=False)
    random = np.random.default_rng(seed)
    truths = random.uniform(*np.transpose(list(BOUNDS.values())), (data_sets, len(BOUNDS)))
    data = simulator(torch.tensor(truths), seed=seed)
    ranks = []
    for truth, x_o in zip(truths, tqdm(data, disable=None), strict=True):
        with warnings.catch_warnings():
            # Some truths do lie at the prior's edge. Every fit counts, warned of or not.
            warnings.simplefilter("ignore", FitWarning)
            options = {"seed": int(random.integers(2**31)), "num_samples": 10}
            idata = sampler(x_o, particles, **options)
            if exact:
                idata = refine(
                    simulator,
                    prior,
                    x_o,
                    idata,
                    target_ess=400,
                    show_progress_bars=False,
                    **options,
                )
        weights, values = (idata["particles"][name].values[0] for name in ("weight", "value"))
        ranks.append(weights @ (values < truth))
    return np.array(ranks)


def coverage(ranks):
    """Rows of (parameter, interval, data sets covered, least expected, most expected)."""
    for name, column in zip(BOUNDS, ranks.T, strict=True):
        for interval in INTERVALS:
            least, most = stats.binom.interval(CONFIDENCE, len(ranks), interval)
            covered = int((abs(column - 0.5) <= interval / 2).sum())
            yield name, interval, covered, int(least), int(most)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data-sets", type=int, default=40)
    parser.add_argument("--particles", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--exact", action="store_true", help="the exact posterior, on the same data"
    )
    arguments = parser.parse_args()
    # The exact posterior needs only a rough start, which the bare data give quickly.
    summary = torch.nn.Flatten() if arguments.exact else None
    start = time.monotonic()
    ranks = ranks_of_the_truth(
        arguments.data_sets, arguments.particles, arguments.seed, summary, arguments.exact
    )
    print(f"| Parameter | Interval | Covered | Binomial {CONFIDENCE:.1%} band | Within |")
    print("|---|---|---|---|---|")
    within = []
    for name, interval, covered, least, most in coverage(ranks):
        within.append(least <= covered <= most)
        print(
            f"| {name} | {interval:.0%} | {covered} of {len(ranks)} | {least} to {most} | "
            f"{'yes' if within[-1] else 'NO'} |"
        )
    print(f"\n{arguments.particles} particles a fit, {time.monotonic() - start:.0f} s in all.")
    return 0 if all(within) else 1


if __name__ == "__main__":
    sys.exit(main())

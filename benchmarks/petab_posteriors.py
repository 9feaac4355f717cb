"""Default fits of a PEtab problem on one core, and how well their seeds agree.

python benchmarks/petab_posteriors.py PROBLEM.yaml [--seeds 2] [--max-seconds SECONDS]
"""

import argparse
import time

import numpy as np
import torch

from pyro_cle import ABCSMCDC, load_problem


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problem")
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--max-seconds", type=float)
    options = parser.parse_args()
    torch.set_num_threads(1)
    problem, means = load_problem(options.problem), []
    sampler = ABCSMCDC(problem.simulator, problem.prior, show_progress_bars=False)
    for seed in range(options.seeds):
        start = time.process_time()
        idata = sampler(problem.data, seed=seed, max_seconds=options.max_seconds)
        seconds, terms = time.process_time() - start, idata["log_likelihood"]["data"].values[0]
        weights, values = (idata["particles"][key].values[0] for key in ("weight", "value"))
        logs = np.log(abs(values))
        means.append(weights @ logs)
        gap = (abs(means[-1] - means[0]) / (weights @ (logs - means[-1]) ** 2) ** 0.5).max()
        print(
            f"seed {seed}: {seconds:.0f} s, median log likelihood {np.median(terms.sum(1)):.1f}, "
            f"log evidence {idata.attrs['log_evidence']:.2f}, effective size "
            f"{idata.attrs['weights_ess']:.0f}, {gap:.2f} sd from the first seed"
        )


if __name__ == "__main__":
    main()

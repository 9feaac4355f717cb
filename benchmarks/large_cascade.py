"""The default fit of a Langevin cascade of 20 genes, with 99 unknowns, to simulated data.

    python benchmarks/large_cascade.py [--genes 20] [--seed 0]

The truth is a draw of the prior, so about 90% of the 90% intervals should hold it. Every protein
and every other mRNA is measured at 30 times. The exit status is 0 if at least 80% do.
"""

import argparse
import json
import sys
import time

import numpy as np
import torch
from problems import around, genes

from pyro_cle import ABCSMCDC, Simulator
from pyro_cle.plugins import Gaussian


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--genes", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    model, numbers = genes(arguments.genes, 20, 50), range(1, arguments.genes + 1)
    sds = {f"M{g}": 4 for g in numbers[::2]} | {f"P{g}": 15 for g in numbers}
    observed = Gaussian(list(sds), list(sds.values()))
    simulator = Simulator(model, range(1, 31), observed, model.parameter_names)
    medians = zip(model.parameter_names, model.parameter_values.tolist(), strict=True)
    prior = {name: around(median, 0.4) for name, median in medians}
    torch.manual_seed(arguments.seed)
    truth = torch.stack([law.sample() for law in prior.values()])
    data, began = simulator(truth, seed=arguments.seed), time.process_time()
    result = ABCSMCDC(simulator, prior)(data, seed=arguments.seed)
    draws = np.stack([result.posterior[name].values.ravel() for name in prior])
    low, high = np.quantile(draws, [0.05, 0.95], axis=1)
    held = np.mean((low < truth.numpy()) & (truth.numpy() < high))
    seconds, size = time.process_time() - began, result.attrs["weights_ess"]
    print(f"{seconds:.0f} s of CPU, effective size {size:.0f}")
    print(f"{held:.0%} of {len(prior)} intervals hold the truth")
    print(*json.loads(result.attrs["warnings"]), sep="\n")
    return 0 if held >= 0.8 else 1


if __name__ == "__main__":
    sys.exit(main())

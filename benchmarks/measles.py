"""Measles in London and three towns, at the published estimates and fitted from wide priors.

    python benchmarks/measles.py --data FOLDER [--pypomp PYTHON] [--fit SECONDS]

FOLDER holds london_measles and measles_small_towns. PYTHON is one that has pypomp. The cost of a
filter is the variance of its log likelihood times its CPU seconds: the time of an estimate with a
variance of 1. The exit status is 1 if a log likelihood differs from the published one.
"""

import argparse
import json
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from measles_model import RANGES, TOWNS, read_town, simulator_for
from pyro.distributions import TransformedDistribution, Uniform
from pyro.distributions.transforms import ExpTransform
from scipy.special import logsumexp

from pyro_cle import ABCSMCDC
from pyro_cle.likelihood.choice import filter_for
from pyro_cle.likelihood.estimate import settings_for
from pyro_cle.simulation.simulator import bind

REPEATS = 16
#: They give each filter a variance near 1.
OUR_PARTICLES = {"Halesworth": 2000, "Mold": 2000, "Bedwellty": 2000, "London": 400}
THEIR_PARTICLES = 1000
SHARES = ("amplitude", "cohort", "rho", "alpha")


def ours(simulator, data, theta, particles, seed):
    """Estimates, and the CPU seconds of one. Tuning and compilation are left out."""
    series = filter_for(*bind(simulator, data))
    settings = replace(settings_for(series, theta, seed, particles), particles=particles)
    numbers = series.experiment.numbers(theta.repeat(REPEATS, 1))
    began = time.process_time()
    logs = series.estimate(numbers, settings, seed, traces=False).log_likelihood[:, 0]
    return logs.numpy(), (time.process_time() - began) / REPEATS


def theirs(python, name, town):
    given = json.dumps([name, town.published, THEIR_PARTICLES, REPEATS])
    command = [python, Path(__file__).with_name("peers_measles.py")]
    done = subprocess.run(command, input=given, text=True, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def summary(logs, seconds):
    """The log of the mean estimate, the cost, and both as text."""
    mean, variance = logsumexp(logs) - np.log(len(logs)), np.var(logs, ddof=1)
    cost = variance * seconds
    return mean, cost, f"{mean:.1f}, variance {variance:.2f} in {seconds:.2f} s, cost {cost:.2f} s"


def prior():
    return {
        name: Uniform(*ends)
        if name in SHARES
        else TransformedDistribution(Uniform(*np.log(ends).tolist()), ExpTransform())
        for name, ends in RANGES.items()
    }


def fitted(simulator, data, seconds, seed):
    """The posterior median."""
    sampler = ABCSMCDC(simulator, prior(), show_progress_bars=False)
    result = sampler(data, seed=seed, max_seconds=seconds)
    medians = {name: float(result.posterior[name].median()) for name in RANGES}
    print("  fit:", ", ".join(f"{name} {value:.3g}" for name, value in medians.items()))
    print("  warnings:", *json.loads(result.attrs["warnings"]), sep="\n    ")
    return medians


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--towns", nargs="+", choices=TOWNS, default=TOWNS)
    parser.add_argument("--pypomp", metavar="PYTHON")
    parser.add_argument("--fit", type=float, metavar="SECONDS")
    parser.add_argument("--seed", type=int, default=0)
    arguments, passed = parser.parse_args(), True
    for name in arguments.towns:
        town = read_town(arguments.data, name)
        simulator, data = simulator_for(town), torch.tensor(town.cases)[:, None]
        print(f"{name}: published {town.published['loglik']}", flush=True)
        values = town.published
        if arguments.fit:
            values = fitted(simulator, data, arguments.fit, arguments.seed)
        theta = torch.tensor([[values[key] for key in RANGES]], dtype=torch.float64)
        mean, cost, text = summary(
            *ours(simulator, data, theta, OUR_PARTICLES[name], arguments.seed)
        )
        print(f"  pyro_cle: {text}", flush=True)
        gap = town.published["loglik"] - mean
        passed &= gap <= 5 if arguments.fit else abs(gap) <= (5 if name == "London" else 3)
        if arguments.pypomp:
            _, their_cost, text = summary(*theirs(arguments.pypomp, name, town))
            print(f"  pypomp: {text}\n  ratio of costs: {cost / their_cost:.2f}", flush=True)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())

"""Effective samples a second, beside particle MCMC in jsmfsb and in particles.

    python3 -m venv A && A/bin/pip install jax jsmfsb==1.1.7
    python3 -m venv B && B/bin/pip install particles==0.4
    python benchmarks/speed_mcmc.py --reference FOLDER --jsmfsb A --particles B

We start from the prior, and our clock counts the whole call. A peer starts at the posterior's mean,
with a random walk that has the posterior's own covariance, a tuned number of particles, and Euler
steps. Its clock counts neither that tuning nor a burn-in, and no clock counts compilation.
"""

import argparse
import json
import subprocess
import warnings
from pathlib import Path

import arviz as az
import numpy as np
from problems import PROBLEMS, distance, moments
from speed_report import figure, print_hardware, print_table, timed

from pyro_cle import ABCSMCDC

PEERS = ("jsmfsb", "particles")
#: The longest at which Euler's method stays near the posterior, to judge by the last column.
EULER_STEPS = {"lotka_volterra": 0.02, "influenza": 0.05}


def row(label, particles, seconds, ess, found, reference, ours):
    speed, shift = ess / seconds, distance(found, reference)[0]
    return [label, particles, *map(figure, (seconds, ess, speed, ours / speed)), f"{shift:.2f}"]


def compare(problem, options):
    reference = problem.reference(options.reference)
    sampler = ABCSMCDC(problem.simulator(), problem.prior, show_progress_bars=False)
    sampler(problem.data, seed=0)
    seconds, idata = timed(lambda: sampler(problem.data, seed=1))
    ess, particles = idata.attrs["weights_ess"], idata.attrs["num_filter_particles"]
    ours = ess / seconds
    rows = [row("pyro_cle", particles, seconds, ess, moments(idata), reference, ours)]
    draws = np.stack([idata["posterior"][name].values.ravel() for name in problem.prior])
    job = {
        "name": problem.name,
        "times": problem.data.times.tolist(),
        "data": problem.data.values.tolist(),
        "upper": list(problem.upper_bounds.values()),
        "mode": draws.mean(1).tolist(),
        "covariance": (2.38**2 / len(draws) * np.cov(draws)).tolist(),
        "step": EULER_STEPS[problem.name],
        "seconds": options.seconds,
    }
    for peer in PEERS:
        command = [getattr(options, peer) / "bin/python", Path(__file__).with_name("peers_mcmc.py")]
        text = subprocess.check_output(command, input=json.dumps(job | {"peer": peer}), text=True)
        found = json.loads(text)
        chain = np.array(found["draws"])
        ess = np.mean([float(az.ess(column[None])) for column in chain.T])
        spread = chain.mean(0), chain.std(0)
        rows.append(row(peer, found["particles"], found["seconds"], ess, spread, reference, ours))
    print(f"**{problem.name}**\n")
    header = ["Sampler", "Particles", "Seconds", "Effective samples", "A second", "Ours over it"]
    print_table([*header, "Worst mean (sd)"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--reference", required=True, help="the folder of reference posteriors")
    for peer in PEERS:
        parser.add_argument(f"--{peer}", type=Path, required=True, help="its own environment")
    parser.add_argument("--seconds", type=float, default=30, help="for each peer's chain")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print_hardware()
    for name in EULER_STEPS:
        compare(PROBLEMS[name], options)


if __name__ == "__main__":
    main()

"""Suggested experiments, against published designs and against real fits of simulated data.

python benchmarks/design.py death ../shared/real/design_death [--seeds 3]
python benchmarks/design.py pk ../shared/real/design_pk
python benchmarks/design.py two_pool [--fits 40]
"""

import argparse
import json
import math
import time
from pathlib import Path

import numpy as np
import torch
from scipy import stats
from torch.distributions import LogNormal

from pyro_cle import CLE, Reaction, Simulator, fit_each, models, suggest_experiment
from pyro_cle.plugins import Exact, Gaussian


def timed(*arguments, **options):
    began = time.process_time()
    found = suggest_experiment(*arguments, show_progress_bars=False, **options)
    print(f"{found}\n{time.process_time() - began:.1f} s of CPU")
    return found


def death_information(when):
    """Exactly, by quadrature."""
    z, weights = np.polynomial.hermite_e.hermegauss(41)
    chances = stats.binom.pmf(np.arange(51), 50, np.exp(-np.exp(-0.005 + 0.1 * z) * when)[:, None])
    weights = weights / weights.sum()
    return stats.entropy(weights @ chances) - weights @ stats.entropy(chances, axis=1)


def death(arguments, seed):
    published = json.loads((arguments.folder / "published.json").read_text())
    best = published["computed_here_not_published"]["mutual_information_nats"]["value"]
    model = CLE({"X": 50}, {"beta": 1.0}, [Reaction("X ->", rate="beta")])
    simulator = Simulator(model, np.arange(1, 1001) / 100, Exact("X"), ["beta"], "gillespie")
    found = timed(simulator, {"beta": LogNormal(-0.005, 0.1)}, seed=seed)
    right = death_information(found.rows["time"][0])
    print(
        f"That time has {right / best:.2%} of the largest information, and the stated gain is off "
        f"by {(found.information - right) / found.error:.1f} errors.\n"
    )


def pk(arguments, seed):
    published = json.loads((arguments.folder / "published.json").read_text())
    values = {name: published["parameters"][name] for name in "aes"}
    reactions = [Reaction("fast ->", rate="a"), Reaction("slow ->", rate="e")]
    model = CLE({"fast": 1, "slow": 1}, values, reactions)
    noise, times = Gaussian(["s * (slow - fast)"], 0.01), np.arange(1, 4801) / 100
    prior = {name: LogNormal(math.log(value), 0.02) for name, value in values.items()}
    found = timed(Simulator(model, times, noise, list(values), "ode"), prior, rows=3, seed=seed)
    ratios = found.rows["time"] / published["local_D_optimal"]["times"]
    print(f"Over the published times: {ratios.round(3).tolist()}\n")


def two_pool(arguments, seed):
    """Each check is a fit of data from a draw of the prior, by the exact route."""
    model, noise = models.two_pool(), Gaussian(["X1"], 2.0)
    values = {"theta1": 0.1, "theta2": 0.2, "theta3": 0.2, "theta4": 0.5}
    prior = {name: LogNormal(math.log(value), 0.5) for name, value in values.items()}
    candidates = Simulator(model, np.arange(1, 201) / 4, noise, list(prior))
    found = timed(candidates, prior, rows=8, seed=seed)
    chosen = Simulator(model, found.rows["time"].tolist(), noise, list(prior))
    levels = torch.tensor(stats.qmc.LatinHypercube(4, seed=seed).random(arguments.fits))
    theta = torch.stack([law.icdf(p) for law, p in zip(prior.values(), levels.T, strict=True)], 1)
    options = {"num_particles": 300, "num_samples": 200, "show_progress_bars": False}
    table = fit_each(chosen, prior, dict(enumerate(chosen(theta, seed))), seed=seed, **options)
    sds = table["sd"].unstack()
    for name, expected in found.expected_sd.items():
        print(f"{name}: the fits' mean sd is {sds[name].mean() / expected:.2f} of the expected")


def main():
    cases = {case.__name__: case for case in (death, pk, two_pool)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=cases)
    parser.add_argument("folder", nargs="?", type=Path, help="with the published figures")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--fits", type=int, default=40)
    arguments = parser.parse_args()
    for seed in range(arguments.seeds):
        cases[arguments.case](arguments, seed)


if __name__ == "__main__":
    main()

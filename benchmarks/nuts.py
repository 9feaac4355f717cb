"""Pyro's NUTS through PathDistribution on the lynx and hare, against Stan's reference posterior.

    python benchmarks/nuts.py REFERENCE.json [--peer PYTHON]

PYTHON is an interpreter with NumPyro, which then runs the same model with the same settings.
Each runs one chain with a dense mass matrix, from the same start. Seconds are those of the CPU,
with the warm-up and any compiling. The exit status is 0 if all our means are within 0.15 sd.
"""

import argparse
import json
import math
import subprocess
import sys
import time
from importlib.resources import files
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_value
from pyro.ops.stats import effective_sample_size

from pyro_cle import PathDistribution, load_problem

#: The mean and the sd of each one's normal prior, which is cut off below 0.
RATES = {"alpha": (1, 0.5), "beta": (0.05, 0.05), "gamma": (1, 0.5), "delta": (0.05, 0.05)}
OTHERS = {"hare": math.log(10), "lynx": math.log(10), "sigma_hare": -1, "sigma_lynx": -1}
START = dict(zip([*RATES, *OTHERS], [0.7, 0.04, 0.7, 0.03, 30.0, 4.0, 0.5, 0.5], strict=True))


def ours(problem, job):
    names = problem.simulator.parameter_names
    assert names == list(START)
    mean, sd = torch.tensor(list(RATES.values()), dtype=torch.float64).T
    # Of the logarithms of all unknowns, as one site.
    of_rates, of_others = dist.Normal(mean, sd), dist.Normal(mean.new_tensor([*OTHERS.values()]), 1)
    flat, data = dist.Normal(mean.new_zeros(8), 1).to_event(1).mask(False), problem.data.values

    def model():
        logs = pyro.sample("logs", flat)
        prior = of_rates.log_prob(logs[:4].exp()) + logs[:4] + of_others.log_prob(logs[4:])
        pyro.factor("prior", prior.sum())
        pyro.sample("counts", PathDistribution(problem.simulator, logs.exp()), obs=data)

    pyro.set_rng_seed(job["seed"])
    start = init_to_value(values={"logs": mean.new_tensor(list(START.values())).log()})
    kernel = NUTS(model, full_mass=True, init_strategy=start)
    mcmc, began = (
        MCMC(kernel, job["draws"], job["warmup"], disable_progbar=True),
        time.process_time(),
    )
    mcmc.run()
    draws = dict(zip(names, mcmc.get_samples()["logs"].exp().T.tolist(), strict=True))
    return {"draws": draws, "seconds": time.process_time() - began}


def report(name, found, reference):
    draws = {name: torch.tensor(values) for name, values in found["draws"].items()}
    shifts = (
        abs(draws[key.removesuffix("0")].mean() - theirs["mean"]) / theirs["sd"]
        for key, theirs in reference.items()
    )
    worst, seconds = max(shifts), found["seconds"]
    least = min(effective_sample_size(values[None]) for values in draws.values())
    print(
        f"| {name} | {worst:.2f} | {least:.0f} | {seconds:.1f} | {least / seconds:.1f} |",
        flush=True,
    )
    return bool(worst <= 0.15)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("reference", type=Path)
    parser.add_argument("--peer", metavar="PYTHON")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--draws", type=int, default=1500)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    reference = json.loads(arguments.reference.read_text())["parameters"]
    problem = load_problem(files("pyro_cle") / "examples" / "lynx_hare.toml")
    job = {"seed": arguments.seed, "draws": arguments.draws, "warmup": 500}
    print(
        "| Sampler | Worst mean (sd) | Least effective size | Seconds | A second |\n"
        + "|---" * 5
        + "|"
    )
    agrees = report("Pyro's NUTS, PathDistribution", ours(problem, job), reference)
    if arguments.peer:
        job |= {"counts": problem.data.values.tolist(), "rates": RATES, "start": START}
        command = [arguments.peer, str(Path(__file__).with_name("peers_nuts.py"))]
        done = subprocess.run(
            command, input=json.dumps(job), text=True, stdout=subprocess.PIPE, check=True
        )
        report("NumPyro's NUTS, odeint", json.loads(done.stdout), reference)
    return 0 if agrees else 1


if __name__ == "__main__":
    sys.exit(main())

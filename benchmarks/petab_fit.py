"""Fit a PEtab problem from the command line with two seeds, and compare the posteriors.

    python benchmarks/petab_fit.py PROBLEM.yaml
    python benchmarks/petab_fit.py PROBLEM.yaml --peer  # needs pypesto, petab and libroadrunner

The peer is pyPESTO's adaptive parallel tempering, started from the best of 20 local optimisations.
Quantiles are of the log10 of each parameter. The best log likelihood is that of the best draw.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd


def ours(path, seed):
    import arviz
    import torch

    from pyro_cle import load_problem
    from pyro_cle.likelihood.estimate import log_likelihood

    with tempfile.TemporaryDirectory() as folder:
        command = ["fit", str(path), "--out", folder, "--seed", str(seed), "--quiet"]
        before = os.times().children_user + os.times().children_system
        subprocess.run([sys.executable, "-m", "pyro_cle", *command], check=True)
        seconds = os.times().children_user + os.times().children_system - before
        posterior = arviz.from_netcdf(Path(folder) / "posterior.nc").posterior.load()
    problem = load_problem(path)
    draws = pd.DataFrame({name: posterior[name].values.ravel() for name in problem.prior})
    values = log_likelihood(problem.simulator, problem.data, torch.tensor(draws.to_numpy()))
    print(f"Log likelihood at the nominal values: {problem.log_likelihood():.2f}")
    return np.log10(draws), float(values.max()), seconds


def peer(path, seed):
    import time

    import petab.v1
    from pypesto import Objective, Problem, optimize, sample
    from pypesto.petab import PetabImporter

    np.random.seed(seed)
    began = time.process_time()
    importer = PetabImporter(petab.v1.Problem.from_yaml(path), simulator_type="roadrunner")
    full = importer.create_problem()

    def cost(x):
        # The sampler would stop at the first failure of the solver.
        try:
            return full.objective(x)
        except RuntimeError:
            return np.inf

    problem = Problem(Objective(fun=cost), full.lb, full.ub)
    result = optimize.minimize(problem, n_starts=20, progress_bar=False)
    sampler = sample.AdaptiveParallelTemperingSampler(
        sample.AdaptiveMetropolisSampler(), n_chains=3, options={"show_progress": False}
    )
    result = sample.sample(problem, n_samples=10_000, sampler=sampler, result=result)
    seconds = time.process_time() - began
    print(f"Effective sample size: {sample.effective_sample_size(result):.0f}")
    chain = result.sample_result
    names = [full.x_names[i] for i in full.x_free_indices]
    draws = pd.DataFrame(chain.trace_x[0, 2_000:], columns=names)
    return draws, float((chain.trace_neglogprior[0] - chain.trace_neglogpost[0]).max()), seconds


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("problem", type=Path)
    parser.add_argument("--peer", action="store_true", help="for parameters on the log10 scale")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    arguments = parser.parse_args()
    fits = {}
    for seed in arguments.seeds:
        fits[seed], best, seconds = (peer if arguments.peer else ours)(arguments.problem, seed)
        print(f"Seed {seed}: {seconds:.0f} s of CPU, best log likelihood {best:.2f}", flush=True)
    quantiles = {f"seed {seed}": fit.quantile([0.05, 0.5, 0.95]).T for seed, fit in fits.items()}
    print(pd.concat(quantiles, axis=1).round(2).to_string())
    means = pd.DataFrame([fit.mean() for fit in fits.values()])
    gaps = (means.max() - means.min()) / pd.concat(fits.values()).std()
    print(f"The seeds' means are within {gaps.max():.2f} posterior sd ({gaps.idxmax()})")


if __name__ == "__main__":
    main()

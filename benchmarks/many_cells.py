"""Fits with random effects: the reference cells, more cells of that kind, and real ones.

python benchmarks/many_cells.py reference FOLDER [--seeds 3]   FOLDER has cells.csv, cells.json
python benchmarks/many_cells.py simulated COUNT                 cells of the same model
python benchmarks/many_cells.py transfection FILE [--cells 200] one column a cell, GFP by hour
"""

import argparse
import json
import resource
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from problems import around, moments
from torch.distributions import Uniform

from pyro_cle import ABCSMCDC, CLE, Reaction, Simulator, read_data
from pyro_cle.plugins import Gaussian
from pyro_cle.problems.loading import load_problem

GENE = CLE(
    {"M": 0, "P": 0},
    {"km": 40, "dm": 1, "kp": 4, "dp": 0.2},
    [
        Reaction("-> M", rate="km"),
        Reaction("M ->", rate="dm"),
        Reaction("M -> M + P", rate="kp"),
        Reaction("P ->", rate="dp"),
    ],
)
PRIOR = {
    "km": around(30, 0.7),
    "km_spread": Uniform(0.0, 1.0),
    "dp": around(0.15, 0.7),
    "dp_spread": Uniform(0.0, 1.0),
    "dm": around(1.2, 0.7),
    "sigma": Uniform(0.0, 50.0),
}
TRUTH = torch.tensor([40, 0.4, 0.2, 0.25, 1, 15])


def gene_simulator(times, count):
    effects = {"km": "km_spread", "dp": "dp_spread"}
    noise = Gaussian("P", "sigma")
    return Simulator(
        GENE, times, noise, list(PRIOR), conditions=[{}] * count, random_effects=effects
    )


def fit(simulator, prior, data, seed):
    wall, cpu = time.perf_counter(), time.process_time()
    idata = ABCSMCDC(simulator, prior, show_progress_bars=False)(data, seed=seed)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    a = idata.attrs
    print(
        f"seed {seed}: {time.perf_counter() - wall:.0f} s, {time.process_time() - cpu:.0f} s of "
        f"CPU, {peak:.1f} GB, ESS {a['weights_ess']:.0f}, Pareto k {a['pareto_k']:.2f}, "
        f"log evidence {a['log_evidence']:.2f} +- {a['log_evidence_error']:.2f}"
    )
    return idata


def show(idata, **columns):
    mean, sd = moments(idata)
    for i, name in enumerate(idata["particles"]["parameter"].values):
        more = "".join(f"  {label} {values[i]:5.2f}" for label, values in columns.items())
        print(f"  {name:14} {mean[i]:9.4g} +- {sd[i]:<9.3g}{more}", flush=True)


def reference(arguments):
    data = read_data(Path(arguments.source, "cells.csv"), series="cell")
    stored = json.loads(Path(arguments.source, "cells.json").read_text())["parameters"]
    means, sds = torch.tensor([[stored[name][key] for name in PRIOR] for key in ("mean", "sd")])
    for seed in range(arguments.seeds):
        idata = fit(gene_simulator(data.times, len(data.series)), PRIOR, data, seed)
        mean, sd = moments(idata)
        show(idata, shift=(mean - means) / sds, width=sd / sds)


def simulated(arguments):
    simulator = gene_simulator(range(1, 25), int(arguments.source))
    for seed in range(arguments.seeds):
        torch.manual_seed(seed)
        idata = fit(simulator, PRIOR, simulator(TRUTH[None])[0], seed)
        mean, sd = moments(idata)
        show(idata, from_truth=(mean - TRUTH) / sd)


def transfection(arguments):
    with tempfile.TemporaryDirectory() as folder:
        table = pd.read_csv(arguments.source).iloc[:, : 1 + arguments.cells]
        table.to_csv(Path(folder, "cells.csv"), index=False)
        file = shutil.copy(Path(__file__).with_name("data") / "transfection.toml", folder)
        problem = load_problem(file, integrator=arguments.integrator)
        simulator = problem.simulator
    for seed in range(arguments.seeds):
        idata = fit(simulator, problem.prior, problem.data, seed)
        show(idata)
        residuals, data = (idata[g]["P + offset"].values for g in ("residuals", "observed_data"))
        lagged = np.corrcoef(residuals[:, 1:].ravel(), residuals[:, :-1].ravel())[0, 1]
        print(f"  residuals: sd {residuals.std():.2f}, correlation with the last {lagged:.2f}")
        for group in ("fitted", "posterior_predictive"):
            low, high = np.quantile(idata[group]["P + offset"].values, [0.05, 0.95], (0, 1))
            print(f"  {group}: the 90% band holds {np.mean((low < data) & (data < high)):.1%}")


if __name__ == "__main__":
    studies = {study.__name__: study for study in (reference, simulated, transfection)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("source")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--cells", type=int, default=200)
    parser.add_argument("--integrator")
    given = parser.parse_args()
    studies[given.study](given)

"""Theophylline in 12 people, against the published fits of saemix and nlme.

python benchmarks/theophylline.py FOLDER [weight] [correlated] [best] [--seeds 1]

FOLDER has theoph_saemix.csv, theoph_nlme.csv and published.json.
"""

import argparse
import json
import math
import time
from pathlib import Path

from torch.distributions import HalfNormal, LogNormal, Normal, Uniform

import pyro_cle
from pyro_cle import ABCSMCDC, CLE, Reaction, Simulator, read_data
from pyro_cle.plugins import Gaussian


def with_weight(folder):
    """Clearance grows with the weight. The published values are of these unknowns."""
    data = read_data(
        folder / "theoph_saemix.csv", columns="conc", covariates=["dose_mg", "weight_kg", "sex"]
    )
    model = CLE(
        {"gut": "dose_mg", "blood": 0},
        {"ka": 1.5, "V": 30, "CL0": 2, "beta": 0, "dose_mg": 320, "weight_kg": 70},
        [Reaction("gut -> blood", rate="ka"), Reaction("blood ->", rate="CL / V")],
        definitions={"CL": "CL0 * exp(beta * weight_kg)", "conc": "blood / V"},
    )
    effects = {"ka": "sd_ka", "V": "sd_V", "CL0": "sd_CL"}
    prior = {
        "ka": LogNormal(0.0, 2.0),
        "V": LogNormal(3.0, 2.0),
        "CL0": LogNormal(0.0, 2.0),
        "beta": Normal(0.0, 0.05),
        "a": HalfNormal(2.0),
        **dict.fromkeys(effects.values(), HalfNormal(0.5)),
    }
    simulator = Simulator(
        model, data.times, Gaussian("conc", "a"), list(prior), "ode", random_effects=effects
    )
    found = published(folder)["saemix_weight_on_clearance"]["estimate_and_se"]
    values = {name: found[name][0] for name in ("ka", "V", "CL0", "a")}
    values |= {f"sd_{name}": found[f"var_{name}"][0] ** 0.5 for name in ("ka", "V", "CL")}
    return simulator, prior, data, values | {"beta": found["beta_weight"][0]}


def with_correlations(folder):
    data = read_data(folder / "theoph_nlme.csv", columns="conc", covariates="dose_mg_per_kg")
    model = CLE(
        {"gut": "dose_mg_per_kg", "blood": 0},
        {"ke": 0.1, "ka": 1.5, "CL": 0.04, "dose_mg_per_kg": 4},
        [Reaction("gut -> blood", rate="ka"), Reaction("blood ->", rate="ke")],
        definitions={"conc": "blood * ke / CL"},
    )
    effects = {name: f"sd_{name}" for name in ("ke", "ka", "CL")}
    pairs = {(a, b): f"rho_{a}_{b}" for a, b in (("ke", "ka"), ("ke", "CL"), ("ka", "CL"))}
    prior = {
        "ke": LogNormal(-2.5, 1.0),
        "ka": LogNormal(0.5, 1.0),
        "CL": LogNormal(-3.0, 1.0),
        "a": HalfNormal(2.0),
        **dict.fromkeys(effects.values(), HalfNormal(0.5)),
        **dict.fromkeys(pairs.values(), Uniform(-1.0, 1.0)),
    }
    options = {"random_effects": effects, "correlations": pairs}
    simulator = Simulator(model, data.times, Gaussian("conc", "a"), list(prior), "ode", **options)
    found, theirs = published(folder)["nlme_correlated"], {"ke": "lKe", "ka": "lKa", "CL": "lCl"}
    values = {name: math.exp(found["mean"][theirs[name]]) for name in effects}
    values |= {spread: found["sd"][theirs[name]] for name, spread in effects.items()}
    values |= {v: found["correlation"][f"{theirs[a]}_{theirs[b]}"] for (a, b), v in pairs.items()}
    return simulator, prior, data, values | {"a": found["residual_sd"]}


def published(folder):
    return json.loads((folder / "published.json").read_text())


def fit(simulator, prior, data, values, seed):
    began = time.process_time()
    idata = ABCSMCDC(simulator, prior, show_progress_bars=False)(data, seed=seed)
    a = idata.attrs
    print(
        f"seed {seed}: {time.process_time() - began:.0f} s of CPU, ESS {a['weights_ess']:.0f}, "
        f"log evidence {a['log_evidence']:.2f} +- {a['log_evidence_error']:.2f}"
    )
    for name in prior:
        draws = idata["posterior"][name]
        mean, sd = float(draws.mean()), float(draws.std())
        gap = (values[name] - mean) / sd
        print(f"  {name:10} {mean:8.3f} +- {sd:<7.3f} published {gap:5.2f} sd from that")
    print("  shrinkage", idata["deviations"]["shrinkage"].to_series().round(2).to_dict())
    return idata


def best(folder, seed):
    simulator, prior, data, _ = with_weight(folder)
    began = time.process_time()
    found = pyro_cle.maximum_likelihood(simulator, prior, data, seed=seed)
    wanted = -published(folder)["saemix_weight_on_clearance"]["minus2loglik"]["importance_sampling"]
    print(
        f"seed {seed}: {time.process_time() - began:.0f} s of CPU, log likelihood "
        f"{found.log_likelihood:.2f}, published {wanted / 2:.2f}"
    )
    for name, value in found.values.items():
        print(f"  {name:10} {value:8.3f} +- {found.standard_errors[name]:.3f}")


STUDIES = {
    "weight": lambda folder, seed: fit(*with_weight(folder), seed),
    "correlated": lambda folder, seed: fit(*with_correlations(folder), seed),
    "best": best,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    parser.add_argument("--seeds", type=int, default=1)
    given = parser.parse_args()
    for study in given.studies:
        for seed in range(given.seeds):
            STUDIES[study](given.folder, seed)

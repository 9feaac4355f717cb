"""The reference problems, and the distance of a fit from a reference posterior.

A reference folder holds NAME.json, with a mean and an sd for each of its "parameters".
"""

import json
import math
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

import torch
from torch.distributions import LogNormal, Uniform

from pyro_cle import CLE, Reaction, Simulator, models, read_data
from pyro_cle.plugins import Exact, Gaussian


@dataclass(frozen=True)
class Problem:
    name: str
    model: CLE
    observation: Gaussian | Exact
    #: A number is the upper bound of a uniform prior from 0.
    priors: dict
    paper_step: float | None = None
    paper_inflation: float = 20.0

    @property
    def data(self):
        path = Path(__file__).with_name("data") / f"{self.name}.csv"
        if not path.exists():
            path = files("pyro_cle") / "examples" / path.name
        return read_data(str(path))

    @property
    def prior(self):
        return {
            name: Uniform(0.0, float(p)) if isinstance(p, int | float) else p
            for name, p in self.priors.items()
        }

    @property
    def upper_bounds(self):
        return {name: float(prior.high) for name, prior in self.prior.items()}

    def simulator(self, **options):
        names = list(self.priors)
        return Simulator(self.model, self.data.times, self.observation, names, **options)

    def reference(self, folder):
        """Means and sds, each `(parameter,)`."""
        stored = json.loads((Path(folder) / f"{self.name}.json").read_text())["parameters"]
        rows = [[stored[name][key] for name in self.priors] for key in ("mean", "sd")]
        return torch.tensor(rows, dtype=torch.float64).unbind()


PROBLEMS = {
    problem.name: problem
    for problem in (
        Problem(
            "influenza",
            models.sir(),
            Gaussian(["I"], "sigma"),
            {"beta": 5, "gamma": 2, "sigma": 50},
        ),
        Problem(
            "lotka_volterra",
            models.lotka_volterra(),
            Gaussian(["prey", "predator"], 10),
            {"theta1": 1, "theta2": 0.05, "theta3": 1},
            paper_step=0.01,
        ),
        Problem(
            "two_pool",
            models.two_pool(),
            Gaussian(["X1"], "sigma"),
            {"theta1": 1, "theta2": 5, "theta3": 5, "theta4": 2, "sigma": 5},
            paper_step=0.02,
            paper_inflation=2.0,
        ),
        Problem(
            "repressilator",
            models.repressilator(),
            Gaussian(["P1", "P2", "P3"], 5),
            {"alpha0": 10, "alpha": 10_000, "n": 40, "beta": 40},
            paper_step=0.02,
        ),
    )
}


def genes(count, mrna, protein):
    """Each but the first is transcribed only as far as the protein before it allows."""
    species, parameters, reactions = {}, {}, []
    for g in range(1, count + 1) if count > 1 else [""]:
        species |= {f"M{g}": mrna, f"P{g}": protein}
        parameters |= {f"km{g}": 80, f"dm{g}": 0.7, f"kp{g}": 2, f"dp{g}": 0.2}
        law = f"km{g}"
        if g and g > 1:
            parameters[f"K{g - 1}"] = 400
            law += f" * P{g - 1} / (K{g - 1} + P{g - 1})"
        reactions += [
            Reaction(f"-> M{g}", propensity=law),
            Reaction(f"M{g} ->", rate=f"dm{g}"),
            Reaction(f"M{g} -> M{g} + P{g}", rate=f"kp{g}"),
            Reaction(f"P{g} ->", rate=f"dp{g}"),
        ]
    return CLE(species, parameters, reactions)


def around(median, sd):
    return LogNormal(math.log(median), sd)


CASCADE = genes(4, 20, 50)
HARDER = {
    problem.name: problem
    for problem in (
        Problem(
            "exact_prey", models.lotka_volterra(), Exact("prey"), PROBLEMS["lotka_volterra"].priors
        ),
        Problem(
            "long_expression",
            genes(1, 30, 600),
            Gaussian("P", "sigma"),
            {
                "km": around(20, 0.7),
                "dm": around(1.2, 0.4),
                "kp": around(3, 0.7),
                "dp": around(0.15, 0.4),
                "sigma": 30,
            },
        ),
        Problem(
            "cascade",
            CASCADE,
            Gaussian(["M1", "P1", "P2", "M3", "P3", "P4"], [4, 15, 15, 4, 15, 15]),
            {
                name: around(value, 0.7)
                for name, value in zip(
                    CASCADE.parameter_names, CASCADE.parameter_values.tolist(), strict=True
                )
            },
        ),
    )
}


def moments(idata):
    """Means and sds of a result's weighted particles, each `(parameter,)`."""
    values = torch.tensor(idata["particles"]["value"].values).flatten(0, 1)
    weights = torch.tensor(idata["particles"]["weight"].values).flatten()
    mean = weights @ values / weights.sum()
    return mean, (weights @ (values - mean) ** 2 / weights.sum()).sqrt()


def distance(found, reference):
    """The worst shift of a mean in reference sd, then the least and greatest ratio of sds."""
    mean, sd = (torch.as_tensor(values) for values in found)
    ratios = sd / reference[1]
    shifts = (mean - reference[0]).abs() / reference[1]
    return float(shifts.max()), float(ratios.min()), float(ratios.max())


def is_close(found, reference):
    shift, narrowest, widest = distance(found, reference)
    return shift <= 0.5 and narrowest >= 0.7 and widest <= 1.5

"""The four reference problems, and the distance of a fit from a reference posterior.

A reference folder holds NAME.json, with a mean and an sd for each of its "parameters".
"""

import json
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

import torch
from torch.distributions import Uniform

from pyro_cle import CLE, Simulator, models, read_data
from pyro_cle.plugins import Gaussian


@dataclass(frozen=True)
class Problem:
    name: str
    model: CLE
    observation: Gaussian
    upper_bounds: dict
    paper_step: float | None = None
    paper_inflation: float = 20.0

    @property
    def data(self):
        path = files("pyro_cle") / "examples" / f"{self.name}.csv"
        return read_data(str(path))

    @property
    def prior(self):
        return {name: Uniform(0.0, float(upper)) for name, upper in self.upper_bounds.items()}

    def simulator(self, **options):
        names = list(self.upper_bounds)
        return Simulator(self.model, self.data.times, self.observation, names, **options)

    def reference(self, folder):
        """Means and sds, each `(parameter,)`."""
        stored = json.loads((Path(folder) / f"{self.name}.json").read_text())["parameters"]
        rows = [[stored[name][key] for name in self.upper_bounds] for key in ("mean", "sd")]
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

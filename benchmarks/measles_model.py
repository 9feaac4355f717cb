"""The measles model of He, Ionides and King (2010), in whole numbers and steps of a day."""

import json
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import make_smoothing_spline

from pyro_cle import CLE, Input, Reaction, Simulator
from pyro_cle.plugins import Gaussian, Rounded

DAY = 1 / 365.25
TOWNS = ("Halesworth", "Mold", "Bedwellty", "London")
#: Where the paper's estimates for all twenty towns lie, and well beyond.
RANGES = {
    "R0": (5, 100),
    "sigma": (10, 200),
    "gamma": (10, 500),
    "alpha": (0.8, 1.2),
    "iota": (0.001, 20),
    "amplitude": (0.05, 0.95),
    "cohort": (0.05, 0.95),
    "sigmaSE": (0.01, 0.3),
    "rho": (0.05, 0.95),
    "psi": (0.03, 5),
    "S_0": (0.01, 0.2),
    "E_0": (1e-6, 1e-3),
    "I_0": (1e-6, 1e-3),
}
LONDON = {
    **{"R0": 56.8, "sigma": 28.9, "gamma": 30.4, "alpha": 0.976, "iota": 2.9, "mu": 0.02},
    **{"amplitude": 0.554, "cohort": 0.557, "sigmaSE": 0.0878, "rho": 0.488, "psi": 0.116},
    **{"S_0": 0.0297, "E_0": 5.17e-5, "I_0": 5.14e-5, "R_0": 0.97, "loglik": -3804.9},
}
TERMS = ((7, 100), (115, 199), (252, 300), (308, 356))


class Town(NamedTuple):
    """Times are in years. The covariates are `time`, `pop` and `birthrate`, four years earlier."""

    times: np.ndarray
    cases: np.ndarray
    covariates: pd.DataFrame
    published: dict


def read_town(folder, name):
    if name != "London":
        folder = folder / "measles_small_towns"
        cases, covariates = (pd.read_csv(folder / f"{n}.csv") for n in ("cases", "covariates"))
        published = json.loads((folder / "published.json").read_text())["towns"][name]
        own = covariates[covariates["town"] == name].drop(columns="town")
        return Town(cases["time"].to_numpy(), cases[name].to_numpy(float), own, published)
    cases = pd.read_csv(folder / "london_measles/cases.csv")
    years, people, births = pd.read_csv(folder / "london_measles/demography.csv").to_numpy(float).T
    months = np.arange(1949 * 12, 1964 * 12 + 1) / 12
    covariates = {
        "time": months,
        "pop": make_smoothing_spline(years, people)(months),
        "birthrate": make_smoothing_spline(years + 0.5, births)(months - 4),
    }
    return Town(
        cases["time"].to_numpy(), cases["cases"].to_numpy(float), pd.DataFrame(covariates), LONDON
    )


def simulator_for(town):
    start, table = town.times[0] - 7 * DAY, town.covariates
    people = np.interp(start, table["time"], table["pop"])
    in_term = " or ".join(f"(day >= {first} and day <= {last})" for first, last in TERMS)
    model = CLE(
        {name: f"{people} * {name}_0" for name in "SEI"},
        {name: town.published[name] for name in [*RANGES, "mu"]} | {"dt": DAY},
        [
            Reaction("-> S", propensity="birthrate * (1 - cohort + cohort * school_entry / dt)"),
            Reaction("S -> E", rate="beta * (I + iota)^alpha / pop", rate_noise="sigmaSE"),
            Reaction("E -> I", rate="sigma"),
            Reaction("I ->", rate="gamma", name="recovery"),
            *(Reaction(f"{name} ->", rate="mu") for name in "SEI"),
        ],
        definitions={
            "day": "365.25 * mod(t, 1)",
            "school_entry": "where(abs(mod(t, 1) - 251 / 365) < dt / 2, 1, 0)",
            "season": f"where({in_term}, 1 + amplitude * 0.2411 / 0.7589, 1 - amplitude)",
            "beta": "R0 * season * (1 - exp(-(gamma + mu) * dt)) / dt",
        },
        inputs={name: Input(table["time"], table[name]) for name in ("pop", "birthrate")},
    )
    mean = "rho * change(recovery)"
    reports = Rounded(Gaussian(mean, f"sqrt({mean} * (1 - rho + psi^2 * {mean})) + 1e-18"))
    return Simulator(
        model, town.times, reports, list(RANGES), integrator="tau_leap", step=DAY, start=start
    )

"""How often forecast bands hold what comes next, on simulated outbreaks.

python benchmarks/forecasts.py [--outbreaks 100]
"""

import argparse
import time
import warnings

import numpy as np
import torch
from torch.distributions import Uniform

from pyro_cle import ABCSMCDC, CLE, FitWarning, Reaction, Simulator
from pyro_cle.forecasting import forecast
from pyro_cle.plugins import Poisson

PAST, FUTURE = [7, 14, 21, 28, 35], [42, 49, 56, 63]
PRIOR = {"beta": Uniform(0.25, 0.45), "gamma": Uniform(0.12, 0.22)}
MODEL = CLE(
    {"S": 20_000, "I": 30},
    {"beta": 0.3, "gamma": 0.15},
    [
        Reaction("S + I -> 2 I", propensity="beta * S * I / 20000", name="infection"),
        Reaction("I ->", rate="gamma"),
    ],
)


def ranks(seed):
    """Where the weeks to come lie among their forecasts. The outbreak is the exact jump process."""
    torch.manual_seed(seed)
    reports = Poisson("0.3 * change(infection)")
    truth = torch.stack([law.sample() for law in PRIOR.values()])
    cases = Simulator(MODEL, PAST + FUTURE, reports, list(PRIOR), "gillespie")(truth)
    simulator = Simulator(MODEL, PAST, reports, list(PRIOR))
    sampler = ABCSMCDC(simulator, PRIOR, show_progress_bars=False)
    idata = sampler(cases[: len(PAST)], num_particles=150, num_samples=500)
    (draws,) = forecast(simulator, idata, FUTURE)["predictions"].data_vars.values()
    draws, came = draws.values[0], cases[len(PAST) :, 0].numpy()
    return (draws < came).mean(0) + torch.rand(len(FUTURE)).numpy() * (draws == came).mean(0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--outbreaks", type=int, default=100)
    count, began = parser.parse_args().outbreaks, time.process_time()
    warnings.simplefilter("ignore", FitWarning)
    found = np.array([ranks(seed) for seed in range(count)])
    print(f"{count} outbreaks, {(time.process_time() - began) / count:.1f} s of CPU each")
    for level in (0.5, 0.9):
        shares = ", ".join(f"{x:.0%}" for x in (abs(found - 0.5) < level / 2).mean(0))
        error = (level * (1 - level) / count) ** 0.5
        print(f"{level:.0%} bands, 1 to 4 weeks ahead: {shares} (standard error {error:.0%})")


if __name__ == "__main__":
    main()

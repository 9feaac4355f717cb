"""An infinite time, which stands for snapshots in the steady state."""

import math

import pandas as pd
import pytest

from pyro_cle import CLE, Reaction, Simulator, load_problem, read_data
from pyro_cle.plugins import Exact
from pyro_cle.simulation.simulator import bind

MODEL = CLE({"M": 0}, {"k": 3}, [Reaction("-> M", rate="k", name="birth"), Reaction("M ->", 1)])
PROBLEM = """
[model]
species = { M = 0 }
parameters = { k = 3 }
reactions = [{ equation = "-> M", rate = "k" }, { equation = "M ->", rate = 1 }]
[data]
file = "cells.csv"
snapshots = true
time = inf
[observation]
model = "exact"
[priors]
k = "uniform(0, 9)"
"""


def test_snapshots_bind_at_an_infinite_time(tmp_path):
    (tmp_path / "cells.csv").write_text("M\n0\n3\n1\n")
    (tmp_path / "problem.toml").write_text(PROBLEM)
    problem = load_problem(tmp_path / "problem.toml")
    experiment, data = bind(problem.simulator, problem.data)
    assert (experiment.times, experiment.snapshots) == ([math.inf], True)
    assert data.flatten().tolist() == [0, 3, 1]


def test_nothing_simulates_to_infinity():
    data = read_data(pd.DataFrame({"M": [0, 3]}), snapshots=True, time=math.inf)
    simulator = Simulator(MODEL, data.times, Exact("M"), ["k"])
    for attempt in (
        lambda: simulator([1.0]),
        lambda: bind(simulator, data)[0].grid(0.1),
        lambda: bind(simulator, data.values),
        lambda: Simulator(MODEL, data.times, Exact("change(birth)"), ["k"]),
    ):
        with pytest.raises(ValueError, match="steady state"):
            attempt()

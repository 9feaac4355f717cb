"""Cells that make molecules at a steady rate, whose counts are Poisson and posterior is gamma."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Gamma

from pyro_cle import (
    ABCSMCDC,
    CLE,
    FitWarning,
    PathDistribution,
    Reaction,
    Simulator,
    forecast,
    read_data,
)
from pyro_cle.diagnostics.base import Review
from pyro_cle.diagnostics.snapshots import about_snapshots
from pyro_cle.inference.abc.cell_jobs import CellJobs
from pyro_cle.inference.budget import Budget
from pyro_cle.inference.priors.kinds import as_prior
from pyro_cle.inference.state import SETTLED, ChainState, Fit, Record, Settings
from pyro_cle.inference.weights import Particles
from pyro_cle.plugins import Exact, Gaussian
from pyro_cle.simulation.simulator import bind

MODEL = CLE({"M": 0}, {"k": 1.0, "dose": 1.0}, [Reaction("-> M", rate="k * dose")])
PRIOR = {"k": Gamma(1.0, 0.3)}
TIMES, DOSES = np.resize([1.0, 2.0], 240), np.repeat([1.0, 3.0], 120)
COUNTS = np.random.default_rng(0).poisson(1.5 * TIMES * DOSES)


def problem(counts=COUNTS, observation=None, times=TIMES, **options):
    data = read_data(pd.DataFrame({"time": times, "M": counts}), snapshots=True)
    options = {"integrator": "gillespie", "conditions": [{"dose": d} for d in DOSES]} | options
    return Simulator(MODEL, data.times, observation or Exact(["M"]), ["k"], **options), data


def test_the_posterior_is_the_exact_one_also_after_a_resume(tmp_path):
    simulator, data = problem()
    sampler = ABCSMCDC(simulator, PRIOR, exact=False, show_progress_bars=False)
    options = {"num_particles": 250, "num_samples": 500, "checkpoint": tmp_path / "fit.npz"}
    with pytest.warns(FitWarning, match="max_rounds"):
        sampler(data, seed=0, max_rounds=1, **options)
    idata = sampler(data, resume=True, **options)
    exact = Gamma(1.0 + COUNTS.sum(), 0.3 + TIMES @ DOSES)
    draws = idata["posterior"]["k"].values
    assert abs(draws.mean() - exact.mean) < 0.3 * exact.stddev
    assert draws.std() == pytest.approx(float(exact.stddev), rel=0.15)
    attributes = [idata.attrs[name] for name in ("snapshots", "method", "warnings")]
    assert attributes == [1, "summaries", "[]"]
    with pytest.raises(ValueError, match="no cell lives on"):
        forecast(simulator, idata, [3])


def doubts(simulator, data, step=math.inf):
    experiment, values = bind(simulator, data)
    settings = Settings("mixture", 1000, 1, None, None, 0.5)
    fit = Fit(experiment, values, as_prior(PRIOR, ["k"]), None, settings)
    truth = Particles(torch.tensor([[1.5]]).double(), torch.ones(1).double())
    record = Record(0, 1, 0, 0, 0, step, 0, 0, True)
    state = ChainState(truth, (record,), memory={"error": torch.zeros(())}, verdict=SETTLED)
    review = Review(fit, state, SETTLED, Budget(math.inf, math.inf, 0, 0), seed=0)
    return " ".join(each.text for each in about_snapshots(review))


def test_cells_that_vary_too_much_are_noticed():
    rng = np.random.default_rng(1)
    varied = rng.poisson(1.5 * TIMES * DOSES * rng.gamma(2, 0.5, len(TIMES)))
    assert "does not give the cells' distribution" in doubts(*problem(varied))
    assert not doubts(*problem())


def test_a_simulated_cell_has_the_time_the_condition_and_the_error_bar_of_a_real_one():
    _, data = problem()
    bars = np.broadcast_to(np.where(DOSES > 1, 4.0, 1.0)[:, None, None], (240, 2, 1))
    simulator, _ = problem(observation=Gaussian(["change(M)"], bars), random_effects={"k": 0.3})
    jobs = CellJobs.of(*bind(simulator, data))
    cells = jobs.cells([100] * 4, math.inf, torch.full((100, 1), 2.0), seed=0)
    for part, values in zip(jobs.histograms.parts, cells, strict=True):
        like = int(part.cells[0])
        mean = 2 * TIMES[like] * DOSES[like] * math.exp(0.045)
        sd = math.sqrt(mean + mean**2 * math.expm1(0.09) + bars[like, 0, 0] ** 2)
        assert float(values.mean()) == pytest.approx(mean, abs=4 * sd / 100)
        assert float(values.std()) == pytest.approx(sd, rel=0.04)


def test_the_likelihood_takes_each_cell_for_a_path_of_its_own():
    _, data = problem()
    few = replace(data, values=data.values[:6])
    simulator = Simulator(MODEL, [1, 2], Exact(["M"]), ["k"], "gillespie", conditions=[{}] * 6)
    torch.manual_seed(0)
    found = PathDistribution(simulator, {"k": 1.5}).log_prob(few.values)
    exact = torch.distributions.Poisson(1.5 * torch.tensor(TIMES[:6]))
    assert float(found) == pytest.approx(
        float(exact.log_prob(torch.tensor(COUNTS[:6])).sum()), abs=0.3
    )


def test_options_for_time_courses_are_refused():
    simulator, data = problem()
    with pytest.raises(ValueError, match="snapshots have none"):
        ABCSMCDC(simulator, PRIOR, weighting="paper")(data)

import math
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from pyro_cle import CLE, Reaction, Simulator, read_data
from pyro_cle.likelihood.master.likelihood import master_likelihood
from pyro_cle.plugins import Binomial, Exact
from pyro_cle.simulation.simulator import bind
from pyro_cle.simulation.snapshots import with_shared_limits

METER = SimpleNamespace(threads=1, room=math.inf, spend=lambda *_: None)
BIRTH_DEATH = CLE({"M": 0}, {"a": 1}, [Reaction("-> M", rate="a"), Reaction("M ->", rate=1)])
STEPS = {"Off -> On": "on", "On -> Off": "off", "On -> On + M": "a", "M ->": 1}
TELEGRAPH = CLE(
    {"Off": 1, "On": 0, "M": 0},
    dict.fromkeys(("on", "off", "a"), 1),
    [Reaction(equation, rate=rate) for equation, rate in STEPS.items()],
)


def bound(model, counts, times, observation, unknowns, **options):
    if np.isscalar(times):
        data = read_data(pd.DataFrame({"M": counts}), snapshots=True, time=times)
    else:
        data = read_data(pd.DataFrame({"time": times, "M": counts}), snapshots=True)
    return bind(Simulator(model, data.times, observation, unknowns, "gillespie", **options), data)


def adapted(model, counts, times, observation, values, **options):
    noise = torch.randn(32, len(values), generator=torch.Generator().manual_seed(0)).double()
    theta = torch.tensor([[*values.values()]], dtype=torch.float64)
    draws, problem = theta * (0.05 * noise).exp(), (model, counts, times, observation, [*values])
    return master_likelihood(*bound(*problem, **options), draws).adapt(draws, 0, METER), theta


@settings(max_examples=10)
@given(st.floats(0.05, 30), st.floats(0.05, 300), st.floats(2, 200))
def test_a_two_state_gene_in_the_steady_state_is_poisson_beta(on, off, a):
    rng = np.random.default_rng(0)
    n = rng.poisson(a * rng.beta(on, off, 50))
    likelihood, theta = adapted(TELEGRAPH, n, math.inf, Exact("M"), {"on": on, "off": off, "a": a})
    terms = stats.poisson.logpmf(n, a) + special.betaln(on + n, off) - special.betaln(on, off)
    expected = (terms + np.log(special.hyp1f1(off, on + off + n, a))).sum()
    assert float(likelihood(theta).log_likelihood) == pytest.approx(expected, abs=0.005)


def test_cells_at_several_times_and_doses_with_a_limit_of_detection():
    times, doses = np.resize([0.5, 1.0, 3.0], 60), np.resize([1.0, 2.0], 60)
    means = 0.6 * 12 * doses * -np.expm1(-times)
    n = np.random.default_rng(0).poisson(means)
    reactions = [Reaction("-> M", rate="a * dose"), Reaction("M ->", rate=1)]
    likelihood, theta = adapted(
        CLE({"M": 0}, {"a": 1, "dose": 1}, reactions),
        [str(count) if count >= 4 else "<4" for count in n],
        times,
        Binomial("M", 0.6),
        {"a": 12.0},
        conditions=[{"dose": dose} for dose in doses.tolist()],
    )
    expected = np.where(n >= 4, stats.poisson.logpmf(n, means), stats.poisson.logcdf(3, means))
    numbers, states = likelihood.hidden(theta.expand(300, -1), torch.arange(300))
    np.testing.assert_allclose(likelihood.log_densities(numbers, 0)[0].sum(1), expected, atol=1e-4)
    # The molecules that were missed are Poisson, whatever was counted.
    own = states[:, np.arange(60), np.arange(60) % 3, 0].numpy()
    missed, mean = (own - n)[:, n >= 4], (means * 0.4 / 0.6)[n >= 4]
    assert missed.min() >= 0 and (abs(missed.mean(0) - mean) < 4 * np.sqrt(mean / 300)).all()
    foreseen = likelihood.predicted(numbers, 2, 0)[:, np.arange(60), :, np.arange(60) % 3, 0]
    assert (abs(foreseen.mean((1, 2)).numpy() - means / 0.6) < 4 * np.sqrt(means / 360)).all()


@pytest.mark.parametrize(("name", "time"), [("a", 0.3), ("share", math.inf)])
def test_random_effects_are_integrated_out(name, time):
    rng, mean = np.random.default_rng(1), 0.1 * 80 * -np.expm1(-time)
    n, z = rng.poisson(mean * np.exp(0.3 * rng.normal(size=40))), np.linspace(-7, 7, 2001)
    values = {"a": 80.0, "share": 0.1, "spread": 0.3}
    likelihood, theta = adapted(
        BIRTH_DEATH, n, time, Binomial("M", "share"), values, random_effects={name: "spread"}
    )
    joint = stats.poisson.pmf(n[:, None], mean * np.exp(0.3 * z)) * special.softmax(-(z**2) / 2)
    expected = np.log(joint.sum(1)).sum()
    assert float(likelihood(theta).log_likelihood) == pytest.approx(expected, abs=0.01)
    assert likelihood.accuracy.evidence_error < 0.01
    own = likelihood.hidden(theta.expand(100, -1), torch.arange(100)).numbers[name]
    found = (own / values[name]).log().mean(0).numpy() / 0.3
    assert (abs(found - joint @ z / joint.sum(1)) < 4 * 0.8 / 10).all()


def test_a_steady_state_that_chance_decides_is_refused():
    reactions = [Reaction("A -> M", rate="a"), Reaction("A -> B", rate=1)]
    model = CLE({"A": 1, "B": 0, "M": 0}, {"a": 1}, reactions)
    problem = bound(model, [0, 1, 1], math.inf, Exact("M"), ["a"])
    with pytest.raises(ValueError, match="several steady states"):
        master_likelihood(*problem, torch.tensor([[1.0], [2.0]]))


def test_a_limit_that_some_cells_show_cuts_off_all_simulated_cells_of_that_time():
    cells, times = ["<5", "7", "<3", "4", "2", ">20"], [1, 1, 1, 1, 2, 2]
    experiment, data = with_shared_limits(
        *bound(BIRTH_DEATH, cells, times, Binomial("M", 1), ["a"])
    )
    assert data.nansum(1)[:, 0].tolist() == [4, 7, 4, 4, 2, 21]
    low, high = experiment.simulate(torch.tensor([[1e-9], [200.0]]), math.inf, 0)[..., 0]
    assert (low == torch.tensor([4, 0])).all() and (high[:, 1] == 21).all()

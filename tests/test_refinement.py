import json
import math

import numpy as np
import pyro
import pytest
import torch
import xarray as xr
from pyro.distributions import Exponential, LogNormal, Normal, Uniform
from scipy import linalg, special, stats

from pyro_cle import CLE, Data, FitWarning, Reaction, Simulator, load_result, refine
from pyro_cle.inference.priors.kinds import as_prior
from pyro_cle.inference.weights import Particles
from pyro_cle.plugins import Gaussian
from pyro_cle.results.groups import build_result, particles_of, save_result
from pyro_cle.simulation.simulator import bind

pytestmark = pytest.mark.filterwarnings("error::pyro_cle.inference.fit_warning.FitWarning")

MODEL = CLE(
    {"X": 5},
    {"birth": 6.0, "death": 0.7},
    [Reaction("-> X", rate="birth"), Reaction("X ->", rate="death")],
)
TIMES = [0, 0.5, 1, 1.5]
DATA = torch.tensor([[5.5, 7.9, math.nan, 10.3], [4.1, math.nan, 9.4, 8.0]])[..., None]
SIMULATOR = Simulator(MODEL, TIMES, Gaussian("X", 1.5), ["birth", "death"], "gillespie")
PRIOR = {"birth": Uniform(0.0, 8.0), "death": Exponential(1.0)}
# Without process noise or reactions the data are normal about the initial amount.
STILL = CLE({"X": 5}, {"k": 0.0, "a": 1.0}, [Reaction("X ->", rate="k")])


def rough_result(simulator, prior, data, centre, spread):
    experiment, data = bind(simulator, data)
    prior = as_prior(prior, experiment.unknowns)
    normals = torch.randn(300, len(centre), generator=torch.Generator().manual_seed(0)).double()
    points = torch.tensor(centre) + torch.tensor(spread) * normals
    points = points[prior.log_prob(points).isfinite()]
    start = Particles(points, torch.full_like(points[:, 0], 1 / len(points)))
    options = {"step": 1.0, "seed": 0, "num_samples": 5, "attributes": {}, "history": xr.Dataset()}
    return build_result(experiment, data, prior, [start], **options)


def quick(*arguments, seed=0, **options):
    return refine(*arguments, seed, **{"target_ess": 600, "show_progress_bars": False, **options})


@pytest.fixture(scope="module")
def start():
    return rough_result(SIMULATOR, PRIOR, DATA, [3.0, 1.5], [3.0, 1.0])


@pytest.fixture(scope="module")
def refined(start):
    return quick(SIMULATOR, PRIOR, DATA, start, target_ess=1500, num_filter_particles=32)


@pytest.fixture(scope="module")
def exact():
    """By the master equation and quadrature: the evidence, and particles of (birth, death, X)."""
    amounts, points, weights = np.arange(32), [], []
    nodes, widths = special.roots_sh_legendre(20)
    densities = np.nan_to_num(stats.norm.pdf(DATA.numpy(), amounts, 1.5), nan=1.0)
    for birth, birth_width in zip(8 * nodes, 8 * widths, strict=True):
        for death, death_width in zip(3 * nodes, 3 * widths, strict=True):
            rates = np.diag(np.full(31, birth), 1) + np.diag(death * amounts[1:], -1)
            move = linalg.expm(0.5 * (rates - np.diag(rates.sum(1))))
            middle = ((densities[:, 0, 5:6] * move[5] * densities[:, 1]) @ move) * densities[:, 2]
            middle *= densities[:, 3] @ move.T
            # X is the first series' amount at the time at which it was not measured.
            points += [[birth, death, amount] for amount in amounts]
            weights += [middle[0] * middle[1].sum() * birth_width * death_width / 8 / np.exp(death)]
    weights = torch.tensor(np.concatenate(weights))
    return math.log(weights.sum()), Particles(torch.tensor(points), weights / weights.sum())


def assert_moments(values, ess, mean, sd):
    """`values` are the equally weighted draws, whose error adds to that of the weights."""
    values = np.asarray(values).ravel()
    error = math.sqrt(1 / ess + 1 / len(values))
    assert values.mean() == pytest.approx(float(mean), abs=4 * error * float(sd))
    sd_error = error * math.sqrt(stats.kurtosis(values, fisher=False) - 1) / 2
    assert values.std() == pytest.approx(float(sd), rel=4 * sd_error)


def assert_evidence(result, expected):
    error = result.attrs["log_evidence_error"]
    assert 0 < error < 0.05
    assert result.attrs["log_evidence"] == pytest.approx(expected, abs=4 * error)


def test_posterior_paths_and_evidence_are_those_of_the_master_equation(refined, exact):
    log_evidence, truth = exact
    hidden = refined["species"]["X"].sel(series=0, time=1)
    found = [refined["posterior"]["birth"], refined["posterior"]["death"], hidden]
    for values, mean, sd in zip(found, truth.mean, truth.sd, strict=True):
        assert_moments(values, refined.attrs["weights_ess"], mean, sd)
    assert_evidence(refined, log_evidence)
    assert refined["species"].attrs["given"] == "data"


def test_the_result_says_how_far_the_start_was_and_survives_a_file(refined, start, tmp_path):
    save_result(refined, tmp_path / "posterior.nc")
    loaded = load_result(tmp_path / "posterior.nc")
    before, after = (particles_of(result, ["death"]) for result in (start, loaded))
    shift, ratio = (json.loads(loaded.attrs[k])["death"] for k in ("abc_shift", "abc_width_ratio"))
    assert shift == pytest.approx(float((before.mean - after.mean) / after.sd)) and shift > 1
    assert ratio == pytest.approx(float(before.sd / after.sd)) and ratio > 1
    assert loaded["history"]["ess"].values[0, -1] == pytest.approx(loaded.attrs["weights_ess"])
    assert json.loads(loaded.attrs["warnings"]) == []


def test_a_seed_decides_the_result_and_global_state_is_untouched(start):
    before = torch.get_rng_state()
    options = {"target_ess": 50, "num_filter_particles": 16}
    one, same, other = (quick(SIMULATOR, PRIOR, DATA, start, seed=s, **options) for s in (1, 1, 2))
    assert one["posterior"].equals(same["posterior"]) and one["species"].equals(same["species"])
    assert not one["posterior"].equals(other["posterior"])
    assert torch.equal(before, torch.get_rng_state())


def test_a_few_guided_particles_serve_surprising_data_with_little_noise():
    simulator = Simulator(MODEL, np.arange(1, 5) / 4, Gaussian("X", 0.3), ["birth"], step=0.25)
    data, prior = torch.tensor([[6.0], [13.0], [12.0], [11.0]]), {"birth": Uniform(0.0, 8.0)}
    result = quick(simulator, prior, data, rough_result(simulator, prior, data, [6.0], [2.0]))
    # 600,000 simulations from the first datum put the second 3.35 sd out.
    assert float(result["residuals"]["X"][1]) == pytest.approx(3.35, abs=0.5)
    assert result.attrs["num_filter_particles"] < 256
    assert result.attrs["log_likelihood_sd"] < 1.5


@pytest.mark.parametrize(("centre", "spread"), [(30.0, 0.5), (7.0, 0.0)], ids=["far", "one point"])
def test_a_poor_start_still_finds_the_posterior(centre, spread, recwarn):
    simulator = Simulator(STILL, [1, 2, 3, 4], Gaussian("X", 1.0), ["X"], "ode", step=1.0)
    prior, data = {"X": Uniform(0.0, 100.0)}, torch.full((4, 1), 8.0)
    result = quick(simulator, prior, data, rough_result(simulator, prior, data, [centre], [spread]))
    assert_moments(result["posterior"]["X"], result.attrs["weights_ess"], 8, 0.5)
    assert_evidence(result, math.log(0.5 / 100) - 1.5 * math.log(2 * math.pi))
    assert any("sd outside" in str(warning.message) for warning in recwarn) == (centre == 30)
    assert result.attrs["num_filter_particles"] == 1
    np.testing.assert_allclose(result["species"]["X"][..., -1], result["posterior"]["X"], 1e-6)


def test_both_modes_keep_their_share():
    simulator = Simulator(STILL, [1], Gaussian("a^2", 0.2), ["a"], "ode", step=1.0)
    prior, data = {"a": Normal(0.25, 1.0)}, torch.tensor([[4.0]])
    result = quick(simulator, prior, data, rough_result(simulator, prior, data, [0.0], [2.0]))
    share = special.expit(1.0)
    signs = result["posterior"]["a"] > 0
    assert_moments(signs, result.attrs["weights_ess"], share, math.sqrt(share * (1 - share)))


def test_a_hierarchical_pyro_prior():
    def prior():
        z = pyro.sample("z", Normal(torch.zeros(2), 1.0).to_event(1))
        pyro.deterministic("a", z.sum(-1))

    simulator = Simulator(STILL, [1], Gaussian("a", 1.0), ["a"], "ode", step=1.0)
    data = torch.tensor([[3.0]])
    result = quick(simulator, prior, data, rough_result(simulator, prior, data, [0, 0], [2, 2]))
    for name, mean in (("a", 2), ("z[0]", 1)):
        assert_moments(result["posterior"][name], result.attrs["weights_ess"], mean, (2 / 3) ** 0.5)
    assert_evidence(result, stats.norm(0, math.sqrt(3)).logpdf(3))


def test_weights_that_cannot_be_trusted_are_reported():
    simulator = Simulator(MODEL, TIMES, Gaussian("X", 0.1), ["birth", "death"], "gillespie")
    data = DATA.repeat(4, 1, 1)
    start = rough_result(simulator, PRIOR, data, [3.0, 1.5], [3.0, 1.0])
    with pytest.warns(FitWarning) as caught:
        result = quick(simulator, PRIOR, data, start, num_filter_particles=1, max_filter_runs=2000)
    messages = [str(warning.message) for warning in caught if warning.category is FitWarning]
    assert json.loads(result.attrs["warnings"]) == messages
    for phrase in ("effective sample size", "Pareto k", "Raise num_filter_particles"):
        assert any(phrase in message for message in messages), (phrase, messages)


def test_data_that_no_path_can_give_are_refused():
    simulator = Simulator(STILL, [1], Gaussian("log(-X)", 1.0), ["X"], "ode", step=1.0)
    prior, data = {"X": LogNormal(0.0, 1.0)}, torch.tensor([[1.0]])
    with pytest.raises(ValueError, match="likelihood is zero"):
        quick(simulator, prior, data, rough_result(simulator, prior, data, [1.0], [0.2]))


class NoDensity:
    observed, parameters, sample = ("X",), (), None


def other(model=MODEL, times=TIMES, observation=None, names=("birth", "death")):
    return Simulator(model, times, observation or Gaussian("X", 1.5), names, "gillespie")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"simulator": other(observation=NoDensity())}, "has no density"),
        ({"x_o": DATA + 1}, "other data"),
        ({"x_o": DATA[0]}, "other data"),
        ({"simulator": other(times=[0, 1, 2, 3])}, "other data or times"),
        ({"simulator": other(names=["birth"]), "prior": Uniform(0.0, 8.0)}, "another problem"),
        ({"prior": PRIOR | {"birth": Uniform(50.0, 60.0)}}, "No particle of idata"),
        ({"idata": {}}, "not a pyro_cle result"),
        ({"simulator": len}, "must be a pyro_cle Simulator"),
        ({"target_ess": 0.5}, "target_ess must be a whole number"),
    ],
)
def test_what_does_not_belong_together_is_refused(start, changes, message):
    arguments = {"simulator": SIMULATOR, "prior": PRIOR, "x_o": DATA, "idata": start}
    with pytest.raises((TypeError, ValueError), match=message):
        refine(**arguments | changes)


def test_the_labels_of_series_reach_the_result(start):
    times = torch.tensor(start["observed_data"]["time"].values)
    table = Data(times, DATA, list(start["observed_data"].data_vars), ["left", "right"])
    result = quick(SIMULATOR, PRIOR, table, start, num_filter_particles=32)
    assert list(result["species"]["series"].values) == ["left", "right"]

"""Links, correlations, conditions by label and covariates, at the simulator's front."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Uniform

from pyro_cle import CLE, Effect, Reaction, Simulator, likelihood_potential, load_problem, read_data
from pyro_cle.inference.priors.kinds import as_prior
from pyro_cle.inference.priors.restricted import restricted
from pyro_cle.likelihood.mixed.population import law_of
from pyro_cle.plugins import Gaussian
from pyro_cle.simulation.simulator import bind, experiment_of

MODEL = CLE(
    {"X": "dose"},
    {"k": 0.5, "shift": 0.0, "p": 0.8, "dose": 100},
    [Reaction("X ->", rate="k")],
)
NOISE = Gaussian("p * X + shift", 1.0)
EFFECTS = {"k": "s", "shift": Effect(2.0, "identity"), "p": Effect(0.7, "logit")}
PAIRS = {("k", "shift"): "r1", ("p", "k"): "r2", ("shift", "p"): "r3"}
UNKNOWNS = ["s", "r1", "r2", "r3"]
TABLE = pd.DataFrame(
    {
        "subject": [7, 7, 7, 3, 3, 5],
        "time": [1, 2, 3, 1, 2, 3],
        "dose": [50, 50, 50, 80, None, 20],
        "fever": [37, 38, 39, 37, 37, 36],
        "y": [24, 15, 9, 39, 23, 4],
    }
)


def simulator(unknowns=("k",), **options):
    return Simulator(MODEL, [1, 2, 3], NOISE, list(unknowns), "ode", **options)


def correlated(count=1):
    options = {"conditions": [{}] * count, "random_effects": EFFECTS, "correlations": PAIRS}
    return experiment_of(simulator(UNKNOWNS, **options))


def table(frame=TABLE, covariates=("dose", "fever")):
    data = read_data(frame, columns="y", covariates=covariates)
    data.names[0] = NOISE.observed[0]
    return data


def doses(simulator, data):
    return bind(simulator, data)[0].numbers(torch.ones(1, 1))["X"][0].tolist()


def test_the_linked_values_have_the_stated_normal_law():
    count = 20_000
    theta = torch.tensor([[0.3, 0.6, -0.4, 0.2]]).expand(count, -1)
    own = correlated().drawn_numbers(theta, 0)
    linked = torch.cat([own["k"].log(), own["shift"], own["p"].logit()], 1)
    medians, sds = torch.tensor([math.log(0.5), 0, math.log(4)]), torch.tensor([0.3, 2, 0.7])
    wanted = torch.tensor([[1, 0.6, -0.4], [0.6, 1, 0.2], [-0.4, 0.2, 1]])
    scores, error = (linked - medians) / sds, count**-0.5
    assert scores.mean(0).abs().max() < 4 * error
    assert (scores.T.cov() - wanted).abs().max() < 4 * math.sqrt(2) * error


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.floats(-0.45, 0.45), min_size=3, max_size=3), st.floats(0.05, 1.0))
def test_the_likelihoods_law_and_a_results_deviations_undo_the_simulators(correlations, spread):
    experiment, theta = correlated(4), torch.tensor([[spread, *correlations]], dtype=torch.float64)
    z = torch.randn(1, 4, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    own, law = experiment.numbers(theta, z), law_of(experiment, theta)
    linked = torch.stack([own["k"].log(), own["shift"], own["p"].logit()], -1)
    torch.testing.assert_close(law.own(z), linked)
    torch.testing.assert_close(law.z(linked), z)
    torch.testing.assert_close(law.inverse, law.factor.inverse())
    deviations = experiment.numbers_given(theta, own)[1]
    torch.testing.assert_close(
        torch.stack([deviations[k] for k in EFFECTS], -1), linked - law.centre
    )


def test_contradictory_correlations_have_no_prior_weight_and_the_rest_sums_to_one():
    laws = {"s": Uniform(0.0, 1.0)} | dict.fromkeys(UNKNOWNS[1:], Uniform(-1.0, 1.0))
    prior = restricted(as_prior(laws, UNKNOWNS), correlated())
    inside, outside = prior.log_prob(torch.tensor([[0.5, 0, 0, 0], [0.5, 0.9, 0.9, -0.9]]).double())
    # Correlation matrices of three rows fill a volume of pi^2 / 2.
    assert float(inside) == pytest.approx(-math.log(math.pi**2 / 2), abs=0.02)
    assert outside == -math.inf
    a, b, c = prior.sample(500, 0)[:, 1:].T
    assert (1 + 2 * a * b * c - a**2 - b**2 - c**2 > 0).all()


def test_contradictory_correlations_simulate_nothing():
    made = simulator(UNKNOWNS, random_effects=EFFECTS, correlations=PAIRS)
    with pytest.warns(UserWarning, match="correlations contradict"):
        data = made(torch.tensor([[0.3, 0.9, 0.9, -0.9], [0.3, 0.9, 0.9, 0.9]]), 0)
    assert data[0].isnan().all()
    assert data[1].isfinite().all()


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        ({("k", "dose"): 0.5}, "dose"),
        ({("k", "k"): 0.5}, "pairs of two"),
        ({"k": 0.5}, "pairs of two"),
        ({("k", "p"): 1.0}, "below 1"),
        ({("k", "p"): "rho"}, "rho, the correlation of k and p, has no prior"),
        ({("k", "p"): 0.1, ("p", "k"): 0.1}, "twice"),
        ({("k", "p"): 0.9, ("k", "shift"): 0.9}, "contradict"),
    ],
)
def test_wrong_correlations_are_named(pairs, message):
    with pytest.raises(ValueError, match=message):
        simulator(["s"], random_effects=EFFECTS, correlations=pairs)


def test_a_wrong_link_is_named():
    with pytest.raises(ValueError, match="probit"):
        Effect(0.3, "probit")


def test_an_effect_of_the_log_link_is_a_plain_spread():
    plain, linked = (simulator(random_effects={"k": x}) for x in (0.3, Effect(0.3)))
    assert experiment_of(plain).describe() == experiment_of(linked).describe()


def test_an_indexed_effect_has_its_link_under_each_label():
    model = CLE(
        {"X[a]": 9}, {"u[a]": 0.5}, [Reaction("X[a] ->", rate="u[a]")], indices={"a": ["i", "j"]}
    )
    effects = {"u[a]": Effect(0.3, "logit"), "u[j]": 0.2}
    made = Simulator(model, [1], Gaussian("X[a]", 1.0), ["u[a]"], random_effects=effects)
    assert experiment_of(made).links == {"u[i]": "logit"}


def test_a_factor_on_zero_is_warned_of():
    with pytest.warns(UserWarning, match="on shift does nothing.*identity"):
        bind(simulator(random_effects={"shift": 0.3}), table())


@pytest.mark.parametrize(
    "conditions",
    [
        {"3": {"dose": 8}, 5: {"dose": 2}, 7.0: {"dose": 5}, "left out": {}},
        pd.DataFrame({"dose": [8, 2, 5]}, index=[3, 5, 7]),
    ],
)
def test_conditions_go_by_label_and_before_covariates(conditions):
    assert doses(simulator(conditions=conditions), table()) == [5, 8, 2]


def test_a_groups_condition_covers_its_series():
    data = table(TABLE.assign(subject=["a/1"] * 3 + ["b/1"] * 2 + ["a/2"]), ())
    conditions = {"a": {"dose": 1}, "b": {"dose": 2}, "a/2": {"dose": 3}}
    assert doses(simulator(conditions=conditions), data) == [1, 2, 3]


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        ({7: {}, 3: {}, 6: {}}, "'5'"),
        (pd.DataFrame({"dose": [1, np.nan]}, index=[7, 3]), "no dose for the series '3'"),
        (pd.DataFrame({"dose": [1, 2]}, index=[7, 7]), "'7' twice"),
        (pd.DataFrame({"age": [1, 2]}), "age"),
    ],
)
def test_wrong_labelled_conditions_are_named(conditions, message):
    with pytest.raises(ValueError, match=message):
        bind(simulator(conditions=conditions), table())


def test_a_constant_covariate_is_each_series_parameter():
    assert doses(simulator(), table()) == [50, 80, 20]
    assert doses(simulator(conditions=[{}, {"dose": 1}, {}]), table()) == [50, 1, 20]
    assert doses(simulator(), table(TABLE[:3].drop(columns="subject"))) == [50]


def test_sbis_potential_keeps_the_covariates():
    theta, prior = torch.tensor([[0.5]]), {"k": Uniform(0.0, 1.0)}
    wanted = simulator(conditions=[{"dose": x} for x in (50, 80, 20)])
    found = likelihood_potential(simulator(), prior, table())(theta)
    assert float(found) == pytest.approx(float(wanted.log_likelihood(theta, table().values)))


def test_a_covariate_that_changes_or_lacks_is_named():
    with pytest.warns(UserWarning, match="dose changes within a series"):
        bind(simulator(), table(TABLE.assign(dose=TABLE["fever"])))
    with pytest.raises(ValueError, match="dose has no value in the series '5'"):
        bind(simulator(), table(TABLE.assign(dose=[50, 50, 50, 80, 80, None])))


PROBLEM = """
[model]
species = { X = "dose" }
parameters = { k = 0.5, shift = 0, p = 0.8, dose = 100 }
reactions = [{ equation = "X ->", rate = "k" }]
[data]
file = "table.csv"
covariates = ["dose"]
[observation]
model = "gaussian"
observed = { y = "p * X + shift" }
sigma = 1.0
[random_effects]
k = "s"
shift = { spread = 2.0, link = "identity" }
p = { spread = 0.7, link = "logit" }
[correlations]
k.shift = "r1"
[priors]
s = "half_normal(0.5)"
r1 = "uniform(-1, 1)"
[simulation]
integrator = "ode"
"""


def test_a_problem_file_says_the_same(tmp_path):
    TABLE.to_csv(tmp_path / "table.csv", index=False)
    (tmp_path / "problem.toml").write_text(PROBLEM)
    problem = load_problem(tmp_path / "problem.toml")
    ours = simulator(["s", "r1"], random_effects=EFFECTS, correlations={("k", "shift"): "r1"})
    described = bind(problem.simulator, problem.data)[0].describe()
    assert described == bind(ours, table())[0].describe()


def test_an_input_from_the_table_lasts_for_series_that_start_late_or_drop_out(tmp_path):
    TABLE.to_csv(tmp_path / "table.csv", index=False)
    text = PROBLEM.replace("[data]", 'inputs = { load = { column = "dose" } }\n[data]')
    (tmp_path / "problem.toml").write_text(text.replace('rate = "k"', 'rate = "k * load / 50"'))
    conditions = experiment_of(load_problem(tmp_path / "problem.toml").simulator).conditions
    assert [set(one["load"].values) for one in conditions] == [{50}, {80}, {20}]
    assert {(one["load"].times[0], one["load"].times[-1]) for one in conditions} == {(0, 3)}

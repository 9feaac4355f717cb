"""The observation models' settings, refusals and place in a simulator."""

import math

import numpy as np
import pytest
import torch

from pyro_cle import Simulator, models
from pyro_cle.plugins import (
    Exact,
    Gaussian,
    LogNormal,
    MultivariateGaussian,
    NegativeBinomial,
    Poisson,
)

BOTH = ["X1", "X2"]
INFERRED = [
    Gaussian(BOTH, "noise"),
    NegativeBinomial(BOTH, "noise"),
    LogNormal(BOTH, "noise"),
    MultivariateGaussian(BOTH, [["noise", 0.1], [0.1, 1.0]]),
]


def generator():
    return torch.Generator().manual_seed(0)


@pytest.mark.parametrize("model", INFERRED)
def test_a_setting_out_of_range_spoils_its_own_row_only(model):
    signal = torch.full((4, 1, 2, 3, 2), 5.0)
    parameters = {"noise": torch.tensor([0.5, -0.5, math.nan, 2.0]).view(4, 1, 1, 1, 1)}
    for result in (
        model.sample(signal, parameters, generator()),
        model.log_prob(torch.full((1, 1, 3, 2), 4.0), signal, parameters),
    ):
        assert result[[0, 3]].isfinite().all()
        assert result[[1, 2]].isnan().all()


def test_an_indefinite_covariance_has_no_marginal_density():
    model = MultivariateGaussian(BOTH, [[1, "c"], ["c", 1]])
    data = torch.tensor([1.0, math.nan])
    terms = model.log_prob(data, torch.ones(2, 2), {"c": torch.tensor([[0.9], [1.1]])})
    assert terms[:, 0].isnan().tolist() == [False, True]


@pytest.mark.parametrize("model", [*INFERRED, Poisson(BOTH)])
def test_tensors_follow_the_signal_and_not_the_default_device(model):
    signal, parameters = torch.full((3, 2), 2e9), {"noise": torch.tensor(0.5)}
    with torch.device("meta"):
        assert model.sample(signal, parameters, generator()).isfinite().all()
        assert model.log_prob(signal, signal, parameters).isfinite().all()


@pytest.mark.parametrize("model", [*INFERRED, Poisson(BOTH)])
def test_a_simulator_scatters_data_about_the_signal(model):
    def simulate(observation):
        unknowns = ["theta1", *observation.parameters]
        simulator = Simulator(network, [1.0, 2.0], observation, unknowns, "euler_maruyama", 0.1)
        return simulator(torch.full((4000, len(unknowns)), 0.1), seed=0)

    network = models.two_pool()
    data, signal = simulate(model), simulate(Exact(BOTH))
    assert data.shape == (4000, 2, 2) and data.dtype == torch.float32
    error = data - signal * (math.exp(0.1**2 / 2) if isinstance(model, LogNormal) else 1)
    assert (error.mean(0).abs() < 4.5 * error.std(0) / math.sqrt(4000)).all()


@pytest.mark.parametrize(
    ("model", "value", "remedy"),
    [
        (Poisson(BOTH), -1, "raw counts"),
        (Poisson(BOTH), 2.5, "raw counts"),
        (NegativeBinomial(BOTH, 1.0), 100000.5, "raw counts"),
        (LogNormal(BOTH, 1.0), 0, "missing"),
        (LogNormal(BOTH, 1.0), -3, "missing"),
    ],
)
def test_impossible_data_are_refused_with_their_place(model, value, remedy):
    data = torch.ones(2, 4, 2)
    data[0, 0, 0] = math.nan
    model.check_data(data)
    data[1, 2, 1] = value
    place = rf"{value} \(X2, time point 3 of 4, series 2 of 2\), but {type(model).__name__}"
    with pytest.raises(ValueError, match=f"{place}.*{remedy}"):
        model.check_data(data)


def test_a_refusal_counts_the_other_values():
    with pytest.raises(ValueError, match=r"0.5 \(X1, time point 1 of 3\) and 5 more"):
        Poisson(BOTH).check_data(torch.full((1, 3, 2), 0.5))


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (Poisson, ([],), "observed must list"),
        (Gaussian, (BOTH, [1.0]), "1 entries for 2 observed"),
        (Gaussian, (BOTH, True), "positive number"),
        (LogNormal, (BOTH, math.inf), "positive number"),
        (LogNormal, (BOTH, 0), "use Exact"),
        (NegativeBinomial, (BOTH, 0), "use Poisson"),
        (MultivariateGaussian, (BOTH, "sigma"), "2 rows of 2"),
        (MultivariateGaussian, (BOTH, [1, 2]), "2 rows of 2"),
        (MultivariateGaussian, (BOTH, [[1, 0], [0]]), "2 rows of 2"),
        (MultivariateGaussian, (BOTH, np.eye(3)), "2 rows of 2"),
        (MultivariateGaussian, (BOTH, [[1, None], [None, 1]]), "not None"),
        (MultivariateGaussian, (BOTH, [[1, 0], [0.5, 1]]), "symmetric"),
        (MultivariateGaussian, (BOTH, [[1, "a"], ["b", 1]]), "symmetric"),
        (MultivariateGaussian, (BOTH, [[1, 1], [1, 1]]), "not positive definite"),
        (MultivariateGaussian, (BOTH, [[0, "c"], ["c", 1]]), "not positive definite"),
        (MultivariateGaussian, ([*BOTH, "X3"], 1.6 * np.eye(3) - 0.6), r"definite.*\[0, 1, 2\]"),
    ],
)
def test_bad_settings_are_refused(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        model(*arguments)


def test_settings_may_be_arrays_and_names_are_listed_once():
    rounded = torch.tensor([[2.0, 1e-9], [-1e-9, 1.0]])
    assert MultivariateGaussian(BOTH, rounded).covariance[0][0] == 2.0
    assert MultivariateGaussian(BOTH, [["v", "c"], ["c", "v"]]).parameters == ("v", "c")
    assert LogNormal(BOTH, [torch.tensor(0.5), "s"]).sigma == (0.5, "s")

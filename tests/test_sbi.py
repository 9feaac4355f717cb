import math

import matplotlib.pyplot as plt
import pytest
import torch
from sbi.analysis import conditional_pairplot, pairplot
from sbi.inference import NPE, SMCABC, simulate_for_sbi
from sbi.neural_nets import posterior_nn
from sbi.utils import BoxUniform
from sbi.utils.user_input_checks import check_sbi_inputs, process_prior, process_simulator

from pyro_cle import ABCSMCDC, CLE, Reaction, Simulator, SummaryNetwork
from pyro_cle.plugins import Gaussian

MODEL = CLE({"A": 100, "B": 0}, {"k": 0.5}, [Reaction("A -> B", rate="k")])
PROBLEM = (MODEL, [1, 2, 3, 4], Gaussian(["A", "B"], 2.0), ["k", "A"])
PRIOR = BoxUniform(torch.tensor([0.1, 50.0]), torch.tensor([1.5, 200.0]))
TRUTH = torch.tensor([0.5, 100.0])
SIMULATOR, FLAT = Simulator(*PROBLEM, step=0.25), Simulator(*PROBLEM, step=0.25, flat=True)


@pytest.fixture(autouse=True)
def seeded_and_away_from_the_tree(tmp_path, monkeypatch):
    """sbi writes its logs to the working directory."""
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


def assert_has_learnt(draws):
    assert ((draws.mean(0) - TRUTH).abs() < 4 * draws.std(0)).all()
    assert (draws.std(0) < 0.5 * PRIOR.stddev).all()


@pytest.mark.parametrize("options", [{}, {"flat": True}, {"conditions": [{}, {"B": 5}]}])
def test_sbi_takes_the_simulator_as_batched(options):
    seen = []

    class Watched(Simulator):
        def __call__(self, theta):
            seen.append(theta.shape)
            return super().__call__(theta)

    prior, _, returns_numpy = process_prior(PRIOR)
    processed = process_simulator(Watched(*PROBLEM, **options), prior, returns_numpy)
    check_sbi_inputs(processed, prior)
    seen.clear()
    assert len(processed(prior.sample((50,)))) == 50
    assert seen == [(50, 2)]


def test_simulate_for_sbi_gives_the_same_in_two_processes():
    options = {"simulation_batch_size": 20, "seed": 1, "show_progress_bar": False}
    theta, x = simulate_for_sbi(SIMULATOR, PRIOR, 41, num_workers=1, **options)
    again = simulate_for_sbi(SIMULATOR, PRIOR, 41, num_workers=2, **options)
    assert (x.shape, x.dtype) == ((41, 4, 2), torch.float32)
    assert torch.equal(theta, again[0])
    assert torch.equal(x, again[1])


def npe_draws(simulator, estimator_for):
    theta = PRIOR.sample((1500,))
    x, x_o = simulator(theta), simulator(TRUTH[None])
    inference = NPE(PRIOR, estimator_for(x, x_o), show_progress_bars=False)
    inference.append_simulations(theta, x)
    inference.train(training_batch_size=100, learning_rate=3e-3, max_num_epochs=10)
    return inference.build_posterior().sample((500,), x=x_o, show_progress_bars=False)


@pytest.mark.filterwarnings("ignore:Maximum number of epochs")
def test_npe_learns_from_flat_data():
    assert_has_learnt(npe_draws(FLAT, lambda x, x_o: posterior_nn("mdn")))


@pytest.mark.filterwarnings("ignore:Maximum number of epochs")
@pytest.mark.parametrize(("simulator", "z_score"), [(SIMULATOR, "none"), (FLAT, "independent")])
def test_the_summary_network_is_an_embedding_net(simulator, z_score):
    def estimator_for(x, x_o):
        network = SummaryNetwork(x_o.reshape(4, 2), 4)
        if z_score == "none":
            network.calibrate(x)
        return posterior_nn("mdn", embedding_net=network, z_score_x=z_score)

    assert_has_learnt(npe_draws(simulator, estimator_for))


def test_the_smcabc_of_sbi_learns_from_flat_data():
    inference = SMCABC(FLAT, PRIOR, simulation_batch_size=1000, show_progress_bars=False)
    draws = inference(
        FLAT(TRUTH[None]),
        num_particles=50,
        num_initial_pop=1000,
        num_simulations=1500,
        epsilon_decay=0.7,
    )
    assert_has_learnt(draws)


@pytest.mark.filterwarnings("ignore::pyro_cle.FitWarning")
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::PendingDeprecationWarning")
def test_a_fit_with_a_prior_of_sbi_gives_a_posterior_that_sbi_plots():
    sampler = ABCSMCDC(FLAT, PRIOR, summary=lambda x: x.mean(1), show_progress_bars=False)
    with pytest.raises(RuntimeError, match="no fit yet"):
        sampler.build_posterior()
    x_o = FLAT(TRUTH[None])
    idata = sampler(x_o, num_particles=300, max_rounds=2, seed=0)
    posterior = sampler.build_posterior().set_default_x(x_o)
    draws = posterior.sample((2000,), show_progress_bars=False)
    assert_has_learnt(draws)
    fitted = idata["posterior"]["k"]
    error = float(fitted.std()) / math.sqrt(len(draws))
    assert float(draws[:, 0].mean()) == pytest.approx(float(fitted.mean()), abs=5 * error)
    with pytest.raises(ValueError, match="fitted to other data"):
        posterior.sample((1,), x=FLAT(TRUTH[None]))

    limits, mode = torch.stack([PRIOR.low, PRIOR.high], 1), posterior.map()
    _, axes = pairplot(draws, points=mode, limits=limits, labels=FLAT.parameter_names)
    assert [axes[i, i].get_xlabel() for i in range(2)] == ["k", "A"]
    _, axes = conditional_pairplot(posterior, mode, limits, resolution=10)
    assert axes[0, 1].images
    plt.close("all")

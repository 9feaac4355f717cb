import importlib.util
import re
from pathlib import Path

import pytest
import torch

from pyro_cle import CLE, Reaction, Simulator, models
from pyro_cle.plugins import Exact, Gaussian, Gillespie
from pyro_cle.simulation.checks import cautions
from pyro_cle.simulation.checks.trial import Trial
from pyro_cle.simulation.simulator import experiment_of

pytestmark = pytest.mark.filterwarnings("error")


def network(species, steps, **parameters):
    return CLE(species, parameters, [Reaction(equation, rate=k) for equation, k in steps.items()])


TRANSFER = network({"A": 1000, "B": 0}, {"A -> B": "fast", "B ->": "k"}, fast=2000, k=0.1)
GENE = network(
    {"G": 1, "GP": 0, "P": 0},
    {"G -> G + P": "k", "P ->": 1, "G + P -> GP": "on", "GP -> G + P": 1},
    k=10,
    on=10,
)


def cautions_of(model, times, observation, values, step=None):
    experiment = experiment_of(Simulator(model, times, observation, list(values), step=step))
    theta = torch.tensor([list(values.values())]).expand(50, -1)
    return " ".join(cautions.fit_cautions(experiment, theta, experiment.step_for(theta, 10_000)))


def test_a_simulator_resolves_a_fast_transfer_that_few_of_its_rows_have():
    theta = torch.tensor([1.0] * 300 + [2000.0] * 60)[:, None]
    left = Simulator(TRANSFER, [10], Exact("B"), ["fast"])(theta, seed=0)[300:]
    assert abs(left.mean() - 367.9) < (0.2 + 4 / 60**0.5) * 15.2


def test_a_network_too_stiff_to_simulate_is_told_so(monkeypatch):
    monkeypatch.setattr(cautions, "_RUN_WORK", 0)
    simulator = Simulator(TRANSFER, [10], Exact("B"), ["fast"])
    for run in (lambda: TRANSFER.simulate([10], {"fast": 1e9}), lambda: simulator([1e9])):
        with pytest.warns(UserWarning, match="stiff: A turns over at a rate of 1e.09") as caught:
            run()
        assert caught[0].filename == __file__


@pytest.mark.parametrize("fast", [30, 1e9])
def test_an_own_step_is_kept_and_called_too_coarse(fast):
    with pytest.warns(UserWarning, match="The step 0.5 is too coarse"):
        left = TRANSFER([10], {"fast": fast}, step=0.5, seed=0)[0, 0, 1]
    assert left < 100


def test_the_step_that_a_warning_names_is_quiet():
    model = models.lotka_volterra()
    with pytest.warns(UserWarning, match="too coarse") as caught:
        model([10, 30], integrator="euler_maruyama", step=0.5)
    step = float(re.search(r"step=(.*)\.$", str(caught[0].message))[1])
    model([10, 30], integrator="euler_maruyama", step=step)


def test_a_check_notices_two_steps_that_agree_and_are_both_wrong():
    with pytest.warns(UserWarning, match="too coarse"):
        check = TRANSFER.check_step([10], step=0.5, num_paths=100, seed=0)
    assert not check.moves and "fine." not in str(check)


def test_one_gene_copy_is_noticed_by_a_simulation_a_check_and_a_fit():
    with pytest.warns(UserWarning, match="G has too few molecules.*gillespie"):
        GENE([5])
    with pytest.warns(UserWarning, match="too few molecules"):
        assert "gillespie" in str(GENE.check_step([5], num_paths=200, seed=0))
    assert "gillespie" in cautions_of(GENE, [1, 2, 3], Gaussian("P", 0.3), {"k": 10.0})


def test_one_gene_copy_is_noticed_where_the_jump_process_is_too_slow_to_try():
    with pytest.warns(UserWarning, match="G has too few molecules.*integrator='tau_leap'"):
        GENE([5], {"k": 1e7, "on": 1e-6})


def test_a_trial_of_the_jump_process_is_sized_for_its_busiest_path(monkeypatch):
    trials, sample = [], Trial.sample

    def spy(self, grid, count, seed, engine=None):
        if engine:
            trials.append((count, engine.integrator.max_leaps))
        return sample(self, grid, count, seed, engine)

    monkeypatch.setattr(Trial, "sample", spy)
    simulator = Simulator(GENE, [5], Exact("P"), ["k", "on"], step=0.02)
    quiet, busy = [10.0, 10.0], [2000.0, 1e-3]
    for rows in ([busy] * 32, [quiet] * 31 + [busy]):
        with pytest.warns(UserWarning, match="too few molecules"):
            simulator(rows)
    (all_busy, _), (one_busy, most_events) = trials
    assert one_busy < 4 * all_busy < 4096
    assert most_events < Gillespie().max_leaps / 10


def test_many_gene_copies_are_quiet():
    GENE([5], {"G": 200, "on": 0.01})


def test_an_outbreak_from_a_fraction_of_a_case_is_noticed():
    with pytest.warns(UserWarning, match="I, which starts at 0.2, has too few molecules"):
        models.sir()([14], {"I": 0.2})


def test_a_fit_is_told_of_a_slow_switch_although_its_moments_are_right():
    steps = {"G -> H": 0.3, "H -> G": 0.3, "G -> G + P": "k", "P ->": 1}
    model = network({"G": 1, "H": 0, "P": 0}, steps, k=100)
    assert "G has too few" in cautions_of(model, [1, 2, 3], Gaussian("P", 5.0), {"k": 100.0})


@pytest.mark.parametrize(("step", "said"), [(None, False), (0.2, False), (2, True)])
def test_a_fit_of_an_outbreak_from_one_case_is_quiet_unless_its_step_is_coarse(step, said):
    values = {"beta": 1.9, "gamma": 0.48}
    text = cautions_of(models.sir(), range(2, 15, 2), Gaussian("I", 15.0), values, step)
    assert "too coarse" in text if said else not text


def test_a_loop_over_many_values_is_soon_spared_its_trials(monkeypatch):
    tried = []
    monkeypatch.setattr(cautions, "_about_step", lambda *_: tried.append(1))
    model = network({"X": 500}, {"X ->": "k"}, k=1)
    for k in range(100):
        model([1], {"k": k / 100}, step=0.1)
    assert 16 <= len(tried) <= 20


@pytest.fixture(scope="module")
def random_networks():
    path = Path(__file__).parents[2] / "benchmarks" / "random_networks.py"
    spec = importlib.util.spec_from_file_location("random_networks", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.mark.parametrize("seed", range(6))
def test_a_random_network_matches_gillespie_or_is_warned_of(random_networks, seed):
    verdict, error, _ = random_networks.outcome(seed, num_paths=500)
    assert verdict != "silently wrong", error


@pytest.mark.parametrize(
    ("amount", "observed", "sigma", "is_noticed"),
    [
        (20, "A", 0.1, True),
        (20, "100 * A", 10, True),
        (20, "A", 0.5, False),
        (20, "A + B", 0.1, False),
        (20_000, "A", 0.1, False),
    ],
)
def test_a_fit_notices_data_that_show_single_reactions(amount, observed, sigma, is_noticed):
    model = network({"A": amount, "B": 0}, {"A -> B": "k"}, k=0.5)
    said = cautions_of(model, torch.arange(1, 51) / 5, Gaussian(observed, sigma), {"k": 0.5})
    assert ("single reactions show" in said) if is_noticed else not said

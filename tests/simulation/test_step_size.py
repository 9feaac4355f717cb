import math

import pytest
import torch

from pyro_cle import CLE, Reaction, Simulator, models
from pyro_cle.model.quantities import Variable
from pyro_cle.plugins import Exact
from pyro_cle.simulation.simulator import experiment_of
from pyro_cle.simulation.steps.step_size import compare_steps

TIMES = [2, 5, 10]


def step_of(model, end, **options):
    name = model.species_names[0]
    experiment = experiment_of(Simulator(model, [end], Exact(name), [name], **options))
    return experiment.step_for(model.initial_amounts[None, :1].detach(), 10**6)


def test_a_coarse_step_is_flagged_and_a_fine_one_passes():
    coarse, fine = (models.two_pool().check_step([10], step=h, seed=0) for h in (10, 0.1))
    assert coarse.moves and coarse.step == 10 and "Take a smaller step" in str(coarse)
    assert not fine.moves and "The step is fine" in str(fine)


def test_a_stiff_step_is_flagged_and_the_default_resolves_it():
    reactions = [Reaction("A -> B", rate=100), Reaction("B ->", rate=0.1)]
    model = CLE({"A": 1000, "B": 0}, {}, reactions)
    assert model.check_step([1], step=0.1, num_paths=500, seed=0).moves
    left = model([1], num_paths=2000, seed=0)[:, 0, 1]
    share = (math.exp(-0.1) - math.exp(-100)) * 100 / 99.9
    sd = math.sqrt(1000 * share * (1 - share))
    assert abs(left.mean() - 1000 * share) < (0.05 + 4 / 2000**0.5) * sd


@pytest.mark.parametrize(("size", "moves"), [(1.02, True), (1.0002, False)])
def test_paths_without_noise_are_checked_against_their_amounts(size, moves):
    fine = torch.tensor([[50.0, 7e8]]).expand(2, -1)
    assert compare_steps(0.1, size * fine, fine).moves == moves


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", models.__all__)
def test_the_default_step_passes_its_check_and_is_not_wasteful(name):
    check = getattr(models, name)().check_step(TIMES, num_paths=5000, seed=0)
    assert not check.moves
    assert check.step > 0.02


def test_the_default_step_follows_the_unit_of_time():
    model = models.lotka_volterra()
    faster = {"theta1": 500, "theta2": 2.5, "theta3": 300}
    step = model.check_step([30], num_paths=2).step
    assert model.check_step([0.03], faster, num_paths=2).step == pytest.approx(step / 1000)


def oscillator(size):
    reactions = {"X -> 2 X": 1, "X + Y -> 2 Y": "meeting", "Y ->": 1}
    reactions = [Reaction(equation, rate=rate) for equation, rate in reactions.items()]
    return CLE({"X": 3 * size, "Y": size}, {"meeting": 1 / size}, reactions).double()


def test_the_default_step_keeps_an_oscillator_in_phase():
    model, times = oscillator(1e7), torch.arange(1, 41) * 2.5
    paths, exact = model(times, num_paths=400, seed=0), model(times, integrator="ode")[0]
    assert ((paths.mean(0) - exact).abs() < (0.1 + 4 / 400**0.5) * paths.std(0)).all()


def test_the_default_step_stops_shrinking_with_the_size_of_the_system():
    assert step_of(oscillator(1e14), 5) == pytest.approx(step_of(oscillator(1e22), 5), rel=0.1)


def test_the_default_step_resolves_fast_forcing():
    model = CLE({"X": 0}, {}, [Reaction("-> X", propensity="1e6 * (1 + cos(2 * pi * t))")])
    assert abs(model([24.1], seed=0).item() - 1e6 * (24.1 + 0.0935)) < 4 * 24e6**0.5


def test_the_default_step_follows_variables():
    spring = {"x": Variable(1, rate="v"), "v": Variable(0, rate="-100 * x")}
    found = CLE({}, {}, [], variables=spring)([10])[0, 0, 0]
    assert found == pytest.approx(math.cos(100), abs=0.01)


def test_a_fast_rate_of_a_species_that_is_gone_costs_nothing():
    model = models.lotka_volterra()
    assert model.check_step([1], {"prey": 1e9, "predator": 0}, num_paths=2).step > 0.01


@pytest.mark.parametrize(
    ("change", "moves"),
    [
        (lambda x: x, False),
        (lambda x: x + 0.15, True),
        (lambda x: x * 1.15, True),
        (lambda x: torch.cat([x[1000:], x[:1000] * math.inf]), True),
        (lambda x: x * math.inf, True),
    ],
    ids=["same", "mean", "sd", "some explode", "all explode"],
)
def test_what_counts_as_a_move(change, moves):
    coarse, fine = torch.randn(2, 20_000, 10, generator=torch.Generator().manual_seed(0))
    assert compare_steps(0.1, change(coarse), fine).moves == moves

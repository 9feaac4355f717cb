import math

import pytest
import torch

from pyro_cle import CLE, Reaction, models
from pyro_cle.simulation.step_size import compare_steps

TIMES = [2, 5, 10]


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


def test_a_scheme_without_noise_is_checked_against_its_amounts():
    model = models.lotka_volterra()
    coarse, fine = (
        model.check_step([30], integrator="ode", step=h, num_paths=2, seed=0) for h in (3, 0.05)
    )
    assert coarse.moves and not fine.moves


@pytest.mark.parametrize("name", models.__all__)
def test_the_default_step_passes_its_check_and_is_not_wasteful(name):
    check = getattr(models, name)().check_step(TIMES, num_paths=5000, seed=0)
    assert not check.moves
    assert check.step > 0.01


def test_the_default_step_follows_the_unit_of_time():
    model = models.lotka_volterra()
    faster = {"theta1": 500, "theta2": 2.5, "theta3": 300}
    step = model.check_step([30], num_paths=2).step
    assert model.check_step([0.03], faster, num_paths=2).step == pytest.approx(step / 1000)


def test_the_default_step_resolves_fast_forcing():
    model = CLE({"X": 0}, {}, [Reaction("-> X", propensity="100 * (1 + cos(2 * pi * t))")])
    assert model([24], integrator="ode").item() == pytest.approx(2400, rel=1e-3)


def test_a_default_step_that_would_hang_is_capped_with_a_warning():
    model = CLE({"X": 0}, {}, [Reaction("-> X", rate=1e10), Reaction("X ->", rate=1e9)])
    with pytest.warns(UserWarning, match="The fastest rates ask for a step of") as caught:
        assert model.simulate([1], integrator="ode").item() == pytest.approx(10)
    assert caught[0].filename == __file__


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

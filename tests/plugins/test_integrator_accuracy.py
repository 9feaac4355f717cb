"""The checks of benchmarks/accuracy.py on fewer paths, and proof that they can fail."""

from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from pyro_cle.plugins import EulerMaruyama, LieTrotter, Strang
from pyro_cle.plugins._splitting import Sweep
from pyro_cle.simulation import engine


@pytest.fixture(scope="module")
def accuracy():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
        return import_module("accuracy")


def misses(rows):
    rows = list(rows)
    assert rows
    return [row for row in rows if not row.passed]


@pytest.mark.parametrize(
    ("check", "effort"),
    [
        ("linear", 0.1),
        ("conserved", 0.1),
        ("few_copies", 0.2),
        ("bistable", 0.1),
        ("weak_order", 0.1),
        ("limit", 0.4),
        ("priors", 0.05),
        ("rounding", 0.1),
    ],
)
def test_integrators_match_exact_answers(accuracy, check, effort):
    assert misses(accuracy.CHECKS[check](effort)) == []


def test_the_exact_solvers_agree(accuracy):
    model = accuracy.two_pool((6, 2), 0.1, 1, 0.5).double()
    arguments = (model, [0.5, 3], accuracy.EACH_AND_SUM)
    closed, master = accuracy.linear_moments(*arguments), accuracy.jump_moments(*arguments)
    np.testing.assert_allclose(closed, master, rtol=1e-8)
    np.testing.assert_allclose(closed, accuracy.langevin_moments(*arguments), rtol=1e-8)


def test_the_langevin_moments_have_converged(accuracy):
    model = accuracy.lotka_volterra((30, 30), 1, 0.035, 1).double()
    rough, fine = (accuracy.langevin_moments(model, [1], degree=degree) for degree in (10, 12))
    np.testing.assert_allclose(rough, fine, rtol=1e-5)


def test_gillespie_matches_the_master_equation_on_a_nonlinear_network(accuracy):
    model, times = accuracy.enzyme(20, 1, 0.1, 0.1, 1), [0.5, 5, 20]
    paths = accuracy.sample(model, times, None, 50_000, "gillespie")
    exact = accuracy.exactly(accuracy.jump_moments, model, times)
    assert accuracy.moment_errors(paths, exact, accuracy.CHANCE) == (0, 0)


def test_noise_from_the_latest_neighbour_fails_the_limit_check(accuracy):
    class Peeking(Sweep):
        _foreseen = property(lambda self: self.state)

    class AsPrinted(LieTrotter):
        def step(self, system, state, t, h, noise):
            return Peeking(system, state, t, h, noise, self.flow).in_turn()

    assert len(misses(accuracy.limit(0.2, {"as printed": (AsPrinted("lamperti"),)}))) == 2


def test_a_first_order_scheme_fails_the_second_order_check(accuracy, monkeypatch):
    monkeypatch.setattr(accuracy, "SCHEMES", {"Lie-Trotter": (LieTrotter(), 2, 2)})
    assert len(misses(accuracy.weak_order(0.01))) == 2


def test_float32_alone_fails_the_rounding_check(accuracy, monkeypatch):
    monkeypatch.setattr(engine, "_SINGLE_AMOUNT", 1e30)
    monkeypatch.setattr(engine, "SINGLE_STEPS", 10**9)
    assert misses(accuracy.rounding(0.02))


@pytest.mark.parametrize("scheme", [EulerMaruyama(), EulerMaruyama("reflect"), Strang("lamperti")])
def test_clipping_at_zero_has_the_documented_bias(accuracy, scheme):
    model = accuracy.mass_action({"X": 0}, {"-> X": 1, "X ->": 0.1})
    assert accuracy.sample(model, [1], 0.01, 5_000, scheme).mean() > 1.25


@pytest.mark.parametrize("step", [0.01, 1, 10])
def test_one_linear_species_is_exact_at_any_step(accuracy, step):
    model = accuracy.mass_action({"X": 0}, {"-> X": 3000, "X ->": 1000})
    exact = accuracy.exactly(accuracy.linear_moments, model, [10])
    paths = accuracy.sample(model, [10], step, 10_000)
    assert accuracy.moment_errors(paths, exact, accuracy.CHANCE) == (0, 0)


@pytest.mark.parametrize("step", [0.01, 0.3, 5])
@pytest.mark.parametrize(("substrate", "enzymes"), [(100, 1), (1e5, 1), (3, 1000), (1e7, 2)])
def test_overlapping_totals_hold_at_lopsided_counts_and_stiff_steps(
    accuracy, substrate, enzymes, step
):
    paths = accuracy.sample(accuracy.enzyme(substrate, enzymes, 0.1, 0.1, 1), [1, 20], step, 256)
    assert paths.min() >= 0
    np.testing.assert_allclose(paths @ [0, 1, 1, 0], enzymes, rtol=1e-4)
    np.testing.assert_allclose(paths @ [1, 0, 1, 1], substrate, rtol=1e-4)

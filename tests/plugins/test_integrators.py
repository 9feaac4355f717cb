import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import null_space

from pyro_cle import CLE, Reaction, models
from pyro_cle.model.module import network_of
from pyro_cle.plugins import ODE, EulerMaruyama, Gillespie, LieTrotter, Strang
from pyro_cle.plugins._flows import Source, SubStep, moment_flow

# Steps are coarse here on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:.*too coarse")


class SteppedODE(ODE):
    """The fixed step, which a subclass gets by overriding it."""

    def step(self, system, state, t, h, noise):
        return super().step(system, state, t, h, noise)


SPLITTINGS = [Strang(), Strang("lamperti"), LieTrotter(), LieTrotter("lamperti"), SteppedODE()]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Strang(flow="exact"), "moment, lamperti, not 'exact'"),
        (lambda: EulerMaruyama(guard="clip"), "truncate, reflect, not 'clip'"),
        (lambda: Gillespie(max_leaps=0), "max_leaps must be a whole number"),
    ],
)
def test_a_bad_setting_lists_the_good_ones(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def one_sub_step(x, a, b, h, ceiling=None):
    """Immigration at `a` and death at `b`, on evenly spaced quantiles of the normal."""
    normal = torch.special.ndtri((torch.arange(200_000).double() + 0.5) / 200_000)
    x, a, b, h = (torch.full_like(normal, value) for value in (x, a, b, h))
    top = None if ceiling is None else torch.full_like(x, ceiling)
    return moment_flow(SubStep(x, h, a, b, [Source(1.0, a, b, normal)], a, top))


@pytest.mark.parametrize("h", [0.05, 0.2, 30])
@pytest.mark.parametrize("x", [0, 0.3, 50])
def test_the_moment_flow_has_the_exact_mean_and_variance(x, h):
    drawn, survival = one_sub_step(x, 2, 1.5, h), math.exp(-1.5 * h)
    arrived = 2 / 1.5 * (1 - survival)
    assert drawn.min() >= 0
    assert drawn.mean() == pytest.approx(x * survival + arrived, rel=1e-3)
    assert drawn.var() == pytest.approx(x * survival * (1 - survival) + arrived, rel=1e-3)


def test_a_ceiling_bounds_the_jump_and_keeps_the_mean():
    drawn = one_sub_step(0, 1, 0, 0.1, ceiling=0.6)
    assert drawn.max() == 0.6
    assert drawn.mean() == pytest.approx(0.1, rel=1e-3)


def test_reflection_drops_the_sign_that_truncation_cuts():
    model = CLE({"X": 0}, {}, [Reaction("-> X", rate=1)])
    cut, reflected = (
        model([0.01], num_paths=200, step=1, seed=0, integrator=scheme, driver="torch")
        for scheme in (EulerMaruyama(), EulerMaruyama("reflect"))
    )
    assert (cut == 0).any() and (reflected > 0).all()
    assert torch.equal(cut[cut > 0], reflected[cut > 0])


@pytest.mark.parametrize("scheme", SPLITTINGS, ids=repr)
def test_an_outbreak_that_has_died_stays_dead(scheme):
    paths = models.sir()([1, 2], {"I": 0}, num_paths=8, step=0.5, integrator=scheme, driver="torch")
    assert (paths[..., 1] == 0).all() and (paths[..., 0] == 762).all()


@pytest.mark.filterwarnings("error:.* paths exploded")
@pytest.mark.parametrize("step", [1e-3, 1])
@pytest.mark.parametrize("scheme", SPLITTINGS, ids=repr)
def test_stiff_autocatalysis_cannot_burst_a_total(scheme, step):
    model = CLE({"A": 20, "B": 0}, {}, [Reaction("2 A + B -> A + 2 B", rate=1e4)])
    seeds = torch.tensor([0, 0.01, 5]).repeat(20)
    paths = model([4 * step], {"B": seeds}, step=step, integrator=scheme, seed=0, driver="torch")
    torch.testing.assert_close(paths.sum((1, 2)), 20 + seeds, rtol=1e-5, atol=0)
    assert (paths[::3, 0, 1] == 0).all()


@pytest.mark.filterwarnings("error")
def test_extinct_predators_stay_extinct_among_countless_prey():
    paths = models.lotka_volterra()([1], {"prey": 1e20, "predator": 0}, step=0.1, seed=0)
    assert paths.flatten().tolist() == [pytest.approx(1e20 * math.exp(0.5)), 0]


def test_saturating_consumption_matches_gillespie():
    reactions = [Reaction("-> X", rate=20), Reaction("X ->", propensity="40 / (1 + (30 / X)^2)")]
    model = CLE({"X": 0}, {}, reactions)
    found, exact = (
        model([1, 10], num_paths=20_000, step=0.1, integrator=name, seed=seed)
        for seed, name in enumerate(("strang", "gillespie"))
    )
    assert ((found.mean(0) - exact.mean(0)).abs() < 0.05 * exact.std(0)).all()
    assert ((found.std(0) / exact.std(0) - 1).abs() < 0.05).all()


def test_gillespie_moves_whole_molecules_and_never_overdraws():
    with pytest.warns(UserWarning, match="stays positive"):
        model = CLE({"X": 4.8}, {}, [Reaction("2 X ->", propensity=3)])
    paths = model([0.3, 20], num_paths=200, integrator="gillespie", seed=0, driver="torch")
    assert paths[:, 0].unique().tolist() == [1, 3, 5]
    assert (paths[:, 1] == 1).all()


def test_gillespie_refuses_a_smoothly_varying_propensity_by_name():
    model = CLE({"X": 0}, {}, [Reaction("-> X", propensity="1 + sin(t)", name="tide")])
    with pytest.raises(ValueError, match="'gillespie' cannot simulate reaction tide"):
        model([1], integrator="gillespie")


@st.composite
def networks(draw):
    names = "ABCD"[: draw(st.integers(1, 4))]
    side = st.lists(st.sampled_from(names), max_size=3).map(" + ".join)
    equation = st.builds("{} -> {}".format, side, side).filter(lambda text: text != " -> ")
    rate = st.sampled_from([1.0, 1e-3, 0.1, 30.0, 0.0, 1e4])
    reactions = draw(st.lists(st.builds(Reaction, equation, rate), min_size=1, max_size=5))
    amount = st.sampled_from([20, 1, 0, 0.01, 3, 1e4])
    return CLE({name: draw(amount) for name in names}, {}, reactions)


def run(model, scheme, step):
    times = [0, step, 4 * step]
    return model(times, num_paths=64, step=step, integrator=scheme, seed=0, driver="torch")


STEPS = st.sampled_from([0.1, 1e-3, 5])


@pytest.mark.filterwarnings("ignore:.* paths exploded")
@settings(max_examples=80)
@given(networks(), st.sampled_from([*SPLITTINGS, EulerMaruyama(), Gillespie(20)]), STEPS)
def test_no_network_gives_a_negative_or_nan_state(model, scheme, step):
    paths = run(model, scheme, step)
    assert (paths >= 0).all()
    assert torch.equal(paths.isinf(), paths.isinf().any(2, True).cummax(1).values.expand_as(paths))


@pytest.mark.filterwarnings("ignore:.* paths exploded")
@settings(max_examples=80)
@given(networks(), st.sampled_from(SPLITTINGS), STEPS)
def test_every_network_keeps_its_totals_and_its_extinctions(model, scheme, step):
    paths = run(model, scheme, step).double().numpy()
    paths = paths[np.isfinite(paths).all((1, 2))]
    changes = np.array(network_of(model).stoichiometry)
    drift = abs((paths - paths[:, :1]) @ null_space(changes))
    assert (drift <= 1e-4 * paths.max((1, 2), keepdims=True)).all()
    never_made = paths[..., (changes <= 0).all(0)]
    assert not ((never_made[:, :1] == 0) & (never_made > 0)).any()


@pytest.mark.parametrize("pool", [1e14, 1e17, 6e23])
def test_a_flow_out_of_a_huge_pool_arrives_whole(pool):
    model = CLE({"A": pool, "B": 0}, {"k": 100 / pool}, [Reaction("A -> B", rate="k")])
    made = model([1], num_paths=4000, step=0.05, seed=0)[:, 0, 1]
    assert abs(made.mean() - 100) < 4 * 10 / 4000**0.5
    assert abs(made.std() - 10) < 4 * 10 / 8000**0.5


def test_the_fixed_step_without_noise_is_of_second_order():
    model = models.repressilator().double()
    exact = model([1], integrator="ode")
    coarse, fine = (
        (model([1], integrator=SteppedODE(), step=h) - exact).abs().max() for h in (0.05, 0.025)
    )
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("ring", [["B -> C", "C -> B"], ["B -> C", "C -> D", "D -> B"]])
def test_a_fast_exchange_adds_no_noise_to_its_total(ring):
    names = [equation[0] for equation in ring]
    reactions = [Reaction(equation, rate=200) for equation in ring]
    reactions += [Reaction("-> B", rate=4), *(Reaction(f"{name} ->", rate=0.5) for name in names)]
    model = CLE(dict.fromkeys(names, 0) | {"B": 20}, {}, reactions)
    total = model([1], num_paths=2000, step=1e-3, seed=0).sum((1, 2))
    survival = math.exp(-0.5)
    arrived = 8 * (1 - survival)
    sd = math.sqrt(20 * survival * (1 - survival) + arrived)
    assert abs(total.mean() - 20 * survival - arrived) < 4 * sd / 2000**0.5
    assert abs(total.std() - sd) < 4 * sd / 4000**0.5

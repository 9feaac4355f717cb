"""`change()` in what is observed."""

import math

import pytest
import torch

from pyro_cle import CLE, Event, Reaction, Simulator
from pyro_cle.plugins import Exact
from pyro_cle.simulation.simulator import bind, experiment_of

TIMES = [1, 2, 3, 5, 9]


def onsets(size=100, **options):
    reactions = [Reaction("S -> I", rate="k", name="onset"), Reaction("I ->", rate=1, name="k")]
    return CLE({"S": size, "I": 0}, {"k": 0.2}, reactions, **options)


def ill_between(first, last):
    return math.exp(-0.2 * max(first, 0)) - math.exp(-0.2 * last)


@pytest.mark.parametrize("integrator", ["strang", "gillespie"])
def test_a_reaction_counts_its_firings_since_the_last_row_or_over_a_window(integrator):
    observed = ["change(onset)", "change(onset, 2.5)", "onset", "-change(S)"]
    simulator = Simulator(onsets(), TIMES, Exact(observed), ["k"], integrator, 0.1)
    x = simulator(torch.full((4000, 1), 0.2), seed=0)
    since = ([0, *TIMES[:-1]], [t - 2.5 for t in TIMES], [0] * 5)
    chances = torch.tensor([list(map(ill_between, firsts, TIMES)) for firsts in since]).T
    sds = (100 * chances * (1 - chances)).sqrt()
    assert ((x[..., :3].mean(0) - 100 * chances).abs() < 4 * sds / 4000**0.5).all()
    assert ((x[..., :3].std(0) / sds - 1).abs() < 4 / 8000**0.5).all()
    torch.testing.assert_close(x[..., 0], x[..., 3], atol=1e-3, rtol=0)
    torch.testing.assert_close(x[..., 0].cumsum(1), x[..., 2], atol=1e-3, rtol=0)


def test_rare_firings_are_never_negative_and_keep_their_mean():
    model = CLE({"X": 50}, {"k": 1}, [Reaction("-> X", rate="k", name="birth")])
    simulator = Simulator(model, [1, 2, 3], Exact("change(birth)"), ["k"], step=0.25)
    x = simulator(torch.full((20_000, 1), 0.3), seed=0)
    assert x.min() >= 0 and ((x.mean(0) - 0.3).abs() < 4 * x.std(0) / 20_000**0.5).all()


@pytest.mark.parametrize("driver", ["kernel", "torch"])
def test_each_series_looks_back_to_its_own_previous_row(driver):
    model = CLE({"X": 7}, {"k": 1}, [Reaction("-> X", rate="k", name="birth")])
    observed = Exact(["change(birth)", "change(gain * X)"])
    simulator = Simulator(model, TIMES, observed, ["k", "gain"], "ode", driver=driver)
    present = torch.tensor([[1, 1, 1, 1, 1], [0, 1, 0, 0, 1]]).bool()
    experiment = experiment_of(simulator).replaced(conditions=[{}, {}], present=present)
    x = experiment.simulate(torch.tensor([[1.0, 3.0]]), math.inf, 0)[0][present]
    lengths = torch.tensor([1.0, 1, 1, 2, 4, 2, 7])
    torch.testing.assert_close(x, torch.stack([lengths, 3 * lengths], 1))


def test_a_dose_at_a_rows_time_belongs_to_that_row():
    model = CLE({"D": 1}, {"k": 1}, [], events=[Event(0, {"D": "D + k"}, every=2)])
    observed = Exact(["change(D)", "change(D, 1)"])
    x = Simulator(model, TIMES, observed, ["k"], step=9, driver="torch")([1.0])
    assert x.T.tolist() == [[1, 1, 0, 1, 2], [0, 1, 0, 0, 0]]


def test_a_run_goes_on_from_the_full_state_at_a_row():
    model = onsets(events=[Event("I > 12", {"I": 0}, delay=0.7), Event(2, {"S": "S + 10"})])
    simulator = Simulator(model, TIMES, Exact("change(onset, 3)"), ["k"], step=0.5)
    experiment = experiment_of(simulator)
    state, parameters = experiment.start(experiment.numbers(torch.full((9, 1), 0.2)))
    grid = experiment.grid(0.5)
    whole = experiment.engine.run(state, parameters, grid, 3)
    assert torch.equal(experiment.engine.run(whole[1], parameters, grid.part(2), 3), whole[2:])


def test_a_small_difference_of_large_amounts_keeps_its_digits():
    observed = Exact(["1e9 - S", "-change(S)"])
    x = Simulator(onsets(1e9), [1, 5], observed, ["k"], step=1)(torch.full((2000, 1), 1e-7), seed=0)
    means = torch.tensor([[100.0, 100], [500, 400]])
    assert ((x.mean(0) - means).abs() < 4 * (means / 2000).sqrt()).all()
    assert ((x.std(0) / means.sqrt() - 1).abs() < 4 / 4000**0.5).all()


def test_inside_change_a_reaction_goes_before_a_parameter_of_its_name():
    experiment = experiment_of(Simulator(onsets(), TIMES, Exact("k * change(k)"), ["k"]))
    assert experiment.process.tally.counters == ("k",)


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        ("change(onsett)", "Did you mean 'onset'"),
        ("change(2)", "never changes"),
        ("change(I, 0)", "must be a positive number"),
        ("change(I, k)", "must be a positive number"),
        ("change(change(I))", "cannot hold another"),
    ],
)
def test_a_malformed_change_is_named(observed, message):
    with pytest.raises(ValueError, match=message):
        Simulator(onsets(), TIMES, Exact(observed), ["k"])


def test_change_is_refused_in_a_rate():
    with pytest.raises(ValueError, match="belongs in what is observed"):
        CLE({"X": 0}, {}, [Reaction("-> X", rate="change(X)")])


@pytest.mark.filterwarnings("error")
def test_a_count_at_the_very_start_gets_a_warning():
    simulator = Simulator(onsets(), [3, 4], Exact(["S", "change(onset)"]), ["k"], start=3)
    bind(simulator, [[100, math.nan], [90, 10]])
    with pytest.warns(UserWarning, match="one interval earlier"):
        bind(simulator, [[100, 7], [90, 10]])


@pytest.mark.filterwarnings("error")
def test_evaluating_a_difference_that_float32_has_lost_gets_a_warning():
    model, paths = onsets(1e9), torch.tensor([[[1e9 - 100, 100]]], dtype=torch.float64)
    assert model.evaluate("1e9 - S", paths, [1]).item() == 100
    assert model.evaluate("S + I", paths.float(), [1]).item() == 1e9
    with pytest.warns(UserWarning, match="model.double"):
        model.evaluate("1e9 - S", paths.float(), [1])

"""Variables, inputs and the start of the time axis."""

import math
import warnings

import pytest
import torch

from pyro_cle import CLE, Input, Reaction, Simulator, Variable
from pyro_cle.plugins import Exact
from pyro_cle.simulation.simulator import experiment_of

PATHS = 4000
RAIN = Input([10, 11, 13], [0, 2, 1])


def assert_moments(sample, mean, sd):
    assert sample.mean().item() == pytest.approx(mean, abs=4 * sd / len(sample) ** 0.5)
    assert sample.std().item() == pytest.approx(sd, rel=4 / (2 * len(sample)) ** 0.5)


class ThirdParty:
    def step(self, system, state, t, h, noise):
        means = [rate * h for rate in system.propensities(state, t)]
        changes = system.changes([mean + mean.sqrt() * noise.normal() for mean in means])
        return [x + dx for x, dx in zip(state, changes, strict=True)]


@pytest.mark.parametrize(
    "integrator", ["strang", "gillespie", ThirdParty()], ids=["strang", "gillespie", "third party"]
)
def test_every_integrator_moves_variables_and_feels_them(integrator):
    variables = {"V": Variable(1, "V / 2"), "U": Variable("u", "-30 * (U + 1)", 2)}
    model = CLE({"X": 0}, {"u": 5}, [Reaction("-> X", propensity="50 * V")], variables=variables)
    x, v, u = model([2], num_paths=PATHS, integrator=integrator, step=0.1, seed=0)[:, 0].T
    assert model.species_names == ["X", "V", "U"]
    assert v.tolist() == pytest.approx([math.e] * PATHS)
    assert_moments(x, 100 * (math.e - 1), math.sqrt(100 * (math.e - 1)))
    assert_moments(u, -1, 2 / math.sqrt(60))


def test_jumps_follow_a_variable_that_changes_much_within_a_leap():
    variables = {"V": Variable(1, "-100 * V")}
    model = CLE({"X": 0}, {}, [Reaction("-> X", propensity="500 * V")], variables=variables)
    assert_moments(model([2], num_paths=PATHS, integrator="gillespie", seed=0)[..., 0], 5, 5**0.5)


@pytest.mark.filterwarnings("ignore:The step")
def test_coupled_variables_and_species_are_right_to_second_order():
    variables = {"P": Variable(0, "Q"), "Q": Variable(1, "-P"), "area": Variable(0, "A^2")}
    model = CLE({"A": 1e9}, {}, [Reaction("A ->", rate=1)], variables=variables).double()
    right = torch.tensor([math.sin(2), math.cos(2), 5e17 * (1 - math.exp(-4))])
    coarse, fine = (
        (model([2], step=step, seed=0, driver="torch")[0, 0, 1:] / right - 1).abs()
        for step in (0.4, 0.2)
    )
    assert (fine < 0.02).all() and (coarse > 3 * fine).all()


def test_a_variables_start_may_be_inferred_and_negative():
    model = CLE({}, {}, [], variables={"T": Variable(20, -1)})
    simulator = Simulator(model, [2], Exact("T"), ["T"], step=1, driver="torch")
    assert simulator([[-5.0], [3.0]]).flatten().tolist() == [-7, 1]


def rained_on(source=RAIN):
    return CLE({"X": 0}, {"k": 1}, [Reaction("-> X", rate="k * rain")], inputs={"rain": source})


@pytest.mark.parametrize("integrator", ["strang", "gillespie"])
def test_an_input_drives_a_rate(integrator):
    options = {"num_paths": PATHS, "integrator": integrator, "start": 10, "step": 5, "seed": 0}
    assert_moments(rained_on()([13], {"k": 25}, **options), 100, 10)


@pytest.mark.parametrize("driver", ["kernel", "torch"])
def test_an_input_differs_by_condition_and_can_be_observed(driver):
    held = Input([9, 12, 13], [3, 5, 7], hold=True)
    options = {"conditions": [{}, {"rain": held}, {"rain": 4}], "start": 10, "driver": driver}
    simulator = Simulator(rained_on(), [12, 13], Exact(["X", "rain"]), ["k"], "ode", **options)
    right = torch.tensor([[[2.75, 1.5], [4, 1]], [[6, 5], [11, 7]], [[8, 4], [12, 4]]])
    torch.testing.assert_close(simulator([[1.0], [1.0]]), right.expand(2, -1, -1, -1))


def test_the_model_evaluates_its_inputs():
    model = rained_on()
    assert model.propensities(time=[10.5, 12]).flatten().tolist() == [1, 1.5]
    assert model.evaluate("2 * rain", torch.zeros(1, 2, 1), [11, 13]).tolist() == [[4, 2]]


@pytest.mark.parametrize(
    ("start", "end", "message"), [(None, 12, "set start=10"), (10, 14, "to 14")]
)
def test_a_time_outside_an_input_is_an_error(start, end, message):
    with pytest.raises(ValueError, match=f"rain is known from 10 to 13.*{message}"):
        Simulator(rained_on(), [end], Exact("X"), ["k"], start=start)


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        ([0, 1], [1], "one value a time"),
        ([0, 2, 1], [1, 2, 3], "1 follows 2"),
        ([0, 1], [1, math.nan], "Entry 2"),
        (["a", "b"], [1, 2], "list of numbers"),
    ],
)
def test_a_malformed_input_is_named(times, values, message):
    with pytest.raises(ValueError, match=message):
        Input(times, values)


@pytest.mark.parametrize("start", [-3.0, 1.7e9])
def test_the_initial_amounts_hold_at_the_start_and_t_is_the_tables_time(start):
    model = CLE({"X": 500}, {"t0": start}, [Reaction("-> X", rate="50 * (t - t0)")])
    paths = model([start, start + 2], num_paths=PATHS, start=start, step=0.1, seed=0)
    assert (paths[:, 0] == 500).all()
    assert_moments(paths[:, 1], 600, 10)


@pytest.mark.parametrize(
    ("times", "start", "warns"),
    [
        ([1900, 1910], None, True),
        (range(200, 260, 7), None, True),
        ([1900, 1910], 0, False),
        ([119, 121], None, False),
        ([5000], None, False),
        (range(5, 30), None, False),
    ],
)
def test_times_far_from_an_unset_start_get_a_warning(times, start, warns):
    model = CLE({"A": 1}, {"k": 1}, [Reaction("A ->", rate="k")])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        Simulator(model, list(times), Exact("A"), ["k"], start=start)
    assert [f"start={times[0]}" in str(w.message) for w in caught] == [True] * warns


def test_a_rate_in_time_is_checked_at_the_start_with_the_models_own_numbers():
    model = CLE({"X": 0}, {"t0": 5}, [Reaction("-> X", rate="t - t0")])
    with pytest.raises(ValueError, match="is -5 at time 0"):
        model([6])
    assert model([6], {"t0": 7}, start=5, step=1, driver="torch").item() == 0


def test_a_time_before_the_start_is_refused():
    with pytest.raises(ValueError, match="not before start=11"):
        rained_on()([10.5, 12], start=11)


def test_what_is_new_sets_an_experiment_apart_for_checkpoints():
    def described(source=RAIN, start=10, **options):
        simulator = Simulator(rained_on(source), [12], Exact("X"), ["k"], start=start, **options)
        return repr(experiment_of(simulator).describe())

    held, effects = Input(RAIN.times, RAIN.values, hold=True), {"k": 0.1}
    others = {described(held), described(start=11), described(random_effects=effects)}
    assert described() == described() and len(others | {described()}) == 4

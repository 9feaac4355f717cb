import math

import pytest
import torch
from scipy import stats

from pyro_cle import CLE, Event, Reaction, Simulator, Variable
from pyro_cle.plugins import Exact
from pyro_cle.simulation.dynamics.assignments import binomial
from pyro_cle.simulation.simulator import changed_from
from pyro_cle.simulation.streams import TorchStream

INTEGRATORS = ["strang", "gillespie", "ode"]


def course(events, times, integrator="ode", parameters=None, **starts):
    """Of variables that only events change, on the torch driver, which compiles nothing."""
    variables = {name: Variable(start) for name, start in starts.items()}
    model = CLE({}, {"a": 1}, [], variables=variables, events=events).double()
    paths = model(times, parameters, integrator=integrator, step=10, driver="torch", seed=0)
    return paths.squeeze().tolist()


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_doses_repeat_at_shared_times_or_at_each_paths_own(integrator):
    doses = [Event("a", {"D": "D + 1"}, every="a", delay=0.5)]
    assert course(doses, [1, 1.5, 3.5], integrator, D=0) == [0, 1, 3]
    assert course(doses, [1, 1.5, 3.5], integrator, {"a": [0.1, 1]}, D=0) == [
        [5, 10, 30],
        [0, 1, 3],
    ]


def test_an_event_time_may_be_inferred():
    events = [Event("when", {"D": "D + 100"})]
    model = CLE({"D": 0}, {"when": 1}, [Reaction("D ->", rate=1)], events=events)
    when = torch.tensor([[0.0], [0.37], [2.0], [2.1]]).repeat_interleave(2000, 0)
    left = Simulator(model, [2], Exact("D"), ["when"], step=1)(when, seed=0).reshape(4, -1)
    right = torch.tensor([100 * math.exp(-2), 100 * math.exp(-1.63), 100, 0])
    assert ((left.mean(1) - right).abs() <= 4 * left.std(1) / 2000**0.5).all()


@pytest.mark.parametrize(
    ("condition", "counts"),
    [
        ("t >= 2", [0, 1, 1]),
        ("t > 2", [0, 0, 1]),
        ("t == 1.5", [0, 1, 1]),
        ("t > 2.5 and t < 2.501", [0, 0, 1]),
        ("mod(t, 1) < 0.5", [1, 2, 5]),
        ("sin(10 * t) < 0", [2, 3, 8]),
        ("t >= 0", [0, 0, 0]),
    ],
)
def test_a_condition_fires_each_time_that_it_turns_true(condition, counts):
    assert course([Event(condition, {"N": "N + 1"})], [1, 2, 5], N=0) == counts


def test_a_condition_that_holds_at_the_start_fires_if_asked():
    assert course([Event("t >= 0", {"N": 1}, fires_at_start=True)], [0, 1], N=0) == [1, 1]


def test_delayed_firings_queue_with_the_values_of_their_trigger_or_of_their_own_time():
    options = {"time": "mod(t, 1) >= 0.5", "delay": 2.25}
    events = [
        Event(assignments={"early": "t"}, values_at_trigger=True, **options),
        Event(assignments={"late": "t"}, **options),
        Event("t > 1 and t < 2", {"dropped": 1}, delay=1.5, persistent=False),
    ]
    found = torch.tensor(course(events, [2.7, 3, 4], early=0, late=0, dropped=0))
    torch.testing.assert_close(found, torch.tensor([[0, 0, 0], [0.5, 2.75, 0], [1.5, 3.75, 0]]))


def test_a_full_queue_fails_the_path_and_names_the_remedy():
    event = Event("mod(t, 1) >= 0.5", {"N": 1}, delay=9, max_pending=2)
    with pytest.warns(UserWarning, match="max_pending"):
        assert course([event], [2, 3], N=0) == [0, math.inf]


def test_events_at_one_instant_follow_priorities_and_set_each_other_off():
    def append(digit, condition, **options):
        return Event(condition, {"N": f"10 * N + {digit}"}, **options)

    events = [
        append(1, "t >= 1", priority=1),
        append(2, "t >= 1", priority=3),
        append(3, "N == 2", priority=2),
        append(4, "t >= 1 and N == 0", priority=0, persistent=False),
    ]
    assert course(events, [1], N=0) == 231
    assert course([append(3, "N == 21"), append(1, "N == 2"), append(2, 1)], [1], N=0) == 213


def test_equal_priorities_are_drawn_at_random():
    events = [Event(1, {"last": value}, priority=1) for value in (0, 1)]
    lasts = torch.tensor(course(events, [1], parameters={"a": torch.ones(2000)}, last=0))
    assert abs(lasts.mean() - 0.5) < 4 * 0.5 / 2000**0.5


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_a_cell_divides_just_when_its_volume_has_doubled(integrator):
    division = Event("V >= 2", {"V": 1, "X": "binomial(X, 0.5)"})
    volume = {"V": Variable(1, "log(2) * V")}
    model = CLE({"X": 1000}, {}, [], variables=volume, events=[division])
    x, v = model([3.5], num_paths=1000, integrator=integrator, step=0.23, seed=0)[:, 0].T
    sd = 0 if integrator == "ode" else math.sqrt(1000 / 8 * 7 / 8)
    assert v.tolist() == pytest.approx([math.sqrt(2)] * 1000, rel=1e-4)
    assert x.mean().item() == pytest.approx(125, abs=4 * sd / 1000**0.5)
    assert x.std().item() == pytest.approx(sd, rel=4 / 2000**0.5)


def test_without_noise_a_threshold_of_a_species_is_located():
    model = CLE(
        {"A": 100},
        {},
        [Reaction("A ->", rate=1)],
        variables={"when": Variable(0)},
        events=[Event("A < 50 and A > 49.99", {"when": "t"})],
    )
    assert model([9], integrator="ode")[0, 0, 1].item() == pytest.approx(math.log(2), rel=1e-4)


def test_both_drivers_give_the_same_paths_with_events():
    events = [Event("X > 30", {"X": "binomial(X, 0.3)"}, delay=0.1), Event("a", {"X": "X + 9"})]
    model = CLE({"X": 20}, {"a": 1}, [Reaction("-> X", rate=40)], events=events)
    values, options = {"a": torch.linspace(0.1, 0.9, 40)}, {"step": 0.1, "seed": 1}
    kernel, eager = (model([0.5, 1], values, driver=d, **options) for d in ("kernel", "torch"))
    torch.testing.assert_close(kernel, eager, atol=1e-3, rtol=0)


@pytest.mark.parametrize(("n", "p"), [(1, 0.5), (40, 0.5), (42, 0.5), (3000, 0.99), (10**9, 1e-8)])
def test_a_binomial_draw_has_the_binomial_law(n, p):
    count = 200_000
    noise = TorchStream((1, 2), (torch.arange(count), 0, 0), torch.float64)
    draws = binomial(*torch.tensor([[n], [p]], dtype=torch.float64).expand(2, count), noise)
    values, counts = draws.unique(return_counts=True)
    gaps = counts.cumsum(0).numpy() / count - stats.binom.cdf(values.numpy(), n, p)
    assert abs(gaps).max() < stats.kstwo.isf(1e-3, count)


def test_a_fraction_of_a_molecule_keeps_the_mean():
    noise = TorchStream((1, 2), (torch.arange(40_000), 0, 0), torch.float32)
    draws = binomial(torch.full((40_000,), 2.6), torch.full((40_000,), 0.3), noise)
    assert draws.max() <= 2.6 and abs(draws.mean() - 0.78) < 4 * draws.std() / 200


@pytest.mark.parametrize("integrator", ["strang", "euler_maruyama", "gillespie"])
def test_an_amount_stops_at_zero_but_a_fixed_species_does_not(integrator):
    events = [Event(1, {"A": -3, "T": -10})]
    model = CLE({"A": 5, "T": -1}, {}, [Reaction("A ->", rate=0)], fixed=["T"], events=events)
    with pytest.warns(UserWarning, match="sets A below 0.*Variable"):
        paths = model([0.5, 2], integrator=integrator, step=1, driver="torch")
    assert paths.tolist() == [[[5, -1], [0, -10]]]


def test_a_what_if_changes_the_model_just_after_its_time():
    model = CLE({"X": 0}, {"k": 1, "gain": 1}, [Reaction("-> X", rate="k")])
    simulator = Simulator(model, [2, 5], Exact("gain * X"), ["k"], "ode", driver="torch")
    changed = changed_from(simulator, 2, {"k": "k / 2", "X": "X + 1", "gain": 10})
    assert changed([4.0]).flatten().tolist() == pytest.approx([8, 150])
    assert simulator([4.0]).flatten().tolist() == pytest.approx([8, 20])


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (Event("N > 1", {"N": 0}, every=1), "every= repeats a time"),
        (Event(1, {"N": 0}, every=0), "every must be a positive number"),
        (Event(1, {"N": 0}, every="a - 1"), "repeats every 0"),
        (Event(1, {"N": 0}, delay=-1), "delay must be 0 or more"),
        (Event("N", {"N": 0}), "Only parameters may appear in the time"),
        (Event(1, {"a": 0}), "Make it a variable"),
        (Event("binomial(N, 0.5) > 1", {"N": 0}), "belongs in an event's assignments"),
    ],
)
def test_a_malformed_event_is_named(event, message):
    with pytest.raises(ValueError, match=message):
        course([event], [2], N=0)

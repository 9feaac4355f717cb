import copy
import math
import pickle
import re

import numpy as np
import pytest
import torch

from pyro_cle import CLE, Event, Reaction, models
from pyro_cle.plugins import ODE, Gillespie, Strang


@pytest.fixture
def decay():
    return CLE({"X": 100}, {"k": 0.1}, [Reaction("X ->", rate="k")])


def assert_poisson(counts, means):
    means = torch.as_tensor(means)
    assert ((counts.mean(0) - means).abs() <= 4 * (means / len(counts)).sqrt()).all()
    assert (
        (counts.var(0) - means).abs() <= 4 * ((means + 2 * means**2) / len(counts)).sqrt()
    ).all()


@pytest.mark.parametrize("kind", [list, np.array, torch.tensor])
def test_each_time_is_hit_exactly(decay, kind):
    times = [0, 0.013, 0.7, math.pi]
    paths = decay.simulate(kind(times), num_paths=2, integrator="ode", step=0.5)
    expected = 100 * torch.exp(-0.1 * torch.tensor(times))
    torch.testing.assert_close(paths, expected[:, None].expand(2, 4, 1))


def test_time_zero_alone_gives_the_initial_state(decay):
    assert decay([0]).tolist() == [[[100]]]


def test_parameters_and_initial_amounts_may_differ_by_path():
    model = CLE({"X": "2 * dose"}, {"k": 0.1, "dose": 5}, [Reaction("X ->", rate="k")])
    k, dose = torch.tensor([0.0, 1.0]), torch.tensor([3.0, 4.0])
    found = model([1], {"k": k, "dose": dose}, integrator="ode").flatten()
    torch.testing.assert_close(found, 2 * dose * torch.exp(-k))
    assert model([0], {"X": [1, 2]}).flatten().tolist() == [1, 2]


def test_seeds(decay):
    def run(seed):
        return decay([1], num_paths=5, seed=seed)

    assert torch.equal(run(1), run(1)) and not torch.equal(run(1), run(2))
    with torch.random.fork_rng():
        torch.manual_seed(0)
        first, second = run(None), run(None)
        torch.manual_seed(0)
        assert torch.equal(run(None), first) and not torch.equal(first, second)


@pytest.mark.parametrize("driver", ["kernel", "torch"])
def test_awkward_names_just_work(driver):
    def run(s, i, e, n, rate):
        reactions = [
            Reaction(f"{s} + {i} -> {e} + {i}", propensity=f"{rate} * {s} * {i} / {n}"),
            Reaction(f"{e} -> {i}", rate=rate),
        ]
        model = CLE({s: 90, i: 10, e: 0}, {n: 100, rate: 1}, reactions)
        return model([1], num_paths=4, step=0.5, seed=0, driver=driver)

    plain = run("a", "b", "c", "d", "e")
    assert torch.equal(run("S", "I", "E", "N", "lambda"), plain)
    assert torch.equal(run("lambda", "t", "exp", "torch", "β"), plain)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [2, 1]}, "times must increase, but 1 follows 2"),
        ({"times": [1, 1]}, "times must increase"),
        ({"times": [-1]}, "one is -1"),
        ({"times": [math.nan]}, "one is nan"),
        ({"times": []}, "times must be a list"),
        ({"times": 5}, "times must be a list"),
        ({"times": ["1"]}, "times must be a list"),
        ({"parameters": {"K": 1}}, "Did you mean 'k'?"),
        ({"parameters": {"k": [1, -2]}}, "Parameter k is negative (-2)"),
        ({"parameters": {"k": math.nan}}, "Parameter k is NaN"),
        ({"parameters": {"X": -1}}, "initial amount of X is negative"),
        ({"parameters": {"k": [1, 2]}, "num_paths": 3}, "k has shape (2,) for 3 paths"),
        ({"parameters": {"k": [[1, 2]]}}, "k has shape (1, 2)"),
        ({"num_paths": 0}, "num_paths must be a whole number"),
        ({"num_paths": 2.5}, "num_paths must be a whole number"),
        ({"step": 0}, "step must be a positive number"),
        ({"step": math.nan}, "step must be a positive number"),
        ({"step": "auto"}, "step must be a positive number"),
        ({"step": 1e-12}, "needs over 1e+09 steps"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"integrator": "strung"}, "Did you mean 'strang'? Known names: euler_maruyama"),
        ({"driver": "gpu"}, "driver must be one of"),
        (
            {"driver": "kernel", "parameters": {"k": torch.ones(1, requires_grad=True)}, "step": 1},
            "The kernel runs on the CPU without gradients",
        ),
    ],
)
def test_a_bad_argument_is_named(decay, arguments, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        decay.simulate(**{"times": [1]} | arguments)


def test_a_wrong_type_is_named(decay):
    with pytest.raises(TypeError, match="is no integrator"):
        decay([1], integrator=Strang)
    with pytest.raises(TypeError, match="k must be a number or a tensor, not the text '1'"):
        decay([1], {"k": "1"})


def test_expressions_along_paths(decay):
    paths = decay([1, 2], num_paths=3, seed=0)
    found = decay.evaluate("k * X + t", paths, [1, 2], {"k": [1, 2, 3]})
    torch.testing.assert_close(
        found, torch.tensor([[1], [2], [3]]) * paths[..., 0] + torch.tensor([1, 2])
    )
    with pytest.raises(ValueError, match="their last axis must hold X"):
        decay.propensities([1, 2])


def test_double_keeps_the_digits_that_were_given(decay):
    paths = decay.double()([3], integrator=ODE(rtol=1e-13), step=0.1)
    assert paths.dtype == torch.float64
    assert paths.item() == pytest.approx(100 * math.exp(-0.3), rel=1e-12)
    assert decay.float()([3]).dtype == torch.float32


def test_it_behaves_as_a_torch_module(decay):
    before = decay([1], seed=0)
    for twin in (copy.deepcopy(decay), pickle.loads(pickle.dumps(decay))):
        assert torch.equal(twin([1], seed=0), before)
    decay.load_state_dict(decay.state_dict() | {"parameter_values": torch.zeros(1)})
    assert decay([1]).item() == 100
    assert "X ->  [rate k]" in repr(decay) and "k = 0, X = 100" in repr(decay)


@pytest.mark.parametrize("integrator", ["strang", "gillespie"])
class TestChangesInTime:
    def test_a_switch_is_met_exactly_at_any_step(self, integrator):
        law = "where(t >= on and 2 * t < 3, 40, 0)"
        model = CLE({"X": 0}, {"on": 0.37}, [Reaction("-> X", propensity=law)])
        paths = model([0.3, 1, 5], num_paths=10_000, step=10, integrator=integrator, seed=0)
        assert_poisson(paths[..., 0], [0, 40 * 0.63, 40 * 1.13])

    def test_a_switch_may_differ_by_path(self, integrator):
        model = CLE({"X": 0}, {"on": 0}, [Reaction("-> X", propensity="40 * (t > on)")])
        on = torch.tensor([0.25, 0.75]).repeat(5000)
        paths = model([1], {"on": on}, step=0.05, integrator=integrator, seed=0)
        assert_poisson(paths.view(5000, 2), [30.0, 10.0])

    def test_events_apply_in_order_and_before_the_report(self, integrator):
        events = [
            Event(0, {"A": "A + 1"}),
            Event("when", {"A": "B", "B": "A"}),
            Event("when", {"A": "A * t"}),
            Event(2.5, {"B": "B - 100"}),
            Event(9, {"A": 0}),
        ]
        model = CLE({"A": 1, "B": 5}, {"when": 2}, [Reaction("A ->", rate=0)], events=events)
        paths = model([0, 1, 2, 3], integrator=integrator, driver="torch")
        assert paths[0].tolist() == [[2, 5], [2, 5], [10, 2], [10, 0]]

    def test_a_fixed_species_is_a_constant_source(self, integrator):
        model = CLE({"F": 7, "X": 0}, {}, [Reaction("F -> X", rate=3)], fixed=["F"])
        paths = model([2], num_paths=10_000, integrator=integrator, seed=0)
        assert (paths[..., 0] == 7).all()
        assert_poisson(paths[:, 0, 1], 42.0)


@pytest.mark.parametrize("driver", ["kernel", "torch"])
@pytest.mark.parametrize("integrator", ["strang", "euler_maruyama", Gillespie(max_leaps=100)])
def test_exploding_paths_are_counted_and_spare_their_neighbours(integrator, driver):
    model = CLE({"X": 20}, {"k": 0}, [Reaction("2 X -> 3 X", rate="k")])
    options = {"integrator": integrator, "step": 0.1, "seed": 0, "driver": driver}
    calm = model([0, 1, 2], {"k": [0.01, 0.01, 0.01]}, **options)
    with pytest.warns(UserWarning, match="1 of 3 paths exploded"):
        paths = model([0, 1, 2], {"k": [0.01, 1e3, 0.01]}, **options)
    assert paths[1].flatten().tolist() == [20, math.inf, math.inf]
    assert torch.equal(paths[::2], calm[::2])


@pytest.mark.parametrize("driver", ["kernel", "torch"])
@pytest.mark.parametrize("integrator", ["strang", "gillespie"])
def test_an_undefined_propensity_is_flagged_and_no_event_hides_it(integrator, driver):
    reaction = Reaction("-> X", propensity="max(1, sqrt(where(t < 1, 1, -1)))")
    model = CLE({"X": 0}, {}, [reaction], events=[Event(2, {"X": 0})])
    with pytest.warns(UserWarning, match="a propensity was undefined"):
        paths = model([1, 3], integrator=integrator, step=0.5, driver=driver)
    assert paths.isinf().flatten().tolist() == [False, True]


@pytest.mark.parametrize("integrator", ["strang", Strang("lamperti"), "euler_maruyama", "ode"])
class TestGradients:
    @pytest.mark.parametrize("name", ["michaelis_menten", "repressilator", "sir"])
    def test_finite_at_zero_counts(self, integrator, name):
        model = getattr(models, name)().requires_grad_()
        with torch.no_grad():
            model.initial_amounts[1] = 0
        second = model.species_names[1]
        amounts = torch.tensor([0.0, 1e-12, 0.01, 1.0]).repeat(8).requires_grad_()
        model([0.3], {second: amounts}, integrator=integrator, step=0.1, seed=0).sum().backward()
        for values in (*model.parameters(), amounts):
            assert values.grad.isfinite().all() and values.grad.any()

    @pytest.mark.parametrize("name", ["michaelis_menten", "lotka_volterra"])
    def test_equal_to_finite_differences(self, integrator, name):
        model = getattr(models, name)().double()
        names = [*model.parameter_names, *model.species_names]
        centre = torch.cat([model.parameter_values, model.initial_amounts + 5])

        def run(scales):
            values = dict(zip(names, centre * scales, strict=True))
            options = {"integrator": integrator, "step": 0.2, "seed": 0, "driver": "torch"}
            return model([0.4], values, num_paths=4, **options)

        scales = torch.ones_like(centre, requires_grad=True)
        assert torch.autograd.gradcheck(run, scales, rtol=1e-4, fast_mode=True)


def test_the_gradient_of_a_mean_is_right_near_zero():
    model = CLE({"X": 0}, {"k": 1}, [Reaction("-> X", rate="k"), Reaction("X ->", rate=1)])
    k = torch.ones(20_000, requires_grad=True)
    model([1], {"k": k}, step=0.25, seed=0).sum().backward()
    assert abs(k.grad.mean() - (1 - math.exp(-1))) < 4 * k.grad.std() / len(k) ** 0.5

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

from pyro_cle import CLE, Reaction, Simulator, read_data
from pyro_cle.plugins import Exact, Gaussian, Poisson
from pyro_cle.simulation.simulator import bind

MODEL = CLE({"A": 100, "B": 0}, {"k": 0.5}, [Reaction("A -> B", rate="k")])
TIMES = [1.0, 2.0, 3.0]
X = torch.tensor([[60.0, 40.0], [37.0, 63.0], [22.0, 78.0]])
NOISY = Simulator(MODEL, TIMES, Gaussian(["A", "B"], "sigma"), ["k", "sigma"])
THETA = torch.tensor([[0.5, 1.0], [0.2, 3.0]])


def noiseless(observed, parameters=("k",), **options):
    return Simulator(MODEL, TIMES, Exact(observed), parameters, "ode", 0.01, **options)


def left(rate, start=100.0):
    return start * torch.exp(-rate * torch.tensor(TIMES))


def assert_close(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=1e-3, atol=1e-3)


def frame(*names):
    return pd.DataFrame(X[:, : len(names)].numpy(), columns=names)


def table(*names):
    return read_data(frame(*names).assign(time=TIMES))


@pytest.mark.parametrize("batch", [(), (1,), (5,), (4, 2)])
@pytest.mark.parametrize(
    ("options", "event"),
    [
        ({}, (3, 2)),
        ({"flat": True}, (6,)),
        ({"conditions": [{}]}, (1, 3, 2)),
        ({"conditions": [{}, {"A": 5}], "flat": True}, (12,)),
    ],
)
def test_shapes(batch, options, event):
    x = noiseless(["A", "B"], **options)(torch.full((*batch, 1), 0.5))
    assert (x.shape, x.dtype) == ((*batch, *event), torch.float32)


@pytest.mark.parametrize(
    "theta", [[[1, 2]], np.array([[2.0, 1.0]])[:, ::-1], torch.tensor([[1, 2]]), np.int8([[1, 2]])]
)
def test_theta_may_be_any_array(theta):
    assert torch.equal(NOISY(theta, seed=0), NOISY(torch.tensor([[1.0, 2.0]]), seed=0))


@pytest.mark.parametrize("shape", [(), (3,), (2, 1), (0, 2)])
def test_theta_of_another_shape_is_refused(shape):
    with pytest.raises(ValueError, match="rows of 2: k, sigma"):
        NOISY(torch.ones(shape))


def test_without_a_seed_it_follows_torch():
    torch.manual_seed(1)
    first, second = NOISY(THETA), NOISY(THETA)
    torch.manual_seed(1)
    assert torch.equal(NOISY(THETA), first)
    assert (first != second).all()


def test_a_seed_decides_the_data_and_leaves_torch_alone():
    before = torch.get_rng_state()
    assert torch.equal(NOISY(THETA, seed=3), pickle.loads(pickle.dumps(NOISY))(THETA, seed=3))
    assert (NOISY(THETA, seed=3) != NOISY(THETA, seed=4)).all()
    assert torch.equal(torch.get_rng_state(), before)


def test_the_data_have_the_law_of_the_model_and_its_noise():
    count, survival = 20_000, math.exp(-0.5)
    x = NOISY(torch.tensor([0.5, 3.0]).expand(count, 2), seed=0)[:, 0, 0]
    variance = 100 * survival * (1 - survival) + 3.0**2
    assert x.mean() == pytest.approx(100 * survival, abs=4 * math.sqrt(variance / count))
    assert x.var() == pytest.approx(variance, rel=4 * math.sqrt(2 / count))


def test_unknowns_may_be_initial_amounts_and_parts_of_an_observed_expression():
    x = noiseless(["scale * A + t", "A + B"], ["scale", "A", "k"])([2.0, 50.0, 0.3])
    assert_close(x[:, 0], 2 * left(0.3, 50) + torch.tensor(TIMES))
    assert_close(x[:, 1], torch.full((3,), 50.0))


def test_conditions_set_numbers_and_stand_in_unknowns():
    conditions = [{}, {"A": 10}, {"k": "k_treated"}]
    x = noiseless("A", ["k", "k_treated"], conditions=conditions)([[0.5, 0.1], [0.2, 1.0]])
    assert_close(x[0, ..., 0], torch.stack([left(0.5), left(0.5, 10), left(0.1)]))
    assert_close(x[1, ..., 0], torch.stack([left(0.2), left(0.2, 10), left(1.0)]))


@pytest.mark.parametrize("bad", [-0.5, math.nan])
def test_a_row_out_of_range_is_nan_and_spares_the_others(bad):
    with pytest.warns(UserWarning, match="k is negative or NaN"):
        x = NOISY([[bad, 1.0], [0.5, 1.0]])
    assert x[0].isnan().all()
    assert x[1].isfinite().all()


def test_the_noise_of_a_negative_sigma_is_nan():
    assert NOISY([0.5, -1.0]).isnan().all()


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"model": "sir"}, TypeError, "must be a CLE"),
        ({"observation": ["A"]}, TypeError, "no observation model"),
        ({"observation": Exact("AA")}, ValueError, "AA"),
        ({"observation": Gaussian("A", "sigma")}, ValueError, "needs 'sigma'"),
        ({"parameters": ["kk"]}, ValueError, "kk"),
        ({"parameters": ["k", "k"]}, ValueError, "each unknown once"),
        ({"parameters": []}, ValueError, "each unknown once"),
        ({"times": [2, 1]}, ValueError, "must increase"),
        ({"step": 0}, ValueError, "step must be"),
        ({"integrator": "strange"}, ValueError, "strang"),
        ({"conditions": []}, ValueError, "conditions is empty"),
        ({"conditions": {"A": 1}}, TypeError, "one dict a series"),
        ({"conditions": [{"AA": 1}]}, ValueError, "AA"),
        ({"conditions": [{"A": "A0"}]}, ValueError, "A0"),
        ({"conditions": [{"A": [1]}]}, TypeError, "a number or a name"),
        ({"conditions": [{"A": -1}]}, ValueError, "A"),
        ({"conditions": [{"k": 1}, {"k": 2}]}, ValueError, "has no effect"),
    ],
)
def test_a_bad_argument_is_named(changes, error, message):
    arguments = {"model": MODEL, "times": TIMES, "observation": Exact("A"), "parameters": ["k"]}
    with pytest.raises(error, match=message):
        Simulator(**arguments | changes)


@pytest.mark.parametrize(
    "x_o",
    [
        X,
        X[None],
        X[None, None],
        X.flatten(),
        X.reshape(1, -1),
        X.long(),
        X.double().requires_grad_(),
        X.tolist(),
        X.flip(0).numpy()[::-1],
        frame("A", "B").astype("Int64"),
        frame(0, 1),
        table("A", "B"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_every_form_of_x_o_is_the_same_data(x_o):
    data = bind(NOISY, x_o)[1]
    assert data.dtype == torch.float32
    assert torch.equal(data, X[None])


@pytest.mark.parametrize(
    "x_o",
    [
        [60, None, 22],
        np.ma.array([60, 0, 22], mask=[False, True, False]),
        pd.Series([60, pd.NA, 22], dtype="Int64"),
    ],
)
def test_every_form_of_a_missing_value_is_nan(x_o):
    assert bind(noiseless("A"), x_o)[1].flatten().isnan().tolist() == [False, True, False]


def test_several_series_are_replicates_unless_there_are_conditions():
    three = X.expand(3, 3, 2)
    assert bind(NOISY, three)[0].shape == bind(NOISY, three[None])[0].shape == (3, 3, 2)
    simulator = noiseless(["A", "B"], conditions=[{}, {"A": 5}])
    assert bind(simulator, three[:2].flatten())[0].conditions == ({}, {"A": 5})
    for x_o in (three, X):
        with pytest.raises(ValueError, match=r"gives \(2, 3, 2\)"):
            bind(simulator, x_o)


@pytest.mark.parametrize(
    ("x_o", "error", "message"),
    [
        (X.T, ValueError, "3 times by A, B"),
        (X[:2], ValueError, "3 times by A, B"),
        (X.expand(2, 2, 3, 2), ValueError, "3 times by A, B"),
        (torch.empty(0, 3, 2), ValueError, "3 times by A, B"),
        (X / 0, ValueError, "infinite"),
        (X * torch.tensor([1, math.nan]), ValueError, "no value of B"),
        ("counts.csv", TypeError, "read_data"),
        ({"A": [1, 2, 3]}, TypeError, "read_data"),
        (table("A"), ValueError, "observes A, B"),
        (frame("A", "B").assign(time=[4, 5, 6]), ValueError, r"read_data\(x_o\)"),
        (read_data(frame("A", "B").assign(time=[1, 2, 4])), ValueError, "times are not"),
    ],
)
def test_data_that_do_not_fit_are_refused(x_o, error, message):
    with pytest.raises(error, match=message):
        bind(NOISY, x_o)


def test_tiny_times_are_told_apart():
    simulator = Simulator(MODEL, [1e-9, 2e-9, 3e-9], Exact("A"), ["k"])
    with pytest.raises(ValueError, match="times are not"):
        bind(simulator, read_data(frame("A").assign(time=[2e-9, 4e-9, 6e-9])))


def test_the_observation_model_checks_the_data():
    with pytest.raises(ValueError, match="whole numbers"):
        bind(Simulator(MODEL, TIMES, Poisson("A"), ["k"]), [1.0, 2.5, 3.0])


@pytest.mark.parametrize("form", [frame, table])
@pytest.mark.parametrize(
    ("observed", "names", "order"),
    [
        (["A", "B"], ["B", "A"], [1, 0]),
        (["A", "B"], ["b (nM)", "a [nM]"], [1, 0]),
        (["A + B", "A"], ["A", "A+B"], [1, 0]),
        (["A", "B"], ["red", "green"], [0, 1]),
        (["A", "B"], ["A", "green"], [0, 1]),
        (["2 * A", "2 * B"], ["A", "B"], [0, 1]),
        (["2 * A", "2 * B"], ["B", "A"], [1, 0]),
        (["A", "A"], ["A", "again"], [0, 1]),
    ],
)
def test_columns_go_by_name_or_else_by_position(form, observed, names, order):
    assert torch.equal(bind(noiseless(observed), form(*names))[1][0], X[:, order])


def test_spare_columns_of_a_table_are_left_out():
    assert torch.equal(bind(noiseless("B"), table("A", "B"))[1][0], X[:, 1:])


@pytest.mark.parametrize("form", [frame, table])
@pytest.mark.parametrize(
    ("observed", "names"),
    [
        (["A"], ["B"]),
        (["A", "B"], ["B", "green"]),
        (["A", "B"], ["green", "a"]),
        (["A + B", "A"], ["A", "total"]),
        (["2 * A", "2 * B"], ["B", "green"]),
    ],
)
def test_a_column_named_for_something_else_is_refused(form, observed, names):
    with pytest.raises(ValueError, match="would be read as"):
        bind(noiseless(observed), form(*names))


def test_letter_case_counts_where_the_model_makes_it_count():
    model = CLE({"A": 1, "a": 1}, {"k": 1}, [Reaction("A -> a", rate="k")])
    with pytest.raises(ValueError, match="would be read as"):
        bind(Simulator(model, TIMES, Exact("A"), ["k"]), table("a"))

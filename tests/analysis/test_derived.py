"""Derived quantities against arithmetic on the stored draws and paths."""

import numpy as np
import pytest
import torch
from torch.distributions import Uniform

from pyro_cle import ABCSMCDC, CLE, Input, Reaction, Simulator, derived, forecast, plots
from pyro_cle.plugins import Gaussian
from pyro_cle.results.summary import derived_table, summarize

pytestmark = pytest.mark.filterwarnings("ignore::pyro_cle.FitWarning")
TIMES, AGES = [1.0, 2.0, 3.0, 4.0], ["young", "old"]


def fitted(simulator, prior, truth):
    sampler = ABCSMCDC(simulator, prior, show_progress_bars=False)
    return sampler(simulator(torch.tensor(truth), seed=1), 50, num_samples=200, seed=0)


@pytest.fixture(scope="module")
def by_age():
    model = CLE(
        {"A[a]": [300, 500]},
        {"k[a]": 0.3, "dose": 1.0},
        [Reaction("A[a] ->", rate="k[a] * dose", name="loss[a]")],
        indices={"a": AGES},
        definitions={"total": "sum(A[a], a)"},
        inputs={"heat": Input([0, 10], [20, 30])},
    )
    conditions = [{"dose": 1.0}, {"dose": 2.0}]
    simulator = Simulator(model, TIMES, Gaussian("A[a]", 5.0), ["k[a]"], conditions=conditions)
    return simulator, fitted(simulator, {"k[a]": Uniform(0.05, 1.0)}, [0.2, 0.4])


def test_series_indices_inputs_and_earlier_names(by_age):
    simulator, idata = by_age
    expressions = {
        "life": "1 / k[a]",
        "ratio": "life[young] / life[old]",
        "rate[a]": "k[a] * dose",
        "share": "A[a] / total * heat + t",
    }
    result = derived(simulator, idata, expressions)
    found, k, amounts = result["derived"], idata["posterior"]["k"], idata["species"]["A"]
    assert found["life"].dims == ("chain", "draw", "a")
    assert found["share"].dims == ("chain", "draw", "series", "time", "a")
    np.testing.assert_allclose(found["life"], 1 / k)
    np.testing.assert_allclose(found["ratio"], k.sel(a="old") / k.sel(a="young"))
    np.testing.assert_allclose(found["rate"].isel(series=1), 2 * k)
    by_hand = amounts / amounts.sum("a") * (20 + amounts["time"]) + amounts["time"]
    np.testing.assert_allclose(found["share"], by_hand, rtol=1e-6)
    table = summarize(result)
    assert table.loc["ratio", "mean"] == pytest.approx(float(found["ratio"].mean()))
    assert "rate[old] (1)" in table.index
    assert len(derived_table(result)) == 2 + 1 + 4 + 16
    assert len(plots.plot_derived(result).axes) == 2 + 1 + 2 + 4


def test_counts_of_reactions_are_found_again(by_age):
    simulator, idata = by_age
    found = derived(simulator, idata, {"n": "change(loss[old])", "left": "A[old] + loss[old]"})
    np.testing.assert_allclose(found["derived"]["left"], 500, rtol=1e-4)
    lost = -idata["species"]["A"].sel(a="old").diff("time")
    gap = (found["derived"]["n"] - lost).mean(("chain", "draw")) / lost.std(("chain", "draw"))
    assert abs(gap).max() < 0.6


def test_a_forecast_is_followed_on(by_age):
    simulator, idata = by_age
    result = derived(simulator, forecast(simulator, idata, [5, 6], seed=0), {"N": "total"})
    by_hand = result["predicted_species"]["A"].sum("a")
    np.testing.assert_allclose(result["predicted_derived"]["N"], by_hand, rtol=1e-6)


def test_each_series_has_its_own_value_but_for_the_population():
    model = CLE({"A": 300}, {"k": 0.3}, [Reaction("A ->", rate="k")])
    options = {"conditions": [{}] * 3, "random_effects": {"k": 0.3}}
    simulator = Simulator(model, TIMES, Gaussian("A", 5.0), ["k"], "ode", **options)
    idata = fitted(simulator, {"k": Uniform(0.05, 1.0)}, [0.3])
    expressions = {"own": "1 / k", "typical": "population(1 / k)", "flux": "k * A"}
    found, own = derived(simulator, idata, expressions)["derived"], idata["random_effects"]["k"]
    np.testing.assert_allclose(found["own"], 1 / own)
    np.testing.assert_allclose(found["typical"], 1 / idata["posterior"]["k"])
    np.testing.assert_allclose(found["flux"], own * idata["species"]["A"], rtol=1e-6)


@pytest.mark.parametrize(
    ("expressions", "message"),
    [({"x": "dosee"}, "Did you mean"), ({"x": "1 +"}, "derived quantity x"), (["k"], "by name")],
)
def test_mistakes_are_named(by_age, expressions, message):
    with pytest.raises(ValueError, match=message):
        derived(*by_age, expressions)


def test_draws_without_a_value_are_told_of(by_age):
    with pytest.warns(UserWarning, match="not a finite number for 100"):
        result = derived(*by_age, {"x": "log(-k[old])"})
    assert "x" not in summarize(result).index

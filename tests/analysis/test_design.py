import math

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import LogNormal, Normal

from pyro_cle import ABCSMCDC, CLE, Reaction, Simulator, plots, suggest_experiment
from pyro_cle.analysis.design import fisher, scoring
from pyro_cle.analysis.design.rows import Row, coarse_times, finer_times, part_of
from pyro_cle.cli import main
from pyro_cle.plugins import Exact, Gaussian
from pyro_cle.simulation.simulator import experiment_of

LINE = CLE({"X": 0}, {"k": 1.0}, [Reaction("-> X", rate="k")])
PRIOR = {"X": Normal(20.0, 2.0), "k": Normal(10.0, 1.0)}
TIMES = np.arange(0.0, 4.01, 0.5)


@pytest.fixture(autouse=True)
def less_effort(monkeypatch):
    monkeypatch.setattr(scoring, "_MOST_EXPERIMENTS", 200)
    monkeypatch.setattr(fisher, "_MOST_PATHS", 512)


def suggested(simulator, belief, **options):
    return suggest_experiment(simulator, belief, seed=0, show_progress_bars=False, **options)


def line(times=TIMES, **options):
    return Simulator(LINE, times, Gaussian(["X"], 1.0), ["X", "k"], "ode", **options)


def covariance(times):
    """Of the line's height and slope."""
    slopes = np.stack([np.ones(len(times)), times], 1)
    return np.linalg.inv(np.diag([1 / 4, 1]) + slopes.T @ slopes)


def test_a_line_is_measured_at_its_ends():
    found = suggested(line(), PRIOR, rows=2)
    assert found.rows.to_dict("list") == {"series": [0, 0], "time": [0.0, 4.0]}
    assert list(found.even_rows["time"]) == [2.0, 4.0]
    right = -np.log(np.linalg.det(covariance([0, 4])) / 4) / 2
    assert abs(found.information - right) < 4 * found.error < 0.3
    assert list(found.expected_sd.values()) == pytest.approx(
        np.diag(covariance([0, 4])) ** 0.5, 0.03
    )
    assert list(found.table["even"]) == pytest.approx(np.diag(covariance([2, 4])) ** 0.5, 0.03)
    assert len(plots.plot_design(found).axes) == 2


def test_a_target_moves_the_design():
    found = suggested(line(), PRIOR, targets={"later": "X + 1.5 * k"})
    variances = {time: np.array([1, 1.5]) @ covariance([time]) @ [1, 1.5] for time in TIMES}
    assert list(found.rows["time"]) == [min(variances, key=variances.get)] == [2.0]
    assert found.expected_sd["later"] == pytest.approx(variances[2.0] ** 0.5, rel=0.03)
    assert found.information == pytest.approx(math.log(6.25 / variances[2.0]) / 2, abs=0.04)


def test_a_fit_is_a_belief():
    earlier = [3.5, 4.0]
    sampler = ABCSMCDC(line(earlier), PRIOR, show_progress_bars=False)
    found = suggested(line(), sampler(torch.tensor([[55.0], [60.0]]), seed=0))
    assert list(found.rows["time"]) == [0.0]
    assert list(found.table["now"]) == pytest.approx(np.diag(covariance(earlier)) ** 0.5, 0.08)
    assert list(found.expected_sd.values()) == pytest.approx(
        np.diag(covariance([0, *earlier])) ** 0.5, 0.1
    )


def test_a_death_process_is_counted_when_a_fifth_is_left():
    model = CLE({"X": 50}, {"beta": 1.0}, [Reaction("X ->", rate="beta")])
    simulator = Simulator(model, np.arange(1, 21) / 2, Exact("X"), ["beta"], "gillespie")
    found = suggested(simulator, {"beta": LogNormal(0.0, 0.1)})
    z, weights = np.polynomial.hermite_e.hermegauss(21)
    chances = stats.binom.pmf(np.arange(51), 50, np.exp(-1.5 * np.exp(0.1 * z))[:, None])
    weights = weights / weights.sum()
    right = stats.entropy(weights @ chances) - weights @ stats.entropy(chances, axis=1)
    assert list(found.rows["time"]) == [1.5]
    assert abs(found.information - right) < 4 * found.error < 0.05


def test_random_effects_spread_the_rows_over_series():
    options = {"conditions": [{}] * 3, "random_effects": {"k": 0.1}}
    simulator = Simulator(LINE, [3.0, 3.5, 4.0], Gaussian(["X"], 1.0), ["k"], "ode", **options)
    found = suggested(simulator, {"k": Normal(10.0, 1.0)}, rows=3)
    assert found.rows.to_dict("list") == {"series": [0, 1, 2], "time": [4.0] * 3}
    assert found.expected_sd["k"] == pytest.approx((1 + 3 / (1 + 1 / 16)) ** -0.5, rel=0.08)


def test_the_condition_that_tells_is_chosen_within_its_limit():
    simulator = line(conditions=[{"k": 0.0}, {}])
    assert list(suggested(simulator, PRIOR, targets="k").rows["series"]) == [1]
    found = suggested(simulator, PRIOR, rows=2, targets=["k"], rows_per_series=1)
    assert list(found.rows["series"]) == [0, 1]
    assert found.rows["time"][1] == 4.0


def test_a_part_keeps_each_rows_interval_and_error_bar():
    noise = Gaussian(["change(X)"], torch.arange(1.0, 5.0)[:, None] * 1e-3)
    whole = experiment_of(Simulator(LINE, [1.0, 2.0, 4.0, 8.0], noise, ["k"], "ode"))
    part = part_of(whole, [0], [3])
    data = part.experiment.simulate(torch.ones(2000, 1), 1.0, 0)[:, 0, part.times.index(3), 0]
    assert (float(data.mean()), float(data.std())) == pytest.approx((4.0, 4e-3), rel=0.06)


@settings(max_examples=20)
@given(st.integers(1, 10**5), st.floats(0, 1))
def test_finer_times_reach_any_time(total, share):
    wanted, tried = round(share * (total - 1)), coarse_times(total, 48)
    for _ in range(4):
        best = min(tried, key=lambda time: abs(time - wanted))
        tried |= finer_times([(Row(0, best),)], tried, 48)
    assert wanted in tried <= set(range(total))


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"rows": 10}, "only 9 to choose from"),
        ({"targets": ["kk"]}, "kk"),
        ({"targets": ["k * t"]}, "changes over time"),
        ({"targets": ["2 + 2"]}, "depends on no unknown"),
        ({"targets": []}, "targets must list"),
    ],
)
def test_mistakes_are_named(options, text):
    with pytest.raises(ValueError, match=text):
        suggested(line(), PRIOR, **options)


def test_the_command_needs_no_data(tmp_path, capsys):
    (tmp_path / "line.toml").write_text(
        """
        model = { species = { X = 0 }, parameters = { k = 1 }, reactions = [
            { equation = "-> X", rate = "k" }] }
        observation = { model = "gaussian", observed = ["X"], sigma = 1 }
        conditions = { off = { k = 0 }, "=on" = {} }
        priors = { X = "normal(20, 2)", k = "normal(10, 1)" }
        simulation = { integrator = "ode" }
        derived = { daily = "24 * k" }
        """
    )
    words = ["suggest", str(tmp_path / "line.toml"), "--out", str(tmp_path / "out"), "--seed", "0"]
    assert main(words) == 1
    assert "Give --times" in capsys.readouterr().err
    assert main([*words, "--times", "0:4:1", "--target", "daily"]) == 0
    assert pd.read_csv(tmp_path / "out/design.csv").to_numpy().tolist() == [["'=on", 4]]
    sds = pd.read_csv(tmp_path / "out/expected_sd.csv", index_col="name")
    assert sds.loc["daily", "suggested"] == pytest.approx(24 * covariance([4])[1, 1] ** 0.5, 0.04)
    assert (tmp_path / "out/design.png").is_file()

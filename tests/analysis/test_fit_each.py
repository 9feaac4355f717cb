import json

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Normal

from pyro_cle import CLE, FitWarning, Reaction, Simulator, fit_each, load_result, plots, read_data
from pyro_cle.analysis.each import fitting
from pyro_cle.analysis.each.job import Job
from pyro_cle.cli import main
from pyro_cle.inference.workers import run_in_processes
from pyro_cle.plugins import Gaussian

TIMES = np.arange(1.0, 9.0)
PRIOR = {"k": Normal(5.0, 1.0)}
QUICK = {"num_particles": 200, "num_samples": 200, "show_progress_bars": False}


@pytest.fixture(scope="module")
def simulator():
    """The amount is `k t`, so the posterior is normal."""
    model = CLE({"X": 0}, {"k": 1.0}, [Reaction("-> X", rate="k")])
    return Simulator(model, TIMES, Gaussian(["X"], 2.0), ["k"], "ode")


@pytest.fixture(scope="module")
def sets():
    rng, labels = np.random.default_rng(0), ["Mt2", "MT2", "../=x", "aux"]
    return {name: rng.normal(k * TIMES, 2.0)[:, None] for k, name in enumerate(labels, 3)}


@pytest.fixture(scope="module")
def table(simulator, sets):
    return fit_each(simulator, PRIOR, sets, seed=1, threads=1, **QUICK)


def exact(times, values):
    precision = 1 + (times**2).sum() / 4
    return (5 + times @ values / 4) / precision, precision**-0.5


def test_each_row_is_its_own_exact_posterior(table, sets):
    assert list(table.index) == [(label, "k") for label in sets]
    assert (table["verdict"] == "sound").all()
    assert table["log_evidence"].notna().all()
    for label, values in sets.items():
        (mean, sd), row = exact(TIMES, values[:, 0]), table.loc[label, "k"]
        assert abs(row["mean"] - mean) < 4 * sd / row["ess"] ** 0.5
        assert row["sd"] == pytest.approx(sd, rel=4 / (2 * row["ess"]) ** 0.5)
    assert len(plots.plot_each(table).axes) == 1


def test_threads_and_order_change_nothing(simulator, sets, table):
    before = torch.get_num_threads(), torch.get_rng_state()
    found = fit_each(simulator, PRIOR, dict(reversed(sets.items())), seed=1, threads=3, **QUICK)
    pd.testing.assert_frame_equal(found.loc[list(sets)], table, check_exact=True)
    assert torch.get_num_threads() == before[0]
    assert torch.get_rng_state().equal(before[1])


def test_a_process_changes_nothing(simulator, sets, table, monkeypatch):
    monkeypatch.setattr(fitting, "run_tasks", lambda *given, **_: run_in_processes(*given))
    found = fit_each(simulator, PRIOR, dict(list(sets.items())[:2]), seed=1, threads=1, **QUICK)
    pd.testing.assert_frame_equal(found, table[:2], check_exact=True)


def test_a_cluster_changes_nothing(simulator, sets, table):
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 1,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.Client(processes=False, threads_per_worker=2, **options) as client:
        found = fit_each(simulator, PRIOR, sets, seed=1, client=client, **QUICK)
    pd.testing.assert_frame_equal(found, table, check_exact=True)


def test_a_failure_stops_no_other_and_a_table_keeps_its_times(simulator):
    other = read_data(pd.DataFrame({"time": [2.0, 20.0], "X": [9.0, 101.0]}))
    with pytest.warns(FitWarning, match="1 of 2 fits failed, such as 7"):
        found = fit_each(simulator, PRIOR, {7: np.ones((3, 1)), 8: other}, seed=1, **QUICK)
    assert found.loc[(7, "k"), "verdict"] == "failed"
    assert "has shape (3, 1)" in found.loc[(7, "k"), "reason"]
    assert np.isnan(found.loc[(7, "k"), "mean"])
    mean, sd = exact(np.array([2.0, 20.0]), np.array([9.0, 101.0]))
    assert abs(found.loc[(8, "k"), "mean"] - mean) < 0.3 * sd


def test_it_goes_on_where_it_stopped(simulator, sets, table, tmp_path, monkeypatch):
    made, usual = [], Job.__call__

    def counted(self, name, *rest):
        made.append(name)
        if len(made) == 3:
            raise KeyboardInterrupt
        return usual(self, name, *rest)

    monkeypatch.setattr(Job, "__call__", counted)
    options = {"out": tmp_path, "threads": 1, **QUICK}
    with pytest.raises(KeyboardInterrupt):
        fit_each(simulator, PRIOR, sets, seed=1, **options)
    with (tmp_path / "journal.jsonl").open("a") as journal:
        journal.write('{"label": "torn')
    for _ in range(2):
        found = fit_each(simulator, PRIOR, sets, **options)
        pd.testing.assert_frame_equal(found, table, check_exact=True)
    assert made == ["Mt2", "MT2", "../=x", "../=x", "aux"]
    files = {path.name for path in tmp_path.glob("*.nc")}
    assert files == {"Mt2.nc", "MT2~2.nc", "..%2F=x.nc", "aux~2.nc"}
    stored = load_result(tmp_path / "Mt2.nc")
    assert stored.attrs["log_evidence"] == table.loc[("Mt2", "k"), "log_evidence"]

    with pytest.raises(ValueError, match="differs in prior"):
        fit_each(simulator, {"k": Normal(5.0, 2.0)}, sets, **options)
    with pytest.raises(ValueError, match="differs in seed"):
        fit_each(simulator, PRIOR, sets, seed=2, **options)
    with pytest.raises(ValueError, match="other data than those now given for 'aux'"):
        fit_each(simulator, PRIOR, sets | {"aux": sets["aux"] + 1e-9}, **options)


@pytest.mark.parametrize(
    ("changes", "error", "text"),
    [
        ({"data": [1.0]}, TypeError, "dict of one x_o a label"),
        ({"data": {}}, ValueError, "empty"),
        ({"data": {1: 0, "1": 0}}, ValueError, "same as text"),
        ({"num_particle": 5}, TypeError, "num_particles"),
        ({"resume": True}, TypeError, "out="),
        ({"prior": {"c": Normal(0.0, 1.0)}}, ValueError, "k"),
    ],
)
def test_mistakes_are_refused_at_once(simulator, sets, changes, error, text):
    with pytest.raises(error, match=text):
        fit_each(simulator, **{"prior": PRIOR, "data": sets} | changes)


def test_the_command_fits_each_column(sets, tmp_path, capsys):
    columns = {"time": TIMES, "Vcl": sets["Mt2"][:, 0], "=Ing1": sets["aux"][:, 0]}
    pd.DataFrame(columns).to_csv(tmp_path / "genes.csv", index=False)
    (tmp_path / "genes.toml").write_text(
        """
        model = { species = { X = 0 }, parameters = { k = 1 }, reactions = [
            { equation = "-> X", rate = "k" }] }
        data = { file = "genes.csv" }
        observation = { model = "gaussian", observed = ["X"], sigma = 2 }
        priors = { k = "normal(5, 1)" }
        simulation = { integrator = "ode" }
        derived = { daily = "24 * k" }
        fit = { num_particles = 200, seed = 3 }
        """
    )
    assert main(["fit-each", str(tmp_path / "genes.toml"), "--out", str(tmp_path / "out")]) == 0
    assert "2 sound" in capsys.readouterr().out
    found = pd.read_csv(tmp_path / "out" / "summary.csv")
    daily, found = (found[found["parameter"] == name] for name in ("daily", "k"))
    assert list(daily["mean"]) == pytest.approx(list(24 * found["mean"]), rel=1e-3)
    assert list(found["label"]) == ["Vcl", "'=Ing1"]
    means = [exact(TIMES, columns[name])[0] for name in ("Vcl", "=Ing1")]
    assert list(found["mean"]) == pytest.approx(means, abs=0.04)
    assert (tmp_path / "out" / "each.png").is_file()
    assert json.loads((tmp_path / "out" / "journal.jsonl").read_text().splitlines()[0])["seed"] == 3

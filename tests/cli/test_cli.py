import errno
import io
import math
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pytest
import xarray as xr

from pyro_cle import load_result, read_data, refinement, samplers
from pyro_cle.cli import main, publishing
from pyro_cle.results.file import save_result, wrap
from pyro_cle.results.folder import ResultFolder
from pyro_cle.results.report import page

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "problem_v1"
PROBLEM = """
[model]
species = { A = 100 }
parameters = { k = 0.5 }
reactions = [{ equation = "A ->", rate = "k" }]

[data]
file = "data.csv"

[observation]
model = "gaussian"
observed = { count = "A" }
sigma = 5

[conditions]
low = {}
high = { A = 200 }

[priors]
k = "uniform(0, 2)"

[fit]
seed = 1
num_particles = 300
num_samples = 200
max_rounds = 2
"""
RESULT = {"posterior.nc", "summary.csv", "report.html"}
# About 100 and 200 times exp(-t / 2).
DATA = "condition,time,count\nlow,1,61\nlow,2,NA\nlow,3,22\nhigh,1,121\nhigh,2,74\nhigh,3,45\n"


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def run(*arguments):
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
    return Outcome(status, out.getvalue(), err.getvalue())


def refusal(*arguments):
    status, out, err = run(*arguments)
    assert status in (1, 2)
    assert (out, err.count("\n")) == ("", 1)
    assert err.startswith("pyro-cle: error: ")
    return err


def write_problem(folder, text=PROBLEM):
    (folder / "data.csv").write_text(DATA)
    (folder / "problem.toml").write_text(text)
    return folder / "problem.toml"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def raising(error):
    def fail(*args, **kwargs):
        raise error

    return fail


@pytest.fixture
def problem(tmp_path):
    return write_problem(tmp_path)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fitted")
    return folder / "out", run("fit", write_problem(folder), "--out", folder / "out", "--seed", 5)


@pytest.fixture
def out(fitted, tmp_path, monkeypatch):
    """A finished fit to go on from. Plots are slow, and `fitted` has made them once."""
    monkeypatch.setattr(publishing, "plots_for", lambda result: {})
    return shutil.copytree(fitted[0], tmp_path / "out")


@pytest.fixture
def no_fitting(monkeypatch):
    monkeypatch.setattr(samplers.ABCSMCDC, "__call__", raising(AssertionError("The fit began.")))


@pytest.fixture
def instant_fit(fitted, monkeypatch):
    result = load_result(fitted[0] / "posterior.nc")
    monkeypatch.setattr(samplers.ABCSMCDC, "__call__", lambda *args, **kwargs: result)
    return result


def test_fit_prints_the_table_and_writes_everything(fitted):
    out, outcome = fitted
    assert outcome.status == 0, outcome.err
    assert outcome.out.split()[:2] == ["mean", "sd"]
    assert "seed 5" in outcome.out
    assert outcome.out.splitlines()[-1].endswith(str(out / "report.html"))
    assert "--seed 5" in (out / "report.html").read_text("utf-8")
    plot_files = {f"{name}.png" for name in ("posterior", "pairs", "fit", "species", "progress")}
    assert set(contents(out)) - {"residuals.png"} == {*RESULT, "checkpoint.npz", *plot_files}
    assert all(contents(out)[name].startswith(b"\x89PNG") for name in plot_files)
    k = pd.read_csv(out / "summary.csv", index_col="parameter").loc["k"]
    assert k["q05"] < 0.5 < k["q95"] < 1.2
    data = load_result(out / "posterior.nc")["observed_data"]["A"]
    assert data.sel(series="high").values.tolist() == [121, 74, 45]


def test_an_earlier_result_is_not_overwritten_unasked(problem, out, no_fitting):
    before = contents(out)
    assert "--overwrite" in refusal("fit", problem, "--out", out)
    problem.write_text(PROBLEM.replace("uniform", "unifrom"))
    assert "unifrom" in refusal("fit", problem, "--out", out, "--overwrite")
    assert contents(out) == before


def test_overwrite_replaces_the_result_and_nothing_else(problem, out):
    (out / "abc.nc").write_text("stale")
    (out / "notes.txt").write_text("mine")
    problem.write_text(PROBLEM.replace("max_rounds = 2", 'max_rounds = 1\nsampler = "abc_smc"'))
    assert run("fit", problem, "--out", out, "--overwrite", "--quiet")[:2] == (0, "")
    assert set(contents(out)) == {*RESULT, "checkpoint.npz", "notes.txt"}
    attributes = load_result(out / "posterior.nc").attrs
    assert (attributes["seed"], attributes["sampler"]) == (1, "ABCSMC")


def test_resume_goes_on_with_the_checkpoints_seed(problem, out):
    before = load_result(out / "posterior.nc")["history"]["ess"].values
    problem.write_text(PROBLEM.replace("max_rounds = 2", "max_rounds = 3"))
    assert run("fit", problem, "--out", out, "--resume", "--quiet").status == 0
    after = load_result(out / "posterior.nc")
    assert after.attrs["seed"] == 5
    assert after["history"]["ess"].values[:, :-1].tolist() == before.tolist()


def test_resume_refuses_other_data(problem, out):
    before = contents(out)
    problem.with_name("data.csv").write_text(DATA.replace("61", "71"))
    assert "data" in refusal("fit", problem, "--out", out, "--resume", "--quiet")
    assert contents(out) == before


def test_refine_keeps_the_abc_result_beside_it(problem, out):
    outcome = run("fit", problem, "--out", out, "--resume", "--refine")
    assert outcome.status == 0, outcome.err
    assert "log evidence" in outcome.out
    refined = load_result(out / "posterior.nc")
    assert float(refined["posterior"]["k"].mean()) == pytest.approx(0.5, abs=0.03)
    assert list(refined["species"]["series"].values) == ["low", "high"]
    assert "tolerance" in load_result(out / "abc.nc")["history"]
    assert "Add --refine" in refusal("fit", problem, "--out", out, "--resume")


@pytest.mark.parametrize(("error", "status"), [(KeyboardInterrupt(), 130), (ValueError("no"), 1)])
def test_a_refinement_that_stops_leaves_the_abc_result(
    problem, out, instant_fit, monkeypatch, error, status
):
    monkeypatch.setattr(refinement, "refine", raising(error))
    assert run("fit", problem, "--out", out, "--overwrite", "--refine").status == status
    assert set(contents(out)) == RESULT


def test_an_interrupted_fit_is_saved_and_not_refined(problem, out, instant_fit, monkeypatch):
    monkeypatch.setattr(refinement, "refine", raising(AssertionError("Refining began.")))
    for holder in (instant_fit, instant_fit["posterior"]):
        holder.attrs |= {"stop_reason": "interrupted", "warnings": '["Too wide."]'}
    outcome = run("fit", problem, "--out", out, "--overwrite", "--refine", "--quiet")
    assert outcome.status == 130
    warning, last = outcome.err.splitlines()
    assert warning == "pyro-cle: warning: Too wide."
    assert "--resume" in last
    assert load_result(out / "posterior.nc").attrs["stop_reason"] == "interrupted"


def test_the_result_is_saved_before_plotting(problem, tmp_path, instant_fit, monkeypatch):
    monkeypatch.setattr(publishing, "png_of", raising(RuntimeError("No font.")))
    outcome = run("fit", problem, "--out", tmp_path / "out")
    assert (outcome.status, outcome.out.split()[0]) == (1, "mean")
    assert set(contents(tmp_path / "out")) == {"posterior.nc", "summary.csv"}


def hold_open(monkeypatch, path):
    """As Windows does: a file that a program has open can be neither moved nor replaced."""
    replace = Path.replace

    def refusing(source, target):
        if path in (source, target):
            raise PermissionError(errno.EACCES, "Used by another process", str(source))
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", refusing)


def fill_disk(monkeypatch, path):
    opening = Path.open

    def refusing(file, mode="r", *args, **kwargs):
        stream = opening(file, mode, *args, **kwargs)
        if "w" in mode and file.parent == path.parent and path.name in file.name:
            stream.close()
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return stream

    monkeypatch.setattr(Path, "open", refusing)


def test_an_open_file_is_named_before_the_fit(problem, out, no_fitting, monkeypatch):
    before = contents(out)
    hold_open(monkeypatch, out / "summary.csv")
    assert "summary.csv cannot be replaced" in refusal("fit", problem, "--out", out, "--overwrite")
    assert contents(out) == before


@pytest.mark.parametrize("mishap", [hold_open, fill_disk])
@pytest.mark.parametrize("name", ["summary.csv", "posterior.nc"])
def test_a_mishap_during_the_fit_loses_neither_fit(problem, out, monkeypatch, mishap, name):
    result = load_result(out / "posterior.nc")

    def fit(*args, **kwargs):
        mishap(monkeypatch, out / name)
        return result

    monkeypatch.setattr(samplers.ABCSMCDC, "__call__", fit)
    monkeypatch.setattr(tempfile, "tempdir", str(out.parent))
    (out / "summary.csv").write_text("of the old fit")
    before = contents(out)
    outcome = run("fit", problem, "--out", out, "--resume")
    assert (outcome.status, outcome.out.split()[0]) == (1, "mean")
    assert contents(out) == before
    (spare,) = out.parent.glob("pyro-cle-*")
    assert f"{name} could not be written" in outcome.err
    assert str(spare) in outcome.err
    assert load_result(spare / "posterior.nc")["posterior"].equals(result["posterior"])


def test_a_killed_fits_drafts_are_cleared(problem, out, instant_fit):
    draft = out / ".posterior.nc.0123.draft"
    draft.touch()
    assert run("fit", problem, "--out", out, "--resume").status == 0
    assert not draft.exists()


def test_fit_on_a_dask_cluster_gives_the_same_result(problem, out):
    distributed = pytest.importorskip("distributed")
    alone = (out / "summary.csv").read_text()
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.LocalCluster(processes=False, host="tcp://127.0.0.1", **options) as cluster:
        arguments = ["--overwrite", "--seed", 5, "--scheduler", cluster.scheduler_address]
        assert run("fit", problem, "--out", out, *arguments).status == 0
        assert cluster.workers[0].state.executed_count > 0
    assert (out / "summary.csv").read_text() == alone


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "required"),
        ("fit problem.toml", "--out"),
        ("fit problem.toml --example influenza --out out", "not allowed with"),
        ("fit --example flu --out out", "influenza"),
        ("fit missing.toml --out out", "missing.toml: No such file"),
        ("fit data.csv --out out", "data.csv: Not valid TOML"),
        ("fit problem.toml --out out --seed -1", "whole number"),
        ("fit problem.toml --out out --resume", "to resume"),
        ("fit problem.toml --out out --resume --overwrite", "not allowed with"),
        ("fit problem.toml --out data.csv", "it is a file"),
        ("fit problem.toml --out data.csv/out", "Cannot write"),
        ("fit problem.toml --out out --scheduler unused", "pyro-cle[dask]"),
        ("simulate problem.toml --times 0:1", "0:10:0.5"),
        ("simulate problem.toml --times 0:1:1e-12", "at most"),
        ("simulate problem.toml --times 2,1", "must increase"),
        ("simulate problem.toml --num-paths 1000000000", "fewer paths"),
        ("simulate problem.toml --set K=1", "Did you mean 'k'?"),
        ("simulate problem.toml --set k=-1 --observed", "negative"),
        ("simulate problem.toml --integrator strand", "Did you mean 'strang'?"),
        ("simulate problem.toml --out data.csv", "--overwrite"),
        ("simulate --example influenza --observed", "--set sigma=VALUE"),
    ],
)
def test_a_mistake_is_one_line(problem, no_fitting, monkeypatch, arguments, message):
    monkeypatch.chdir(problem.parent)
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert message in refusal(*arguments.split())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            '"gaussian"\nobserved = { count = "A" }\nsigma = 5',
            '"exact"\nobserved.count = "A"',
            "exact",
        ),
        ("[fit]", '[fit]\ndevice = "abacus"', "fit.device"),
        ("data.csv", "lost.csv", "lost.csv: No such file"),
        ('{ count = "A" }', '"A"', 'observed = { header = "species" }'),
        ('rate = "k"', 'rate = "decay"', "add it to the model's parameters"),
    ],
)
def test_a_problem_is_refused_before_the_folder_is_made(tmp_path, no_fitting, old, new, message):
    problem = write_problem(tmp_path, PROBLEM.replace(old, new))
    assert message in refusal("fit", problem, "--out", tmp_path / "out", "--refine")
    assert not (tmp_path / "out").exists()


@pytest.mark.skipif(sys.platform == "win32", reason="Folders are not locked there.")
def test_two_fits_cannot_share_a_folder(problem, tmp_path, no_fitting):
    with ResultFolder(tmp_path / "out").claimed():
        assert "Another fit" in refusal("fit", problem, "--out", tmp_path / "out")


def test_report_is_written_for_a_stored_result(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "plots_for", lambda result: {})
    shutil.copy(VERSION_1 / "posterior.nc", tmp_path)
    for _ in range(2):
        assert run("report", tmp_path) == (0, f"Open the report: {tmp_path / 'report.html'}\n", "")
    assert "k_mutant" in (tmp_path / "report.html").read_text("utf-8")
    (tmp_path / "mine.html").write_text("mine")
    assert "--overwrite" in refusal("report", tmp_path, "--out", tmp_path / "mine.html")
    source = tmp_path / "posterior.nc"
    assert "cannot take" in refusal("report", source, "--out", source, "--overwrite")
    assert "not a pyro_cle result" in refusal("report", tmp_path / "mine.html", "--out", tmp_path)
    assert "no file" in refusal("report", tmp_path / "lost")


@pytest.mark.parametrize(
    ("evidence", "error", "sentence"),
    [
        (-4.0, 0.1, "The data favour a.nc over b.nc, strongly."),
        (0.5, 0.1, "The data do not tell b.nc from a.nc."),
        (-4.0, 3.0, "within its error"),
    ],
)
def test_compare_says_what_the_table_means(tmp_path, monkeypatch, evidence, error, sentence):
    monkeypatch.chdir(tmp_path)
    groups = dict.fromkeys(("posterior", "observed_data"), xr.Dataset({"A": ("time", [1.0])}))
    for name, value in (("a.nc", 0.0), ("b.nc", evidence)):
        attributes = {"log_evidence": value, "log_evidence_error": error, "format_version": 1}
        save_result(wrap(groups, attributes), name)
    outcome = run("compare", "a.nc", "b.nc")
    assert outcome.out.split()[:3] == ["log_evidence", "log_evidence_error", "probability"]
    assert sentence in outcome.out
    assert "twice" in refusal("compare", "a.nc", "./a.nc")


def test_simulate_needs_only_a_model(tmp_path):
    problem = write_problem(tmp_path, PROBLEM[: PROBLEM.index("[data]")])
    assert "--times" in refusal("simulate", problem)
    outcome = run("simulate", problem, "--times=0:0.3:0.1", "--integrator=ode", "--set", "k=2")
    table = pd.read_csv(io.StringIO(outcome.out), dtype={"time": str})
    assert table["time"].tolist() == ["0", "0.1", "0.2", "0.3"]
    assert table["A"].tolist() == pytest.approx([100 * math.exp(-n / 5) for n in range(4)], 1e-3)


def test_simulated_measurements_are_data_for_the_same_problem(problem):
    path, count = problem.with_name("simulated.csv"), 400
    arguments = ["simulate", problem, "--observed", "--times", "0,2", "--num-paths", count]
    assert run(*arguments, "--seed", 3, "--out", path) == (0, "", "")
    assert run(*arguments, "--seed", 3).out == path.read_text()
    data = read_data(path)
    assert (data.names, data.series[0], data.series[-1]) == (["count"], "low/1", f"high/{count}")
    starts = data.values[:, 0, 0].reshape(2, count)
    assert starts.mean(1).tolist() == pytest.approx([100, 200], abs=5 * 5 / count**0.5)
    assert starts.std(1).tolist() == pytest.approx([5, 5], rel=5 / (2 * count) ** 0.5)


def test_simulate_resolves_conditions_and_keeps_labels_text(tmp_path):
    text = (VERSION_1 / "problem.toml").read_text("utf-8").replace("Δ1", "=1")
    (tmp_path / "problem.toml").write_text(text)
    arguments = ["simulate", tmp_path / "problem.toml", "--times", "0,2", "--set", "m0=9"]
    assert "--set k_mutant=VALUE" in refusal(*arguments)
    table = pd.read_csv(io.StringIO(run(*arguments, "--set", "k_mutant=0").out))
    assert table["condition"][::2].tolist() == ["wt", "'=1", "'=1/b"]
    assert table["M"][::2].tolist() == [9, 5, 5]
    assert table["D"][1::2].tolist() == [30, 30, 60]


def test_an_example_is_written_out_once(tmp_path):
    assert run("example", "influenza", "--out", tmp_path).status == 0
    assert read_data(tmp_path / "influenza.csv").values.max() == 293
    (tmp_path / "influenza.toml").write_text("edited")
    assert "--overwrite" in refusal("example", "influenza", "--out", tmp_path)
    assert run("example", "influenza", "--out", tmp_path, "--overwrite").status == 0
    assert "British Medical Journal" in (tmp_path / "influenza.toml").read_text()


def test_plugins_are_listed_by_kind():
    integrators, observation_models = run("plugins").out.split("Observation models:")
    assert "pyro_cle.plugins.strang" in integrators
    assert "poisson" in observation_models


@pytest.mark.parametrize(
    ("arguments", "status", "printed"),
    [(["--version"], 0, f"pyro-cle {version('pyro-cle')}\n"), (["fit", "x", "--out", "y"], 1, "")],
)
def test_quick_answers_import_nothing_heavy(tmp_path, arguments, status, printed):
    command = [sys.executable, "-X", "importtime", "-m", "pyro_cle", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (status, printed)
    imported = {line.split()[-1] for line in done.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"torch", "numpy", "matplotlib"}


def test_a_fit_is_published_without_importing_arviz_or_dask(tmp_path):
    code = f"""
import pathlib, sys
from pyro_cle.cli import fit
with fit.lean_results(needs_dask=False):
    from pyro_cle import load_result
    from pyro_cle.cli import publishing
    publishing.plots_for = lambda result: {{}}
    result = load_result({str(VERSION_1 / "posterior.nc")!r})
    publishing.publish(result, None, {{}}, fit.ResultFolder(pathlib.Path()), quiet=True)
print({{"arviz", "dask"}} & sys.modules.keys())
"""
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, cwd=tmp_path
    )
    assert (done.stdout, set(contents(tmp_path))) == ("set()\n", RESULT), done.stderr

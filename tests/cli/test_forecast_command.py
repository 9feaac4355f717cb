import math

import pandas as pd
import pytest

from pyro_cle import load_result
from pyro_cle.cli import main, publishing

PROBLEM = """
[model]
species = { A = 10000 }
parameters = { k = 0.1 }
reactions = [{ equation = "A ->", rate = "k" }]

[data]
file = "data.csv"
time_origin = "2024-02-20"

[observation]
model = "gaussian"
sigma = 20

[priors]
k = "uniform(0, 1)"

[fit]
seed = 1
num_particles = 200
num_samples = 300
"""
LAST = round(10000 * math.exp(-0.8))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("decay")
    rows = [f"2024-02-{20 + t},{round(10000 * math.exp(-t / 10))}" for t in (2, 4, 6, 8)]
    (folder / "data.csv").write_text("\n".join(["date,A", *rows]))
    (folder / "problem.toml").write_text(PROBLEM)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(publishing, "plots_for", lambda result: {})
        assert main(["fit", str(folder / "problem.toml"), "--out", str(folder), "--quiet"]) == 0
    return folder


def forecast(folder, out, options):
    problem = str(folder / "problem.toml")
    return main(["forecast", problem, "--fit", str(folder), "--out", str(out), *options.split()])


def test_a_what_if_departs_from_the_plain_forecast_on_its_date(folder, tmp_path, capsys):
    assert forecast(folder, tmp_path, "--until 2024-03-04 --set k=3*k --from 2024-03-01") == 0
    assert "2024-03-04" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "forecast.csv")
    assert table["date"].tolist() == ["2024-03-01", "2024-03-03", "2024-03-04"]
    for column, decays in (("unchanged_q50", (0.2, 0.4, 0.5)), ("q50", (0.2, 0.8, 1.1))):
        assert table[column].tolist() == pytest.approx([LAST / math.exp(x) for x in decays], 0.01)
    assert (tmp_path / "forecast.png").read_bytes().startswith(b"\x89PNG")
    assert load_result(tmp_path / "forecast.nc")["predictions"].sizes["time"] == 3
    assert forecast(folder, tmp_path, "") == 1
    assert forecast(folder, tmp_path, "--overwrite") == 0
    assert pd.read_csv(tmp_path / "forecast.csv")["date"].tolist() == ["2024-03-01"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--until 2024-02-25", "not after the data"),
        ("--until soon", "--until"),
        ("--every 0", "not a positive number"),
        ("--every 1e-9", "larger --every"),
        ("--times 9 --until 10", "takes the place"),
        ("--from 9", "Add one"),
        ("--set k=0 --from 1", "outside the forecast"),
        ("--set K=0", "Did you mean 'k'?"),
        ("--system-size 10", "for a model file"),
    ],
)
def test_a_mistake_is_named(folder, tmp_path, capsys, options, message):
    assert forecast(folder, tmp_path, options) == 1
    assert message in capsys.readouterr().err
    assert not any(tmp_path.iterdir())

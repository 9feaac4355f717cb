import math
import warnings

import pandas as pd
import pytest

from pyro_cle import load_result
from pyro_cle.cli import main, publishing
from pyro_cle.problems import loading

antimony = pytest.importorskip("antimony")
pytest.importorskip("yaml")

FILES = {
    "problem.yaml": """format_version: 2.0.0
model_files: {m: {location: model.xml, language: sbml}}
parameter_files: [p.tsv]
observable_files: [o.tsv]
measurement_files: [m.tsv]""",
    "p.tsv": "parameterId\tlowerBound\tupperBound\tnominalValue\testimate\nk\t0.01\t2\t1\ttrue",
    "o.tsv": "observableId\tobservableFormula\tnoiseFormula\ny\tA\t1",
    "m.tsv": f"observableId\ttime\tmeasurement\ny\t2\t{100 / math.e}",
}


def test_a_petab_problem_is_fitted_and_its_own_doubts_reach_the_result(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(publishing, "plots_for", lambda result: {})
    antimony.loadAntimonyString("species A = 100; lose: A => ; k * A; k = 1")
    model = antimony.getSBMLString(antimony.getMainModuleName())
    for name, text in (FILES | {"model.xml": model}).items():
        (tmp_path / name).write_text(text)

    def unsettled(problem, values):
        warnings.warn(f"Unsettled at k = {values['k']:.1f}.", stacklevel=1)

    monkeypatch.setattr(type(loading.load_problem("problem.yaml")), "check_settled", unsettled)
    assert main(["fit", "problem.yaml", "--integrator=ode", "--out=fit", "--seed=0"]) == 0
    k = pd.read_csv("fit/summary.csv").iloc[0]
    # The datum falls by 200 / e for each unit of k, and has an sd of 1.
    assert (k["mean"], k["sd"]) == pytest.approx((0.5, math.e / 200), abs=0.002)
    attributes = load_result("fit/posterior.nc").attrs
    assert attributes["warnings"] == '["Unsettled at k = 0.5."]'
    assert "problem.yaml --integrator=ode --seed 0" in attributes["command"]
    assert main(["simulate", "problem.yaml"]) == 1

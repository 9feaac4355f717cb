"""The example plugin, installed with pip and used as its users would."""

import ast
import json
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch
from scipy import stats

from pyro_cle import hookspecs
from pyro_cle.testing import check_integrator, check_observation_model

PACKAGE = Path(__file__).parents[1] / "tutorials" / "plugin"
MODULE = PACKAGE / "pyro_cle_example.py"
PROBLEM = """
import json

from pyro.distributions import Uniform

from pyro_cle import ABCSMCDC, Simulator, models, registry

observation = registry.find("observation_models", "student_t")(["X1"], scale=2.0)
simulator = Simulator(models.two_pool(), [1, 2, 3, 4], observation, ["theta1"], "tamed_euler", 0.05)
x_o = simulator([0.3], seed=0)
sampler = ABCSMCDC(simulator, {"theta1": Uniform(0.0, 3.0)}, show_progress_bars=False)
idata = sampler(x_o, num_particles=300, max_rounds=1, seed=0)
facts = {
    "attrs": {name: str(value) for name, value in idata.attrs.items()},
    "median": float(idata.posterior["theta1"].median()),
    "source": registry.available("integrators")["tamed_euler"].source,
}
print(json.dumps(facts))
"""


def run_python(*arguments, **options):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def test_it_is_short_and_uses_public_names_only():
    text = MODULE.read_text()
    assert len((text + (PACKAGE / "pyproject.toml").read_text()).splitlines()) < 60
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            assert [alias.name for alias in node.names] == ["torch"]
        elif isinstance(node, ast.ImportFrom):
            assert node.module == "pyro_cle.hookspecs"
            assert {alias.name for alias in node.names} <= set(hookspecs.__all__)
        elif isinstance(node, ast.Attribute) and node.attr.startswith("_"):
            assert ast.unparse(node.value) == "self"


def test_it_passes_the_checks_and_matches_scipy():
    example = runpy.run_path(str(MODULE))
    assert check_integrator(example["TamedEuler"]()).compiled
    check_observation_model(example["StudentT"](["A", "B"], "scale"))
    data = torch.tensor([[-30.0], [0.5], [4.0]])
    terms = example["StudentT"]("A", 2.0, df=3.0).log_prob(data, torch.ones(3, 1), {})
    np.testing.assert_allclose(terms, stats.t(3, 1, 2).logpdf(data), rtol=1e-5)


def test_once_installed_it_is_selected_by_name_and_fits_on_the_kernel(tmp_path):
    source, site = shutil.copytree(PACKAGE, tmp_path / "source"), tmp_path / "site"
    offline = ["--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir"]
    run_python("-m", "pip", "install", *offline, "--target", site, source)

    search_path = os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")]))
    fit = run_python("-c", PROBLEM, cwd=tmp_path, env=os.environ | {"PYTHONPATH": search_path})
    facts = json.loads(fit.stdout.splitlines()[-1])
    assert facts["source"] == "pyro_cle_example (pyro-cle-example)"
    assert facts["attrs"]["driver"] == "kernel"
    assert "cannot be compiled" not in fit.stderr
    assert "TamedEuler" in facts["attrs"]["integrator"]
    # The data came from 0.3, and the prior's median is 1.5.
    assert facts["median"] < 1.0

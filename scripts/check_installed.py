"""Run by check_install.sh in an environment without the extras. Takes the source tree's path."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pyro_cle
from pyro_cle import registry

source, installed = Path(sys.argv[1]), Path(pyro_cle.__file__).parent
assert installed.is_relative_to(sys.prefix), f"pyro_cle came from {installed}"

for folder, target in (("pyro_cle", installed), ("plugins", installed / "plugins")):
    for path in (source / folder).rglob("*"):
        wanted = target / path.relative_to(source / folder)
        assert wanted.exists(), f"{path} is missing: list its package in pyproject.toml"

project = tomllib.loads((source / "pyproject.toml").read_text())["project"]
found = {*registry.available("integrators"), *registry.available("observation_models")}
assert found == set(project["entry-points"]["pyro_cle"]), found

for command, extra in (
    (["-c", "from pyro_cle import CLE; CLE.from_antimony('A -> ; A; A = 1')"], "sbml"),
    (
        ["-m", "pyro_cle", "fit", "--example=influenza", "--out=no", "--scheduler=127.0.0.1:1"],
        "dask",
    ),
):
    run = subprocess.run([sys.executable, *command], capture_output=True, text=True)
    assert run.returncode != 0 and f"pyro-cle[{extra}]" in run.stderr, run.stderr

"""Installs the lowest declared version of every dependency in a new environment, and runs a fit.

    python scripts/check_floors.py [FOLDER]

Run it with the lowest declared Python. FOLDER keeps the environment for another run. PyPI's torch
for Linux comes with CUDA, so the first run downloads about 3 GB.
"""

import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).parents[1]
#: Extras for working on the project, which no user runs.
TOOLS = ("dev", "docs")
#: What the fit leaves out: sbi, Pyro, spreadsheets, SBML, PEtab, Dask and the other plots.
TESTS = (
    "inference/test_posterior.py",
    "inference/test_potential.py",
    "test_pyro_bridge.py",
    "formats/tables/test_data_files.py",
    "formats/sbml/test_sbml_antimony.py",
    "cli/test_petab_command.py",
    "cli/test_cli.py::test_fit_on_a_dask_cluster_gives_the_same_result",
    "results/test_plots.py",
)


def floors() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [
        group for name, group in project["optional-dependencies"].items() if name not in TOOLS
    ]
    pins = set()
    for requirement in (line for group in (project["dependencies"], *extras) for line in group):
        if not (match := re.match(r"([^<>=]+)>=([\d.]+)", requirement)):
            sys.exit(f"{requirement} has no floor. Give it one in pyproject.toml.")
        pins.add(f"{match[1]}=={match[2]}")
    return sorted(pins)


def main(folder: Path) -> None:
    if not (folder / "pyvenv.cfg").exists():
        venv.create(folder, with_pip=True)
    python = folder / ("Scripts" if sys.platform == "win32" else "bin") / "python"

    def run(*arguments: object) -> None:
        subprocess.run([python, "-m", *map(str, arguments)], cwd=folder, check=True)

    run("pip", "install", "--quiet", ROOT, *floors(), "pytest", "hypothesis")
    run("pyro_cle", "fit", "--example", "influenza", "--out", "fit", "--overwrite")
    run("pytest", "--quiet", *(ROOT / "tests" / name for name in TESTS))
    print(f"The floors hold: {', '.join(floors())}.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if sys.argv[1:] else scratch).resolve())

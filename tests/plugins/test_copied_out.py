"""The built-in integrators need nothing that a third party lacks."""

import shutil
import subprocess
import sys
from pathlib import Path

import pyro_cle.plugins

SCRIPT = """
import torch
from pyro_cle import CLE, Reaction, models, registry

switched = CLE({"A": 5}, {}, [Reaction("-> A", "where(t < 0.7, 30, 1)"), Reaction("A ->", 1)])
for name in ("strang", "gillespie"):
    assert registry.find("integrators", f"their_{name}").__module__ == f"theirs.{name}"
    for model in (models.michaelis_menten(), switched):
        ours, theirs = (
            model.simulate([1, 2], num_paths=64, integrator=n, seed=3, driver="kernel")
            for n in (name, f"their_{name}")
        )
        assert ours.std(0).max() > 0 and torch.equal(ours, theirs)
"""


def test_copies_of_strang_and_gillespie_give_the_same_paths(tmp_path):
    package = shutil.copytree(Path(pyro_cle.plugins.__file__).parent, tmp_path / "theirs")
    (package / "__init__.py").write_text("")
    points = "[pyro_cle]\n"
    for name in ("strang", "gillespie"):
        source = package / f"{name}.py"
        source.write_text(source.read_text().replace(f'{{"{name}":', f'{{"their_{name}":'))
        points += f"their_{name} = theirs.{name}\n"
    metadata = tmp_path / "theirs-1.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: theirs\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text(points)

    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()

"""A checkpoint of format version 1, which every later version must resume. Never regenerate it."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from pyro_cle import ABCSMCDC, FitWarning
from pyro_cle.formats.problem.file import read_problem_file
from pyro_cle.problems.problem import Problem

FOLDER = Path(__file__).parents[1] / "fixtures" / "problem_v1"


def test_version_1_opens_whole_and_goes_on(tmp_path):
    problem = Problem(read_problem_file(FOLDER / "problem.toml"))
    sampler = ABCSMCDC(problem.simulator, problem.prior, show_progress_bars=False)
    path = shutil.copy(FOLDER / "checkpoint.npz", tmp_path)
    options = {"num_particles": 300, "num_chains": 2, "checkpoint": path, "resume": True}
    with pytest.warns(FitWarning):
        opened = sampler(problem.data, max_rounds=2, **options)
        longer = sampler(problem.data, max_rounds=3, num_simulations=60_000, **options)

    with np.load(FOLDER / "checkpoint.npz") as stored:
        for chain in range(2):
            weights = stored[f"{chain}/population/weights"]
            assert (opened["particles"]["weight"][chain, : len(weights)] == weights).all()
    assert opened.attrs["seed"] == 7
    assert longer["history"].sizes["round"] == 3
    assert (longer["history"]["mean"][:, :2] == opened["history"]["mean"]).all()

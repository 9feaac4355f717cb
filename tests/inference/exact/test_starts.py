"""Fits that begin from something earlier: a result, or a checkpoint of format 2."""

import math
import runpy
import shutil
from pathlib import Path

import pytest
import torch
from torch.distributions import LogNormal, Uniform

from pyro_cle import ABCSMCDC, CLE, Reaction, Simulator
from pyro_cle.plugins import Gaussian

FOLDER = Path(__file__).parents[2] / "fixtures" / "checkpoints_v2"
STORED = runpy.run_path(str(FOLDER / "problems.py"))
#: What the release of format 2 found: the mean and sd of k, and the log evidence.
RELEASED = {
    "langevin": (0.5001, 0.0463, -12.061),
    "finished": (0.5001, 0.0463, -12.061),
    "ode": (0.4994, 0.0219, -11.711),
    "gillespie": (0.5013, 0.0463, -12.059),
    "cells": (0.5037, 0.0562, -43.67),
    # The closed form: Gamma(51, 20.3).
    "snapshots": (51 / 20.3, 51**0.5 / 20.3, None),
}
MODEL = CLE({"X": 200}, {"k": 0.5}, [Reaction("X ->", rate="k")])
DATA = torch.tensor([[124.0], [70.0], [47.0], [20.0]])


@pytest.mark.filterwarnings("ignore::pyro_cle.FitWarning")
@pytest.mark.parametrize("name", RELEASED)
def test_a_checkpoint_of_format_2_goes_on(name, tmp_path):
    simulator, prior, data = STORED["problem"](name)
    path, (mean, sd, log_evidence) = shutil.copy(FOLDER / f"{name}.npz", tmp_path), RELEASED[name]
    sampler = ABCSMCDC(simulator, prior, show_progress_bars=False)
    idata = sampler(data, checkpoint=path, resume=True, **STORED["OPTIONS"])
    error = (1 / idata.attrs["weights_ess"] + 1 / 400) ** 0.5
    assert idata.attrs["stop_reason"] == "the posterior has settled"
    assert float(idata["posterior"]["k"].mean()) == pytest.approx(mean, abs=4 * error * sd)
    assert float(idata["posterior"]["k"].std()) == pytest.approx(sd, rel=4 * error)
    if log_evidence is not None:
        error = math.hypot(idata.attrs["log_evidence_error"], 0.04)
        assert idata.attrs["log_evidence"] == pytest.approx(log_evidence, abs=4 * error)


def simulator(rows):
    return Simulator(MODEL, range(1, rows + 1), Gaussian("X", 5.0), ["k"], step=0.25)


@pytest.mark.parametrize("prior", [{"k": LogNormal(-1.0, 0.5)}, {"k": Uniform(0.0, 0.56)}])
def test_a_start_gives_the_answer_of_a_fresh_fit_whatever_its_prior_was(fit, prior):
    start = fit(simulator(3), {"k": Uniform(0.56, 2.0)}, DATA[:3], num_particles=50, num_samples=20)
    fresh, updated = (fit(simulator(4), prior, DATA, start=s) for s in (None, start))
    assert updated.attrs["warnings"] == "[]"
    error = math.hypot(*(idata.attrs["weights_ess"] ** -0.5 for idata in (fresh, updated)))
    one, other = (idata["posterior"]["k"] for idata in (fresh, updated))
    assert abs(one.mean() - other.mean()) < 4 * error * one.std()
    assert updated.attrs["log_evidence"] == pytest.approx(
        fresh.attrs["log_evidence"], abs=4 * error
    )


def test_a_start_that_cannot_be_used_is_refused(fit):
    prior = {"k": Uniform(0.0, 2.0)}
    start = fit(simulator(3), prior, DATA[:3], num_particles=50, num_samples=20)
    with pytest.raises(ValueError, match="start= needs the exact route"):
        fit(simulator(4), prior, DATA, {"exact": False}, start=start)
    with pytest.raises(TypeError, match="not a pyro_cle result"):
        fit(simulator(4), prior, DATA, start={"k": 0.5})
    other = Simulator(MODEL, range(1, 5), Gaussian("X", 5.0), ["X"])
    with pytest.raises(ValueError, match="no parameter X"):
        fit(other, {"X": Uniform(0.0, 400.0)}, DATA, start=start)

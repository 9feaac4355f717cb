import errno
import json
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributions import Uniform

from pyro_cle import ABCSMCDC, CLE, FitWarning, Reaction, Simulator
from pyro_cle.inference.budget import Budget
from pyro_cle.plugins import Gaussian
from pyro_cle.results.file import group_of

LEARNED = {"summary": None, "num_simulations": 20_000, "max_rounds": 3}


def mean(x):
    return x.mean(1)


def fit(
    checkpoint=None,
    *,
    reaction="X -> Y",
    amount=200,
    times=(1, 2, 3),
    sigma=5.0,
    integrator="strang",
    step=0.25,
    upper=2.0,
    last=47.0,
    summary=mean,
    weighting="mixture",
    **options,
):
    model = CLE({"X": amount, "Y": 0}, {"k": 0.5}, [Reaction(reaction, rate="k")])
    simulator = Simulator(model, times, Gaussian("X", sigma), ["k"], integrator, step)
    build = {"summary": summary, "weighting": weighting, "show_progress_bars": False}
    sampler = ABCSMCDC(simulator, {"k": Uniform(0.0, upper)}, **build)
    options = {"num_particles": 50, "seed": 0, "num_samples": 50, **options}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return sampler([[124.0], [70.0], [last]], checkpoint=checkpoint, **options)


def assert_same(one, other):
    for name in ("posterior", "particles", "posterior_predictive", "history"):
        ours, theirs = (
            group_of(x, name).drop_vars("seconds", errors="ignore") for x in (one, other)
        )
        assert ours.equals(theirs), name
    for name in ("seed", "stop_reason", "warnings", "num_simulations"):
        assert one.attrs[name] == other.attrs[name]


def contents(path):
    with np.load(path, allow_pickle=False) as stored:
        return json.loads(stored["header"].tobytes()), dict(stored)


def rewrite(path, header, arrays):
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})


@pytest.fixture(scope="module")
def first_round(tmp_path_factory):
    path = tmp_path_factory.mktemp("checkpoint") / "fit.npz"
    fit(path, max_rounds=1)
    return path.read_bytes()


@pytest.fixture
def path(first_round, tmp_path):
    (tmp_path / "fit.npz").write_bytes(first_round)
    return tmp_path / "fit.npz"


@pytest.fixture
def no_simulation(first_round, monkeypatch):
    monkeypatch.setattr(Budget, "spend", lambda *_: pytest.fail("It began to simulate."))


def test_a_killed_process_resumes_to_the_same_result(tmp_path):
    path, pipe = tmp_path / "fit.npz", subprocess.PIPE
    with subprocess.Popen([sys.executable, __file__, path], stdin=pipe, stdout=pipe) as process:
        line = process.stdout.readline()
        process.kill()
    assert line.strip() == b"in the second round"
    assert process.returncode == -signal.SIGKILL
    assert len(contents(path)[0]["chains"][0]["history"]) == 1
    assert_same(fit(path, resume=True, seed=None, **LEARNED), fit(**LEARNED))


@pytest.mark.parametrize("weighting", ["mixture", "paper"])
def test_a_raised_limit_goes_on_to_the_unbroken_result(weighting, tmp_path):
    path, options = tmp_path / "new" / "fit.npz", {"weighting": weighting, "num_chains": 2}
    unbroken = fit(**options)
    fit(path, resume=True, max_rounds=2, **options)
    assert_same(fit(path, resume=True, **options), unbroken)
    finished = path.read_bytes()
    assert_same(fit(path, resume=True, **options), unbroken)
    assert path.read_bytes() == finished
    assert list(path.parent.iterdir()) == [path]


def test_the_papers_training_set_survives_a_resume(tmp_path):
    options = {"weighting": "paper", "summary": None, "resume": True}
    fit(tmp_path / "a", max_rounds=1, **options)
    assert_same(*(fit(tmp_path / name, max_rounds=2, **options) for name in "ab"))


def test_it_is_not_overwritten_without_resume(path, first_round):
    with pytest.raises(FileExistsError, match="resume=True"):
        fit(path)
    assert path.read_bytes() == first_round


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"reaction": "X -> 2 Y"}, "model"),
        ({"amount": 201}, "fixed values"),
        ({"times": (1, 2, 4)}, "times"),
        ({"sigma": 6.0}, "observation model"),
        ({"integrator": "lie_trotter"}, "integrator"),
        ({"step": 0.2}, "step"),
        ({"upper": 2.01}, "prior"),
        ({"last": 48.0}, "data"),
        ({"summary": None}, "summary"),
        ({"summary": lambda x: x.median(1).values}, "summary"),
        ({"summary": lambda x: x.flatten(1)}, "summary"),
        ({"num_particles": 60}, "num_particles"),
        ({"weighting": "paper"}, "weighting"),
    ],
)
def test_another_problem_is_refused_by_name(path, change, name, no_simulation):
    with pytest.raises(ValueError, match=rf"fit.npz belongs to another problem.* in .*{name}"):
        fit(path, resume=True, **change)


@pytest.mark.parametrize("change", [{"seed": 1}, {"num_chains": 2}])
def test_another_seed_or_number_of_chains_is_refused(path, change):
    with pytest.raises(ValueError, match="seed=0 and num_chains=1"):
        fit(path, resume=True, **change)


def test_a_summary_is_known_by_what_it_does_not_by_its_name(path):
    assert_same(fit(path, resume=True, summary=lambda x: torch.mean(x, 1)), fit())


def test_a_users_network_may_differ_only_in_weights_that_are_trained(tmp_path):
    def network(seed=0, width=4, activation=nn.ReLU, trained=True):
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            layers = nn.Sequential(nn.Flatten(), nn.Linear(3, width), activation())
        return layers.requires_grad_(trained)

    options = {"resume": True, "max_rounds": 1, "num_simulations": 10_000}
    trained, frozen = tmp_path / "trained", tmp_path / "frozen"
    first = fit(trained, summary=network(), **options)
    assert_same(fit(trained, summary=network(seed=1), **options), first)
    fit(frozen, summary=network(trained=False), **options)
    for path, other in (
        (trained, network(width=5)),
        (trained, network(activation=nn.Tanh)),
        (frozen, network(seed=1, trained=False)),
    ):
        with pytest.raises(ValueError, match="differs in summary"):
            fit(path, summary=other, **options)


def test_a_newer_format_is_refused(path):
    rewrite(path, {"format_version": 99}, {})
    with pytest.raises(ValueError, match=r"fit.npz has format version 99.*Upgrade"):
        fit(path, resume=True)


def test_a_damaged_file_is_refused(path, first_round, no_simulation):
    header, arrays = contents(path)
    weights = first_round.index(arrays["0/population/weights"].tobytes())
    flipped = bytearray(first_round)
    flipped[weights] ^= 1
    for content in (b"", b"time,X\n1,124\n", first_round[:-30], first_round[:1000], flipped):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"fit.npz is damaged"):
            fit(path, resume=True)
    rewrite(path, header, arrays | {"0/population/weights": arrays["0/population/weights"][1:]})
    with pytest.raises(ValueError, match=r"fit.npz is damaged"):
        fit(path, resume=True)


class LeavesAMark:
    def __init__(self, mark):
        self.mark = mark

    def __reduce__(self):
        return Path.touch, (self.mark,)


def test_a_pickle_is_never_loaded(path, tmp_path):
    header, arrays = contents(path)
    rewrite(path, header, arrays | {"probes": np.array([LeavesAMark(tmp_path / "mark")])})
    with pytest.raises(ValueError, match="damaged"):
        fit(path, resume=True)
    assert not (tmp_path / "mark").exists()


def test_a_path_that_cannot_be_written_fails_before_any_work(path, no_simulation):
    with pytest.raises(OSError, match="cannot be written"):
        fit(path / "under a file.npz")
    with pytest.raises(IsADirectoryError, match="is a folder"):
        fit(path.parent, resume=True)


def test_a_full_disk_costs_neither_the_fit_nor_the_last_checkpoint(path, first_round, monkeypatch):
    def write_half(file, **arrays):
        file.write(b"PK")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "savez", write_half)
    with pytest.warns(RuntimeWarning, match=r"not updated \(No space"):
        assert_same(fit(path, resume=True), fit())
    assert path.read_bytes() == first_round
    assert list(path.parent.iterdir()) == [path]


def fit_until_killed(path):
    spend = Budget.spend

    def wait_once_saved(self, simulations):
        if path.exists():
            print("in the second round", flush=True)
            sys.stdin.read()
        spend(self, simulations)

    Budget.spend = wait_once_saved
    fit(path, **LEARNED)


if __name__ == "__main__":
    fit_until_killed(Path(sys.argv[1]))

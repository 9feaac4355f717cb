import os
import pickle
from functools import partial

import pytest
import torch
from torch.distributions import Uniform

from pyro_cle import ABCSMC, ABCSMCDC, CLE, Reaction, Simulator, profile_likelihood
from pyro_cle.inference import workers as worker_module
from pyro_cle.inference.abc import rounds, search
from pyro_cle.inference.workers import run_tasks
from pyro_cle.plugins import Gaussian

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore::pyro_cle.FitWarning")

MODEL = CLE({"A": 100, "B": 0}, {"k": 0.5}, [Reaction("A -> B", rate="k")])
SIMULATOR = Simulator(MODEL, range(1, 21), Gaussian(["A", "B"], 2.0), ["k"], step=0.5)
PRIOR = {"k": Uniform(0.05, 1.0)}
# Workers cannot import a test module, so what they run is a lambda or a closure.
MEANS = {"summary": lambda x: x.mean(1)}


@pytest.fixture(scope="module")
def cluster():
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield local, client


def client_of(cluster, workers):
    local, client = cluster
    local.scale(workers)
    local.sync(local._correct_state)
    client.wait_for_workers(workers, timeout=120)
    assert len(client.nthreads()) == workers
    return client


@pytest.fixture(autouse=True)
def many_chunks_a_round(monkeypatch):
    monkeypatch.setitem(rounds._CHUNK, "cpu", 2**15)
    monkeypatch.setitem(search._BATCH, "cpu", 2**13)


def fit(sampler=ABCSMCDC, **options):
    x_o = SIMULATOR([0.3], seed=0)
    if sampler is ABCSMCDC and "weighting" not in options:
        # So that these two small rounds have data-conditional paths.
        options["paths_per_particle"] = 16
    inference = sampler(SIMULATOR, PRIOR, show_progress_bars=False, **options)
    return inference(x_o, 100, num_initial_pop=1000, max_rounds=2, num_samples=100, seed=0)


def assert_same(result, expected):
    for group in ("particles", "posterior", "posterior_predictive"):
        assert result[group].equals(expected[group])
    assert result.attrs["num_simulations"] == expected.attrs["num_simulations"]


@pytest.mark.parametrize(
    ("workers", "options"),
    [
        (1, MEANS),
        (2, MEANS),
        (2, {}),
        (2, {"weighting": "paper", **MEANS}),
        (2, {"sampler": ABCSMC, **MEANS}),
    ],
    ids=["one worker", "two workers", "network", "paper", "forward"],
)
def test_a_cluster_changes_nothing_in_a_fit(cluster, workers, options):
    assert_same(fit(client=client_of(cluster, workers), **options), fit(**options))


def test_a_cluster_changes_nothing_on_the_exact_route(cluster):
    def exact(**options):
        sampler = ABCSMCDC(SIMULATOR, PRIOR, exact=True, show_progress_bars=False, **options)
        return sampler(SIMULATOR([0.3], seed=0), 100, num_samples=100, seed=0)

    assert_same(exact(client=client_of(cluster, 2)), exact())


@pytest.mark.parametrize("options", [MEANS, {}], ids=["means", "network"])
def test_threads_change_nothing_in_a_fit(options):
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(fit(**options))
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)
    assert_same(*results)


def test_paths_are_the_same_on_threads_and_on_workers(cluster):
    tasks = [(torch.full((50, 1), 0.1 * (seed + 1)), seed) for seed in range(9)]
    here, threads, there = (
        torch.stack(list(run_tasks(SIMULATOR, tasks, workers)))
        for workers in (1, 3, client_of(cluster, 2))
    )
    assert torch.equal(here, threads)
    assert torch.equal(here, there)


def test_workers_return_summaries_and_no_clouds(cluster, monkeypatch):
    client, futures = client_of(cluster, 2), []

    def submit(original, *arguments, **options):
        futures.append(original(*arguments, **options))
        return futures[-1]

    monkeypatch.setattr(client, "submit", partial(submit, client.submit))
    simulations = fit(client=client, **MEANS).attrs["num_simulations"]
    returned = sum(
        part.untyped_storage().nbytes() for result in client.gather(futures) for part in result
    )
    # Two summaries and a share, for each forward and each conditional path; a path has 40 values.
    assert 0 < returned <= simulations * 2 * 3 * 4


def test_an_error_on_a_worker_is_raised_here(cluster):
    def job(number):
        raise ArithmeticError(f"task {number}")

    with pytest.raises(ArithmeticError, match="task 0"):
        list(run_tasks(job, [(number,) for number in range(9)], client_of(cluster, 2)))


def test_the_scheduler_gets_only_bytes_and_a_function_of_pythons_own(cluster, monkeypatch):
    client, sent = client_of(cluster, 2), []

    def submit(original, function, *arguments, **options):
        sent.append((function, *map(type, arguments)))
        return original(function, *arguments, **options)

    monkeypatch.setattr(client, "submit", partial(submit, client.submit))
    assert list(run_tasks(lambda x: float(x + 1), [(torch.ones(()),)], client)) == [2]
    assert sent == [(pickle.loads, bytes)]


def test_a_module_that_a_worker_lacks_is_named(cluster):
    with pytest.raises(ModuleNotFoundError, match="worker cannot import absent_plugin"):
        list(run_tasks(__import__, [("absent_plugin",)], client_of(cluster, 2)))


def test_a_worker_killed_in_mid_round_changes_nothing(cluster, tmp_path):
    client, home = client_of(cluster, 2), os.getpid()
    calls, killed = tmp_path / "calls", tmp_path / "killed"

    def summary_that_kills_one_worker(x):
        if os.getpid() != home:
            with calls.open("a") as file:
                file.write(".")
            if calls.stat().st_size > 5 and not killed.exists():
                killed.write_text(str(os.getpid()))
                os._exit(1)
        return x.mean(1)

    result = fit(client=client, summary=summary_that_kills_one_worker)
    assert int(killed.read_text()) not in client.run(os.getpid).values()
    assert_same(result, fit(**MEANS))


def test_a_cluster_without_workers_is_reported_and_does_not_outlast_the_limit(monkeypatch):
    monkeypatch.setattr(worker_module, "_POLL_SECONDS", 0.05)
    monkeypatch.setattr(worker_module, "_POLLS_BEFORE_WARNING", 1)
    with (
        distributed.LocalCluster(
            n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as empty,
        distributed.Client(empty, set_as_default=False) as client,
    ):
        with pytest.warns(RuntimeWarning, match="no worker"), pytest.raises(ArithmeticError):
            waits = iter([1, 0])
            list(run_tasks(abs, [(1,)], client, while_stalled=lambda: 1 / next(waits)))
        monkeypatch.setattr(worker_module, "_POLLS_BEFORE_WARNING", -1)
        sampler = ABCSMC(SIMULATOR, PRIOR, client=client, show_progress_bars=False, **MEANS)
        with pytest.raises(ValueError, match="max_seconds"):
            sampler(SIMULATOR([0.3], seed=0), max_seconds=0.2)


def test_a_cluster_finds_the_same_best_fit_and_profile(cluster):
    simulator = Simulator(MODEL, range(1, 21), Gaussian(["A", "B"], 2.0), ["k"], "ode")
    search = partial(profile_likelihood, simulator, PRIOR, simulator([0.3], seed=0), seed=0)
    here, there = search(), search(client=client_of(cluster, 1))
    assert there.best.optima.equals(here.best.optima)
    assert there.intervals == here.intervals

import multiprocessing

import pytest
import torch
from scipy import stats

from pyro_cle import CLE, Reaction
from pyro_cle.simulation.streams import TorchWord, derive_seed, resolve_seed, threefry

PATHS = 100_000


class Draws:
    def step(self, system, state, t, h, noise):
        return [noise.normal(), noise.normal(), noise.uniform(), noise.normal(), state[0]]


def draws(seed, driver="kernel"):
    """`(path, time, draw)`. The last draw is the first of the step before."""
    model = CLE(dict.fromkeys("ABCDE", 0), {}, [Reaction("-> A", rate=1)])
    options = {"num_paths": PATHS, "integrator": Draws(), "seed": seed, "driver": driver}
    return model([1, 2], step=0.5, **options).double()


def test_threefry_known_answer():
    words = threefry([TorchWord(0), TorchWord(0)], [0, 0, 0, 0])
    assert [word.bits for word in words] == [0x531C7E4F, 0x39491EE5, 0x2C855A92, 0x3D6ABF9A]


def test_both_drivers_draw_the_same_numbers():
    seed = 2**62 + 12345
    torch.testing.assert_close(draws(seed), draws(seed, "torch"), atol=5e-6, rtol=0)


def test_normals_are_normal_into_the_tails():
    normals = draws(0)[..., [0, 1, 3, 4]].flatten().numpy()
    assert stats.kstest(normals, "norm").pvalue > 1e-4
    assert abs(normals.var() - 1) < 4 * (2 / len(normals)) ** 0.5
    for side in (normals, -normals):
        assert stats.binomtest((side > 3.5).sum(), len(side), stats.norm.sf(3.5)).pvalue > 1e-4


def test_uniforms_are_uniform_and_open():
    uniforms = draws(0)[..., 2].flatten().numpy()
    assert uniforms.min() > 0 and uniforms.max() < 1
    assert stats.kstest(uniforms, "uniform").pvalue > 1e-4


@pytest.mark.parametrize("power", [1, 2])
def test_draws_are_uncorrelated_across_positions_steps_segments_paths_and_seeds(power):
    first = draws(0).flatten(1)
    columns = torch.cat([first, first.roll(1, 0), draws(1).flatten(1), draws(2**32).flatten(1)], 1)
    correlations = torch.corrcoef(columns.T**power) - torch.eye(40)
    assert correlations.abs().max() < 5 / PATHS**0.5


def test_derived_seeds_differ_by_seed_and_label():
    labels = [(0,), (1,), (0, "a"), (0, "b"), (0, "a", 0), (0, "a", 1), (1, "a")]
    seeds = {derive_seed(*label) for label in labels}
    assert len(seeds) == len(labels) and max(seeds) < 2**63


class SixNormals:
    def step(self, system, state, t, h, noise):
        return [noise.normal() for _ in state]


@pytest.mark.parametrize("view", [lambda z: z, torch.sign, torch.abs, lambda z: torch.sin(5 * z)])
def test_the_six_normals_of_one_block_are_independent(view):
    model = CLE(dict.fromkeys("ABCDEF", 0), {}, [Reaction("-> A", rate=1)])
    normals = model([1], step=1, num_paths=PATHS, integrator=SixNormals(), seed=0)[:, 0].double()
    for column in normals.T:
        assert stats.kstest(column.numpy(), "norm").pvalue > 1e-4
    first, second = torch.triu_indices(6, 6, 1)
    seen = view(normals) - view(normals).mean(0)
    # Products of two bring in the joint moments of three and four.
    columns = torch.cat([seen, seen[:, first] * seen[:, second]], 1)
    assert (torch.corrcoef(columns.T) - torch.eye(21)).abs().max() < 5 / PATHS**0.5


def in_forks(task, count=3):
    context = multiprocessing.get_context("fork")
    queue = context.SimpleQueue()
    for _ in range(count):
        worker = context.Process(target=lambda: queue.put(task()))
        worker.start()
        worker.join()
    return [queue.get() for _ in range(count)]


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_forked_workers_draw_their_own_seeds_until_they_are_seeded():
    def seeded():
        torch.manual_seed(5)
        return resolve_seed(None)

    torch.manual_seed(5)
    unseeded, reseeded = in_forks(lambda: resolve_seed(None)), in_forks(seeded)
    of_torch = in_forks(lambda: torch.rand(()).item(), 1)
    assert of_torch == [torch.rand(()).item()]
    assert reseeded == [seeded()] * 3
    assert len({*unseeded, *reseeded}) == 4

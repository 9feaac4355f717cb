import math
from types import SimpleNamespace

import pytest
import torch
from torch.distributions import Normal, Uniform

from pyro_cle.inference.abc import mixture_round, search
from pyro_cle.inference.abc.adjustment import adjust
from pyro_cle.inference.priors.kinds import as_prior
from pyro_cle.inference.state import ChainState
from pyro_cle.inference.weights import Particles


def normal(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def evenly_weighted(points):
    return Particles(points, torch.full((len(points),), 1 / len(points), dtype=torch.float64))


def test_the_adjustment_halves_what_the_misses_explain_and_leaves_the_rest():
    count = 20_000
    misses, rest = normal(2, count, 1)
    misses = misses + 0.5
    population = evenly_weighted(3 + 2 * misses + rest)
    moved = adjust(population, misses, as_prior({"k": Normal(0.0, 10.0)}, ["k"]))
    # The ridge takes 1.25% off the slope.
    left = 2 - 1 / 1.0125
    assert float(moved.mean) == pytest.approx(3 + 0.5 * left, abs=4 * math.sqrt(2 / count))
    assert float(moved.sd) == pytest.approx(math.hypot(left, 1), abs=4 / math.sqrt(count))


def test_the_adjustment_keeps_to_the_prior_and_spares_a_few_particles():
    prior, misses = as_prior({"k": Uniform(0.0, 1.0)}, ["k"]), normal(500, 1) - 3
    population = evenly_weighted((misses + 8).sigmoid())
    moved = adjust(population, misses, prior)
    assert (moved.points > population.points).float().mean() > 0.99
    assert moved.points.max() < 1
    few = evenly_weighted(population.points[:10])
    assert adjust(few, misses[:10], prior) is few


def test_a_tail_that_one_population_missed_keeps_some_centres():
    earlier = torch.cat([torch.zeros(200, 1), torch.ones(200, 1)]).double()
    this = SimpleNamespace(seed=0, state=ChainState(memory={"centres": earlier}))
    centres = mixture_round._centres(this, evenly_weighted(torch.zeros(50, 1).double()))
    assert len(centres) == 400
    # Half of 110 inherited, with a hypergeometric sd of 4.5.
    assert float(centres.sum()) == pytest.approx(55, abs=18)


def test_batches_keep_every_path_up_to_one_distance_and_no_other():
    offsets = normal(3, 200, 4, 2).float()
    offsets[0, ::5] = math.nan
    points = torch.arange(600.0).view(3, 200, 1)
    this = SimpleNamespace(
        jobs=SimpleNamespace(cloud_size=2), summariser=SimpleNamespace(locations=slice(1))
    )
    batches = [
        search._nearest(this, *batch, batch[1][..., 1], ess=1)
        for batch in zip(points, offsets, strict=True)
    ]
    kept, hits = search._join(batches)
    offsets = offsets.flatten(0, 1)
    particle, path = (offsets.norm(dim=2) <= hits.distance.max()).nonzero().T
    assert torch.equal(kept[hits.particle, 0].long(), particle)
    assert torch.equal(hits.conditional, path >= 2)
    assert torch.equal(torch.cat([hits.miss, hits.share[:, None]], 1), offsets[particle, path])
    assert 40 < (~hits.conditional).sum() <= 120


def test_clouds_of_equal_paths_leave_enough_particles():
    offsets = normal(500, 1, 1).float().expand(-1, 40, 1)
    this = SimpleNamespace(
        jobs=SimpleNamespace(cloud_size=40), summariser=SimpleNamespace(locations=slice(1))
    )
    assert len(search._nearest(this, offsets[:, 0], offsets, offsets[..., 0], ess=20).points) == 200

import math

import pytest
import torch
from scipy import stats

from pyro_cle.inference.priors.coordinates import Unconstrained
from pyro_cle.inference.smc.mixture import StudentMixture, refitted
from pyro_cle.inference.weights import Particles, pareto_shape


def test_the_proposal_density_is_that_of_its_draws_under_every_kind_of_bound():
    generator = torch.Generator().manual_seed(0)
    lower, upper = torch.tensor([[1, 2, -math.inf, -math.inf], [4, math.inf, 3, math.inf]]).double()
    coordinates = Unconstrained(lower, upper)
    free = torch.randn(500, 4, generator=generator).double()
    first = StudentMixture(free.new_ones(1), free[:1], 3 * torch.eye(4).double()[None])
    proposal = refitted(first, Particles(free, torch.full((500,), 0.002).double()), generator)
    free = proposal.sample(100_000, generator)
    points = coordinates.inverse(free)
    torch.testing.assert_close(coordinates.forward(points[:100]), free[:100])
    corner = torch.tensor([1.5, 2.5, 0.5, -1.0])
    inside = ((points > corner) & (points < corner + 2)).all(1)
    weights = (coordinates.log_volume(points) - proposal.log_prob(free)).exp()
    terms = torch.where(inside, weights, 0)
    error = terms.std() / math.sqrt(len(terms))
    assert abs(terms.mean() - 2**4) < 4 * error < 1.2


@pytest.mark.parametrize("shape", [0.2, 1.0])
def test_the_pareto_shape_is_recovered(shape):
    weights = stats.genpareto(shape).rvs(100_000, random_state=0)
    error = (1 + shape) / math.sqrt(3 * math.sqrt(len(weights)))
    assert pareto_shape(torch.tensor(weights).log()) == pytest.approx(shape, abs=4 * error)

import math

import pytest
import torch

from pyro_cle import CLE, Reaction, Simulator, SummaryNetwork
from pyro_cle.inference.priors.base import seeded
from pyro_cle.inference.summaries.summariser import Summariser
from pyro_cle.plugins import Gaussian
from pyro_cle.simulation.simulator import bind

MODEL = CLE({"X": 20, "Y": 20}, {"k": 0.0}, [Reaction("X -> Y", rate="k")])
SIMULATOR = Simulator(MODEL, [0, 1, 2.5, 3], Gaussian(["X", "Y"], 4.0), ["X"], step=1)


def noise(*shape):
    return 20 + 4 * torch.randn(*shape, generator=torch.Generator().manual_seed(0))


def network_for(x_o, **options):
    with seeded(0):
        return SummaryNetwork(x_o, 3, **options).eval()


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (40, 1), (3, 5, 2)])
def test_the_network_takes_any_layout_flat_or_not(shape):
    x, network = noise(7, *shape), network_for(noise(*shape))
    network.calibrate(x)
    assert network(x).shape == (7, 3)
    assert network(1e20 * x).isfinite().all()
    assert torch.equal(network(x.flatten(1)), network(x))


def test_the_network_reads_every_value_but_the_missing_ones():
    x_o = noise(2, 6, 2)
    x_o[0, 0] = x_o[1, 3, 1] = x_o[1, :, 0] = math.nan
    x = noise(1, 2, 6, 2).requires_grad_()
    network_for(x_o)(x).sum().backward()
    assert torch.equal(x.grad[0] == 0, x_o.isnan())


def test_replicates_are_exchangeable_and_conditions_are_not():
    x = noise(5, 3, 6, 1)
    network = network_for(x[0], groups=[0, 0, 1])
    assert torch.allclose(network(x[:, [1, 0, 2]]), network(x), atol=1e-5)
    assert not torch.allclose(network(x[:, [2, 1, 0]]), network(x), atol=1e-5)


@pytest.mark.parametrize("summary", [None, lambda x: x.nanmean(1)])
def test_a_failure_counts_only_where_there_is_a_measurement(summary):
    x_o, x = noise(4, 2), noise(1, 1, 4, 2).repeat(3, 1, 1, 1)
    x_o[3] = x[1, 0, 3] = x[2, 0, 2, 1] = math.nan
    whole, failed_late, failed = Summariser(*bind(SIMULATOR, x_o), summary, seed=0)(x)
    assert torch.allclose(whole, failed_late, atol=1e-6)
    assert failed.isnan().all()


@pytest.mark.parametrize(
    ("summary", "message"),
    [(lambda x: x.mean(1), "nanmean"), (lambda x: x.nanmean(), "keep the batch axis")],
)
def test_a_summary_that_cannot_work_is_refused(summary, message):
    x_o = noise(4, 2)
    x_o[1, 0] = math.nan
    with pytest.raises(ValueError, match=message):
        Summariser(*bind(SIMULATOR, x_o), summary, seed=0)

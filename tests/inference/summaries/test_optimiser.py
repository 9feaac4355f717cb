import copy

import pytest
import torch
from torch import nn

from pyro_cle.inference.priors.base import seeded
from pyro_cle.inference.summaries.optimiser import Optimiser
from pyro_cle.inference.summaries.orthogonal import orthogonaliser


@pytest.mark.parametrize("shape", [(1, 1), (32, 7), (32, 101), (96, 96)])
def test_orthogonalising_applies_the_quintic_to_the_singular_values(shape):
    matrix = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    left, values, right = torch.linalg.svd(matrix.double(), full_matrices=False)
    values = values / values.norm()
    for _ in range(5):
        values = 3.4445 * values - 4.775 * values**3 + 2.0315 * values**5
    for x in (matrix.double(), matrix):
        orthogonaliser(x)()
        assert torch.allclose(x.double(), left * values @ right, atol=1e-4)


def test_without_matrices_it_is_the_clipped_adam_of_torch():
    with seeded(0):
        ours = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1))
        x = torch.randn(20, 3)
    ours.register_parameter("unused", nn.Parameter(torch.ones(2)))
    ours[0].bias.requires_grad_(False)
    theirs = copy.deepcopy(ours)
    optimiser = Optimiser(ours, [])
    adam = torch.optim.Adam(theirs.parameters(), lr=0.5 * 5e-3, betas=(0.9, 0.99))
    for step in range(30):
        # Gradients both above and below the clip.
        scale = 10.0 if step % 2 else 0.1
        optimiser.descend(scale * (ours(x) - 1).square().mean(), 0.5)
        adam.zero_grad()
        (scale * (theirs(x) - 1).square().mean()).backward()
        nn.utils.clip_grad_norm_(theirs.parameters(), 2.0)
        adam.step()
    for found, expected in zip(ours.parameters(), theirs.parameters(), strict=True):
        assert torch.allclose(found, expected, atol=1e-5)


def test_a_matrix_moves_downhill_about_equally_in_every_direction():
    layer = nn.Linear(3, 3, bias=False)
    before = layer.weight.detach().clone()
    Optimiser(layer, [layer.weight]).descend(
        layer.weight.diagonal() @ torch.tensor([1.0, 0.1, -0.01]), 1.0
    )
    moves = (before - layer.weight).diagonal() * torch.tensor([1, 1, -1])
    assert moves.min() > 0.5 * moves.max() > 0

import math

import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_cle.likelihood.mixed.laplace import solved
from pyro_cle.likelihood.mixed.newton import WIDTH, expansion, moved, uphill


def random_quadratics(size, seed):
    generator = torch.Generator().manual_seed(seed)
    roots, top = torch.randn(2, 3, size, size, generator=generator, dtype=torch.float64)
    curvature, top = roots @ roots.mT + torch.eye(size), top[..., 0]
    return (
        curvature,
        top,
        lambda x: -0.5 * torch.einsum("...i,...ij,...j", x - top, curvature, x - top),
    )


@settings(max_examples=20)
@given(st.integers(1, 5), st.integers(0, 1000))
def test_a_quadratic_is_recovered_through_any_stencil(size, seed):
    curvature, top, function = random_quadratics(size, seed)
    stencil = torch.linalg.cholesky(random_quadratics(size, seed + 1)[0])
    found = expansion(lambda offsets: function(moved(0 * top, stencil, offsets)), size)
    _, slope, measured = found.through(stencil)
    torch.testing.assert_close(measured, curvature)
    torch.testing.assert_close(slope, (curvature @ top[..., None])[..., 0])


@settings(max_examples=20)
@given(st.integers(1, 5), st.integers(0, 1000))
def test_one_step_reaches_the_top_and_measures_its_width(size, seed):
    curvature, top, function = random_quadratics(size, seed)
    step = uphill(function, 0 * top, torch.eye(size).double().expand_as(curvature), 100.0, 0.5)
    torch.testing.assert_close(step.point, top)
    torch.testing.assert_close(step.stencil @ step.stencil.mT, WIDTH**2 * curvature.inverse())


def test_it_climbs_away_from_a_wall():
    def function(x):
        return torch.where(x[..., 0] > 0, -((x[..., 0] - 1) ** 2), -math.inf)

    point, stencil = torch.tensor([0.01]).double(), torch.eye(1).double()
    for _ in range(8):
        point, stencil, *_ = uphill(function, point, stencil, 2.0, 0.5)
    assert abs(point - 1) < 1e-6


@settings(max_examples=20)
@given(st.integers(1, 5), st.integers(0, 1000), st.booleans())
def test_substitution_solves_the_system(size, seed, transposed):
    curvature, right, _ = random_quadratics(size, seed)
    lower = torch.linalg.cholesky(curvature)
    found = solved(lower, right, transposed)[..., None]
    torch.testing.assert_close(((lower.mT if transposed else lower) @ found)[..., 0], right)

"""Regression adjustment (Beaumont, Zhang and Balding 2002) of the tolerance's blur."""

import torch
from torch import Tensor

from pyro_cle.inference.priors.base import Prior
from pyro_cle.inference.priors.coordinates import Unconstrained
from pyro_cle.inference.weights import Particles

#: The blur that is left is a margin for the summaries' own error: too wide is the safer side.
_SHARE = 0.5
_RIDGE = 0.01
_LEAST_ESS_A_SLOPE = 15


def adjust(population: Particles, misses: Tensor, prior: Prior) -> Particles:
    """Each particle moved towards where it would be, had its summaries hit the data's exactly.

    `misses` `(particle, summary)` are in the units of the tolerance.
    """
    if population.ess < _LEAST_ESS_A_SLOPE * misses.shape[1]:
        return population
    coordinates = Unconstrained(prior.lower, prior.upper)
    free, weights, size = (
        coordinates.forward(population.points),
        population.weights,
        misses.shape[1],
    )
    covariance = Particles(torch.cat([misses, free], 1), weights).covariance
    # Scaled by the distance from the data, so that a fit that never got near is not extrapolated.
    ridge = _RIDGE * (weights @ misses.square().sum(1)) + 1e-30
    slopes = torch.linalg.solve(
        covariance[:size, :size] + ridge * torch.eye(size), covariance[:size, size:]
    )
    points = coordinates.inverse(free - _SHARE * misses @ slopes)
    # Bounds that depend on other parameters can still be crossed.
    inside = prior.log_prob(points).isfinite()
    return Particles(torch.where(inside[:, None], points, population.points), weights)

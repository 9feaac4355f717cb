"""The distinct optima among the ends of a search, each with its Laplace approximation."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cle.inference.search.ascent import Ends
from pyro_cle.inference.search.multistart import no_ends, wave
from pyro_cle.inference.search.objective import Objective
from pyro_cle.simulation.streams import generator_for

_MOST_OPTIMA, _DRAWS = 12, 32


class Optima(NamedTuple):
    """The highest first."""

    points: Tensor
    #: `(optimum, name, name)`: the Cholesky factors of the covariances.
    factors: Tensor
    #: Up to a constant.
    log_masses: Tensor


def laplace(objective: Objective, points: Tensor) -> Optima:
    height, _, precision = objective.expansion(points)
    sd = objective.evaluator.spread.sd
    curvatures, axes = torch.linalg.eigh(precision * sd * sd[:, None])
    # By QR of a root: the covariance itself may be too ill-conditioned for Cholesky's method.
    roots = sd[:, None] * axes / curvatures.clamp(min=1e-2).sqrt()[:, None]
    upper = torch.linalg.qr(roots.mT).R
    diagonal = upper.diagonal(dim1=1, dim2=2)
    return Optima(points, upper.mT * diagonal.sign()[:, None], height + diagonal.abs().log().sum(1))


def distinct(objective: Objective, ends: Ends) -> Optima:
    """An end that lies in the bulk of a better one's normal law is no optimum of its own."""
    points, found = ends.points[ends.heights.isfinite()], list[Optima]()
    while len(points) and len(found) < _MOST_OPTIMA:
        found.append(laplace(objective, points[:1]))
        offsets = (points - points[0]).T
        standard = torch.linalg.solve_triangular(found[-1].factors[0], offsets, upper=False)
        points = points[standard.square().sum(0) > points.shape[1] + 2]
    return Optima(*map(torch.cat, zip(*found, strict=True)))


def optima_of(objective: Objective, ends: Ends, seed: int) -> tuple[Objective, Optima]:
    """With the likelihood adapted to the best end, and the optima found again under it."""
    evaluator, rough = objective.evaluator, distinct(objective, ends)
    if evaluator.spent >= 1:
        return objective, rough
    normals = torch.randn(
        _DRAWS, evaluator.size, generator=generator_for(seed), dtype=torch.float64
    )
    # Nearer than the posterior's draws, which a normal law may take far from a curved ridge.
    near = rough.points[0] + 0.3 * normals @ rough.factors[0].T
    near = near.where(evaluator.log_prior(near).isfinite()[:, None], rough.points[0])
    adapted = objective.likelihood.adapt(evaluator.theta(near), seed, evaluator)
    objective = replace(objective, likelihood=adapted)
    again = wave(objective, no_ends(evaluator.size), rough.points, share=0.6)
    return objective, distinct(objective, again) if again.heights[0].isfinite() else rough

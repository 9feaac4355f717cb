"""Moving the population's proposal to where a trial's weights point."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from pyro_cle.inference.exact.draws import Draws
from pyro_cle.inference.exact.evaluator import Evaluator
from pyro_cle.inference.exact.importance import Proposal, least_ess
from pyro_cle.inference.linear_algebra import whitening
from pyro_cle.inference.weights import Particles, effective_size

#: A log density in free coordinates, up to a constant.
Density = Callable[[Tensor], Tensor]

#: The effective share of a trial's draws that shows the guess to be close.
CLOSE = 0.12
#: In sds. A longer move would trust the slope of the weights too far.
_LONGEST_MOVE = 8.0
#: In log density: how far a sketch may miss the filter, but for a tilt, and still give the shape.
_FAIR_SKETCH = 1.0
_ROBUST_FITS = 8


def followed(
    evaluator: Evaluator,
    proposal: Proposal,
    draws: Draws,
    sketch: Density,
    generator: torch.Generator,
) -> tuple[Proposal, Particles, float]:
    """Refitted to the weights, with draws of it, and how many sds their slope moved it.

    A small error in each cell's sketch adds up to a shift of many sds. Tilting a normal law only
    moves it, so the slope of the log weights is taken out before the fit, and put back as a move.
    """
    free, log_weights = evaluator.coordinates.to_free(draws.points), draws.log_weights
    slope = torch.zeros_like(free[0])
    if draws.ess < CLOSE * draws.count:
        slope = _plane(free, log_weights)[0]
    fitted = proposal.refitted(free, log_weights - free @ slope, generator).fitted
    even = free.new_full((4000,), 1 / 4000)
    covariance = torch.einsum("c,cij,ckj->ik", fitted.shares, fitted.factors, fitted.factors)
    # The scale of a Student-t law falls short of the variance of the normal one that it fits.
    move = 1.2 * covariance @ slope
    travel = math.sqrt(float(move @ slope))
    move = move / max(1.0, travel / _LONGEST_MOVE)
    fitted = replace(fitted, centres=fitted.centres + move)
    anchor = replace(proposal.anchor, centres=proposal.anchor.centres + move)
    after = Proposal(fitted, anchor)
    errors = log_weights + proposal.law.log_prob(free) - sketch(free)
    if travel < _LONGEST_MOVE and errors.isfinite().all():
        tilt, scatter = _plane(free, errors)
        if scatter < _FAIR_SKETCH:
            after = _shaped(after, lambda x: sketch(x) + x @ tilt, generator)
    points = evaluator.coordinates.to_points(after.fitted.sample(len(even), generator))
    return after, Particles(points, even), travel


def _shaped(proposal: Proposal, density: Density, generator: torch.Generator) -> Proposal:
    """The sketch is cheap, so it can give many more effective draws than a trial has."""
    least, shaped = least_ess(proposal.fitted.centres.shape[1]), proposal
    for _ in range(2):
        free = shaped.law.sample(20 * least, generator)
        log_weights = density(free) - shaped.law.log_prob(free)
        usable, ess = log_weights.isfinite(), effective_size(log_weights.softmax(0))
        if not ess:
            return proposal
        shaped = shaped.refitted(free[usable], log_weights[usable], generator)
    return shaped if ess > 3 * least else proposal


def _plane(free: Tensor, log_weights: Tensor) -> tuple[Tensor, float]:
    """The slope, and the scatter about it, by robust least squares on the central draws."""
    centre = free.median(0).values
    axes = whitening(torch.atleast_2d(free.T.cov()))
    standard = (free - centre) @ axes
    central = standard.norm(dim=1).argsort()[: 3 * len(free) // 4]
    design = torch.cat([standard, standard.square().sum(1, keepdim=True), standard[:, :1] ** 0], 1)
    design, values = design[central], log_weights[central] - log_weights.median()
    counts = torch.ones_like(values)[:, None]
    for _ in range(_ROBUST_FITS):
        found = torch.linalg.lstsq(
            design * counts, values[:, None] * counts, driver="gelsd"
        ).solution
        # One poor pick takes a draw's weight far down, and must not tilt the plane.
        misses = (values - design @ found[:, 0]).abs()
        sd = 1.5 * misses.median() + 1e-9
        counts = (1 + (misses[:, None] / sd / 2) ** 2) ** -0.5
    # Noisy weights have a slope by chance.
    slope = found[:-2, 0]
    by_chance = 3 * len(slope) * sd**2 / len(misses)
    return axes @ slope * (1 - by_chance / slope.square().sum()).relu().nan_to_num(0.0), float(sd)

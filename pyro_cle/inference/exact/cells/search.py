"""Finding the population's posterior: Newton steps on a sketch that is drawn anew after each."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cle.inference.exact.evaluator import Evaluator
from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.likelihood.mixed.laplace import Shared, Sketch, sketched
from pyro_cle.likelihood.mixed.modes import Peaks, climbed, explored
from pyro_cle.likelihood.mixed.newton import WIDTH, uphill
from pyro_cle.likelihood.mixed.population import Cells, law_of, shared_unknowns
from pyro_cle.likelihood.mixed.tuning import with_grid
from pyro_cle.likelihood.particle.tuning import with_step
from pyro_cle.simulation.streams import derive_seed, generator_for

_PRIOR_DRAWS, _CANDIDATES, _DRAWS_A_CANDIDATE = 256, 32, 6
_MOST_STEPS, _STEPS_BETWEEN_EXPLORATIONS = 48, 8
#: In units of `Terrain.scales`.
_REACH = 0.7
#: In log density: a step that gains less has arrived.
_ARRIVED = 0.1
#: What a cell that no values explain counts as, so that the others can still lead the way.
_LOST_CELL = -1e6
_MOST_NUMBERS = 2**21


class Summit(NamedTuple):
    """Where one climb ended, in free coordinates."""

    free: Tensor
    #: A square root of the covariance there.
    factor: Tensor
    log_mass: float


@dataclass(frozen=True)
class Terrain:
    """What the prior says about the coordinates."""

    evaluator: Evaluator
    #: Draws in free coordinates, and a long step in each of those.
    draws: Tensor
    scales: Tensor
    shared: Shared

    def theta(self, free: Tensor) -> Tensor:
        return self.evaluator.prior.theta(self.evaluator.coordinates.to_points(free))

    def cells(self, plan: FilterSettings) -> Cells:
        evaluator = self.evaluator

        def spend(simulations: int, work: float) -> None:
            evaluator.budget.pulse()
            evaluator.budget.spend(simulations)
            evaluator.work += work

        return Cells(evaluator.likelihood.filter, plan, evaluator.threads, spend)

    def log_posterior(self, cells: Cells, sketch: Sketch, free: Tensor) -> Tensor:
        parts = []
        for some in free.split(max(1, _MOST_NUMBERS // sketch.quadratic.bend.numel())):
            points, total = self.evaluator.log_prior(some)
            if (inside := total.isfinite()).any():
                theta = self.evaluator.prior.theta(points[inside])
                terms = sketch.given(cells, theta).log_mass.logsumexp(0).clamp(min=_LOST_CELL)
                for wrong in cells.experiment.out_of_range(
                    cells.experiment.numbers(theta)
                ).values():
                    terms = terms.masked_fill(wrong, -math.inf)
                total[inside] += terms.sum(1)
            parts.append(total)
        return torch.cat(parts).nan_to_num(*[-math.inf] * 3)


def terrain_of(evaluator: Evaluator) -> Terrain:
    prior = evaluator.prior
    points = prior.sample(_PRIOR_DRAWS, 0)
    draws, theta = evaluator.coordinates.to_free(points), prior.theta(points)
    is_bounded = prior.lower.isfinite() | prior.upper.isfinite()
    scales = torch.where(is_bounded, _sd(draws).clamp(max=1), _sd(draws))
    positions = shared_unknowns(evaluator.likelihood.filter, theta.abs().median(0).values)
    shared = Shared(positions, torch.where((theta > 0).all(0), 0.0, _sd(theta))[positions])
    return Terrain(evaluator, draws, scales, shared)


def _sd(values: Tensor) -> Tensor:
    low, high = values.nanquantile(values.new_tensor([0.16, 0.84]), 0)
    return ((high - low) / 2).clamp(min=1e-12)


def _start(terrain: Terrain, cells: Cells, number: int, seed: int) -> Tensor:
    """At first the prior's middle, if every cell could come from there. Else a good draw."""
    evaluator, generator = terrain.evaluator, generator_for(seed, "start")

    def scores(free: Tensor) -> Tensor:
        theta = terrain.theta(free)
        shape = (_DRAWS_A_CANDIDATE, *law_of(cells.experiment, theta).centre.shape)
        z = torch.randn(shape, generator=generator, dtype=torch.float64)
        terms = cells.approximate(theta, z).logsumexp(0).clamp(min=_LOST_CELL)
        return terms.sum(1) + evaluator.log_prior(free)[1]

    middle = terrain.draws.median(0, keepdim=True).values
    if not number and evaluator.log_prior(middle)[1].isfinite() and scores(middle) > _LOST_CELL:
        return middle[0]
    free = evaluator.coordinates.to_free(evaluator.prior.sample(_CANDIDATES, seed))
    return free[scores(free).argmax()]


def climb(
    terrain: Terrain, plan: FilterSettings, number: int, seed: int
) -> tuple[Summit, Peaks, FilterSettings]:
    """From the start with this number. Time that runs out ends it early."""
    seed, evaluator, scales = derive_seed(seed, "climb", number), terrain.evaluator, terrain.scales
    likelihood, generator = evaluator.likelihood, generator_for(seed)
    cells = terrain.cells(with_step(likelihood, plan, terrain.theta(terrain.draws[:64]), True))
    point = _start(terrain, cells, number, seed) / scales
    stencil, reach = 0.02 * torch.eye(len(point), dtype=torch.float64), _REACH
    peaks, last, since, arrivals = None, torch.zeros_like(point), 0, 0
    best: tuple[float, Tensor, Peaks, Sketch] | None = None
    for _ in range(_MOST_STEPS):
        theta = terrain.theta(point[None] * scales)
        if peaks is None or not since:
            if peaks is not None:
                cells = with_grid(likelihood, cells, theta, peaks)
            peaks, best = explored(cells, theta, peaks, generator, 6 if arrivals else 1), None
        else:
            peaks = climbed(cells, theta, peaks, 3)
        sketch = sketched(cells, theta, peaks, terrain.shared)
        height = float(terrain.log_posterior(cells, sketch, point[None] * scales))
        if best is not None and height < best[0] - 2 - 0.02 * cells.experiment.shape[0]:
            (height, point, peaks, sketch), reach = best, float(last.abs().max()) / 3
        best = (height, point, peaks, sketch)
        after, stencil, gain = _ascended(terrain, cells, sketch, point, stencil, reach)
        reach = reach / 2 if (after - point) @ last < 0 else min(2 * reach, _REACH)
        point, last, since = after, after - point, (since + 1) % _STEPS_BETWEEN_EXPLORATIONS
        peaks = _followed(cells, terrain.theta(point[None] * scales), sketch, peaks)
        budget = evaluator.budget
        budget.report(f"start {number + 1}, log posterior {height:.1f}")
        if gain < _ARRIVED:
            since, arrivals = 0, arrivals + 1
        if (
            arrivals > 1
            or not budget.has_time(0.4)
            or budget.simulations > 0.4 * budget.max_simulations
        ):
            break
    assert peaks is not None
    factor = scales[:, None] * stencil / WIDTH
    log_mass = height + gain + float(torch.linalg.slogdet(factor).logabsdet)
    return Summit(point * scales, factor, log_mass), peaks, cells.plan


def _ascended(
    terrain: Terrain, cells: Cells, sketch: Sketch, point: Tensor, stencil: Tensor, reach: float
) -> tuple[Tensor, Tensor, float]:
    def log_posterior(points: Tensor) -> Tensor:
        return terrain.log_posterior(cells, sketch, points * terrain.scales)

    gain = 0.0
    for _ in range(2):
        point, stencil, _, more = uphill(log_posterior, point, stencil, reach / 2, 0.1)
        gain += float(more)
        if more < _ARRIVED:
            break
    return point, stencil, gain


def _followed(cells: Cells, theta: Tensor, sketch: Sketch, peaks: Peaks) -> Peaks:
    """Each peak where the sketch expects it at `theta`, if it is indeed higher there."""
    law = law_of(cells.experiment, theta)
    z = torch.stack([law.z(peaks.own), sketch.given(cells, theta).mean])
    stayed, went = cells.approximate(theta, z) - 0.5 * z.square().sum(-1)
    return peaks._replace(own=torch.where((went > stayed)[..., None], law.own(z[1]), peaks.own))

"""Adaptive importance sampling with a particle filter's estimate in place of the likelihood.

Early rounds only tune the proposal, the filter and the step, and are then dropped. Each later
draw is weighted by the proposal that it came from, which was fixed before it was drawn. Its weight
is therefore unbiased, and the hidden path of the same filter run is an exact companion to it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cle.inference.exact.student_mixture import (
    FreeCoordinates,
    StudentMixture,
    blend,
    fit_mixture,
)
from pyro_cle.inference.priors.base import Prior
from pyro_cle.inference.weights import Particles, effective_size
from pyro_cle.likelihood.particle_filter import (
    Estimate,
    ParticleFilter,
    bytes_per_particle,
    profile_for,
)
from pyro_cle.simulation.experiment import Experiment
from pyro_cle.simulation.streams import derive_seed, generator_for
from pyro_cle.simulation.tracing import leaps

#: Above this tail shape, averages of the weights converge too slowly to be of use.
PARETO_LIMIT = 0.7
#: The effective size sought by default, and the least that will do where filters are costly.
AMPLE_ESS, ENOUGH_ESS = 4000, 400

_MIN_PARTICLES, _MAX_PARTICLES = 256, 2**15
_MAX_FILTER_BYTES = 2**30
_MAX_STEPS = 10_000
# An effective draw costs least at a variance of 1, or a little more if the noise is skewed down.
_WANTED_VARIANCE = 1.2
_NOISE_POINTS = 48
# A pair of runs counts for no more than this, so that one failure does not set the filter's size.
_WORST_VARIANCE = 10.0

# The default budget counts work, not seconds, so that a seed gives one result on any machine.
# A unit is one reaction over one step of one particle, about 2 ns.
_BUDGET_WORK, _BUDGET_RUNS = 3e11, 100_000
_WORK_OF_WEIGHTING, _STEPS_OF_A_LEAPING_INTERVAL = 30, 100
# Shares of the budget: one round, the end of looking for an ample size, and the end of tuning.
_ROUND_SHARE, _AMPLE_SHARE, _TUNING_SHARE = 0.01, 0.2, 0.5


@dataclass(frozen=True)
class Draws:
    """The draws of positive weight, among `count` made."""

    points: Tensor
    log_weights: Tensor
    paths: Tensor
    count: int

    def __add__(self, other: "Draws") -> "Draws":
        return Draws(
            torch.cat([self.points, other.points]),
            torch.cat([self.log_weights, other.log_weights]),
            torch.cat([self.paths, other.paths]),
            self.count + other.count,
        )

    def particles(self, power: float = 1.0) -> Particles:
        return Particles(self.points, (power * self.log_weights).softmax(0))

    @property
    def ess(self) -> float:
        return self.particles().ess

    @property
    def log_evidence(self) -> float:
        return float(self.log_weights.logsumexp(0)) - math.log(self.count)

    @property
    def log_evidence_error(self) -> float:
        return math.sqrt(max(1 / self.ess - 1 / self.count, 0.0))


class Pass(NamedTuple):
    #: Parameter values drawn in this round, and filter runs so far, tuning included.
    draws: int
    filter_runs: int
    filter_particles: int
    step: float
    #: Of this round alone while tuning, and of all rounds since then after it.
    ess: float
    tuning: bool


@dataclass(frozen=True)
class Outcome:
    draws: Draws
    rounds: list[Pass]
    #: The sd of the filter's log likelihood, over the posterior.
    noise: float
    #: Whether the effective size that was sought was reached.
    complete: bool


def pareto_shape(log_weights: Tensor) -> float:
    """The shape of a generalised Pareto law fitted to the largest weights.

    The estimator is that of Zhang and Stephens (2009), on the tail that Vehtari et al. (2024) use.
    """
    size = math.ceil(min(len(log_weights) / 5, 3 * math.sqrt(len(log_weights))))
    if size < 5:
        return math.inf
    largest = (log_weights - log_weights.max()).topk(size + 1).values.flip(0).exp()
    excess = largest[1:] - largest[0]
    quartile = excess[int(size / 4 + 0.5) - 1]
    if quartile < 1e-100:
        return math.inf if largest[0] < 0.5 else 0.0
    ranks = torch.arange(30 + math.isqrt(size), dtype=excess.dtype) + 0.5
    slopes = 1 / excess[-1] + (1 - (len(ranks) / ranks).sqrt()) / (3 * quartile)
    shapes = torch.log1p(-slopes[:, None] * excess).mean(1)
    profile = size * ((-slopes / shapes).log() - shapes - 1)
    slope = profile.nan_to_num(-math.inf).softmax(0) @ slopes
    return (size * float(torch.log1p(-slope * excess).mean()) + 5) / (size + 10)


def tempering_power(log_weights: Tensor, ess: float) -> float:
    """The greatest power up to 1 that leaves the weights this effective size."""
    low, high = -60.0, 0.0
    if effective_size(log_weights.softmax(0)) >= ess:
        return 1.0
    for _ in range(20):
        middle = (low + high) / 2
        enough = effective_size((math.exp(middle) * log_weights).softmax(0)) >= ess
        low, high = (middle, high) if enough else (low, middle)
    return math.exp(low)


@dataclass(frozen=True)
class Targets:
    """None leaves the choice to the sampler."""

    target_ess: int | None = None
    num_filter_particles: int | None = None
    max_filter_runs: int | None = None


class ImportanceSampler:
    """One run, for `data` `(series, time, column)`."""

    def __init__(
        self, experiment: Experiment, data: Tensor, prior: Prior, settings: Targets, seed: int
    ) -> None:
        self._experiment, self._data, self._prior = experiment, data, prior
        self._settings, self._seed = settings, seed
        self._coordinates = FreeCoordinates(prior.lower, prior.upper)
        self._generator = generator_for(seed, "proposal")
        #: The effective size that a proposal is fitted to, at the least.
        self._fit_ess = max(50, 10 * len(prior.names))
        self._filter = ParticleFilter(
            experiment, math.inf, settings.num_filter_particles or _MIN_PARTICLES
        )
        self._runs, self._work = 0, 0.0

    def run(self, start: Particles, report: Callable[[Pass], None]) -> Outcome:
        """`start` lies inside the prior's support."""
        first = self._first_proposal(start)
        proposal = blend([(0.7, first), (0.3, first.widened(2.5))])
        self._choose_step(start)
        rounds: list[Pass] = []
        kept: Draws | None = None
        tuning = True
        while True:
            fresh = self._draw(proposal)
            draws = kept + fresh if kept else fresh
            size, step = self._filter.num_particles, self._filter.step
            rounds.append(Pass(fresh.count, self._runs, size, step, draws.ess, tuning))
            report(rounds[-1])
            if len(draws.points) < 2 * len(self._prior.names) + 4:
                self._retry_with_more_particles(len(rounds))
                continue
            if self._spent >= 1 or (not tuning and self._suffices(draws)):
                break
            power = tempering_power(draws.log_weights, min(self._fit_ess, len(draws.points) / 2))
            sample = draws.particles(power)
            fitted = fit_mixture(self._freed(sample), self._generator)
            # The wide part bounds the weights in the tails; the first keeps every mode in view.
            proposal = blend([(0.85, fitted), (0.1, fitted.widened(2.5)), (0.05, first)])
            # Weights that collapse after tuning have found new ground, so tuning starts again.
            may_tune, collapsed = self._spent < _TUNING_SHARE, draws.ess < self._fit_ess / 2
            if tuning or (collapsed and may_tune):
                self._choose_step(sample)
                growth = self._choose_size(sample, power)
                kept, tuning = None, may_tune and (collapsed or growth > 3)
            else:
                kept = draws
        complete = not tuning and draws.ess >= (self._settings.target_ess or ENOUGH_ESS)
        return Outcome(draws, rounds, math.sqrt(self._probe(draws.particles())[0]), complete)

    def _freed(self, sample: Particles) -> Particles:
        return Particles(self._coordinates.to_free(sample.points), sample.weights)

    def _first_proposal(self, start: Particles) -> StudentMixture:
        """A start of few distinct points borrows some width from the prior."""
        free = self._coordinates.to_free(self._prior.sample(200, derive_seed(self._seed, "width")))
        spread = (free - free.nanmedian(0).values).abs().nanmedian(0).values.nan_to_num(1.0, 1.0)
        points, which = start.points.unique(dim=0, return_inverse=True)
        merged = Particles(
            points, start.weights.new_zeros(len(points)).index_add(0, which, start.weights)
        )
        return fit_mixture(self._freed(merged), self._generator, (spread / merged.ess) ** 2)

    def _draw(self, proposal: StudentMixture) -> Draws:
        count = max(10 * self._fit_ess, int(_ROUND_SHARE / self._cost))
        if limit := self._settings.max_filter_runs:
            count = min(count, max(min(limit // 4, limit - self._runs), 2 * self._fit_ess))
        free = proposal.sample(count, self._generator)
        points = self._coordinates.to_points(free)
        log_weights = self._prior.log_prob(points) + self._coordinates.log_volume(points)
        log_weights -= proposal.log_prob(free)
        inside = log_weights.isfinite()
        if not inside.any():
            raise ValueError(
                "No draw near the result lies in the prior. Fit with this prior first."
            )
        points, log_weights = points[inside], log_weights[inside]
        log_likelihood, paths, _ = self._estimate(points)
        alive = log_likelihood.isfinite()
        return Draws(points[alive], (log_weights + log_likelihood)[alive], paths[alive], count)

    def _estimate(self, points: Tensor) -> Estimate:
        seed = derive_seed(self._seed, "filter", self._runs)
        self._runs += len(points)
        self._work += len(points) * self._cost
        estimate = self._filter(self._prior.theta(points), self._data, seed)
        return Estimate(*(part.cpu() for part in estimate))

    @property
    def _cost(self) -> float:
        """One filter run's share of the default budget."""
        experiment = self._experiment
        work_of_a_step = len(experiment.network.propensities)
        if leaps(experiment.engine.integrator):
            work_of_a_step *= _STEPS_OF_A_LEAPING_INTERVAL
        intervals = experiment.grid(self._filter.step).intervals()
        work = sum(
            count * (interval.steps * work_of_a_step + _WORK_OF_WEIGHTING)
            for count, interval in zip(self._filter.counts, intervals, strict=True)
        )
        return max(len(experiment.conditions) * work / _BUDGET_WORK, 1 / _BUDGET_RUNS)

    @property
    def _spent(self) -> float:
        limit = self._settings.max_filter_runs
        return self._runs / limit if limit else self._work

    def _suffices(self, draws: Draws) -> bool:
        target = self._settings.target_ess
        if self._work > _AMPLE_SHARE:
            return draws.ess >= (target or ENOUGH_ESS)
        return draws.ess >= (target or AMPLE_ESS) and pareto_shape(draws.log_weights) < PARETO_LIMIT

    def _choose_step(self, sample: Particles) -> None:
        theta = self._prior.theta(sample.resample(_NOISE_POINTS, self._generator))
        self._filter = replace(self._filter, step=self._experiment.step_for(theta, _MAX_STEPS))

    def _probe(self, sample: Particles, power: float = 1.0) -> tuple[float, Tensor]:
        """The variance of the tempered log likelihood, and the waste, from pairs of runs."""
        points = sample.resample(_NOISE_POINTS, self._generator)
        estimate = self._estimate(points.repeat(2, 1))
        one, other = estimate.log_likelihood.chunk(2)
        halved = (power * (one - other)) ** 2 / 2
        return float(
            halved.nan_to_num(_WORST_VARIANCE).clamp(max=_WORST_VARIANCE).mean()
        ), estimate.waste

    def _choose_size(self, sample: Particles, power: float) -> float:
        """Sets the number of filter particles, and returns the factor by which it grew."""
        if self._settings.num_filter_particles:
            return 1.0
        # Tempered weights bear more noise, so filters stay small until the proposal is near.
        (variance, waste), before = self._probe(sample, power), self._filter.num_particles
        if variance == 0:
            self._filter = replace(self._filter, num_particles=1, profile=None)
        else:
            self._filter = replace(self._filter, profile=profile_for(waste))
            self._resize(before * min(max(variance / _WANTED_VARIANCE, 1.0), 4.0))
        return self._filter.num_particles / before

    def _resize(self, wanted: float) -> None:
        most = min(_MAX_PARTICLES, _MAX_FILTER_BYTES // bytes_per_particle(self._experiment))
        size = max(_MIN_PARTICLES, min(64 * round(wanted / 64), most))
        self._filter = replace(self._filter, num_particles=size)

    def _retry_with_more_particles(self, rounds: int) -> None:
        if rounds > 2 or self._settings.num_filter_particles or self._spent >= 1:
            raise ValueError(
                "The likelihood is zero at nearly every parameter tried: no simulated path can "
                "give these data. Check the initial amounts, the units, and that the observation "
                "model allows every value, such as a zero or a fraction."
            )
        self._resize(4 * self._filter.num_particles)

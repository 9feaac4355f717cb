"""What a design would tell: simulate its data many times, and work out each posterior.

All posteriors are found at once, by adaptive multiple importance sampling. The gain in information
is the mean divergence of a posterior from the belief.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from pyro_cle.analysis.design.belief import Quantities
from pyro_cle.analysis.design.exchange import Screen
from pyro_cle.analysis.design.fisher import MOST_STEPS
from pyro_cle.analysis.design.rows import Design, part_of
from pyro_cle.likelihood.deterministic.likelihood import DeterministicLikelihood
from pyro_cle.likelihood.filtering.routines import is_random
from pyro_cle.likelihood.kalman.likelihood import KalmanLikelihood, first_settings, with_span
from pyro_cle.likelihood.particle.series import SeriesFilter
from pyro_cle.likelihood.protocol import Likelihood
from pyro_cle.simulation.experiment import Experiment
from pyro_cle.simulation.streams import derive_seed, generator_for

#: In units of work, for one round of one design: as aimed at, and at most.
_WORK, _MOST_WORK = 4e8, 1e10
#: What torch spends on one draw, besides the likelihood.
_OVERHEAD = 3e3
_LEAST_EXPERIMENTS, _MOST_EXPERIMENTS = 64, 1024
#: For each unknown, and one more: the draws of a round, and the effective ones wanted and needed.
_DRAWS, _WANTED, _NEEDED = 32, 12, 3
_LEAST_ROUNDS, _MOST_ROUNDS = 3, 7
_WIDER = 1.5


class Score(NamedTuple):
    #: In nats, for each simulated experiment or draw of the belief.
    gains: Tensor
    #: `(name,)`.
    sds: Tensor
    #: Whether the posteriors were found to be wrong, so that the figures go by their errors.
    is_bound: bool = False


def laplace_score(screen: Screen, design: Design, quantities: Quantities) -> Score:
    slopes = screen.slopes
    after = ((slopes @ screen.covariance(design)) * slopes).sum(-1).sqrt().mean(0)
    shrinkage = (after / slopes.norm(dim=-1).mean(0)).nan_to_num(1.0)
    return Score(screen.gain(design), shrinkage * quantities(quantities.belief.draws).std(0))


class Rehearsal:
    """Simulated experiments, which all designs share so that their differences show."""

    def __init__(
        self, quantities: Quantities, designs: Sequence[Design], seed: int, threads: int
    ) -> None:
        self._quantities, self._seed, self._threads = quantities, seed, threads
        belief, rows = quantities.belief, [row for design in designs for row in design]
        self._part = part_of(quantities.experiment, *zip(*rows, strict=True))
        experiment, self._draws = self._part.experiment, _DRAWS * (belief.size + 1)
        truths = belief.sample(_MOST_EXPERIMENTS, derive_seed(seed, "truths"))
        theta = belief.theta(truths)
        data = experiment.simulate(theta, experiment.step_for(theta, MOST_STEPS), seed).double()
        is_whole = data.isfinite().flatten(1).all(1)
        truths, theta, data = truths[is_whole], theta[is_whole], data[is_whole]
        self.is_affordable = len(data) >= _LEAST_EXPERIMENTS
        if self.is_affordable:
            self._likelihood_of = _likelihoods(experiment, theta[:16], data[:16])
            each = self._draws * (self._likelihood_of(data[:1]).cost.work + _OVERHEAD)
            count = max(_LEAST_EXPERIMENTS, int(_WORK / each))
            self._truths, self._data = truths[:count], data[:count]
            self.is_affordable = each * _LEAST_EXPERIMENTS <= _MOST_WORK

    def score(self, design: Design, covariance: Tensor) -> Score | None:
        """`covariance` is a guess at a posterior's. None if the posteriors were not found."""
        part, data = self._part, torch.full_like(self._data, math.nan)
        for row in design:
            place = (slice(None), part.series.index(row.series), part.times.index(row.time))
            data[place] = self._data[place]
        points, log_weights, log_likelihoods = self._posteriors(data, covariance)
        weights = log_weights.softmax(0).nan_to_num(0.0)
        if not _effective(weights).quantile(0.25) >= _NEEDED * (points.shape[-1] + 1):
            return None
        log_evidence = log_weights.logsumexp(0) - math.log(len(weights))
        gains = (weights * log_likelihoods.nan_to_num(0.0, 0.0, 0.0)).sum(0) - log_evidence
        # Where the likelihood is right, the truth is one more draw of the posterior. Where it is
        # not, the truth's log ratio still bounds the gain from below.
        bounds = self._log_likelihoods(self._likelihood_of(data), self._truths[None])[0]
        bounds, is_found = bounds - log_evidence, (gains + bounds).isfinite()
        excess = (gains - bounds)[is_found]
        is_bound = bool(excess.mean() > 3.5 * excess.std() / len(excess) ** 0.5)
        gains = (bounds if is_bound else gains).where(is_found, 0.0)

        quantities = self._quantities
        values, true = quantities(points).nan_to_num(0.0, 0.0, 0.0), quantities(self._truths)
        before = quantities(quantities.belief.draws)
        means, covariances = _moments(values, weights)
        sds = covariances.diagonal(dim1=1, dim2=2).sqrt()[is_found].mean(0)
        if is_bound:
            sds = torch.maximum(sds, (means - true)[is_found].square().mean(0).sqrt())
        if aims := quantities.target_places:
            scores = _normal_scores(before[:, aims])
            means, covariances = _moments(scores(values[..., aims]), weights)
            if means.shape[1] < points.shape[-1]:
                errors = means - scores(true[:, aims])
                gains = _gains_of(covariances, errors if is_bound else None).where(is_found, 0.0)
        return Score(gains, sds, is_bound)

    def _log_likelihoods(self, likelihood: Likelihood, points: Tensor) -> Tensor:
        theta = self._quantities.belief.theta(points)
        found = likelihood(theta, torch.zeros(len(theta)), self._threads).log_likelihood
        return found.nan_to_num(*[-math.inf] * 3).view(points.shape[:-1])

    def _posteriors(self, data: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Points `(draw, experiment, size)`, with their log weights and log likelihoods."""
        belief, (count, size) = self._quantities.belief, self._truths.shape
        likelihood = self._likelihood_of(data.repeat(self._draws, 1, 1, 1))
        generator = generator_for(self._seed, "proposals")
        new = belief.sample(self._draws * count, derive_seed(self._seed, "first"))
        new, points = new.view(-1, count, size), new.new_zeros(0, count, size)
        log_likelihoods = log_priors = log_proposals = new.new_zeros(0, count)
        laws: list[MultivariateNormal] = []
        centres, covariances = self._truths, 2 * covariance.expand(count, -1, -1)
        for number in range(1, _MOST_ROUNDS + 1):
            own = belief.log_prob(new)
            mixed = torch.stack([own, *(law.log_prob(new) for law in laws)]).logsumexp(0)
            points, log_priors = torch.cat([points, new]), torch.cat([log_priors, own])
            log_proposals = torch.cat([log_proposals, mixed])
            log_likelihoods = torch.cat([log_likelihoods, self._log_likelihoods(likelihood, new)])
            log_weights = log_likelihoods + log_priors - log_proposals + math.log(number)
            log_weights = log_weights.nan_to_num(*[-math.inf] * 3)
            weights = log_weights.softmax(0).nan_to_num(0.0)
            sizes = _effective(weights)
            is_enough = number >= _LEAST_ROUNDS and sizes.quantile(0.25) >= _WANTED * (size + 1)
            if is_enough or number == _MOST_ROUNDS:
                break
            if laws:
                # Few effective draws leave most of the say to the last proposal.
                trust = (sizes / (sizes + size + 1))[:, None, None]
                means, found = _moments(points, weights)
                centres = means.where(sizes[:, None] > 0, centres)
                covariances = trust * found + (1 - trust) * covariances / 2
            factors = torch.linalg.cholesky_ex(_WIDER * covariances).L
            laws.append(MultivariateNormal(centres, scale_tril=factors, validate_args=False))
            log_proposals = log_proposals.logaddexp(laws[-1].log_prob(points))
            noise = torch.randn(count, size, self._draws // 2, generator=generator).double()
            new = centres + (factors @ torch.cat([noise, -noise], -1)).permute(2, 0, 1)
        return points, log_weights, log_likelihoods


def _likelihoods(
    experiment: Experiment, theta: Tensor, data: Tensor
) -> Callable[[Tensor], Likelihood]:
    """Each takes one of its data sets for each row of parameters, as `data` has for `theta`."""
    if not is_random(experiment):
        step = experiment.step_for(theta, MOST_STEPS)
        return lambda sets: DeterministicLikelihood(experiment, sets.flatten(0, 1), step)
    series, numbers = SeriesFilter(experiment, data.flatten(0, 1)), experiment.numbers(theta)
    settings = with_span(
        series, first_settings(series), lambda tried: series.approximate(numbers, tried).sum(1)
    )
    return lambda sets: KalmanLikelihood(SeriesFilter(experiment, sets.flatten(0, 1)), settings)


def _effective(weights: Tensor) -> Tensor:
    return (1 / weights.square().sum(0)).nan_to_num(0.0, 0.0)


def _moments(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    means = (weights[..., None] * values).sum(0)
    scaled = ((values - means) * weights[..., None].sqrt()).permute(1, 2, 0)
    return means, scaled @ scaled.mT


def _normal_scores(before: Tensor) -> Callable[[Tensor], Tensor]:
    """A map after which `before` `(draw, target)` is standard normal, without repeated targets."""
    knots = torch.linspace(-3, 3, 13, dtype=before.dtype)
    ends = before.quantile(torch.special.ndtr(knots), 0).T.contiguous()

    def each(values: Tensor) -> Tensor:
        flat = values.reshape(-1, len(ends)).T.contiguous()
        above = torch.searchsorted(ends, flat).clamp(1, len(knots) - 1)
        low, high = ends.gather(1, above - 1), ends.gather(1, above)
        scores = knots[above - 1].lerp(knots[above], ((flat - low) / (high - low)).nan_to_num(0.5))
        return scores.clamp(-5, 5).T.reshape(values.shape)

    sizes, axes = torch.linalg.eigh(torch.atleast_2d(each(before).T.cov()))
    whitening = (axes / sizes.clamp(min=1e-12).sqrt())[:, sizes > 1e-3]
    return lambda values: each(values) @ whitening


def _gains_of(covariances: Tensor, errors: Tensor | None) -> Tensor:
    """Of normal posteriors from a standard normal, or else by the `errors` of their means."""
    if errors is None:
        return -torch.logdet(covariances).nan_to_num(0.0, 0.0, 0.0) / 2
    spread = errors.T @ errors / len(errors)
    distances = (errors @ torch.linalg.inv(spread) * errors).sum(1)
    return (errors.shape[1] - distances - torch.logdet(spread)) / 2

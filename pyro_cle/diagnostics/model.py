"""Do the prior, the model and its simulation suit the data?"""

import json
import math
import re
from collections.abc import Iterator

import torch
from torch import Tensor

from pyro_cle.diagnostics.base import Diagnostic, Review, note, warning
from pyro_cle.inference.run import CHECK_SIZE
from pyro_cle.model.description import describe_model
from pyro_cle.simulation.checks.cautions import fit_cautions
from pyro_cle.simulation.experiment import Experiment
from pyro_cle.simulation.streams import derive_seed, generator_for

LEAST_CHECK_SIZE = 200
_CAUTION_DRAWS = 64
_CHECK_NUMBERS = 2**21
#: In the posterior's sd.
_MOST_STEP_SHIFT = 0.2


def about_the_prior(review: Review) -> Iterator[Diagnostic]:
    """A truth near a bound is no fault. One where the prior has next to no weight is."""
    prior, population = review.fit.prior, review.population
    if review.state.history[-1].tolerance and review.fit.settings.exact:
        return
    levels = torch.tensor([0.001, 0.1, 0.9, 0.999], dtype=torch.float64)
    draws = prior.sample(4000, derive_seed(review.seed, "edge"))
    extreme_low, low, high, extreme_high = draws.quantile(levels, 0)
    median = population.quantiles(torch.tensor([0.5]))[0]
    for side, sign, bounds, outer, extreme in (
        ("lower", -1, prior.lower, low, extreme_low),
        ("upper", 1, prior.upper, high, extreme_high),
    ):
        crowded = population.weights @ (sign * (population.points - outer) > 0).double() > 0.3
        touching = crowded & (sign * (bounds - population.mean) < 2 * population.sd)
        is_extreme = (sign * (median - extreme) > 0) & (touching | bounds.isinf())
        edges = torch.where(bounds.isinf(), median, bounds)
        for i in (touching | is_extreme).nonzero()[:, 0].tolist():
            if prior.names[i] in prior.circular:
                yield note(
                    "prior.circle",
                    f"The posterior of {prior.names[i]} reaches the ends of its circle, so its "
                    "mean and sd may mislead. Shift it by half a turn in the model.",
                )
            elif not _is_natural(review, i, float(bounds[i]), sign):
                yield (warning if is_extreme[i] else note)(
                    "prior.conflict" if is_extreme[i] else "prior.edge",
                    f"The posterior of {prior.names[i]} lies against the {side} edge of its "
                    f"prior, near {float(edges[i]):.3g}. The data may want more room: widen the "
                    "prior, unless you are sure of it.",
                    edges[i],
                )


def _is_natural(review: Review, position: int, bound: float, sign: int) -> bool:
    """Whether it is the model that ends there: a rate of 0, a share of 1, a correlation of -1."""
    experiment, prior = review.fit.experiment, review.fit.prior
    if (bound, sign) == (0, -1):
        return True
    if bound != sign or prior.names[position] not in experiment.unknowns:
        return False
    name = prior.names[position]
    texts = json.dumps([describe_model(experiment.model), list(experiment.observation.observed)])
    if bound == 1 and re.search(rf"(?<![\w.])1(\.0)? ?- ?{re.escape(name)}(?!\w)", texts):
        return True
    theta = prior.theta(review.population.resample(4, generator_for(review.seed)))
    theta[:, experiment.unknowns.index(name)] = 1.01 * bound
    if experiment.times[-1] == math.inf:
        assert review.fit.likelihood is not None
        return bool(review.fit.likelihood(theta, torch.arange(4)).log_likelihood.isinf().all())
    beyond = experiment.simulate(theta, review.state.history[-1].step, review.seed)
    return bool(beyond.isnan().flatten(1).any(1).all())


def about_the_simulation(review: Review, experiment: Experiment) -> list[Diagnostic]:
    """A step that is far too coarse, or too few molecules for the Langevin equation."""
    if experiment.times[-1] == math.inf:
        return []
    points = review.population.resample(_CAUTION_DRAWS, generator_for(review.seed, "cautions"))
    texts = fit_cautions(experiment, review.fit.prior.theta(points), review.state.history[-1].step)
    return [
        warning("simulation.step" if "step" in text[:40] else "simulation.molecules", text)
        for text in texts
    ]


def about_predictions(review: Review) -> Iterator[Diagnostic]:
    """On the exact route: the reach of the model, and the step."""
    fit, budget, seed, sampler = review.fit, review.budget, review.seed, review.sampler
    if sampler is None or not review.is_weighted or fit.is_near:
        return
    experiment, data, step = fit.experiment, fit.data, review.state.history[-1].step
    count = int(min(CHECK_SIZE, budget.room, max(LEAST_CHECK_SIZE, _CHECK_NUMBERS / data.numel())))
    if count < LEAST_CHECK_SIZE:
        return
    if not experiment.snapshots and count * data.numel() <= 4 * _CHECK_NUMBERS:
        budget.spend(count)
        theta = fit.prior.theta(review.population.resample(count, generator_for(seed, "check")))
        predicted = experiment.simulate(theta.to(data.device), step, derive_seed(seed, "check"))
        complete = (predicted.isfinite() | data.isnan()).flatten(1).all(1)
        yield from about_reach(experiment, data, predicted[complete])
    yield from (cautions := about_the_simulation(review, experiment))
    shifts = sampler.likelihood.accuracy.step_shifts
    if not cautions and (shift := max(shifts, default=0.0)) > _MOST_STEP_SHIFT:
        yield warning(
            "simulation.step",
            f"The step {step:g} is too coarse: halving it moves "
            f"{experiment.unknowns[shifts.index(shift)]} by {shift:.2f} sd. Give the Simulator a "
            "smaller step.",
            shift,
        )


def about_reach(experiment: Experiment, data: Tensor, predicted: Tensor) -> Iterator[Diagnostic]:
    """`predicted` are whole data sets, simulated from the posterior."""
    if len(predicted) < LEAST_CHECK_SIZE:
        return
    both = torch.cat([data[None], predicted]).double()
    views = [both, both.diff(dim=2)] if both.shape[2] > 1 else [both]
    scores = [_scores(view) for view in views]
    oddness = torch.stack([f(s.flatten(1), 1) for s in scores for f in (torch.amax, torch.mean)], 1)
    if (oddness[0] > 1.2 * oddness[1:].amax(0)).any():
        series, row, column = (
            int(i) for i in torch.unravel_index(scores[0][0].argmax(), both.shape[1:])
        )
        where = f" of series {series}" if len(data) > 1 else ""
        yield warning(
            "misfit.reach",
            "The model cannot reach the data: they are stranger than every path simulated from the "
            f"posterior. The worst is {experiment.observation.observed[column]} = "
            f"{float(data[series, row, column]):g} at time {experiment.times[row]:g}"
            f"{where}, where the fit gives {float(predicted[:, series, row, column].median()):g}. "
            "Check the data's units and outliers, the model, the noise and the prior.",
        )


def _scores(values: Tensor) -> Tensor:
    """Squared distances from the median, in units of how far that side's tail reaches."""
    ordered = values[1:].sort(0).values
    low, middle, high = (ordered[round(q * (len(ordered) - 1))] for q in (0.01, 0.5, 0.99))
    floor = 0.05 * (high - low).nanmean((0, 1)) + 1e-6 * middle.abs() + 1e-12
    reach = torch.where(values > middle, high - middle, middle - low) + floor
    return ((values - middle) / reach).square().nan_to_num(0.0)

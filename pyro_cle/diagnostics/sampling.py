"""Did the search and the sampler of the exact route do their job?"""

import math
from collections.abc import Iterator

import torch

from pyro_cle.diagnostics.base import Diagnostic, Review, note, warning
from pyro_cle.inference.budget import INTERRUPTED
from pyro_cle.inference.exact_round import ends_of
from pyro_cle.inference.search.multistart import LEAST_HITS, hits
from pyro_cle.inference.smc.sample import PARETO_LIMIT
from pyro_cle.inference.smc.sampler import MOST_EVIDENCE_ERROR
from pyro_cle.inference.state import EXHAUSTED
from pyro_cle.inference.weights import Particles

#: Effective draws: with fewer a few decide the result, and these give a mean to 0.05 sd.
_FEW, _AMPLE = 100, 400
_MOST_NOISE = 1.7
#: In the posterior's sd: an error of the likelihood that matters.
_MOST_SHIFT = 0.2
#: Another optimum matters if it is so many sds away, and its log mass is at most so much lower.
_APART, _RIVAL = 4.0, 4.0
_MOST_POOR_CELLS = 0.02


def early_stop(stop_reason: str, outcome: str) -> Diagnostic:
    remedy = "Resume" if stop_reason == INTERRUPTED else "Raise the limit, and resume"
    return warning(
        "stop.limit",
        f"The fit stopped before the posterior had settled: {stop_reason}. {outcome} "
        f"{remedy} if there is a checkpoint.",
    )


def about_the_stop(review: Review) -> Iterator[Diagnostic]:
    state, sampler, fit = review.state, review.sampler, review.fit
    if not fit.settings.exact or state.verdict not in ("", EXHAUSTED):
        return
    ess = state.history[-1].ess
    outcome = f"Its effective sample size is {ess:.0f}"
    if state.history[-1].tolerance:
        outcome = "It shows only where the search had got to: the tolerance has not reached 0"
    elif not review.is_weighted:
        outcome = "It rests on an approximation, which has not been checked yet"
    elif ess < _FEW:
        outcome += ", so a few particles decide the result. Do not trust it"
    if not state.verdict:
        yield early_stop(review.stop_reason, f"{outcome}.")
        return
    remedy = "Setting max_seconds allows more work. Or narrow the prior, or infer fewer unknowns."
    if not fit.searches:
        remedy = "Raise max_filter_runs, or start from a closer fit."
    is_usable = sampler is not None and review.is_weighted and ess >= min(_AMPLE, fit.goal.enough)
    text = f"The fit stopped short: {EXHAUSTED}. {outcome}. {remedy}"
    yield (note if is_usable else warning)("stop.work", text, ess)


def about_the_search(review: Review) -> Iterator[Diagnostic]:
    ends, likelihood = ends_of(review.state), review.fit.likelihood
    if ends is None or likelihood is None or likelihood.surrogate is None:
        return
    if review.state.history[-1].tolerance:
        yield warning("search.unfinished", "The search for the best fit has not ended.")
    elif review.fit.searches and not likelihood.surrogate.is_local and 0 < hits(ends) < LEAST_HITS:
        yield warning(
            "search.unconfirmed",
            f"The search has not converged: only {hits(ends)} of {len(ends.heights)} starts found "
            "the best optimum, so there may be a better one. Allow more time with max_seconds, "
            "narrow the prior, or compare with another seed.",
            hits(ends),
        )


def about_other_modes(review: Review) -> Iterator[Diagnostic]:
    """A likelihood that holds only locally cannot be sampled at two optima."""
    memory, prior, sampler = review.state.memory, review.fit.prior, review.sampler
    if sampler is None or not review.is_weighted or sampler.reference.prior_share:
        return
    optima, masses = memory["search/optima"], memory["search/log_masses"]
    found: Particles = sampler.sample.particles
    gaps = torch.minimum((optima - optima[0]).abs(), (optima - found.mean).abs()) / found.sd
    gaps = gaps * (masses > masses[0] - _RIVAL)[:, None]
    if gaps.max() > _APART:
        rival, worst = divmod(int(gaps.argmax()), gaps.shape[1])
        yield warning(
            "search.modes",
            "The posterior has another mode that fits about as well, and the result holds only "
            f"one: {prior.names[worst]} is near {float(review.population.mean[worst]):.3g} here, "
            f"and near {float(prior.coordinates.inverse(optima)[rival, worst]):.3g} there. If two "
            "rates can be swapped, give them priors that tell them apart.",
            gaps.max(),
        )


def _remedy(review: Review) -> str:
    if review.fit.searches:
        return "Fit again with another seed, and compare."
    return "Raise num_filter_particles, and refine this result again."


def about_the_weights(review: Review) -> Iterator[Diagnostic]:
    sampler = review.sampler
    if sampler is None or not (review.is_weighted and review.state.verdict):
        return
    sample = sampler.sample
    if not sample.is_sound:
        # So many effective draws leave no single one much of the weight, whatever the tail's shape.
        yield (note if sample.ess >= 2 * _AMPLE else warning)(
            "sampling.weights",
            f"A few draws carry large weights (Pareto k = {sample.pareto_k:.2f}, above "
            f"{PARETO_LIMIT}), so the posterior's tails and the evidence may be off by more than "
            f"their errors say. {_remedy(review)}",
            sample.pareto_k,
        )
    error = math.sqrt(sample.evidence_variance)
    if sample.is_tempered and not (sampler.is_confirmed and error < MOST_EVIDENCE_ERROR):
        yield warning(
            "sampling.mixing",
            "The sampler has not converged: independent populations disagree, and the log "
            f"evidence may be off by {max(error, MOST_EVIDENCE_ERROR):.1f} or more. The posterior "
            "is a thin, curved ridge or has separate modes. Allow more time with max_seconds, or "
            "infer combinations that the data determine.",
            error,
        )


def about_the_likelihood(review: Review) -> Iterator[Diagnostic]:
    if review.sampler is None or not review.is_weighted:
        return
    likelihood, experiment = review.sampler.likelihood, review.fit.experiment
    accuracy, attributes = likelihood.accuracy, getattr(likelihood, "attributes", {})
    if review.state.verdict and (sd := math.sqrt(accuracy.variance)) > _MOST_NOISE:
        yield warning(
            "likelihood.noise",
            f"The log likelihood has an sd of {sd:.1f} or more with "
            f"{attributes.get('num_filter_particles', 'its')} filter particles, so parts of the "
            "posterior may be missed. Look for outliers or too small a noise level. "
            + _remedy(review),
            sd,
        )
    poor = attributes.get("poorly_sampled_series", [])
    if len(poor) > _MOST_POOR_CELLS * experiment.shape[0]:
        yield warning(
            "likelihood.cells",
            f"In {len(poor)} of {experiment.shape[0]} series a few draws of the random effects and "
            f"the path carry the weights, most of all in series {poor[0]}, so the posterior and "
            "the evidence may be off by more than their errors say. Look there for outliers, a "
            "misfit or too small a noise level.",
            len(poor),
        )
    if accuracy.posterior_error > _MOST_SHIFT:
        yield warning(
            "likelihood.error",
            "The likelihood's own error, which all draws share, may move a mean by up to "
            f"{accuracy.posterior_error:.1f} sd. Fit again with another seed, and compare.",
            accuracy.posterior_error,
        )

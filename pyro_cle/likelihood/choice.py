"""Which likelihood serves an experiment."""

from torch import Tensor

from pyro_cle.likelihood.deterministic.likelihood import DeterministicLikelihood
from pyro_cle.likelihood.filtering.log_terms import has_likelihood, is_noiseless
from pyro_cle.likelihood.filtering.routines import is_random
from pyro_cle.likelihood.kalman.likelihood import first_settings
from pyro_cle.likelihood.master.likelihood import master_likelihood
from pyro_cle.likelihood.mixed.likelihood import MixedLikelihood
from pyro_cle.likelihood.particle.likelihood import ParticleLikelihood
from pyro_cle.likelihood.particle.series import SeriesFilter
from pyro_cle.likelihood.protocol import ModelLikelihood
from pyro_cle.simulation.experiment import Experiment


def why_no_likelihood(experiment: Experiment) -> str | None:
    name = type(experiment.observation).__name__
    if not has_likelihood(experiment.measurement):
        return f"The observation model {name} has no density"
    if is_noiseless(experiment.measurement) and not is_random(experiment):
        return f"{name} has no density, and the integrator has no noise either"
    return None


def filter_for(experiment: Experiment, data: Tensor) -> SeriesFilter:
    if reason := why_no_likelihood(experiment):
        raise ValueError(
            f"{reason}, so the data have no likelihood. Use a model with noise, such as "
            "Gaussian, or keep to ABC with summaries."
        )
    return SeriesFilter(experiment, data)


def enumerated_likelihood(
    experiment: Experiment, data: Tensor, theta: Tensor
) -> ModelLikelihood | None:
    """The master equation, where that is cheaper than the filter. `theta` are prior draws."""
    return None if why_no_likelihood(experiment) else master_likelihood(experiment, data, theta)


def filtered_likelihood(
    experiment: Experiment, data: Tensor, theta: Tensor, particles: int | None = None
) -> ModelLikelihood:
    """One that serves any amounts. `theta` are prior draws."""
    series = filter_for(experiment, data)
    if experiment.random_effects:
        return MixedLikelihood.of(series, theta, particles)
    if not is_random(experiment):
        return DeterministicLikelihood(experiment, data)
    return ParticleLikelihood(series, first_settings(series), particles)

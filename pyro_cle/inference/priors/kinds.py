"""Telling the kinds of prior apart."""

from collections.abc import Mapping, Sequence
from typing import Any

from pyro_cle.inference.priors.arrays import prior_by_name
from pyro_cle.inference.priors.base import Prior
from pyro_cle.inference.priors.distributions import VectorPrior


def as_prior(prior: Any, unknowns: Sequence[str]) -> Prior:
    if isinstance(prior, Mapping):
        return prior_by_name(prior, unknowns)
    if hasattr(prior, "sample") and hasattr(prior, "log_prob"):
        return VectorPrior(prior, unknowns)
    if callable(prior):
        from pyro_cle.inference.priors.pyro_model import PyroPrior

        return PyroPrior(prior, unknowns)
    raise TypeError(
        f"{prior!r} is no prior. Give a dict of distributions by name, one distribution over "
        "the vector, or a Pyro model function."
    )

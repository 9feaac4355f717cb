"""Ready checks for plugin authors. Each raises an `AssertionError` that gives the cause."""

from pyro_cle.testing.integrators import IntegratorReport, check_integrator
from pyro_cle.testing.observation_models import check_observation_model

__all__ = ["IntegratorReport", "check_integrator", "check_observation_model"]

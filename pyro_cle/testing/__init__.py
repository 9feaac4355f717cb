"""Ready checks for plugin authors."""

from pyro_cle.testing.observation_models import *  # noqa: F403
from pyro_cle.testing.observation_models import __all__  # noqa: F401

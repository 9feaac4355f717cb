"""Bayesian inference for chemical Langevin equations."""

from importlib.metadata import version

from pyro_cle import models
from pyro_cle.cle import CLE
from pyro_cle.io.data import Data, read_data
from pyro_cle.model.reaction import Event, Reaction
from pyro_cle.simulation.simulator import Simulator

__version__ = version("pyro-cle")
__all__ = ["CLE", "Data", "Event", "Reaction", "Simulator", "models", "read_data"]

"""The built-in integrators and observation models. They register like any other plugin."""

from pyro_cle.plugins.euler_maruyama import EulerMaruyama
from pyro_cle.plugins.exact import Exact
from pyro_cle.plugins.gaussian import Gaussian
from pyro_cle.plugins.gillespie import Gillespie
from pyro_cle.plugins.lie_trotter import LieTrotter
from pyro_cle.plugins.log_normal import LogNormal
from pyro_cle.plugins.multivariate_gaussian import MultivariateGaussian
from pyro_cle.plugins.negative_binomial import NegativeBinomial
from pyro_cle.plugins.ode import ODE
from pyro_cle.plugins.poisson import Poisson
from pyro_cle.plugins.strang import Strang

__all__ = [
    "ODE",
    "EulerMaruyama",
    "Exact",
    "Gaussian",
    "Gillespie",
    "LieTrotter",
    "LogNormal",
    "MultivariateGaussian",
    "NegativeBinomial",
    "Poisson",
    "Strang",
]

"""The built-in integrators and observation models. They register like any other plugin."""

from .euler_maruyama import EulerMaruyama
from .exact import Exact
from .gaussian import Gaussian
from .gillespie import Gillespie
from .lie_trotter import LieTrotter
from .log_normal import LogNormal
from .multivariate_gaussian import MultivariateGaussian
from .negative_binomial import NegativeBinomial
from .ode import ODE
from .poisson import Poisson
from .strang import Strang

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

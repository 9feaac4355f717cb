"""The built-in integrators and observation models. They register like any other plugin."""

from .binomial import Binomial
from .by_column import ByColumn
from .censored import Censored
from .euler_maruyama import EulerMaruyama
from .exact import Exact
from .gaussian import Gaussian
from .gillespie import Gillespie
from .laplace import Laplace
from .lie_trotter import LieTrotter
from .log_normal import LogNormal
from .multivariate_gaussian import MultivariateGaussian
from .negative_binomial import NegativeBinomial
from .ode import ODE
from .poisson import Poisson
from .rounded import Rounded
from .strang import Strang
from .student_t import StudentT
from .tau_leap import TauLeap

__all__ = [
    "ODE",
    "Binomial",
    "ByColumn",
    "Censored",
    "EulerMaruyama",
    "Exact",
    "Gaussian",
    "Gillespie",
    "Laplace",
    "LieTrotter",
    "LogNormal",
    "MultivariateGaussian",
    "NegativeBinomial",
    "Poisson",
    "Rounded",
    "Strang",
    "StudentT",
    "TauLeap",
]

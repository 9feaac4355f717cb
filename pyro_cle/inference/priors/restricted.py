"""A prior that gives no weight to correlations which contradict each other."""

import math

import torch
from torch import Tensor

from pyro_cle.inference.priors.base import Prior
from pyro_cle.simulation.experiment import Experiment

#: For the share of the prior that is left, which enters the evidence.
_DRAWS, _LEAST_SHARE = 2**15, 2e-3


def restricted(prior: Prior, experiment: Experiment) -> Prior:
    if not any(isinstance(value, str) for value in experiment.correlations.values()):
        return prior
    return _Restricted(prior, experiment)


class _Restricted(Prior):
    def __init__(self, whole: Prior, experiment: Experiment) -> None:
        self._whole, self._population = whole, experiment.population
        self._unknowns = experiment.unknowns
        self.names, self.lower, self.upper = whole.names, whole.lower, whole.upper
        self.circular = whole.circular
        self._share = float(self._is_valid(whole.sample(_DRAWS, 0)).double().mean())
        if self._share < _LEAST_SHARE:
            raise ValueError(
                "Hardly any draw of the prior gives a correlation matrix. Give the correlations "
                "priors that are nearer to 0, such as Normal(0, 0.4), or infer fewer of them."
            )

    def _is_valid(self, points: Tensor) -> Tensor:
        theta = self.theta(points).double()
        return self._population.root(dict(zip(self._unknowns, theta.T, strict=True)))[1]

    def draw(self, count: int) -> Tensor:
        parts: list[Tensor] = []
        while not parts or sum(map(len, parts)) < count:
            points = self._whole.draw(min(math.ceil(1.2 * count / self._share) + 8, 2**18))
            points = points.double().cpu()
            parts.append(points[self._is_valid(points)])
        return torch.cat(parts)[:count]

    def _log_prob(self, points: Tensor) -> Tensor:
        found = self._whole.log_prob(points) - math.log(self._share)
        inside = found.isfinite()
        if inside.any():
            found[inside] = found[inside].where(self._is_valid(points[inside]), -math.inf)
        return found

    def theta(self, points: Tensor) -> Tensor:
        return self._whole.theta(points)

    def describe(self) -> dict[str, str]:
        return self._whole.describe()

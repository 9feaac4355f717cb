"""What is known of the unknowns before an experiment, and which quantities matter."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyro_cle.analysis.formulas import POPULATION, Formulas
from pyro_cle.inference.priors.base import Prior
from pyro_cle.inference.priors.kinds import as_prior
from pyro_cle.inference.smc.mixture import StudentMixture, refitted
from pyro_cle.inference.weights import Particles
from pyro_cle.model.evaluation import evaluate
from pyro_cle.model.expression import TIME, names_in
from pyro_cle.model.indices import is_step
from pyro_cle.results.file import group_of
from pyro_cle.results.groups import particles_of, variable_name
from pyro_cle.simulation.experiment import Experiment
from pyro_cle.simulation.indexed import flat_unknowns
from pyro_cle.simulation.streams import derive_seed, generator_for

_DRAWS = 2**14


class Belief:
    """A law of points `(..., size)` whose mean is 0, and whose covariance is the identity."""

    def __init__(self, prior: Prior, seed: int) -> None:
        free = prior.coordinates.forward(prior.sample(_DRAWS, derive_seed(seed, "belief")))
        free = free[free.isfinite().all(1)]
        self._prior, self.size = prior, free.shape[1]
        self._centre, self._factor = free.mean(0), _factor_of(free)
        self.draws = self._standard(free)

    def _standard(self, free: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factor, (free - self._centre).T, upper=False).T

    def _points(self, standard: Tensor) -> Tensor:
        free = self._centre + standard.reshape(-1, self.size) @ self._factor.T
        return self._prior.coordinates.inverse(free)

    def sample(self, count: int, seed: int) -> Tensor:
        free = self._prior.coordinates.forward(self._prior.sample(count, seed))
        # In float32, a draw may lie on a bound.
        return self._standard(free.where(free.isfinite(), self._centre))

    def log_prob(self, standard: Tensor) -> Tensor:
        points = self._points(standard)
        found = self._prior.log_prob(points) + self._prior.coordinates.log_volume(points)
        return (found + self._factor.diagonal().log().sum()).view(standard.shape[:-1])

    def theta(self, standard: Tensor) -> Tensor:
        """`(batch, unknown)`, with the leading axes flattened."""
        return self._prior.theta(self._points(standard))


def _factor_of(points: Tensor) -> Tensor:
    covariance = torch.atleast_2d(points.T.cov())
    return torch.linalg.cholesky(covariance + torch.diag(1e-10 * covariance.diagonal() + 1e-300))


def belief_of(given: Any, unknowns: Sequence[str], seed: int) -> Belief:
    is_result = hasattr(given, "attrs") and hasattr(given, "groups")
    return Belief(_Fitted(given, unknowns, seed) if is_result else as_prior(given, unknowns), seed)


class _Fitted(Prior):
    """A mixture that is fitted to a result's particles, so that they have a density."""

    def __init__(self, idata: Any, unknowns: Sequence[str], seed: int) -> None:
        particles, prior = particles_of(idata, unknowns), group_of(idata, "prior")
        earlier = torch.stack(
            [torch.tensor(prior[variable_name(name)].values.ravel()) for name in unknowns], 1
        )
        seen = torch.cat([earlier.double(), particles.points])
        self.names, self._range = tuple(unknowns), seen.aminmax(dim=0)
        self.upper = torch.full_like(seen[0], math.inf)
        self.lower = torch.where(self._range.min > 0, 0.0, -self.upper)
        generator = generator_for(seed, "mixture")
        free = Particles(self.coordinates.forward(particles.points), particles.weights)
        factor = _factor_of(free.resample(_DRAWS, generator))
        mixture = StudentMixture(factor.new_ones(1), free.mean[None], factor[None])
        mixture = refitted(mixture, free, generator)
        # Student's tails would leave it wider than the fit.
        ratio = free.sd / mixture.sample(_DRAWS, generator).std(0)
        centres = free.mean + ratio * (mixture.centres - mixture.shares @ mixture.centres)
        self._mixture = StudentMixture(mixture.shares, centres, ratio[:, None] * mixture.factors)

    def sample(self, count: int, seed: int) -> Tensor:
        return self.coordinates.inverse(self._mixture.sample(count, generator_for(seed, "draws")))

    def _log_prob(self, points: Tensor) -> Tensor:
        free = self.coordinates.forward(points)
        return self._mixture.log_prob(free) - self.coordinates.log_volume(points)

    def theta(self, points: Tensor) -> Tensor:
        """The fit's prior may have had bounds, as a probability has."""
        return points.clamp(*self._range)


@dataclass(frozen=True)
class Quantities:
    """The unknowns, and then the targets that are none."""

    belief: Belief
    experiment: Experiment
    formulas: Mapping[str, Any]
    #: None is every unknown.
    targets: Sequence[str] | None

    @property
    def names(self) -> list[str]:
        unknowns = [n for n in self.experiment.unknowns if not is_step(n)]
        return [*dict.fromkeys([*unknowns, *(self.targets or ())])]

    @property
    def target_places(self) -> list[int]:
        return [self.names.index(name) for name in self.targets or ()]

    def __call__(self, standard: Tensor) -> Tensor:
        """`(..., name)`. An expression has the first series' conditions, and no random effect."""
        theta = self.belief.theta(standard)
        found = dict(zip(self.experiment.unknowns, theta.T, strict=True))
        if self.formulas:
            numbers = {k: v[:, 0] for k, v in self.experiment.numbers(theta).items()} | found
            numbers |= {POPULATION + name: values for name, values in numbers.items()}
            numbers[TIME.name] = theta.new_zeros(())
            found |= {k: evaluate(v, numbers).expand(len(theta)) for k, v in self.formulas.items()}
        return torch.stack([found[name] for name in self.names], 1).view(*standard.shape[:-1], -1)


def quantities_of(belief: Belief, experiment: Experiment, targets: Any) -> Quantities:
    if targets is None:
        return Quantities(belief, experiment, {}, None)
    listed = [targets] if isinstance(targets, str) else targets
    if not (isinstance(listed, Mapping | Sequence) and listed):
        raise ValueError(
            f"targets must list unknowns or expressions, as ['beta / gamma'], not {targets!r}."
        )
    named = dict(listed) if isinstance(listed, Mapping) else {str(text): text for text in listed}
    plain = []
    for name, text in list(named.items()):
        flat = flat_unknowns(experiment.model, [name]) if _is_name(name, text) else []
        if flat and set(flat) <= set(experiment.unknowns):
            plain += flat
            del named[name]
        elif name in experiment.unknowns:
            raise ValueError(f"The target {name} has the name of an unknown. Rename it.")
    formulas = Formulas(experiment, named, experiment.unknowns) if named else None
    trees = formulas.resolved if formulas else {}
    # A species that is an unknown stands for its initial amount.
    fixed = {*experiment.numbers(belief.theta(belief.draws[:1]))} - {
        *experiment.network.state_names
    }
    for name, tree in trees.items():
        if {n.removeprefix(POPULATION) for n in names_in(tree)} - fixed - {*experiment.unknowns}:
            raise ValueError(f"The target {name} changes over time. Give one of parameters.")
    found = Quantities(belief, experiment, trees, [*dict.fromkeys([*plain, *trees])])
    for name, values in zip(found.names, found(belief.draws).T, strict=True):
        if name in trees and not (values.isfinite().all() and values.min() < values.max()):
            fault = "depends on no unknown" if values.isfinite().all() else "is not always finite"
            raise ValueError(f"The target {name} {fault}. Choose another.")
    return found


def _is_name(name: str, text: Any) -> bool:
    return name == text and name.partition("[")[0].isidentifier() and name.count("[") <= 1

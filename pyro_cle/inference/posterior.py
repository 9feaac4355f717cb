"""A fit as one of sbi's posteriors. Importing this module imports sbi, which takes seconds."""

import math
import pickle
from collections.abc import Mapping
from typing import Any, Self

import torch
from sbi.inference.posteriors.base_posterior import NeuralPosterior
from sbi.inference.potentials.base_potential import BasePotential
from torch import Tensor

from pyro_cle.inference.linear_algebra import whitening
from pyro_cle.inference.priors.base import Prior
from pyro_cle.inference.priors.coordinates import Unconstrained
from pyro_cle.inference.weights import Particles, systematic_resample
from pyro_cle.simulation.simulator import Simulator, bind, data_shape
from pyro_cle.simulation.streams import generator_for, resolve_seed

#: sbi refuses NaN in data, so a missing value passes through it as this.
_MISSING = torch.finfo(torch.float32).min
_PAIRS_AT_ONCE = 2**22
_MAP_STARTS, _MAP_TRIALS, _MAP_ITERATIONS = 1000, 64, 50
#: Arguments of sbi's posteriors that steer its own samplers and optimisers.
_SBI_OPTIONS = frozenset(
    {
        *("show_progress_bars", "max_sampling_batch_size", "max_sampling_time", "sample_with"),
        *("reject_outside_prior", "return_partial_on_timeout", "norm_posterior"),
        *("track_gradients", "leakage_correction_params", "num_iter", "num_to_optimize"),
        *("learning_rate", "init_method", "num_init_samples", "save_best_every", "force_update"),
    }
)


def as_sbi_data(data: Tensor) -> Tensor:
    """From `(series, time, column)` to one observation with a batch axis, and without NaN."""
    return data[None].squeeze(1).nan_to_num(_MISSING)


def from_sbi_data(x: Any) -> Any:
    is_from_sbi = isinstance(x, Tensor) and x.dtype == torch.float32
    return x.where(x != _MISSING, math.nan) if is_from_sbi else x


class Posterior(NeuralPosterior):
    """The weighted particles, smoothed by Gaussian kernels inside the prior's bounds.

    A fit is to one data set. Every method refuses any other `x`. Parameters are float32 rows
    `(..., parameter)` in the simulator's order. sbi's arguments for its own samplers are ignored.
    """

    #: Whether the data were last set as one flat row. An ensemble's members must agree on that.
    _is_flat = False

    def __init__(
        self, simulator: Simulator, prior: Prior, data: Tensor, population: Particles
    ) -> None:
        self._simulator, self._data = simulator, data
        bounds = dict(zip(prior.names, torch.stack([prior.lower, prior.upper], 1), strict=True))
        unbounded = torch.tensor([-math.inf, math.inf], dtype=torch.float64)
        ends = torch.stack([bounds.get(name, unbounded) for name in simulator.parameter_names], 1)
        points, weights = (
            x[population.weights > 0] for x in (population.points, population.weights)
        )
        # A Pyro model may return, under a site's name, something else than that site.
        ends = torch.where(
            ((ends[0] < points) & (points < ends[1])).all(0), ends, unbounded[:, None]
        )
        self._coordinates = Unconstrained(*ends)
        self._inner_ends = ends.float().nextafter(-unbounded[:, None].float())
        free = Particles(self._coordinates.forward(points), weights)
        # Scott's width, with the centres drawn in so that the covariance is kept.
        width = min(0.9, free.ess ** (-1 / (free.points.shape[1] + 4)))
        self._matrix = whitening(free.covariance) / width
        self._centres = (
            free.mean + math.sqrt(1 - width**2) * (free.points - free.mean)
        ) @ self._matrix
        self._weights = weights
        super().__init__(_Density(self, prior.given))
        self._x, self._purpose = as_sbi_data(data), "It is a fit by pyro_cle to one data set."

    @property
    def default_x(self) -> Tensor:
        """The data of the fit, `(1, time, observed)` or `(1, series, time, observed)`."""
        data = self._data[None].squeeze(1).clone()
        return data.flatten(1) if self._is_flat else data

    @default_x.setter
    def default_x(self, x: Any) -> None:
        self.set_default_x(x)

    def set_default_x(self, x: Any) -> Self:
        """Accepts the data of the fit, and refuses any other."""
        self._check(x, {})
        is_row = isinstance(x, Tensor) and x.shape == (1, self._data.numel())
        self._is_flat = is_row and len(data_shape(self._simulator)) == 1
        return self

    def _check(self, x: Any, options: Mapping[str, Any]) -> None:
        # Other data under another keyword, such as x_o, must not get the old answer.
        if unknown := sorted(options.keys() - _SBI_OPTIONS):
            raise TypeError(f"There is no argument {', '.join(unknown)}. Data are passed as x=.")
        if x is None:
            return
        data = bind(self._simulator, from_sbi_data(x))[1]
        if data.shape != self._data.shape or not data.allclose(self._data, 0, 0, equal_nan=True):
            raise ValueError(
                "This posterior was fitted to other data, and a fit is not amortised. Call the "
                "sampler with the new data, then build_posterior() again."
            )

    def sample(
        self, sample_shape: Any = (), x: Any = None, *, seed: int | None = None, **options: Any
    ) -> Tensor:
        """Draws `(*sample_shape, parameter)`. Without a seed it follows `torch.manual_seed`."""
        self._check(x, options)
        shape = (sample_shape,) if isinstance(sample_shape, int) else tuple(sample_shape)
        generator, count = generator_for(resolve_seed(seed), "posterior"), math.prod(shape)
        picks = torch.multinomial(self._weights, max(count, 1), True, generator=generator)
        centres = self._centres[picks[:count]]
        scores = centres + torch.randn(centres.shape, generator=generator, dtype=torch.float64)
        return self._points(scores).reshape(*shape, len(self._matrix))

    def sample_batched(
        self, sample_shape: Any, x: Any, *, seed: int | None = None, **options: Any
    ) -> Tensor:
        """Draws `(*sample_shape, len(x), parameter)`. Each entry of `x` must be the fit's data."""
        for entry in x:
            self._check(entry, options)
        return self.sample((*sample_shape, len(x)), seed=seed)

    def potential(self, theta: Any, x: Any = None, track_gradients: bool = False) -> Tensor:
        """The same as `log_prob`."""
        return self.log_prob(theta, x)

    def _points(self, scores: Tensor) -> Tensor:
        """In float32, whose rounding must not put a point on a bound."""
        free = torch.linalg.solve(self._matrix, scores, left=False)
        return self._coordinates.inverse(free).float().clamp(*self._inner_ends)

    def log_prob(self, theta: Any, x: Any = None, **options: Any) -> Tensor:
        """The normalised log density `(...)` of `theta` `(..., parameter)`."""
        self._check(x, options)
        theta, size = torch.atleast_2d(torch.as_tensor(theta)), len(self._matrix)
        if theta.shape[-1] != size:
            names = ", ".join(self._simulator.parameter_names)
            raise ValueError(
                f"theta has shape {tuple(theta.shape)}, but its rows must hold {names}."
            )
        points = theta.reshape(-1, size).double().cpu()
        scores = self._coordinates.forward(points) @ self._matrix
        kernels = torch.cat(
            [
                (self._weights.log() - 0.5 * torch.cdist(rows, self._centres) ** 2).logsumexp(1)
                for rows in scores.split(_PAIRS_AT_ONCE // len(self._centres) + 1)
            ]
        )
        constant = self._matrix.slogdet().logabsdet - size / 2 * math.log(2 * math.pi)
        density = kernels + constant - self._coordinates.log_volume(points)
        return density.nan_to_num(*[-math.inf] * 3).float().reshape(theta.shape[:-1])

    def map(self, x: Any = None, **options: Any) -> Tensor:
        """The mode of the smoothed density, `(1, parameter)`. It is rougher than a mean."""
        self._check(x, options)
        generator, size = generator_for(0, "map"), len(self._matrix)
        starts = self._centres[systematic_resample(self._weights, _MAP_STARTS, generator)]
        scores = starts[self.log_prob(self._points(starts)).argmax()][None]
        for reach in torch.logspace(0, -2, _MAP_ITERATIONS):
            jumps = torch.randn(_MAP_TRIALS, size, generator=generator, dtype=torch.float64)
            trials = torch.cat([scores, scores + reach * jumps])
            scores = trials[self.log_prob(self._points(trials)).argmax()][None]
        return self._points(scores)


class _Density(BasePotential):
    """What sbi's ensembles and samplers take from a posterior."""

    def __init__(self, posterior: Posterior, prior: Any) -> None:
        super().__init__(prior)
        self._posterior = posterior

    def __getstate__(self) -> dict[str, Any]:
        """Only ensembles look at the prior, so it is no reason for a save to fail."""
        try:
            pickle.dumps(self.prior)
        except (pickle.PicklingError, AttributeError, TypeError):
            return {**vars(self), "prior": None}
        return dict(vars(self))

    def bind(self, x_o: Tensor | None, x_is_iid: bool = True) -> BasePotential:
        self._posterior.set_default_x(x_o)
        return super().bind(x_o, x_is_iid)

    def __call__(self, theta: Tensor, track_gradients: bool | None = None) -> Tensor:
        return self._posterior.log_prob(theta)

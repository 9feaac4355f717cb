"""All that a sampler, a search or a result knows of a likelihood.

`theta` is `(batch, unknown)`, in float64 on the CPU. Work is counted and not timed, so that a seed
gives one result on any machine. A unit of it is about a nanosecond of one core.
"""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from pyro_cle.simulation.experiment import Numbers


class Estimate(NamedTuple):
    #: `(batch,)`, minus infinity where the data are impossible. It is never NaN.
    log_likelihood: Tensor
    #: Of the whole batch.
    work: float


class Derivatives(NamedTuple):
    """In `theta` itself. All are finite, but for a log likelihood of minus infinity."""

    log_likelihood: Tensor
    #: `(batch, unknown)`.
    gradient: Tensor
    #: `(batch, unknown, unknown)`: Fisher's, or a Gauss-Newton form of it. Positive semi-definite.
    information: Tensor
    work: float


class Gradient(NamedTuple):
    """As `Derivatives`, without the information."""

    log_likelihood: Tensor
    gradient: Tensor
    work: float


class Cost(NamedTuple):
    """Of one row of `theta`, as expected."""

    work: float
    #: What it counts as under `num_simulations`.
    simulations: int = 1


class Accuracy(NamedTuple):
    """What a likelihood knows of its own errors, near the values that it was adapted to."""

    #: The variance of the log of one estimate.
    variance: float = 0.0
    #: An error that all estimates share, so that no number of draws averages it away: its size
    #: in the log evidence, and the most that it moves a posterior mean, in sds.
    evidence_error: float = 0.0
    posterior_error: float = 0.0
    #: For each unknown, how many sds halving the integrator's step would move it. Empty if none.
    step_shifts: tuple[float, ...] = ()
    #: Whether it has spared its full effort until it is adapted again, nearer to the posterior.
    is_provisional: bool = False

    def stored(self) -> dict[str, Tensor]:
        return {k: torch.tensor(v, dtype=torch.float64) for k, v in self._asdict().items()}

    @staticmethod
    def restored(stored: Mapping[str, Tensor]) -> "Accuracy":
        variance, evidence, posterior, shifts, flag = (stored[name] for name in Accuracy._fields)
        errors = float(variance), float(evidence), float(posterior)
        return Accuracy(*errors, tuple(shifts.tolist()), bool(flag))


class Meter(Protocol):
    """What a likelihood may spend on adapting itself."""

    @property
    def threads(self) -> int: ...

    @property
    def room(self) -> float:
        """The simulations that are left."""

    def spend(self, simulations: int, work: float) -> None:
        """Raises once a limit is reached."""


class Unsuitable(ValueError):
    """Raised by `adapt` where the posterior is beyond this kind of likelihood."""


class Likelihood(Protocol):
    """It never changes, and can be pickled: `adapt` returns another.

    A subclass has to give `kind`, `cost` and the call.
    """

    @property
    def kind(self) -> Literal["exact", "unbiased", "approximate"]: ...

    @property
    def cost(self) -> Cost: ...

    def __call__(self, theta: Tensor, streams: Tensor, threads: int = 1) -> Estimate:
        """A row's value follows from its `theta` and its stream, a whole number below 2^31."""

    @property
    def surrogate(self) -> "Smooth | None":
        """Smooth, and no more costly. A smooth likelihood is its own."""
        return None

    def with_surrogate(self, surrogate: Any) -> Self:
        """With its own surrogate, as that has been adapted since."""
        return surrogate if self.surrogate is self else self

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy()

    def adapt(self, theta: Tensor, seed: int, meter: Meter) -> Self:
        """Tuned for a posterior of which `theta` are some equally weighted draws.

        To be asked again at the same place means that the estimates were too noisy.
        """
        return self

    def stored(self) -> dict[str, Tensor]:
        """What `adapt` found, for a checkpoint."""
        return {}

    def restored(self, stored: Mapping[str, Tensor]) -> Self:
        return self


class Smooth(Likelihood, Protocol):
    """It ignores the streams."""

    @property
    def surrogate(self) -> "Smooth | None":
        return self

    @property
    def is_local(self) -> bool:
        """Whether it holds only near the values that it was last adapted to."""
        return False

    def rough(self) -> Self:
        """Cheaper and less accurate, for the first steps of a search."""
        return self

    def strict(self) -> Self:
        """As accurate as the user asked, whatever `adapt` found enough for sampling."""
        return self

    def derivatives(self, theta: Tensor, threads: int = 1) -> Derivatives: ...

    def gradient(self, theta: Tensor, threads: int = 1) -> Gradient:
        """It may cost far less than `derivatives`."""
        found = self.derivatives(theta, threads)
        return Gradient(found.log_likelihood, found.gradient, found.work)


class Hidden(NamedTuple):
    #: With each series' own random effects.
    numbers: Numbers
    #: `(batch, series, time, state)`, for all of the process's states.
    paths: Tensor


class ModelLikelihood(Likelihood, Protocol):
    """That of an experiment, which can also tell what lay behind the data."""

    @property
    def name(self) -> str:
        """For a result's `attrs["likelihood"]`."""

    @property
    def step(self) -> float:
        """The integrator's, with which to simulate the process that it describes."""

    @property
    def attributes(self) -> dict[str, object]:
        """Further ones for a result, as plain numbers and lists."""
        return {}

    def hidden(self, theta: Tensor, streams: Tensor, threads: int = 1) -> Hidden:
        """A draw given the data. It is the companion of the estimate with the same stream."""

    def log_densities(self, numbers: Numbers, seed: int, threads: int = 1) -> Tensor:
        """`(batch, series, time)`: of each row given the rows before it."""

    def predicted(self, numbers: Numbers, repeats: int, seed: int, threads: int = 1) -> Tensor:
        """States `(batch, series, repeat, time, state)`, each drawn given the rows before it."""

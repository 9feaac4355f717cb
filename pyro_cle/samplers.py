"""The two ABC samplers, in sbi's shape: build, then call."""

import math
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from pyro_cle.inference.checkpoint import read_checkpoint
from pyro_cle.inference.fit_warning import FitWarning
from pyro_cle.inference.loop import ROUNDS, Limits
from pyro_cle.inference.priors.kinds import as_prior
from pyro_cle.inference.priors.restricted import restricted
from pyro_cle.inference.run import Run
from pyro_cle.inference.state import Fit, Settings
from pyro_cle.inference.workers import one_thread_an_operation, plain_torch
from pyro_cle.likelihood.choice import enumerated_likelihood, filtered_likelihood, why_no_likelihood
from pyro_cle.likelihood.protocol import ModelLikelihood, Unsuitable
from pyro_cle.model.checks import check_count
from pyro_cle.results.file import rehearse_result, stored_json
from pyro_cle.results.groups import earlier_particles, labelled_as, particles_of
from pyro_cle.results.of_run import result_of, updated_from
from pyro_cle.results.stored_fit import with_table
from pyro_cle.simulation.devices import usable_device
from pyro_cle.simulation.experiment import Experiment
from pyro_cle.simulation.simulator import Simulator, bind, experiment_of


class _Default(float):
    """Tells a default from the same number given on purpose."""


_INFLATION = _Default(20.0)
_PAPER_CLOUD = 30
_PRIOR_DRAWS = 256
_LEAST_INITIAL_POP = 100
#: For each chain. With fewer, a round has too few parameters to weigh.
_LEAST_SIMULATIONS = 1_000


class ABCSMC:
    """ABC-SMC with learned summaries, on forward simulations alone: the paper's baseline.

    Args:
        simulator: A `Simulator`.
        prior: A dict of distributions by name, one torch or sbi distribution over the vector of
            unknowns, or a Pyro model function with a site for each.
        summary: In place of the built-in network, a function from data `(batch, time, observed)`
            to `(batch, summary)`; several series come as `(batch, series, time, observed)`.
            If it is a module with trainable weights, a copy is trained.
        weighting: `"mixture"`, or `"paper"` for the paper's Algorithm 2 as printed.
        paths_per_particle: Forward paths for each proposed parameter. None takes one in the
            small rounds, and picks the number for the full-size ones.
        device: Where simulation, the network and the weights run. None is the model's device.
        client: A `distributed.Client`, whose workers run the simulations.
        show_progress_bars: Show the round, the tolerance and the effective sample size.
    """

    _inflation: float | None = None
    #: For refits in a row: whether `start=` still searches the whole prior, and whether the result
    #: holds only what a forecast needs.
    _searches, _is_lean = True, False

    @plain_torch()
    def __init__(
        self,
        simulator: Simulator,
        prior: Any,
        *,
        summary: Callable[[Tensor], Tensor] | None = None,
        weighting: str = "mixture",
        paths_per_particle: int | None = None,
        device: str | torch.device | None = None,
        client: Any = None,
        show_progress_bars: bool = True,
    ) -> None:
        model = experiment_of(simulator).model
        if weighting not in ROUNDS:
            raise ValueError(f"weighting must be one of {', '.join(ROUNDS)}, not {weighting!r}.")
        if summary is not None and not callable(summary):
            raise TypeError(f"summary must be a function or a torch module, not {summary!r}.")
        if client is not None and not hasattr(client, "submit"):
            raise TypeError(f"client must be a distributed.Client, not {client!r}.")
        if paths_per_particle is not None:
            check_count(
                "paths_per_particle", paths_per_particle, 1 if self._inflation is None else 3
            )
        self._device = model.parameter_values.device if device is None else usable_device(device)
        prior = restricted(as_prior(prior, simulator.parameter_names), experiment_of(simulator))
        self._simulator, self._prior = simulator, prior
        self._summary, self._weighting, self._client = summary, weighting, client
        self._paths_per_particle, self._show_progress = paths_per_particle, show_progress_bars
        self._last: tuple[Tensor, Any] | None = None

    @plain_torch()
    def __call__(
        self,
        x_o: Any,
        num_particles: int = 1000,
        num_initial_pop: int | None = None,
        num_simulations: int | None = None,
        epsilon_decay: float = 0.5,
        *,
        seed: int | None = None,
        max_seconds: float | None = None,
        max_rounds: int = 30,
        num_chains: int = 1,
        num_samples: int = 2000,
        checkpoint: str | os.PathLike[str] | None = None,
        resume: bool = False,
        start: Any = None,
    ) -> Any:
        """Fit the data, and return arviz data. Ctrl-C returns the last finished round.

        Args:
            x_o: Data `(time, observed)` or `(series, time, observed)`, with NaN where missing,
                or what `read_data` returned.
            num_particles: The least effective size of the result. The effort follows it.
            num_initial_pop: Draws from the prior that the first round starts from.
            num_simulations: A limit over all chains. On the exact route, a Kalman pass counts
                as one, and so does each particle of a filter.
            epsilon_decay: For `weighting="paper"`, the quantile that sets the next tolerance.
            seed: None follows `torch.manual_seed`.
            max_seconds: A limit on the time in rounds, over all chains.
            max_rounds: A limit on each chain's rounds.
            num_chains: Independent runs, which give r-hat its meaning.
            num_samples: Equally weighted draws a chain.
            checkpoint: A file, written after each round.
            resume: Go on from `checkpoint` if it exists, to the result of an unbroken run.
            start: An earlier result of the same unknowns, to begin from. The data may have more
                rows or series, and the prior may differ. The answer is that of a fresh fit, at an
                effective size of `num_particles`. It needs the exact route.

        Warns:
            FitWarning: For each reason to doubt the result.
        """
        check_count("num_particles", num_particles, 10)
        check_count("max_rounds", max_rounds, 1)
        check_count("num_chains", num_chains, 1)
        check_count("num_samples", num_samples, 1)
        if num_initial_pop is not None:
            check_count("num_initial_pop", num_initial_pop, _LEAST_INITIAL_POP)
        if num_simulations is not None:
            check_count("num_simulations", num_simulations, _LEAST_SIMULATIONS * num_chains)
        if not 0 < epsilon_decay < 1:
            raise ValueError(f"epsilon_decay must lie between 0 and 1, not {epsilon_decay!r}.")
        if max_seconds is not None and not max_seconds > 0:
            raise ValueError(f"max_seconds must be positive or None, not {max_seconds!r}.")
        experiment, data = bind(self._simulator, x_o)
        if experiment.snapshots and (self._weighting == "paper" or self._paths_per_particle):
            raise ValueError(
                "weighting='paper' and paths_per_particle steer paths along a time course, and "
                "snapshots have none. Leave them out."
            )
        path = None if checkpoint is None else Path(checkpoint)
        earlier = None if start is None else earlier_particles(start, self._prior.names)
        rehearse_result()
        settings = Settings(
            self._weighting,
            int(num_particles),
            int(self._paths_per_particle or self._default_cloud()),
            self._inflation,
            None if num_initial_pop is None else int(num_initial_pop),
            float(epsilon_decay),
            clouds_throughout=self._paths_per_particle is not None,
        )
        limits = Limits(
            (num_simulations or math.inf) / num_chains,
            (max_seconds or math.inf) / num_chains,
            max_rounds,
        )
        with one_thread_an_operation() as threads:
            workers = (threads if self._device.type == "cpu" else 1, self._client)
            resumed = path if resume and path is not None and path.is_file() else None
            for likelihood in self._likelihoods(experiment, data.to(self._device), resumed):
                exact = likelihood is not None
                if earlier is not None and not exact:
                    raise ValueError(
                        "start= needs the exact route, and this fit goes by summaries. Leave it "
                        "out, or use ABCSMCDC at its default options on data with a likelihood."
                    )
                given = (data if exact else data.float()).to(self._device)
                problem = (experiment, given, self._prior, self._summary)
                fit = Fit(*problem, replace(settings, exact=exact), *workers, likelihood, earlier)
                fit = replace(fit, searches=self._searches, is_near=not self._searches)
                run = Run(fit, limits, num_chains, seed, path, resume)
                try:
                    run.advance(self._show_progress)
                    break
                except Unsuitable:
                    run.discard()
            idata = result_of(run, type(self).__name__, num_samples, is_lean=self._is_lean)
            idata = labelled_as(with_table(idata, x_o, experiment), x_o)
            if start is not None and not self._is_lean:
                idata = updated_from(start, idata, run)
        for doubt in stored_json(idata, "warnings", []):
            warnings.warn(doubt, FitWarning, stacklevel=3)
        self._last = (data, idata)
        return idata

    def _likelihoods(
        self, experiment: Experiment, data: Tensor, resumed: Path | None
    ) -> Iterator[ModelLikelihood | None]:
        """To try in turn, while each proves unsuitable. None is the route by summaries."""
        yield None

    def _default_cloud(self) -> int:
        return 1

    def build_posterior(self) -> Any:
        """The last fit, with sbi's `sample`, `log_prob`, `map` and `set_default_x`."""
        if self._last is None:
            raise RuntimeError("There is no fit yet. Call the sampler with the data first.")
        # It imports sbi, which takes seconds.
        from pyro_cle.inference.posterior import Posterior

        data, idata = self._last
        population = particles_of(idata, self._simulator.parameter_names)
        return Posterior(self._simulator, self._prior, data, population)


class ABCSMCDC(ABCSMC):
    """ABC-SMC with data-conditional simulation. By default it ends on the exact posterior.

    Args:
        simulator: A `Simulator`.
        prior: As for `ABCSMC`.
        exact: True puts the tolerance on the data, steers the paths towards them, and lets it fall
            to zero. False puts it on summaries. None is True wherever the data have a likelihood,
            unless they are snapshots beyond the master equation, or `summary`, `weighting`,
            `paths_per_particle` or `inflation` is given.
        inflation: With summaries, the paper's C, by which the noise's covariance is widened when
            forward paths are weighted towards the data.
        **options: Those of `ABCSMC`.
    """

    def __init__(
        self,
        simulator: Simulator,
        prior: Any,
        *,
        inflation: float = _INFLATION,
        exact: bool | None = None,
        **options: Any,
    ) -> None:
        if not 0 < inflation < math.inf:
            raise ValueError(f"inflation must be a positive number, not {inflation!r}.")
        if exact not in (None, True, False):
            raise ValueError(f"exact must be True, False or None, not {exact!r}.")
        chosen = options | {"inflation": None if inflation is _INFLATION else inflation}
        names = ("summary", "weighting", "paths_per_particle", "inflation")
        of_summaries = [name for name in names if chosen.get(name) is not None]
        if exact and of_summaries:
            raise ValueError(
                f"{of_summaries[0]} is an option of the route by summaries. Drop it, or exact=True."
            )
        self._inflation, self._exact = float(inflation), False if of_summaries else exact
        super().__init__(simulator, prior, **options)

    def _likelihoods(
        self, experiment: Experiment, data: Tensor, resumed: Path | None
    ) -> Iterator[ModelLikelihood | None]:
        stored = None if resumed is None else read_checkpoint(resumed)
        exact = stored.exact if stored and self._exact is None else self._exact
        if exact or (exact is None and why_no_likelihood(experiment) is None):
            theta = self._prior.theta(self._prior.sample(_PRIOR_DRAWS, 0))
            found = enumerated_likelihood(experiment, data, theta)
            if found is not None and (stored is None or stored.likelihood in (None, found.name)):
                yield found
            if self._exact or not experiment.snapshots or (stored and stored.likelihood is None):
                yield filtered_likelihood(experiment, data, theta)
        yield None

    def _default_cloud(self) -> int:
        """Enough paths to fit a Gaussian to two summaries an unknown."""
        least = _PAPER_CLOUD if self._weighting == "paper" else 16
        return max(least, 4 * len(self._simulator.parameter_names))

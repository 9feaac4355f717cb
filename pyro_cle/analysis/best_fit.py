"""`maximum_likelihood`, and what it shares with `profile_likelihood`."""

import math
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from tqdm.auto import tqdm

from pyro_cle.inference.budget import Budget
from pyro_cle.inference.evaluator import Evaluator
from pyro_cle.inference.fit_warning import FitWarning
from pyro_cle.inference.priors.kinds import as_prior
from pyro_cle.inference.priors.restricted import restricted
from pyro_cle.inference.search.best_fit import BestFit, best_fit
from pyro_cle.inference.search.bounds import Bounds
from pyro_cle.inference.search.curvature import at_bounds, standard_errors
from pyro_cle.inference.workers import one_thread_an_operation, plain_torch
from pyro_cle.likelihood.choice import enumerated_likelihood, filtered_likelihood, why_no_likelihood
from pyro_cle.likelihood.protocol import Unsuitable
from pyro_cle.results.best_fit import MaximumLikelihood
from pyro_cle.simulation.simulator import Simulator, bind, experiment_of
from pyro_cle.simulation.streams import resolve_seed

_PRIOR_DRAWS = 256
#: A Monte Carlo error in the log likelihood that could change a comparison by AIC.
_LARGE_ERROR = 0.5


@plain_torch()
def maximum_likelihood(
    simulator: Simulator,
    prior: Any,
    x_o: Any,
    *,
    seed: int | None = None,
    max_seconds: float | None = None,
    client: Any = None,
    show_progress_bars: bool = True,
) -> MaximumLikelihood:
    """The values under which the data are most likely, from many starts.

    Args:
        simulator: A `Simulator`.
        prior: As for `ABCSMCDC`. It gives the starts and the bounds, and no weight.
        x_o: The data, as for `ABCSMCDC`.
        seed: None follows `torch.manual_seed`.
        max_seconds: A limit on the time. Ctrl-C, too, returns the best so far.
        client: A `distributed.Client`, whose workers do the work.
        show_progress_bars: Show the starts and the best log likelihood so far.

    Warns:
        FitWarning: For each reason to doubt the result.
    """
    seed = resolve_seed(seed)
    with evaluating(simulator, prior, max_seconds, client, show_progress_bars) as evaluator:
        found = described(simulator, searched(simulator, x_o, evaluator, seed), seed)
    for text in found.warnings:
        warnings.warn(text, FitWarning, stacklevel=3)
    return found


@contextmanager
def evaluating(
    simulator: Simulator, prior: Any, max_seconds: float | None, client: Any, shows: bool
) -> Iterator[Evaluator]:
    experiment = experiment_of(simulator)
    if max_seconds is not None and not max_seconds > 0:
        raise ValueError(f"max_seconds must be positive or None, not {max_seconds!r}.")
    if client is not None and not hasattr(client, "submit"):
        raise TypeError(f"client must be a distributed.Client, not {client!r}.")
    budget = Budget(math.inf, max_seconds or math.inf, 0, 0.0)
    bounds = Bounds(restricted(as_prior(prior, experiment.unknowns), experiment))
    shown = time.monotonic()
    with (
        one_thread_an_operation() as threads,
        tqdm(desc="best fit", bar_format="{desc} [{elapsed}{postfix}]", disable=not shows) as bar,
    ):

        def report(text: str) -> None:
            nonlocal shown
            if is_due := time.monotonic() - shown > 0.5:
                shown = time.monotonic()
            bar.set_postfix_str(text, refresh=is_due)

        budget.report = report
        evaluator = Evaluator(bounds, budget, threads, client)
        # A user who sets a limit has said how long to wait.
        evaluator.most_work = math.inf if budget.max_seconds < math.inf else evaluator.most_work
        yield evaluator
        bar.set_postfix_str("done", refresh=False)


def searched(simulator: Simulator, x_o: Any, evaluator: Evaluator, seed: int) -> BestFit:
    experiment, data = bind(simulator, x_o)
    if reason := why_no_likelihood(experiment):
        raise ValueError(
            f"{reason}, so there is no likelihood to maximise. Use an observation model with "
            "noise, such as Gaussian."
        )
    theta = evaluator.theta(evaluator.draw(_PRIOR_DRAWS, 0))
    if (likelihood := enumerated_likelihood(experiment, data, theta)) is not None:
        try:
            return best_fit(evaluator, likelihood, seed)
        except Unsuitable:
            if experiment.times[-1] == math.inf:
                raise
    return best_fit(evaluator, filtered_likelihood(experiment, data, theta), seed)


def table_of(simulator: Simulator, fit: BestFit, points: Tensor) -> pd.DataFrame:
    theta = fit.objective.evaluator.theta(points)
    return pd.DataFrame(theta.numpy(), columns=list(simulator.parameter_names))


def described(simulator: Simulator, fit: BestFit, seed: int) -> MaximumLikelihood:
    objective, names = fit.objective, simulator.parameter_names
    bounds, jacobian = objective.bounds, objective.jacobian(fit.point)[0]
    errors = standard_errors(objective, fit.point, fit.information, jacobian)
    # A Pyro prior may tie unknowns together, or have sites that only widen others.
    scaled = jacobian * objective.scales[:, None]
    free = torch.linalg.matrix_rank(scaled / scaled.norm(dim=0).clamp(min=1e-300), rtol=1e-5)
    optima = table_of(simulator, fit, fit.optima.points)
    values = {name: float(optima[name].iloc[0]) for name in names}
    optima.insert(0, "starts", fit.counts.numpy(), allow_duplicates=True)
    optima.insert(0, "log_likelihood", fit.optima.heights.numpy(), allow_duplicates=True)
    on_bounds = zip(bounds.names, at_bounds(objective, fit.point)[0], strict=True)
    return MaximumLikelihood(
        values=values,
        standard_errors=dict(zip(names, errors.tolist(), strict=True)),
        log_likelihood=float(fit.optima.heights[0]),
        log_likelihood_error=fit.error,
        num_parameters=int(free),
        optima=optima,
        at_bounds=tuple(name for name, is_on in on_bounds if is_on and name in names),
        num_starts=fit.starts,
        num_starts_at_best=fit.hits,
        likelihood=fit.likelihood.name,  # type: ignore[attr-defined]
        seed=seed,
        warnings=tuple(_doubts(fit)),
    )


def _doubts(fit: BestFit) -> Iterator[str]:
    if not fit.is_confirmed:
        yield (
            f"The search has not converged: only {fit.hits} of {fit.starts} starts found the best "
            "optimum, so there may be a better one. Allow more time with max_seconds, narrow the "
            "prior, or compare with another seed."
        )
    if not fit.is_finished:
        yield (
            "The search stopped before it had reached the optimum, so the values are only the "
            "best so far. Allow more time with max_seconds."
        )
    if fit.error > _LARGE_ERROR:
        yield (
            f"The log likelihood has a Monte Carlo error of {fit.error:.2g}, and the values are "
            "uncertain in the same measure. Check that the model can follow the data."
        )

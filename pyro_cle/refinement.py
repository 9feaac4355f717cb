"""The exact posterior, by particle filter, from an approximate one."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from pyro_cle.diagnostics.base import Diagnostic, warning
from pyro_cle.inference.exact_round import sampler_state
from pyro_cle.inference.fit_warning import FitWarning
from pyro_cle.inference.loop import Limits
from pyro_cle.inference.priors.kinds import as_prior
from pyro_cle.inference.priors.restricted import restricted
from pyro_cle.inference.run import Run
from pyro_cle.inference.smc.effort import Goal
from pyro_cle.inference.state import ChainState, Fit, Settings
from pyro_cle.inference.weights import Particles
from pyro_cle.inference.workers import one_thread_an_operation, plain_torch
from pyro_cle.likelihood.choice import enumerated_likelihood, filtered_likelihood
from pyro_cle.likelihood.protocol import Unsuitable
from pyro_cle.model.checks import check_count
from pyro_cle.results.file import group_of, stored_json, with_attributes
from pyro_cle.results.foreign import foreign_draws, foreign_particles
from pyro_cle.results.groups import (
    as_attributes,
    labelled_as,
    named_values,
    particles_of,
    variable_name,
)
from pyro_cle.results.of_run import result_of, with_diagnostics
from pyro_cle.results.stored_fit import with_table
from pyro_cle.simulation.experiment import Experiment
from pyro_cle.simulation.simulator import Simulator, bind

#: The effective size sought by default, and the least that will do where filters are costly.
_AMPLE_ESS, _ENOUGH_ESS = 4000, 400
_HISTORY = ("draws", "filter_runs", "filter_particles", "step", "ess", "tuning")
#: In the start's own sd. A posterior this far off was found by a local search alone.
_TRAVEL_LIMIT = 4.0


def refine(
    simulator: Simulator,
    prior: Any,
    x_o: Any,
    idata: Any,
    seed: int | None = None,
    *,
    num_samples: int = 2000,
    target_ess: int | None = None,
    num_filter_particles: int | None = None,
    max_filter_runs: int | None = None,
    show_progress_bars: bool = True,
) -> Any:
    """The exact posterior and the evidence, by importance sampling with a particle filter.

    Args:
        simulator: Its data must have a likelihood. Its integrator and step define the
            process that the result is exact for, and may differ from those behind `idata`.
        prior: A dict of distributions, one distribution over the vector, or a Pyro model.
        x_o: The data, `(time, observed)` or `(series, time, observed)`, with NaN where missing.
        idata: A result for the same data and parameters, where the search starts. Or the draws of
            another sampler, such as NUTS on the Kalman likelihood: Pyro's `MCMC` after its run, a
            dict of draws by site, or arviz data.
        seed: None follows `torch.manual_seed`.
        num_samples: The number of equally weighted draws to return.
        target_ess: The effective sample size to reach. None seeks 4,000, and settles for 400 or
            more where filters are costly.
        num_filter_particles: None chooses it from the measured noise of the likelihood.
        max_filter_runs: Stop after about this many likelihood estimates. None allows work worth
            some ten minutes of one core.
        show_progress_bars: Show the filter runs and the effective sample size.

    Returns:
        Arviz data. The group `species` holds hidden paths `(chain, draw, [series,] time)` given
        the data. The attributes hold `log_evidence`, `log_evidence_error`, `weights_ess`,
        `pareto_k`, and by parameter `abc_shift` and `abc_width_ratio`, as JSON.

    Warns:
        FitWarning: If the weights are not to be trusted.
    """
    check_count("num_samples", num_samples)
    limits = (target_ess, num_filter_particles, max_filter_runs)
    for name, value in zip(
        ("target_ess", "num_filter_particles", "max_filter_runs"), limits, strict=True
    ):
        if value is not None:
            check_count(name, value)
    goal = Goal(target_ess or _ENOUGH_ESS, target_ess or _AMPLE_ESS)
    with plain_torch(), one_thread_an_operation() as threads:
        experiment, data = bind(simulator, x_o)
        prior = restricted(as_prior(prior, experiment.unknowns), experiment)
        theta, given = (
            prior.theta(prior.sample(256, 0)),
            data.to(experiment.model.parameter_values.device),
        )
        filtered = filtered_likelihood(experiment, given, theta, num_filter_particles)
        enumerated = (
            None if num_filter_particles else enumerated_likelihood(experiment, given, theta)
        )
        names = list(dict.fromkeys([*experiment.unknowns, *prior.names]))
        if draws := foreign_draws(idata):
            start = foreign_particles(draws, prior, experiment.unknowns)
            values = named_values(prior, experiment.unknowns, start.points)
            approximate = Particles(torch.stack([values[name] for name in names], 1), start.weights)
        else:
            _check_same_problem(idata, experiment, names)
            _check_same_data(idata, experiment, data)
            start, approximate = particles_of(idata, prior.names), particles_of(idata, names)
        if not (prior.log_prob(start.points).isfinite() & (start.weights > 0)).any():
            raise ValueError(
                "No particle of idata lies inside this prior. Fit with this prior first."
            )
        settings = Settings("mixture", int(goal.enough), 1, None, None, 0.5, exact=True)
        for likelihood in filter(None, (enumerated, filtered)):
            fit = Fit(
                *(experiment, given, prior, None, settings, threads),
                likelihood=likelihood,
                start=start,
                searches=False,
                given_goal=goal,
                most_runs=max_filter_runs or math.inf,
            )
            run, rounds = (
                Run(fit, Limits(math.inf, math.inf, 100), 1, seed, None, False),
                [ChainState()],
            )
            with suppress(Unsuitable):
                run.advance(show_progress_bars, rounds.append)
                break
        result = result_of(run, "refine", num_samples, _history(fit, rounds))
        exact = particles_of(result, names)
        figures = {
            "abc_shift": (approximate.mean - exact.mean) / exact.sd,
            "abc_width_ratio": approximate.sd / exact.sd,
        }
        by_name = {k: dict(zip(names, v.tolist(), strict=True)) for k, v in figures.items()}
        result = with_attributes(result, as_attributes(by_name))
        result = with_diagnostics(result, list(_far_travel(names, approximate, exact)))
    for text in stored_json(result, "warnings", []):
        warnings.warn(text, FitWarning, stacklevel=2)
    return labelled_as(with_table(result, x_o, experiment), x_o)


def _history(fit: Fit, rounds: Sequence[ChainState]) -> xr.Dataset:
    rows = []
    for before, after in pairwise(rounds):
        state, last = sampler_state(fit, after), after.history[-1]
        particles = state.likelihood.cost.simulations if state else 1
        runs = [int(chain.memory.get("runs", 0)) for chain in (before, after)]
        rows.append(
            (runs[1] - runs[0], runs[1], particles, last.step, last.ess, 1 - last.full_size)
        )
    columns = zip(_HISTORY, zip(*rows, strict=True), strict=True)
    variables = {name: (("chain", "round"), np.array([values])) for name, values in columns}
    return xr.Dataset(variables, coords={"chain": [0], "round": np.arange(len(rows))})


def _check_same_problem(idata: Any, experiment: Experiment, names: Sequence[str]) -> None:
    try:
        parameters = [str(name) for name in idata["particles"]["parameter"].values]
        species = [str(name) for name in group_of(idata, "species").data_vars]
    except (KeyError, TypeError, IndexError):
        raise TypeError(
            "idata is not a pyro_cle result. Give what ABCSMCDC or load_result returned, or "
            "Pyro's MCMC after its run."
        ) from None
    for what, theirs, ours in (
        ("parameters", parameters, names),
        ("species", species, [variable_name(name) for name in experiment.network.shown_names]),
    ):
        if set(theirs) != set(ours):
            raise ValueError(
                f"idata belongs to another problem: its {what} are {', '.join(theirs)}, not "
                f"{', '.join(ours)}. Refine with the simulator and the prior of the fit."
            )


def _check_same_data(idata: Any, experiment: Experiment, data: Tensor) -> None:
    group = group_of(idata, "observed_data")
    stored = np.stack([group[name].values for name in group.data_vars], -1)
    if not (
        stored.size == data.numel()
        and np.array_equal(group["time"].values, experiment.times)
        and np.array_equal(stored.reshape(data.shape), data.numpy(), equal_nan=True)
    ):
        raise ValueError(
            "idata was fitted to other data or times than x_o. Give the x_o of that fit, or fit "
            "this one first."
        )


def _far_travel(names: Sequence[str], start: Particles, exact: Particles) -> Iterator[Diagnostic]:
    travel = ((exact.mean - start.mean).abs() / torch.maximum(start.sd, exact.sd)).nan_to_num(0.0)
    if travel.max() > _TRAVEL_LIMIT:
        yield warning(
            "search.start",
            f"The posterior of {names[int(travel.argmax())]} lies {travel.max():.0f} sd outside "
            "the result that refine started from, which is therefore no guide to other modes. "
            "Fit again with another seed or more particles, and compare.",
            travel.max(),
        )

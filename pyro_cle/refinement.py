"""The exact posterior, by particle filter, from an approximate one."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import xarray as xr
from scipy.spatial import KDTree
from torch import Tensor
from tqdm.auto import tqdm

from pyro_cle.formats.tables.data import Data
from pyro_cle.inference.exact.importance import (
    ENOUGH_ESS,
    PARETO_LIMIT,
    ImportanceSampler,
    Outcome,
    Pass,
    Targets,
    pareto_shape,
)
from pyro_cle.inference.fit_warning import FitWarning
from pyro_cle.inference.priors.base import Prior
from pyro_cle.inference.priors.kinds import as_prior
from pyro_cle.inference.weights import Particles
from pyro_cle.likelihood.particle_filter import check_density
from pyro_cle.model.checks import check_count
from pyro_cle.results.file import label_series
from pyro_cle.results.groups import build_result, named_values, particles_of, variable_name
from pyro_cle.simulation.experiment import Experiment
from pyro_cle.simulation.simulator import Simulator, bind
from pyro_cle.simulation.streams import resolve_seed

_NOISE_LIMIT = 1.7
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
        simulator: Its observation model must have a density. Its integrator and step define the
            process that the result is exact for, and may differ from those behind `idata`.
        prior: A dict of distributions, one distribution over the vector, or a Pyro model.
        x_o: The data, `(time, observed)` or `(series, time, observed)`, with NaN where missing.
        idata: A result for the same data and parameters, where the search starts.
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
    settings = Targets(target_ess, num_filter_particles, max_filter_runs)
    check_count("num_samples", num_samples)
    for name, value in vars(settings).items():
        if value is not None:
            check_count(name, value)
    experiment, data = bind(simulator, x_o)
    check_density(experiment)
    prior = as_prior(prior, experiment.unknowns)
    names = list(dict.fromkeys([*experiment.unknowns, *prior.names]))
    _check_same_problem(idata, experiment, names)
    _check_same_data(idata, experiment, data)
    start, seed = _inside(prior, particles_of(idata, prior.names)), resolve_seed(seed)

    bar = tqdm(desc="refine", unit=" filter runs", disable=not show_progress_bars)
    with bar, torch.no_grad():

        def report(latest: Pass) -> None:
            stage = "tuning" if latest.tuning else "sampling"
            bar.set_postfix_str(
                f"{stage}, ESS {latest.ess:.0f}, {latest.filter_particles} particles", refresh=False
            )
            bar.update(latest.filter_runs - bar.n)

        outcome = ImportanceSampler(experiment, data, prior, settings, seed).run(start, report)

    draws, last = outcome.draws, outcome.rounds[-1]
    posterior = draws.particles()
    values = named_values(prior, experiment.unknowns, posterior.points)
    exact = Particles(torch.stack([values[name] for name in names], 1), posterior.weights)
    approximate, pareto_k = particles_of(idata, names), pareto_shape(draws.log_weights)
    doubts = _doubts(outcome, pareto_k, settings) + _far_travel(names, approximate, exact)
    for doubt in doubts:
        warnings.warn(doubt, FitWarning, stacklevel=2)

    def by_name(figures: Tensor) -> dict[str, float]:
        return dict(zip(names, figures.tolist(), strict=True))

    # A draw keeps the path of the filter run that weighted it. A new run's would be biased.
    lookup = KDTree(exact.points[:, : len(experiment.unknowns)].numpy())
    result = build_result(
        experiment,
        data,
        prior,
        [posterior],
        step=last.step,
        seed=seed,
        num_samples=num_samples,
        smoother=lambda theta: draws.paths[lookup.query(theta.numpy())[1]],
        history=_history(outcome.rounds),
        attributes={
            "sampler": "refine",
            "log_evidence": draws.log_evidence,
            "log_evidence_error": draws.log_evidence_error,
            "pareto_k": pareto_k,
            "num_filter_particles": int(last.filter_particles),
            "log_likelihood_sd": outcome.noise,
            "abc_shift": by_name((approximate.mean - exact.mean) / exact.sd),
            "abc_width_ratio": by_name(approximate.sd / exact.sd),
            "warnings": doubts,
        },
    )
    return label_series(result, x_o.series if isinstance(x_o, Data) else None)


def _check_same_problem(idata: Any, experiment: Experiment, names: Sequence[str]) -> None:
    try:
        parameters = [str(name) for name in idata["particles"]["parameter"].values]
        species = [str(name) for name in idata["species"].data_vars]
    except (KeyError, TypeError, IndexError):
        raise TypeError(
            "idata is not a pyro_cle result. Give what ABCSMCDC or load_result returned."
        ) from None
    for what, theirs, ours in (
        ("parameters", parameters, names),
        ("species", species, [variable_name(name) for name in experiment.network.species]),
    ):
        if set(theirs) != set(ours):
            raise ValueError(
                f"idata belongs to another problem: its {what} are {', '.join(theirs)}, not "
                f"{', '.join(ours)}. Refine with the simulator and the prior of the fit."
            )


def _check_same_data(idata: Any, experiment: Experiment, data: Tensor) -> None:
    group = idata["observed_data"]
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


def _inside(prior: Prior, start: Particles) -> Particles:
    inside = prior.log_prob(start.points).isfinite() & (start.weights > 0)
    inside &= ((start.points > prior.lower) & (start.points < prior.upper)).all(1)
    if not inside.any():
        raise ValueError("No particle of idata lies inside this prior. Fit with this prior first.")
    return Particles(start.points[inside], start.weights[inside] / start.weights[inside].sum())


def _doubts(outcome: Outcome, pareto_k: float, settings: Targets) -> list[str]:
    doubts, last = [], outcome.rounds[-1]
    if not outcome.complete:
        doubts.append(
            f"refine used up its budget after {last.filter_runs} filter runs"
            f"{', still tuning' if last.tuning else ''}, at an effective sample size of "
            f"{last.ess:.0f} for the {settings.target_ess or ENOUGH_ESS} sought. Raise "
            "max_filter_runs, or start from a closer fit."
        )
    if pareto_k > PARETO_LIMIT:
        doubts.append(
            f"A few draws carry the weights (Pareto k = {pareto_k:.2f}, above {PARETO_LIMIT}), so "
            "the posterior and the evidence may be off by more than their errors say. Refine this "
            "result again, with a larger num_filter_particles."
        )
    if outcome.noise > _NOISE_LIMIT:
        doubts.append(
            f"The log likelihood has an sd of {outcome.noise:.1f} or more with "
            f"{last.filter_particles} filter particles, so parts of the posterior may be missed. "
            "Raise num_filter_particles, and look for outliers or too small a noise level."
        )
    return doubts


def _far_travel(names: Sequence[str], start: Particles, exact: Particles) -> list[str]:
    travel = ((exact.mean - start.mean).abs() / torch.maximum(start.sd, exact.sd)).nan_to_num(0.0)
    if travel.max() <= _TRAVEL_LIMIT:
        return []
    return [
        f"The posterior of {names[int(travel.argmax())]} lies {travel.max():.0f} sd outside the "
        "result that refine started from, which is therefore no guide to other modes. Run the ABC "
        "fit again with another seed or more particles, and compare."
    ]


def _history(rounds: Sequence[Pass]) -> xr.Dataset:
    columns = zip(Pass._fields, zip(*rounds, strict=True), strict=True)
    # netCDF has no booleans, and adding 0 makes them whole numbers.
    variables = {name: (("chain", "round"), np.array([values]) + 0) for name, values in columns}
    return xr.Dataset(variables, coords={"chain": [0], "round": np.arange(len(rounds))})

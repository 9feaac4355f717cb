"""The exact posterior, by particle filter, from an approximate one."""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor
from tqdm.auto import tqdm

from pyro_cle.inference.budget import Budget
from pyro_cle.inference.exact.cells.passes import next_cells_pass
from pyro_cle.inference.exact.doubts import about_the_model, about_the_weights
from pyro_cle.inference.exact.evaluator import Evaluator
from pyro_cle.inference.exact.importance import first_proposal
from pyro_cle.inference.exact.passes import Goal, is_complete, is_exhausted, next_pass
from pyro_cle.inference.exact.plans import settled_grid
from pyro_cle.inference.exact.progress import Progress
from pyro_cle.inference.fit_warning import FitWarning
from pyro_cle.inference.priors.base import Prior
from pyro_cle.inference.priors.kinds import as_prior
from pyro_cle.inference.weights import Particles
from pyro_cle.inference.workers import one_thread_an_operation, plain_torch
from pyro_cle.likelihood.mixed.pool import likelihood_for
from pyro_cle.likelihood.particle.tuning import first_plan
from pyro_cle.model.checks import check_count
from pyro_cle.results.file import group_of, stored_json
from pyro_cle.results.groups import (
    build_result,
    labelled_as,
    named_values,
    particles_of,
    variable_name,
)
from pyro_cle.results.of_run import exact_parts
from pyro_cle.results.stored_fit import with_table
from pyro_cle.simulation.experiment import Experiment
from pyro_cle.simulation.simulator import Simulator, bind
from pyro_cle.simulation.streams import derive_seed, generator_for, resolve_seed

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
    check_count("num_samples", num_samples)
    limits = (target_ess, num_filter_particles, max_filter_runs)
    for name, value in zip(
        ("target_ess", "num_filter_particles", "max_filter_runs"), limits, strict=True
    ):
        if value is not None:
            check_count(name, value)
    goal = Goal(target_ess or _ENOUGH_ESS, target_ess or _AMPLE_ESS, *limits[1:])
    with plain_torch(), one_thread_an_operation() as threads:
        experiment, data = bind(simulator, x_o)
        likelihood = likelihood_for(experiment, data.to(experiment.model.parameter_values.device))
        prior = as_prior(prior, experiment.unknowns)
        names = list(dict.fromkeys([*experiment.unknowns, *prior.names]))
        _check_same_problem(idata, experiment, names)
        _check_same_data(idata, experiment, data)
        start, seed = _inside(prior, particles_of(idata, prior.names)), resolve_seed(seed)
        evaluator = Evaluator(likelihood, prior, Budget(math.inf, math.inf, 0, 0.0), threads)
        progress, history = _run(evaluator, start, goal, seed, show_progress_bars)

        assert progress.draws is not None
        posterior = progress.draws.particles()
        values = named_values(prior, experiment.unknowns, posterior.points)
        exact = Particles(torch.stack([values[name] for name in names], 1), posterior.weights)
        approximate = particles_of(idata, names)
        doubts = [
            *_about_the_end(evaluator, progress, goal),
            *about_the_weights(
                progress, "Raise num_filter_particles, and refine this result again."
            ),
            *_far_travel(names, approximate, exact),
        ]
        doubts += _still_holding(
            idata, about_the_model(evaluator, replace(progress, sample=posterior), seed)
        )

        def by_name(figures: Tensor) -> dict[str, float]:
            return dict(zip(names, figures.tolist(), strict=True))

        hidden, of_weights = exact_parts(likelihood, [progress])
        result = build_result(
            experiment,
            likelihood.data,
            prior,
            [posterior],
            step=progress.plan.step,
            seed=seed,
            num_samples=num_samples,
            hidden=hidden,
            threads=threads,
            history=history,
            attributes={
                "sampler": "refine",
                "method": "exact",
                **of_weights,
                "abc_shift": by_name((approximate.mean - exact.mean) / exact.sd),
                "abc_width_ratio": by_name(approximate.sd / exact.sd),
                "warnings": doubts,
            },
        )
    for doubt in stored_json(result, "warnings", []):
        warnings.warn(doubt, FitWarning, stacklevel=2)
    return labelled_as(with_table(result, x_o), x_o)


def _run(
    evaluator: Evaluator, start: Particles, goal: Goal, seed: int, show_progress: bool
) -> tuple[Progress, xr.Dataset]:
    likelihood, coordinates = evaluator.likelihood, evaluator.coordinates
    # A start of few distinct points borrows some width from the prior.
    free = coordinates.to_free(evaluator.prior.sample(200, derive_seed(seed, "width")))
    spread = (free - free.nanmedian(0).values).abs().nanmedian(0).values.nan_to_num(1.0, 1.0)
    points, which = start.points.unique(dim=0, return_inverse=True)
    weights = start.weights.new_zeros(len(points)).index_add(0, which, start.weights)
    merged = Particles(coordinates.to_free(points), weights)
    proposal = replace(first_proposal(merged, seed, (spread / merged.ess) ** 2), efficiency=1.0)
    plan, advance = first_plan(likelihood), next_cells_pass
    if not likelihood.experiment.random_effects:
        plan = settled_grid(evaluator, plan, start.resample(32, generator_for(seed)))
        advance = next_pass
    progress, rows = Progress(plan, start, "tuning", proposal=proposal), []
    with tqdm(desc="refine", unit=" filter runs", disable=not show_progress) as bar:
        while not (
            is_complete(evaluator, progress, goal) or is_exhausted(evaluator, progress, goal)
        ):
            before, progress = progress, advance(evaluator, progress, goal, seed)
            (ess, count), plan = (
                (progress.draws.ess, progress.draws.count) if progress.draws else (0, 0),
                progress.plan,
            )
            if before.draws and before.stage != "tuning":
                count -= before.draws.count
            rows.append(
                (
                    count,
                    evaluator.filter_runs,
                    plan.particles,
                    plan.step,
                    ess,
                    int(progress.stage == "tuning"),
                )
            )
            bar.set_postfix_str(
                f"{progress.stage}, ESS {ess:.0f}, {plan.particles} particles", refresh=False
            )
            bar.update(evaluator.filter_runs - bar.n)
    columns = zip(_HISTORY, zip(*rows, strict=True), strict=True)
    variables = {name: (("chain", "round"), np.array([values])) for name, values in columns}
    return progress, xr.Dataset(variables, coords={"chain": [0], "round": np.arange(len(rows))})


def _check_same_problem(idata: Any, experiment: Experiment, names: Sequence[str]) -> None:
    try:
        parameters = [str(name) for name in idata["particles"]["parameter"].values]
        species = [str(name) for name in group_of(idata, "species").data_vars]
    except (KeyError, TypeError, IndexError):
        raise TypeError(
            "idata is not a pyro_cle result. Give what ABCSMCDC or load_result returned."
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


def _inside(prior: Prior, start: Particles) -> Particles:
    inside = prior.log_prob(start.points).isfinite() & (start.weights > 0)
    inside &= ((start.points > prior.lower) & (start.points < prior.upper)).all(1)
    if not inside.any():
        raise ValueError("No particle of idata lies inside this prior. Fit with this prior first.")
    return Particles(start.points[inside], start.weights[inside] / start.weights[inside].sum())


def _about_the_end(evaluator: Evaluator, progress: Progress, goal: Goal) -> list[str]:
    assert progress.draws is not None
    if progress.stage != "tuning" and progress.draws.ess >= goal.enough:
        return []
    return [
        f"refine used up its budget after {evaluator.filter_runs} filter runs"
        f"{', still tuning' if progress.stage == 'tuning' else ''}, at an effective sample size of "
        f"{progress.draws.ess:.0f} for the {goal.enough} sought. Raise max_filter_runs, or start "
        "from a closer fit."
    ]


def _still_holding(idata: Any, doubts: Iterable[str]) -> list[str]:
    """Those about the model that the fit had too. Two of a kind begin with the same words."""
    kinds = {tuple(text.split()[:2]) for text in stored_json(idata, "warnings", [])}
    return [text for text in doubts if tuple(text.split()[:2]) in kinds] if kinds else []


def _far_travel(names: Sequence[str], start: Particles, exact: Particles) -> list[str]:
    travel = ((exact.mean - start.mean).abs() / torch.maximum(start.sd, exact.sd)).nan_to_num(0.0)
    if travel.max() <= _TRAVEL_LIMIT:
        return []
    return [
        f"The posterior of {names[int(travel.argmax())]} lies {travel.max():.0f} sd outside the "
        "result that refine started from, which is therefore no guide to other modes. Run the ABC "
        "fit again with another seed or more particles, and compare."
    ]

"""Checks of a fit to snapshots."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from pyro_cle.diagnostics.base import Diagnostic, Review, warning
from pyro_cle.diagnostics.model import about_the_simulation
from pyro_cle.inference.abc.cell_jobs import CellJobs
from pyro_cle.inference.abc.snapshot_round import pools_cells
from pyro_cle.inference.state import Fit
from pyro_cle.simulation.dynamics.flows import leaps
from pyro_cle.simulation.snapshots import with_shared_limits
from pyro_cle.simulation.streams import derive_seed, generator_for

#: In posterior sd.
_MOST_ERROR, _MOST_STEP_ERROR = 0.5, 1.0
#: Simulated data sets in a check, each from a draw of its own.
_DRAWS = 48
#: Anderson and Darling's statistic passes this once in a thousand times.
_MISFIT = 6.0


def about_snapshots(review: Review) -> Iterator[Diagnostic]:
    fit, state, budget, seed = review.fit, review.state, review.budget, review.seed
    if fit.experiment.snapshots and review.is_weighted:
        yield from _about_an_exact_fit(review)
    if fit.settings.exact or not (pools_cells(fit) and state.verdict):
        return
    if (error := float(state.memory["error"])) > _MOST_ERROR:
        yield warning(
            "summaries.cells",
            f"The law of the cells is not learned well: the posterior may be off by {error:.1f} "
            "sd. Compare with another seed, infer fewer parameters, or narrow the prior.",
            error,
        )
    jobs, step = CellJobs.of(fit.experiment, fit.data), state.history[-1].step
    points = review.population.resample(_DRAWS, generator_for(seed, "check"))
    theta = fit.prior.theta(points).to(fit.device)
    cautions = about_the_simulation(review, jobs.experiment)
    yield from cautions
    if budget.room < 2 * _DRAWS:
        return

    def simulated(h: float) -> list[Tensor]:
        budget.spend(_DRAWS)
        sizes = [len(part.cells) for part in jobs.histograms.parts]
        sets = [
            jobs.cells(sizes, h, some, derive_seed(seed, "check", i, str(h)))
            for i, some in enumerate(theta.split(8))
        ]
        return [torch.cat(own).flatten(0, 1) for own in zip(*sets, strict=True)]

    cells = simulated(step)
    yield from _about_the_shape(fit, jobs, cells, seed)
    engine = fit.experiment.engine
    if not (cautions or leaps(engine.integrator) or engine.is_discrete_time):
        yield from _about_the_step(cells, simulated(step / 2), step, seed)


def _about_an_exact_fit(review: Review) -> Iterator[Diagnostic]:
    fit, seed, sampler = review.fit, derive_seed(review.seed, "check"), review.sampler
    jobs = CellJobs.of(fit.experiment, fit.data)
    theta = fit.prior.theta(review.population.resample(_DRAWS, generator_for(seed)))
    parts, rows = jobs.histograms.parts, jobs.histograms.row
    if fit.experiment.times[-1] < math.inf:
        sizes, step = [len(part.cells) for part in parts], review.state.history[-1].step
        cells = jobs.cells(sizes, step, theta.to(fit.device), seed)
    else:
        experiment, _ = with_shared_limits(fit.experiment, fit.data)
        numbers = experiment.drawn_numbers(theta, seed)
        states = sampler.likelihood.predicted(numbers, 1, seed, fit.threads)  # type: ignore[union-attr]
        values = experiment.measure(numbers, states, seed)[:, :, 0]
        cells = [values[:, part.cells, rows[part.cells]] for part in parts]
    yield from _about_the_shape(fit, jobs, [own.flatten(0, 1) for own in cells], seed)


def _ranks(values: Tensor, among: Tensor, seed: int) -> Tensor:
    """Uniform on (0, 1) if both have one law. Ties are broken by lot."""
    ordered, values = among[among.isfinite()].sort().values, values[values.isfinite()]
    low, high = (torch.searchsorted(ordered, values, right=side) for side in (False, True))
    lots = torch.rand(len(values), generator=generator_for(seed, "ties"), dtype=torch.float64)
    return (low + (high - low + 1) * lots.clamp(1e-9, 1 - 1e-9)) / (len(ordered) + 1)


def _about_the_shape(
    fit: Fit, jobs: CellJobs, cells: list[Tensor], seed: int
) -> Iterator[Diagnostic]:
    histograms, misfits = jobs.histograms, []
    for part, simulated in zip(histograms.parts, cells, strict=True):
        for column, values in enumerate(histograms.values[part.cells].T):
            ranks = _ranks(values, simulated[:, column], seed).sort().values
            if count := len(ranks):
                logs = ranks.log() + (1 - ranks).flip(0).log()
                size = -count - float(((2 * torch.arange(count) + 1) * logs).mean())
                misfits.append((size, int(part.cells[0]), column, values, simulated[:, column]))
    size, cell, column, values, simulated = max(misfits, key=lambda misfit: misfit[0])
    if size > _MISFIT + math.log(len(misfits)):
        experiment, levels = fit.experiment, torch.tensor([0.05, 0.5, 0.95])
        found, fitted = (
            ", ".join(f"{q:.3g}" for q in x.float().nanquantile(levels))
            for x in (values, simulated)
        )
        condition = f" under {experiment.conditions[cell]}" * (len(jobs.experiment.conditions) > 1)
        yield warning(
            "misfit.distribution",
            "The model does not give the cells' distribution, so its parameters may mean little. "
            f"The worst is {experiment.observation.observed[column]} at time "
            f"{experiment.times[int(histograms.row[cell])]:g}{condition}, whose 5%, 50% and 95% "
            f"quantiles are {found} in the data and {fitted} in the fit. Cells that vary more "
            "than the model allows may need bursts, or random_effects.",
            size,
        )


def _about_the_step(
    coarse: list[Tensor], fine: list[Tensor], step: float, seed: int
) -> Iterator[Diagnostic]:
    """An error that no single cell shows can still move what a thousand say together."""
    shifts = []
    for one, other in zip(coarse, fine, strict=True):
        for own, reference in zip(one.T, other.T, strict=True):
            scores = torch.special.ndtri(_ranks(own, reference, seed))
            moved = torch.stack([scores.mean(), (scores.square().mean() - 1) / 2**0.5])
            shifts.append(float(moved.abs().max().nan_to_num(0.0)) * (len(own) / _DRAWS) ** 0.5)
    if max(shifts) > _MOST_STEP_ERROR:
        yield warning(
            "simulation.step",
            f"The step {step:g} is too coarse for so many cells: halving it moves their mean or "
            f"spread by {max(shifts):.1f} standard errors. Give the Simulator a smaller step.",
            max(shifts),
        )

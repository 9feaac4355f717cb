"""A round of the exact route for cells: one climb, or one pass of exact weighting."""

from dataclasses import replace

import torch

from pyro_cle.inference.budget import Budget
from pyro_cle.inference.exact.cells.passes import next_cells_pass
from pyro_cle.inference.exact.cells.search import Summit, climb, terrain_of
from pyro_cle.inference.exact.evaluator import Evaluator
from pyro_cle.inference.exact.importance import Proposal
from pyro_cle.inference.exact.passes import Goal
from pyro_cle.inference.exact.progress import Progress
from pyro_cle.inference.exact.rounds import close_round, open_round
from pyro_cle.inference.exact.student_mixture import StudentMixture
from pyro_cle.inference.state import ChainState, Fit
from pyro_cle.inference.weights import Particles
from pyro_cle.likelihood.mixed.modes import Peaks
from pyro_cle.likelihood.particle.tuning import first_plan
from pyro_cle.simulation.streams import generator_for

_AMPLE = 2.0
#: Climbs after the least are made while all work so far is below this.
_LEAST_CLIMBS, _MOST_CLIMBS, _CHEAP = 2, 4, 5e8
_GUESSES = 1000


def cells_round(fit: Fit, state: ChainState, budget: Budget, seed: int) -> ChainState:
    evaluator, progress = open_round(fit, state, budget)
    goal = Goal(fit.settings.num_particles, _AMPLE * fit.settings.num_particles)
    if progress is None or progress.stage == "searching":
        progress = _search(evaluator, progress, seed)
    else:
        progress = next_cells_pass(evaluator, progress, goal, seed)
    return close_round(fit, state, evaluator, progress, goal)


def _search(evaluator: Evaluator, progress: Progress | None, seed: int) -> Progress:
    earlier = [] if progress is None or progress.summits is None else [progress.summits]
    number, budget = sum(map(len, earlier)), evaluator.budget
    summit, peaks, plan = climb(
        terrain_of(evaluator), first_plan(evaluator.likelihood), number, seed
    )
    row = torch.cat([summit.free.new_tensor([summit.log_mass]), summit.free])
    summits = torch.cat([*earlier, row[None]])
    if progress is not None and progress.peaks is not None:
        # Each climb may have found some cell a peak that the other missed.
        peaks = Peaks(*map(torch.cat, zip(progress.peaks, peaks, strict=True)))
    if progress is None or summits[:, 0].argmax() == number:
        law = StudentMixture(row.new_ones(1), summit.free[None], _triangular(summit)[None])
        normals = torch.randn(_GUESSES, len(summit.free), generator=generator_for(seed, "guess"))
        points = evaluator.coordinates.to_points(summit.free + normals.double() @ summit.factor.T)
        sample = Particles(points, row.new_full((_GUESSES,), 1 / _GUESSES))
        progress = Progress(plan, sample, "searching", proposal=Proposal(law, law.widened(1.5)))
    is_hurried = not budget.has_time(0.2) or budget.simulations > 0.2 * budget.max_simulations
    wanted = _MOST_CLIMBS if evaluator.work < _CHEAP else _LEAST_CLIMBS
    stage = "tuning" if is_hurried or len(summits) >= wanted else "searching"
    return replace(progress, stage=stage, summits=summits, peaks=peaks)


def _triangular(summit: Summit) -> torch.Tensor:
    upper = torch.linalg.qr(summit.factor.T).R
    return upper.T * upper.diagonal().sign()

"""What a user must be told about a run: that its step is too long, or its molecules too few."""

import math
import warnings
from collections.abc import Mapping, Sequence
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from pyro_cle.simulation.checks.few_molecules import about_few_molecules, about_single_molecules
from pyro_cle.simulation.checks.single_events import about_single_events
from pyro_cle.simulation.checks.trial import DataTrial, Trial
from pyro_cle.simulation.dynamics.flows import leaps
from pyro_cle.simulation.dynamics.process import Process
from pyro_cle.simulation.engine import Engine
from pyro_cle.simulation.experiment import Experiment
from pyro_cle.simulation.steps.pilot import RESOLUTION, Pilot
from pyro_cle.simulation.steps.step_size import LEAST_WORK, rounded, step_from

# In the units of `Pilot.size`: what a run may take unasked, and what a trial may.
_RUN_WORK, _TRIAL_WORK, _FIT_TRIAL_WORK = 4e9, 4e7, 1e7
_LEAST_STEP_BUDGET, _MOST_STEP_BUDGET = 10_000, 10**7
# Fewer paths than fill the kernel's lanes take as long.
_LANES = 32
# In sd: an error of the step that is far off in a simulation, and one that matters to a fit.
_FAR_OFF, _FAR_OFF_IN_A_FIT = 0.25, 0.15
_MOST_TRIAL_PATHS, _PATHS_OF_A_LONG_TRIAL = 512, 256
# The step of a reference, and one that is wrong for sure, in relaxation times.
_REFERENCE, _UNRESOLVED = 0.4, 1.0
# A stiff run lasts this many of its shortest relaxation times.
_STIFF = 1000
# After so many different runs of one model, as in a loop, ever fewer are tried.
_ALWAYS_TRIED = 16

_said: WeakKeyDictionary[Process, dict[tuple, list[str]]] = WeakKeyDictionary()


@torch.no_grad()
def step_and_cautions(
    engine: Engine,
    state: Tensor,
    parameters: Tensor,
    times: Sequence[float],
    constants: Mapping[str, float],
    step: float | None,
) -> tuple[float, list[str]]:
    """The user's `step` or the default one, and what is wrong with a run at that step."""
    if step is not None and (leaps(engine.integrator) or engine.is_discrete_time):
        return step, []
    pilot = Pilot(engine, state, parameters, times[-1], constants)
    if leaps(engine.integrator) or pilot.is_idle:
        return step or step_from(pilot, 0), []
    trial = Trial(pilot, times)
    if step is not None and engine.driver in ("torch", "fused"):
        # Trials would need the compilation that this driver was chosen to spare.
        return step, _said_of(_about_unresolved(trial, step, pilot.fastest_starts))
    if step is not None:
        return step, _remembered(trial, step, is_own=True)
    paths = max(pilot.count, _LANES)
    most = min(_RUN_WORK / (paths * pilot.size), _MOST_STEP_BUDGET)
    gradients = state.requires_grad or parameters.requires_grad
    if engine.driver_for(state.device, gradients and engine.driver == "auto") != "kernel":
        most = 0
    least = pilot.span / max(most, _LEAST_STEP_BUDGET)
    wanted = min(step_from(pilot, _work_for(pilot)), rounded(_resolving_starts(pilot)))
    if wanted < least:
        return least, [
            f"The fastest rates ask for a step of {wanted:.2g}; {least:.2g} is used to keep the "
            f"run short, so the paths may be wrong. {_remedy(pilot, wanted, _fastest_rates(pilot))}"
        ]
    return wanted, _remembered(trial, wanted, is_own=False)


def warn_of(cautions: Sequence[str], stacklevel: int) -> None:
    for text in cautions:
        warnings.warn(text, stacklevel=stacklevel + 1)


@torch.no_grad()
def fit_cautions(experiment: Experiment, theta: Tensor, step: float) -> list[str]:
    """What is wrong with the data simulated at `step`, for posterior draws `(draw, unknown)`."""
    if leaps(experiment.engine.integrator) or experiment.engine.is_discrete_time:
        return []
    trial = DataTrial(experiment, theta)
    if trial.pilot.is_idle:
        return []
    text = _about_step(trial, step, _FAR_OFF_IN_A_FIT, _FIT_TRIAL_WORK)
    if text or experiment.process.in_whole_numbers:
        return _said_of(text)
    return _said_of(
        about_few_molecules(trial, step, _FIT_TRIAL_WORK)
        or about_single_molecules(trial)
        or about_single_events(experiment, trial.pilot, theta.detach().cpu(), step)
    )


def _said_of(text: str) -> list[str]:
    return [text] if text else []


def _work_for(pilot: Pilot, step: float | None = None) -> float:
    """What a trial may take: more beside a long run, but no time for one that is hopeless."""
    path = pilot.size * pilot.span / (step or pilot.resolving(pilot.course.rates))
    work = path * min(2 * max(pilot.count, _LANES), _PATHS_OF_A_LONG_TRIAL)
    return work if _TRIAL_WORK < work < _RUN_WORK / 4 else _TRIAL_WORK


def _resolving_starts(pilot: Pilot) -> float:
    """A step for the rates at the start of every path, and not of three quarters alone."""
    return float(_REFERENCE / pilot.fastest_starts.max())


def _remembered(trial: Trial, step: float, is_own: bool) -> list[str]:
    pilot = trial.pilot
    numbers = torch.cat([pilot.state[:, pilot.columns], pilot.parameters[:, pilot.columns]])
    inputs = repr(pilot.given.timeline.inputs) if pilot.network.inputs else None
    key = (numbers.numpy().tobytes(), inputs, pilot.span, tuple(trial.times), step, is_own)
    said = _said.setdefault(pilot.process, {})
    if key not in said:
        text = ""
        if len(said) < _ALWAYS_TRIED or len(said).bit_count() == 1:
            work = _work_for(pilot, step)
            text = _about_step(trial, step, _FAR_OFF, work) if is_own else ""
            if not (text or pilot.process.in_whole_numbers):
                text = about_few_molecules(trial, step, work)
        said[key] = _said_of(text)
    return said[key]


def _about_step(trial: Trial, step: float, allowed: float, work: float) -> str:
    """The run is compared with one at a step that is shorter, and resolves the rates."""
    pilot, grid = trial.pilot, trial.grid(step)
    longest = max(segment.h for segment in grid.segments)
    if pilot.compiled is None:
        return _about_unresolved(trial, step, pilot.fastest_starts)
    resolved = min(pilot.resolving(pilot.course.rates), _resolving_starts(pilot))
    finer, reference = 4, grid.halved().halved()
    while longest / finer > resolved * _REFERENCE / RESOLUTION:
        finer, reference = 2 * finer, reference.halved()
    count = work / ((reference.steps + grid.steps) * pilot.size * trial.paths_a_draw)
    if count < _LANES:
        return _about_unresolved(trial, step, _fastest_rates(pilot))
    count = min(int(count) // _LANES * _LANES, _MOST_TRIAL_PATHS)
    finding = trial.compare(trial.sample(grid, count, 3), trial.sample(reference, count, 4))
    if finding.size <= allowed:
        return ""
    wanted = min(step_from(pilot, LEAST_WORK), rounded(min(resolved, longest / 4)))
    return (
        f"The step {longest:.3g} is too coarse: {finding.found}, but {finding.reference} at a "
        f"step {finer} times as short. {_set_step(pilot, wanted)}."
    )


def _about_unresolved(trial: Trial, step: float, rates: Tensor) -> str:
    """Where no error can be measured, going by the `rates` `(state,)` alone."""
    longest, fastest = max(s.h for s in trial.grid(step).segments), float(rates.max())
    if longest * fastest < _UNRESOLVED:
        return ""
    return (
        f"The step {longest:.3g} is too coarse for the fastest rates, so the paths may be wrong. "
        + _remedy(trial.pilot, RESOLUTION / fastest, rates)
    )


def _fastest_rates(pilot: Pilot) -> Tensor:
    """`(state,)`: at the start of any path, or along the course of a quarter of them."""
    return pilot.course.rates.amax(0).quantile(0.75, 1).maximum(pilot.fastest_starts)


def _remedy(pilot: Pilot, wanted: float, rates: Tensor) -> str:
    steps = math.ceil(pilot.span / wanted)
    name, rate = pilot.network.state_names[int(rates.argmax())], float(rates.max())
    if rate * pilot.span < _STIFF:
        return f"{_set_step(pilot, wanted)}, which takes {steps:,} steps."
    return (
        f"The network is stiff: {name} turns over at a rate of {rate:.2g}. "
        f"{_set_step(pilot, wanted)} and wait for {steps:.2g} steps, write the fast reactions as "
        "an equilibrium, or use integrator='ode' if the noise is negligible."
    )


def _set_step(pilot: Pilot, wanted: float) -> str:
    integrator = pilot.given.integrator
    # By its name alone, it would turn into another scheme once it is given a step.
    kept = f"integrator={integrator!r} and " if hasattr(integrator, "without_step") else ""
    return f"Set {kept}step={wanted:.2g}"

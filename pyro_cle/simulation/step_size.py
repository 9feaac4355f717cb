"""Choosing a step, and checking one by halving it."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

from pyro_cle.model.structure import varies_between_switches
from pyro_cle.simulation.engine import Engine
from pyro_cle.simulation.tracing import leaps

_PILOT_PATHS = 32
_PILOT_TIMES = 24
_PILOT_STEPS = 1024
_LEAST_STEP_BUDGET = 10_000
_PATH_STEP_BUDGET = 10**9
#: The most that a step may be of the fastest relaxation time.
_RESOLUTION = 0.2
#: What a check lets the mean move, in sd, and the sd, as a share of itself.
TOLERANCE = 0.05


def default_step(
    engine: Engine,
    state: Tensor,
    parameters: Tensor,
    horizon: float,
    constants: Mapping[str, float],
) -> float:
    """`wanted_step`, unless that would all but hang the run."""
    wanted = wanted_step(engine, state, parameters, horizon, constants)
    least = (horizon - engine.start) / max(
        _LEAST_STEP_BUDGET, min(10**6, _PATH_STEP_BUDGET // state.shape[1])
    )
    if wanted < least:
        warnings.warn(
            f"The fastest rates ask for a step of {wanted:.2g}; {least:.2g} is used to keep the "
            "run short, and may be too coarse. Set step=, and try it with check_step.",
            stacklevel=4,
        )
    return max(wanted, least)


@torch.no_grad()
def wanted_step(
    engine: Engine,
    state: Tensor,
    parameters: Tensor,
    horizon: float,
    constants: Mapping[str, float],
) -> float:
    """A step that resolves the rates met on a few pilot paths, for three quarters of them."""
    if leaps(engine.integrator) or horizon == engine.start:
        return math.inf
    picked = torch.linspace(0, state.shape[1] - 1, _PILOT_PATHS).round().long()
    state, parameters = state[:, picked].detach(), parameters[:, picked].detach()
    end, horizon = horizon, horizon - engine.start
    times = [*(engine.start + horizon * k / _PILOT_TIMES for k in range(_PILOT_TIMES)), end]
    if engine.network.variables or engine.network.inputs or not engine.network.propensities:
        return horizon / _PILOT_STEPS
    step = min(horizon / _PILOT_TIMES, _allowed(engine, state[None], parameters, times[:1]))
    # A coarse pilot can itself go astray, so it is run again if it asks for much less.
    for _ in range(2):
        pilot_step = max(step, horizon / _PILOT_STEPS)
        grid = engine.grid(times, pilot_step, constants)
        states = engine.run(state, parameters, grid, seed=0).double()
        step = min(horizon / _PILOT_TIMES, _allowed(engine, states, parameters, times))
        if max(step, horizon / _PILOT_STEPS) > pilot_step / 3:
            break
    step = min(step, _allowed_by_forcing(engine, states, parameters, horizon))
    return float(f"{step:.2g}")


def _allowed(engine: Engine, states: Tensor, parameters: Tensor, times: Sequence[float]) -> float:
    """From the drift's Jacobian at `states`, which are `(time, species, path)`."""
    system, count = engine.system(parameters), len(engine.network.species)
    states = states[:, :count]
    t = states.new_tensor(times)[:, None].expand_as(states[:, 0])
    stoichiometry = states.new_tensor(engine.network.stoichiometry)

    def drift(amounts: Tensor) -> Tensor:
        rates = torch.broadcast_tensors(t, *system.propensities(list(amounts.unbind(-1)), t))[1:]
        return torch.stack(rates, -1) @ stoichiometry

    amounts = states.transpose(1, 2)
    nudges = torch.diag_embed(1 + 1e-3 * amounts).permute(2, 0, 1, 3)
    slopes = (drift(amounts + nudges) - drift(amounts)) / nudges.sum(-1, keepdim=True)
    # Products of opposite entries do not depend on the species' scales, and see oscillations.
    rates = (slopes * slopes.transpose(0, 3)).abs().sum(0).sqrt()
    # Large amounts have little relative noise for the scheme's error to hide in.
    order = getattr(engine.integrator, "order", 1)
    accuracy = (0.4 if order > 1 else 0.06) / amounts.clamp(1, 1e8).sqrt()
    largest = accuracy.amin(-1, keepdim=True).expand(-1, -1, count)
    allowed = (largest ** (1 / order)).clamp(max=_RESOLUTION) / rates
    return _lower_quartile(allowed.nan_to_num(math.inf, math.inf).amin((0, 2)))


def _allowed_by_forcing(
    engine: Engine, states: Tensor, parameters: Tensor, horizon: float
) -> float:
    network = engine.network
    forced = [varies_between_switches(law, network) for law in network.propensities]
    if not any(forced):
        return math.inf
    # Uneven times, which no period can hide between.
    t = (torch.arange(4096).to(states) * (5**0.5 - 1) / 2 % 1).sort().values[:, None] * horizon
    t = t + engine.start
    typical = states.nan_to_num(posinf=0.0).mean(0)[: len(network.species)] + 1
    rates = engine.system(parameters).propensities(list(typical), t.expand(-1, _PILOT_PATHS))
    varying = torch.stack([rate for rate, flag in zip(rates, forced, strict=True) if flag])
    allowed = 0.02 * horizon * varying.mean(1) / varying.diff(dim=1).abs().sum(1)
    return _lower_quartile(allowed.nan_to_num(math.inf, math.inf).amin(0))


def _lower_quartile(steps: Tensor) -> float:
    return float(steps.kthvalue(max(1, len(steps) // 4)).values)


@dataclass(frozen=True)
class StepCheck:
    """What halving a step did to the worst of all times and species. Print it for a verdict.

    Attributes:
        step: The step that was checked.
        moves: Whether a mean or an sd moved by over 5% of the sd, beyond sampling error.
        mean_shift: The largest move of a mean, in sd.
        sd_change: The largest move of an sd, as a share of it.
    """

    step: float
    moves: bool
    mean_shift: float
    sd_change: float

    def __str__(self) -> str:
        verdict = "Take a smaller step." if self.moves else "The step is fine."
        return (
            f"Halving the step {self.step:g} moved means by up to {self.mean_shift:.3f} sd and sds "
            f"by up to {self.sd_change:.1%}, sampling error included. {verdict}"
        )


def compare_steps(
    step: float, coarse: Tensor, fine: Tensor, tolerance: float = TOLERANCE
) -> StepCheck:
    """`coarse` and `fine` are independent samples `(path, ...)` at the step and at half of it."""
    samples = [x[x.flatten(1).isfinite().all(1)].flatten(1).double() for x in (coarse, fine)]
    lost = [1 - len(sample) / len(coarse) for sample in samples]
    if min(map(len, samples)) < 2:
        return StepCheck(step, True, math.inf, math.inf)
    # A few runaway paths would drown any change in sampling error, so the tails are pulled in.
    ordered = torch.cat(samples).sort(0).values
    tail = len(ordered) // 200
    samples = [sample.clamp(ordered[tail], ordered[-1 - tail]) for sample in samples]
    means, sds, mean_errors, sd_errors = [], [], [], []
    for sample in samples:
        variance, mean = torch.var_mean(sample, 0)
        spread = ((sample - mean) ** 2).var(0) / (4 * variance).clamp(min=1e-300)
        means.append(mean)
        sds.append(variance.sqrt())
        mean_errors.append(variance / len(sample))
        sd_errors.append(spread / len(sample))
    # Without noise there is no sd to measure by, and 1% of the amount stands in.
    scale = torch.maximum(*sds)
    scale = torch.where(scale > 1e-6 * means[1].abs(), scale, 0.01 * means[1].abs()).clamp(min=0.01)
    chance = NormalDist().inv_cdf(1 - 0.0005 / len(scale))
    shifts = [(pair[0] - pair[1]).abs() / scale for pair in (means, sds)]
    margins = [chance * (pair[0] + pair[1]).sqrt() / scale for pair in (mean_errors, sd_errors)]
    moves = any((s > tolerance + m).any() for s, m in zip(shifts, margins, strict=True))
    moves |= abs(lost[0] - lost[1]) > 0.01 + 4 * math.sqrt(sum(lost) / len(coarse))
    return StepCheck(step, moves, float(shifts[0].max()), float(shifts[1].max()))

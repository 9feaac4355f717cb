"""The check of an integrator."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor

from pyro_cle.cle import CLE
from pyro_cle.model.module import checked_numbers, network_of
from pyro_cle.model.reaction import Reaction
from pyro_cle.simulation.engine import Engine
from pyro_cle.simulation.streams import TorchStream
from pyro_cle.simulation.tracing import AnyIntegrator, apply_step, leaps
from pyro_cle.testing.assertions import DRAWS, TOLERANCE, blaming, check_like, require, same
from pyro_cle.testing.hazards import check_hazards

_TIMES = [0.5, 2.0]


@dataclass(frozen=True)
class IntegratorReport:
    """What `check_integrator` found out about an integrator that passed.

    Attributes:
        driver: What runs it on the CPU: `"kernel"` or `"torch"`.
        reason: Why it does not compile, or None.
        largest_error: That of any mean or covariance, in standard errors.
    """

    driver: str
    reason: str | None
    largest_error: float

    @property
    def compiled(self) -> bool:
        """Whether the step runs on the compiled kernel."""
        return self.driver == "kernel"


def check_integrator(
    integrator: str | AnyIntegrator, *, noisy: bool = True, step: float = 0.01
) -> IntegratorReport:
    """Check shapes, seeding, that both drivers agree, and the limit against exact moments.

    Args:
        integrator: A plugin's name, or an instance.
        noisy: False for a scheme of the rate equations, whose paths must all be the same.
        step: Small enough for the scheme's bias to vanish, on networks with rates near 1.
    """
    turnover, exchange = _turnover(), _exchange()
    with blaming("Building the integrator"):
        engine = Engine(network_of(exchange), integrator, "kernel")
    for dtype in [torch.float64] if leaps(engine.integrator) else [torch.float32, torch.float64]:
        _check_one_step(engine, exchange, dtype, step)
    if engine.process.jumps:
        check_hazards(engine, checked_numbers(exchange))
    try:
        driver, reason = engine.driver_for(torch.device("cpu")), None
    except ValueError as error:
        driver, reason = "torch", str(error)

    def simulate(model: CLE, num_paths: int = 200, **changed: Any) -> Tensor:
        settings: dict[str, Any] = {"times": _TIMES, "seed": 0, "driver": driver, "step": step}
        settings |= changed
        with blaming("Simulating"):
            paths = model.simulate(num_paths=num_paths, integrator=engine.integrator, **settings)
        require(
            paths.isfinite().all(),
            "Paths of a stable network became infinite or NaN. Look for the root or the log of a "
            "negative number, and for a division by 0.",
        )
        return paths.double()

    first, other = (simulate(exchange, times=[10 * step], seed=seed) for seed in (0, 1))
    require(
        torch.equal(first, other) != noisy,
        "Two seeds give the same paths. Draw from `noise`, or pass noisy=False."
        if noisy
        else "Two seeds give different paths, although noisy=False.",
    )
    require(
        not getattr(engine.integrator, "whole_numbers", False) or (first.frac() == 0).all(),
        "The scheme has whole_numbers = True, but gives fractions of a molecule.",
    )
    on_torch = simulate(exchange, times=[10 * step], driver="torch")
    # Rounding may tip a comparison on a few paths.
    require(
        torch.isclose(first, on_torch, rtol=1e-4).double().mean() >= 0.97,
        "The kernel and the torch driver give different paths. The step is traced once, so it "
        "must keep no state and do the same on every call.",
    )
    errors = [
        _moment_error(model, simulate(model, DRAWS if noisy else 1), name, noisy)
        for model, name in ((turnover, "birth and death"), (exchange, "species that share noise"))
    ]
    simulate(turnover, parameters={"X": 2, "birth": 0})
    return IntegratorReport(driver, reason, max(errors))


def _turnover() -> CLE:
    """Deaths in pairs tell the Ito integral from the Stratonovich one."""
    births, deaths = Reaction("-> X", rate="birth"), Reaction("2 X ->", propensity="0.5 * X")
    return CLE(species={"X": 55}, parameters={"birth": 45}, reactions=[births, deaths])


def _exchange() -> CLE:
    reactions = [Reaction("A -> B", rate="k"), Reaction("B -> A", rate=0.3)]
    return CLE(
        species={"A": 80, "B": 60},
        parameters={"k": 0.4},
        reactions=[*reactions, Reaction("B ->", rate=0.1)],
    )


def _check_one_step(engine: Engine, model: CLE, dtype: torch.dtype, h: float) -> None:
    paths = torch.arange(7)
    state, parameters = engine.stack(checked_numbers(model), len(paths))
    row = engine.grid([h], h, {}).rows[-1, :, 0]
    rest = state.new_tensor([*row, 0.0, h])[:, None]
    start = torch.cat([state, parameters, rest.expand(-1, len(paths))])
    results = []
    for _ in range(2):
        inputs = [row.to(dtype, copy=True) for row in start]
        noise = TorchStream((0, 0), (paths, 0, 0), dtype)
        with blaming("One step"):
            outputs = apply_step(engine.process, inputs, noise)
        for output in outputs:
            check_like(output, inputs[0], "The step")
        require(
            torch.equal(torch.stack(inputs), start.to(dtype)),
            "The step changes its arguments in place. Write x = x + dx, not x += dx.",
        )
        results.append(torch.stack(outputs))
    require(
        same(*results),
        "The same state and noise give different steps, so a seed would not fix the paths. "
        "Draw only from `noise`, and keep no state.",
    )


def _exact_moments(model: CLE) -> tuple[Tensor, Tensor]:
    """Means `(time, species)` and covariances: their equations close for linear propensities."""
    changes = np.array(network_of(model).stoichiometry, dtype=float).T
    count = len(changes)
    constant = model.propensities(np.zeros(count)).double().numpy()
    slope = (model.propensities(np.eye(count)).double().numpy() - constant).T

    def derivative(_: float, moments: np.ndarray) -> np.ndarray:
        rates = constant + slope @ moments[:count]
        pull = changes @ slope @ moments[count:].reshape(count, count)
        return np.append(changes @ rates, pull + pull.T + (changes * rates) @ changes.T)

    start = np.append(model.initial_amounts.numpy(), np.zeros(count**2))
    moments = torch.tensor(
        solve_ivp(derivative, (0, _TIMES[-1]), start, t_eval=_TIMES, rtol=1e-8).y
    )
    return moments.T[:, :count], moments.T[:, count:].unflatten(1, (count, count))


def _moment_error(model: CLE, paths: Tensor, network: str, noisy: bool) -> float:
    names, errors = model.species_names, []
    for time, x, mean, exact in zip(_TIMES, paths.unbind(1), *_exact_moments(model), strict=True):
        # What is compared: its name, the simulated and the exact value, and one path's variance.
        rows = [(f"mean of {n}", x[:, i].mean(), mean[i], exact[i, i]) for i, n in enumerate(names)]
        for i, j in combinations_with_replacement(range(len(names) if noisy else 0), 2):
            label = (
                f"covariance of {names[i]} and {names[j]}" if i != j else f"variance of {names[i]}"
            )
            variance = exact[i, i] * exact[j, j] + exact[i, j] ** 2
            rows.append((label, x[:, [i, j]].T.cov()[0, 1], exact[i, j], variance))
        for label, found, expected, variance in rows:
            errors.append(float((found - expected).abs() / (variance / DRAWS).sqrt()))
            require(
                errors[-1] <= TOLERANCE,
                f"Wrong limit for {network}: the {label} at t = {time:g} is {found:.4g}, not "
                f"{expected:.4g} ({errors[-1]:.0f} standard errors off). The equation is Ito's, "
                "with one noise a reaction. If the scheme is only coarse, pass a smaller step.",
            )
    return max(errors)

"""Ready checks for plugin authors. Each raises an `AssertionError` that gives the cause."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement
from typing import Any

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor

from pyro_cle.cle import CLE
from pyro_cle.hookspecs import ObservationModel
from pyro_cle.model.expression import unknown_name
from pyro_cle.model.reaction import Reaction
from pyro_cle.simulation.engine import Engine
from pyro_cle.simulation.streams import TorchStream
from pyro_cle.simulation.tracing import AnyIntegrator, apply_step, leaps

__all__ = ["IntegratorReport", "check_integrator", "check_observation_model"]

_DRAWS = 20_000
#: In standard errors. Wide, since a check makes up to hundreds of comparisons.
_TOLERANCE = 5.0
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
    with _blaming("Building the integrator"):
        engine = Engine(exchange._network, integrator, "kernel")
    for dtype in [torch.float64] if leaps(engine.integrator) else [torch.float32, torch.float64]:
        _check_one_step(engine, exchange, dtype, step)
    try:
        driver, reason = engine.driver_for(torch.device("cpu")), None
    except ValueError as error:
        driver, reason = "torch", str(error)

    def simulate(model: CLE, num_paths: int = 200, **changed: Any) -> Tensor:
        settings: dict[str, Any] = {"times": _TIMES, "seed": 0, "driver": driver, "step": step}
        settings |= changed
        with _blaming("Simulating"):
            paths = model.simulate(num_paths=num_paths, integrator=engine.integrator, **settings)
        _require(
            paths.isfinite().all(),
            "Paths of a stable network became infinite or NaN. Look for the root or the log of a "
            "negative number, and for a division by 0.",
        )
        return paths.double()

    first, other = (simulate(exchange, times=[10 * step], seed=seed) for seed in (0, 1))
    _require(
        torch.equal(first, other) != noisy,
        "Two seeds give the same paths. Draw from `noise`, or pass noisy=False."
        if noisy
        else "Two seeds give different paths, although noisy=False.",
    )
    on_torch = simulate(exchange, times=[10 * step], driver="torch")
    # Rounding may tip a comparison on a few paths.
    _require(
        torch.isclose(first, on_torch, rtol=1e-4).double().mean() >= 0.97,
        "The kernel and the torch driver give different paths. The step is traced once, so it "
        "must keep no state and do the same on every call.",
    )
    errors = [
        _moment_error(model, simulate(model, _DRAWS if noisy else 1), name, noisy)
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
    state, parameters = engine.stack(model._checked_numbers(None), len(paths))
    start = torch.cat([state, parameters, torch.tensor([[0.0], [h]]).expand(2, len(paths))])
    results = []
    for _ in range(2):
        inputs = [row.to(dtype, copy=True) for row in start]
        noise = TorchStream((0, 0), (paths, 0, 0), dtype)
        with _blaming("One step"):
            outputs = apply_step(engine.network, engine.integrator, inputs, noise)
        for output in outputs:
            _check_like(output, inputs[0], "The step")
        _require(
            torch.equal(torch.stack(inputs), start.to(dtype)),
            "The step changes its arguments in place. Write x = x + dx, not x += dx.",
        )
        results.append(torch.stack(outputs))
    _require(
        _same(*results),
        "The same state and noise give different steps, so a seed would not fix the paths. "
        "Draw only from `noise`, and keep no state.",
    )


def _exact_moments(model: CLE) -> tuple[Tensor, Tensor]:
    """Means `(time, species)` and covariances: their equations close for linear propensities."""
    changes = np.array(model._network.stoichiometry, dtype=float).T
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
            errors.append(float((found - expected).abs() / (variance / _DRAWS).sqrt()))
            _require(
                errors[-1] <= _TOLERANCE,
                f"Wrong limit for {network}: the {label} at t = {time:g} is {found:.4g}, not "
                f"{expected:.4g} ({errors[-1]:.0f} standard errors off). The equation is Ito's, "
                "with one noise a reaction. If the scheme is only coarse, pass a smaller step.",
            )
    return max(errors)


def check_observation_model(
    model: ObservationModel,
    parameters: Mapping[str, float] | None = None,
    *,
    signals: Sequence[float] = (3.0, 40.0),
) -> None:
    """Check shapes, seeding and failed paths, and that any density matches the samples.

    The density is compared for each column with the others missing, and for whole rows.
    A column must be either continuous or whole numbers.

    Args:
        model: An instance. Give it several columns, to check missing values too.
        parameters: Values of the settings that it has by name. The default is 1 for each.
        signals: The levels to compare at. Each further column's is a fifth lower.
    """
    for name in ("observed", "parameters"):
        value = getattr(model, name, None)
        _require(
            isinstance(value, list | tuple) and all(isinstance(text, str) for text in value),
            f"`{name}` must be a list or tuple of text on an instance, not {value!r}.",
        )
    values = dict.fromkeys(model.parameters, 1.0) | dict(parameters or {})
    for name in values:
        if name not in model.parameters:
            raise unknown_name(name, model.parameters, "the model's parameters")
    rows = torch.tensor(signals).double()[:, None] * 0.8 ** torch.arange(len(model.observed))
    for dtype in (torch.float32, torch.float64):
        _check_batch(_Observer(model, values), rows[0].to(dtype).repeat(4, 2, 3, 5, 1))
    _check_edges(model, values, rows[0].repeat(1, 1, 1, 50, 1))
    if hasattr(model, "log_prob"):
        for row in rows:
            _check_density(_Observer(model, values), row.repeat(1, 1, 1, _DRAWS, 1))


@dataclass
class _Observer:
    """Calls a model as a fit does: on `(batch, series, repeat, time, column)`."""

    model: Any
    values: Mapping[str, float]

    def _settings(self, signal: Tensor) -> dict[str, Tensor]:
        return {k: signal.new_full((*signal.shape[:2], 1, 1, 1), v) for k, v in self.values.items()}

    def sample(self, signal: Tensor, seed: int = 0, case: str = "") -> Tensor:
        given, generator = signal.clone(), torch.Generator().manual_seed(seed)
        with _blaming(f"sample{case}"):
            draws = self.model.sample(given, self._settings(signal), generator)
        _check_like(draws, signal, "sample")
        _require(_same(given, signal), "sample changes the signal in place. Return a new tensor.")
        return draws

    def log_prob(self, data: Tensor, signal: Tensor, case: str = "") -> Tensor:
        given = data.clone(), signal.clone()
        with _blaming(f"log_prob{case}"):
            terms = self.model.log_prob(*given, self._settings(signal))
        _check_like(terms, signal, "log_prob")
        _require(all(map(_same, given, (data, signal))), "log_prob changes its arguments in place.")
        return terms

    def marginal(self, points: Tensor, signal: Tensor, column: int) -> Tensor:
        """The log density `(point,)` of one column, with the others missing."""
        data = points.new_full((1, 1, len(points), signal.shape[-1]), math.nan)
        data[..., column] = points
        return self.log_prob(data, signal[..., :1, :].expand(1, *data.shape))[0, 0, 0, :, column]


def _check_batch(observer: _Observer, signal: Tensor) -> None:
    draws = observer.sample(signal)
    _require(
        draws.isfinite().all(),
        f"sample is not finite with the settings {observer.values}. Pass `parameters` in range.",
    )
    _require(
        torch.equal(draws, observer.sample(signal)),
        "The same generator gives different samples. Pass `generator` to every draw.",
    )
    data = draws[0, :, :1].clone()
    gaps = data.clone()
    gaps[..., 0, 0] = gaps[..., 1, -1] = gaps[..., 2, :] = math.nan
    if hasattr(observer.model, "log_prob"):
        _require(
            observer.log_prob(data, signal).isfinite().all(),
            "log_prob is not finite for the model's own samples.",
        )
        _require(
            (observer.log_prob(gaps, signal, " with missing data").isfinite() | gaps.isnan()).all(),
            "A missing value spoils the terms of others in log_prob. Marginalise it out.",
        )
    if hasattr(observer.model, "check_data"):
        with _blaming("check_data, on the model's own samples with some missing,"):
            observer.model.check_data(gaps[:, 0])


def _check_edges(model: ObservationModel, values: Mapping[str, float], signal: Tensor) -> None:
    """What a wide prior brings about, and must not stop a fit."""
    observer, has_density = _Observer(model, values), hasattr(model, "log_prob")
    data = observer.sample(signal)[0]
    for level in (0.0, 1e30, math.inf, math.nan):
        case = f" at a signal of {level:g}"
        if math.isfinite(level):
            observer.sample(torch.full_like(signal, level), case=case)
        if has_density:
            observer.log_prob(data, torch.full_like(signal, level), case)
    for name, value in values.items():
        negated, case = _Observer(model, {**values, name: -value}), f" with {name} = {-value:g}"
        draws = negated.sample(signal, case=case)[0]
        if has_density:
            terms = negated.log_prob(torch.where(draws.isnan(), data, draws), signal, case)[0]
            _require(
                torch.equal(draws.isfinite().all(-1), terms.isfinite().all(-1)),
                f"Only one of sample and log_prob is finite{case}. Out of range, both give NaN.",
            )


def _check_density(observer: _Observer, signal: Tensor) -> None:
    draws, others = (observer.sample(signal, seed)[0, 0, 0] for seed in (1, 2))
    for column, name in enumerate(observer.model.observed):
        edges, points, widths = _quadrature(others[:, column])
        masses = observer.marginal(points, signal, column).exp() * widths
        for low, high in combinations(edges.tolist(), 2):
            found = ((draws[:, column] > low) & (draws[:, column] <= high)).double().mean()
            expected = masses[(points > low) & (points <= high)].sum()
            error = ((found * (1 - found) + 5 / _DRAWS) / _DRAWS).sqrt()
            _require(
                (found - expected).abs() <= _TOLERANCE * error,
                f"The density does not match the samples: at a signal of "
                f"{signal[0, 0, 0, 0, column]:g}, with any other columns missing, {found:.1%} of "
                f"{name} lie from {low:.4g} to {high:.4g}, but log_prob gives {expected:.1%}. "
                "Check its scale and its normalising constant.",
            )
    if draws.shape[1] > 1:
        _check_dependence(observer, signal, draws, others)


def _quadrature(draws: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Edges across the bulk of `draws`, and points with weights that integrate between them."""
    levels = torch.linspace(0.01, 0.99, 4001, dtype=draws.dtype)
    nodes = draws.quantile(levels, interpolation="nearest")
    edges = nodes[::500]
    if (draws.frac() == 0).all():
        # One point a whole number. Far out, one stands for its neighbours.
        edges = torch.cat([edges[:1] - 1, edges]).unique() + 0.5
        every = (edges[0] + torch.arange(len(levels))).clamp(max=edges[-1])
        bounds = torch.cat([every, nodes + 0.5]).unique()
        return edges, ((bounds[1:] + bounds[:-1]) / 2).round(), bounds.diff()
    return edges, (nodes[1:] + nodes[:-1]) / 2, nodes.diff()


def _check_dependence(observer: _Observer, signal: Tensor, draws: Tensor, others: Tensor) -> None:
    """Rows have the law p, and rows with shuffled columns q, the product of the marginals.

    For any f, the mean of f q / (p + q) under p is that of f p / (p + q) under q.
    """
    columns = range(draws.shape[1])
    shuffled = torch.stack([others[:, j].roll(j) for j in columns], 1)
    sides = []
    for rows, sign in ((draws, -1), (shuffled, 1)):
        joint = observer.log_prob(rows[None, None], signal)[0, 0, 0].sum(1)
        apart = sum(observer.marginal(rows[:, j], signal, j) for j in columns)
        high = rows > others.median(0).values
        alike = [high[:, i] == high[:, j] for i, j in combinations(columns, 2)]
        tests = torch.stack([torch.ones_like(alike[0]), *alike])
        sides.append(tests * torch.sigmoid(sign * (joint - apart)))
    gaps = sides[0] - sides[1]
    _require(
        (gaps.mean(1).abs() <= _TOLERANCE * gaps.std(1) / math.sqrt(_DRAWS) + 1e-6).all(),
        "The density of whole rows does not match the samples, though each column's does. "
        "Check how the columns depend on each other, in sample and in log_prob.",
    )


def _check_like(result: Any, like: Tensor, source: str) -> None:
    def described(x: Any) -> str:
        return f"{x.dtype} of shape {tuple(x.shape)}" if isinstance(x, Tensor) else repr(type(x))

    _require(
        described(result) == described(like),
        f"{source} must give {described(like)}, like its input, not {described(result)}.",
    )


def _same(left: Tensor, right: Tensor) -> bool:
    return torch.allclose(left, right, rtol=0, atol=0, equal_nan=True)


def _require(condition: bool | Tensor, cause: str) -> None:
    # Not `assert`, which python -O removes.
    if not condition:
        raise AssertionError(cause)


@contextmanager
def _blaming(action: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise AssertionError(f"{action} raised {type(error).__name__}: {error}") from error

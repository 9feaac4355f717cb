"""The check of an observation model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import torch
from torch import Tensor

from pyro_cle.hookspecs import ObservationModel
from pyro_cle.model.expression import unknown_name
from pyro_cle.testing.assertions import DRAWS, TOLERANCE, blaming, check_like, require, same


def check_observation_model(
    model: ObservationModel,
    parameters: Mapping[str, float] | None = None,
    *,
    signals: Sequence[float] = (3.0, 40.0),
) -> None:
    """Check shapes, seeding and failed paths, and that any density matches the samples.

    The density is compared for each column with the others missing, and for whole rows.
    A column must be either continuous or whole numbers. Any tail probabilities are compared too.

    Args:
        model: An instance. Give it several columns, to check missing values too.
        parameters: Values of the settings that it has by name. The default is 1 for each.
        signals: The levels to compare at. Each further column's is a fifth lower.
    """
    for name in ("observed", "parameters"):
        value = getattr(model, name, None)
        if name == "observed" and isinstance(value, Mapping):
            value = list(value.values())
        require(
            isinstance(value, list | tuple) and all(isinstance(text, str) for text in value),
            f"`{name}` must be a list or tuple of text on an instance, not {value!r}.",
        )
    require(
        not getattr(model, "per_datum", None),
        "The model has settings with one value a datum. Check it with numbers or names instead.",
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
            _check_density(_Observer(model, values), row.repeat(1, 1, 1, DRAWS, 1))


@dataclass
class _Observer:
    """Calls a model as a fit does: on `(batch, series, repeat, time, column)`."""

    model: Any
    values: Mapping[str, float]

    def _settings(self, signal: Tensor) -> dict[str, Tensor]:
        return {k: signal.new_full((*signal.shape[:2], 1, 1, 1), v) for k, v in self.values.items()}

    def sample(self, signal: Tensor, seed: int = 0, case: str = "") -> Tensor:
        given, generator = signal.clone(), torch.Generator().manual_seed(seed)
        with blaming(f"sample{case}"):
            draws = self.model.sample(given, self._settings(signal), generator)
        check_like(draws, signal, "sample")
        require(same(given, signal), "sample changes the signal in place. Return a new tensor.")
        return draws

    def log_prob(
        self, data: Tensor, signal: Tensor, case: str = "", method: str = "log_prob"
    ) -> Tensor:
        given = data.clone(), signal.clone()
        with blaming(f"{method}{case}"):
            terms = getattr(self.model, method)(*given, self._settings(signal))
        check_like(terms, signal, method)
        require(all(map(same, given, (data, signal))), f"{method} changes its arguments in place.")
        return terms

    def marginal(self, points: Tensor, signal: Tensor, column: int) -> Tensor:
        """The log density `(point,)` of one column, with the others missing."""
        data = points.new_full((1, 1, len(points), signal.shape[-1]), math.nan)
        data[..., column] = points
        return self.log_prob(data, signal[..., :1, :].expand(1, *data.shape))[0, 0, 0, :, column]


def _check_batch(observer: _Observer, signal: Tensor) -> None:
    draws = observer.sample(signal)
    require(
        draws.isfinite().all(),
        f"sample is not finite with the settings {observer.values}. Pass `parameters` in range.",
    )
    require(
        torch.equal(draws, observer.sample(signal)),
        "The same generator gives different samples. Pass `generator` to every draw.",
    )
    data = draws[0, :, :1].clone()
    gaps = data.clone()
    gaps[..., 0, 0] = gaps[..., 1, -1] = gaps[..., 2, :] = math.nan
    if hasattr(observer.model, "log_prob"):
        require(
            observer.log_prob(data, signal).isfinite().all(),
            "log_prob is not finite for the model's own samples.",
        )
        require(
            (observer.log_prob(gaps, signal, " with missing data").isfinite() | gaps.isnan()).all(),
            "A missing value spoils the terms of others in log_prob. Marginalise it out.",
        )
    if hasattr(observer.model, "check_data"):
        with blaming("check_data, on the model's own samples with some missing,"):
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
            require(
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
            error = ((found * (1 - found) + 5 / DRAWS) / DRAWS).sqrt()
            require(
                (found - expected).abs() <= TOLERANCE * error,
                f"The density does not match the samples: at a signal of "
                f"{signal[0, 0, 0, 0, column]:g}, with any other columns missing, {found:.1%} of "
                f"{name} lie from {low:.4g} to {high:.4g}, but log_prob gives {expected:.1%}. "
                "Check its scale and its normalising constant.",
            )
    if draws.shape[1] > 1:
        _check_dependence(observer, signal, draws, others)
    if hasattr(observer.model, "log_cdf"):
        _check_tails(observer, signal, draws, others)


def _check_tails(observer: _Observer, signal: Tensor, draws: Tensor, others: Tensor) -> None:
    require(
        getattr(observer.model, "whole_numbers", False) == bool((draws.frac() == 0).all()),
        "A model with log_cdf must have `whole_numbers = True` just if it gives counts.",
    )
    levels = torch.linspace(0.02, 0.98, 9, dtype=draws.dtype)
    limits = others.quantile(levels, dim=0, interpolation="nearest")
    below = (draws <= limits[:, None]).double().mean(1)
    error = ((below * (1 - below) + 5 / DRAWS) / DRAWS).sqrt()
    signal = signal[..., : len(limits), :]
    for method, found, side in (
        ("log_cdf", below, "at most"),
        ("log_survival", 1 - below, "above"),
    ):
        if hasattr(observer.model, method):
            expected = observer.log_prob(limits[None, None], signal, method=method).exp()
            require(
                ((found - expected).abs() <= TOLERANCE * error).all(),
                f"{method} does not match the samples at a signal of {signal.flatten()[0]:g}. It "
                f"must give the log probability of a measurement {side} the datum.",
            )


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
    require(
        (gaps.mean(1).abs() <= TOLERANCE * gaps.std(1) / math.sqrt(DRAWS) + 1e-6).all(),
        "The density of whole rows does not match the samples, though each column's does. "
        "Check how the columns depend on each other, in sample and in log_prob.",
    )

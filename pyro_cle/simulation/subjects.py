"""Which condition each series of a table has: by its label, and from its covariates."""

import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from pyro_cle.model.expression import unknown_name
from pyro_cle.simulation.conditions import Condition


def split_labels(conditions: Any) -> tuple[Any, tuple[str, ...] | None]:
    """A list of conditions and their labels, from a dict by label or a data frame."""
    if hasattr(conditions, "columns") and hasattr(conditions, "index"):
        rows = conditions.astype(object).to_dict("records") or [{}] * len(conditions)
        labels = tuple(map(_label, conditions.index))
        for row, column in np.argwhere(conditions.isna().to_numpy()):
            raise ValueError(
                f"conditions has no {conditions.columns[column]} for the series {labels[row]!r}. "
                "Fill it in, or leave that series out."
            )
    elif isinstance(conditions, Mapping):
        rows, labels = list(conditions.values()), tuple(map(_label, conditions))
        if not all(isinstance(row, Mapping) for row in rows):
            raise TypeError(
                "conditions must be a list of one dict a series, a dict of such dicts by label, "
                f"or a data frame, not {conditions!r}."
            )
    else:
        return conditions, None
    if len(set(labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        raise ValueError(f"conditions has the series {twice!r} twice. Give each series one row.")
    return rows, labels


def _label(key: Any) -> str:
    """As `read_data` spells it."""
    if isinstance(key, tuple):
        return "/".join(map(_label, key))
    return str(int(key)) if isinstance(key, float) and key.is_integer() else str(key).strip()


def leading_parts(label: str) -> list[str]:
    """`wt` and `wt/1`, for the series `wt/1`."""
    parts = label.split("/")
    return ["/".join(parts[: count + 1]) for count in range(len(parts))]


def by_label(
    conditions: Sequence[Condition], labels: Sequence[str], series: Sequence[str]
) -> list[Condition]:
    """One for each of `series`. That of `wt` covers `wt/1` too, which may amend it."""
    given, found = dict(zip(labels, conditions, strict=True)), list[Condition]()
    for label in series:
        parts = [given[key] for key in leading_parts(str(label)) if key in given]
        if not parts:
            raise ValueError(
                f"{unknown_name(str(label), labels, 'the labels of conditions')} Give each series "
                "of the data a condition. A data frame has the labels as its index."
            )
        found.append({name: value for part in parts for name, value in part.items()})
    return found


def constant_covariates(covariates: Mapping[str, Any] | None) -> dict[str, np.ndarray]:
    """`(series,)` for each that is constant in every series, NaN where a series has no value."""
    found = {}
    for name, values in (covariates or {}).items():
        rows = np.atleast_2d(np.asarray(values, dtype=float))
        low, high = np.fmin.reduce(rows, 1), np.fmax.reduce(rows, 1)
        if not (low < high).any():
            found[name] = low
    return found


def with_covariates(
    conditions: Sequence[Condition],
    covariates: Mapping[str, Any] | None,
    settable: Collection[str],
    series: Sequence[str] | None,
) -> list[Condition]:
    """Those that are `settable` become each series' own value, unless its condition has one."""
    found, constant = [dict(one) for one in conditions], constant_covariates(covariates)
    for name in covariates or {}:
        lacking = [k for k, one in enumerate(found) if name not in one]
        if name not in settable or not lacking:
            continue
        if name not in constant:
            warnings.warn(
                f"The covariate {name} changes within a series, so it does not serve as the "
                f"model's {name}, which keeps its value. Make {name} an Input of the model, or "
                "give each series one value.",
                stacklevel=6,
            )
            continue
        for k in lacking:
            if not math.isfinite(value := float(constant[name][k])):
                raise ValueError(
                    f"The covariate {name} has no value in the series "
                    f"{series[k] if series else k!r}. Fill it in, or give that series a condition "
                    "in which an unknown stands for it."
                )
            found[k][name] = value
    return [*found]


def numbers_by_series(conditions: Sequence[Condition]) -> dict[str, np.ndarray]:
    """The numbers that all of the conditions give."""
    return {
        name: np.array([one[name] for one in conditions], dtype=float)
        for name in conditions[0]
        if all(isinstance(one.get(name), Real) for one in conditions)
    }

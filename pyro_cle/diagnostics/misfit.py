"""Patterns in residuals that chance does not explain."""

from collections.abc import Iterator
from statistics import NormalDist

import numpy as np
import xarray as xr

from pyro_cle.diagnostics.base import Diagnostic, Review, warning

#: The chance, at most, that any pattern is reported for the right model.
_FALSE_ALARMS = 0.005
_TESTS = 4
#: With thousands of data the slightest pattern is certain, so it must also be this large.
_LEAST_PATTERN = 0.25
#: Predictions are only extrapolated this far out, so such a share may lie a little too far.
_TAIL_SHARE, _TAIL_REACH = 1e-4, 1.5


def about_residuals(review: Review) -> list[Diagnostic]:
    return [] if review.residuals is None else misfits(review.residuals)


def misfits(residuals: xr.Dataset) -> list[Diagnostic]:
    """Each pattern in plain words, with what to try."""
    chance = _FALSE_ALARMS / (_TESTS * len(residuals))
    return [
        message
        for name, values in residuals.items()
        for message in _patterns(
            str(name), np.atleast_2d(values.transpose(..., "time").values), chance
        )
    ]


def _patterns(name: str, by_series: np.ndarray, chance: float) -> Iterator[Diagnostic]:
    """`by_series` is `(series, time)`, independent and standard normal under the right model."""
    rows = [row[~np.isnan(row)] for row in by_series]
    scores = np.concatenate(rows)
    if not (count := len(scores)):
        return
    limit = -NormalDist().inv_cdf(chance / 2)
    farthest = -NormalDist().inv_cdf(chance / 2 / count)
    # Outliers have their own test, and must not set off the others.
    tame = scores.clip(-farthest, farthest)
    # The cube root of a mean square is close to normal (Wilson and Hilferty).
    square, variance = (tame**2).mean(), 2 / (9 * count)
    outliers = int((abs(scores) > farthest).sum())
    if abs(mean := tame.mean()) > max(limit / count**0.5, _LEAST_PATTERN):
        yield warning(
            "misfit.level",
            f"The data of {name} lie {'above' if mean > 0 else 'below'} the model's predictions, "
            f"by {abs(mean):.1f} sd on average. Check the reactions, the initial amounts and the "
            "data's units.",
            mean,
        )
    elif square ** (1 / 3) > 1 - variance + limit * variance**0.5 and (
        square**0.5 > 1 + _LEAST_PATTERN
    ):
        yield warning(
            "misfit.scatter",
            f"The data of {name} scatter {square**0.5:.1f} times as much as the model expects, so "
            "the intervals may be too narrow. Infer the noise level, or give it more room.",
            square**0.5,
        )
    elif outliers > _TAIL_SHARE * count or abs(scores).max() > _TAIL_REACH * farthest:
        yield warning(
            "misfit.outliers",
            f"Of the {count:,} data of {name}, {outliers} {'lies' if outliers == 1 else 'lie'} "
            f"over {farthest:.1f} sd from the prediction. Look for a slip in the table, or allow "
            "for heavier tails, as the StudentT observation model does.",
            outliers,
        )
    pairs = np.concatenate([np.c_[row[:-1], row[1:]] for row in rows]).clip(-farthest, farthest)
    if len(pairs) > 2 and pairs.std(0).all():
        memory = np.corrcoef(pairs.T)[0, 1]
        if memory > max(limit / len(pairs) ** 0.5, _LEAST_PATTERN):
            yield warning(
                "misfit.runs",
                f"The model misses {name} on the same side for long stretches (neighbouring "
                f"residuals have a correlation of {memory:.2f}). A reaction, a delay or a "
                "difference between series may be missing from it.",
                memory,
            )

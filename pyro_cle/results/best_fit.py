"""What `maximum_likelihood` and `profile_likelihood` return."""

import math
from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class MaximumLikelihood:
    """The best fit.

    Attributes:
        values: By name.
        standard_errors: From the curvature at the optimum. Infinite along a level ridge, and NaN
            for a value on a bound, which the others take as known.
        log_likelihood: At `values`.
        log_likelihood_error: Its Monte Carlo error, which is 0 unless a filter estimates it.
        num_parameters: As `aic` counts them.
        optima: The distinct ones, best first: `log_likelihood`, `starts`, and each name.
        at_bounds: The names that lie on a bound of the prior.
        num_starts: All that were made.
        num_starts_at_best: Those that ended about as high as the best.
        likelihood: "ode", "master equation" or "particle filter".
        seed: It repeats the search.
        warnings: The reasons to doubt the result.
    """

    values: dict[str, float]
    standard_errors: dict[str, float]
    log_likelihood: float
    log_likelihood_error: float
    num_parameters: int
    optima: pd.DataFrame
    at_bounds: tuple[str, ...]
    num_starts: int
    num_starts_at_best: int
    likelihood: str
    seed: int
    warnings: tuple[str, ...]

    @property
    def aic(self) -> float:
        """Akaike's criterion. Among models of the same data, the lowest is preferred."""
        return 2 * self.num_parameters - 2 * self.log_likelihood

    def summary(self) -> pd.DataFrame:
        """By name: `value`, `standard_error` and a `note`."""
        notes = {k: "not determined" for k, v in self.standard_errors.items() if v == math.inf}
        notes |= dict.fromkeys(self.at_bounds, "on a bound")
        table = pd.DataFrame({"value": self.values, "standard_error": self.standard_errors})
        return table.assign(note=[notes.get(name, "") for name in self.values])

    def __repr__(self) -> str:
        return _text(self.summary(), self)


@dataclass(frozen=True, eq=False, repr=False)
class Profiles:
    """Profile likelihoods.

    Attributes:
        curves: A row for each point: the `name` that is held, its `value`, the `log_likelihood`,
            and the best value of each unknown there.
        intervals: By name, `(low, high)`. Infinite on a side that is still open at the bound.
        level: Their confidence.
        best: The optimum that they fall from.
        warnings: The reasons to doubt the result.
    """

    curves: pd.DataFrame
    intervals: dict[str, tuple[float, float]]
    level: float
    best: MaximumLikelihood
    warnings: tuple[str, ...]

    def summary(self) -> pd.DataFrame:
        """By name: `value`, `low` and `high`."""
        tops = self.curves.sort_values("log_likelihood").groupby("name")["value"].last()
        values = tops.to_dict() | self.best.values
        rows = {name: (values[name], *ends) for name, ends in self.intervals.items()}
        return pd.DataFrame.from_dict(rows, "index", columns=["value", "low", "high"])

    def __repr__(self) -> str:
        return f"{100 * self.level:g}% intervals\n{_text(self.summary(), self.best)}"


def _text(table: pd.DataFrame, best: MaximumLikelihood) -> str:
    error = f" +/- {best.log_likelihood_error:.2f}" if best.log_likelihood_error else ""
    if "note" in table and not table["note"].any():
        table = table.drop(columns="note")
    return (
        f"{table.to_string(float_format='{:.4g}'.format)}\n\n"
        f"Log likelihood {best.log_likelihood:.2f}{error} ({best.likelihood}), AIC {best.aic:.2f}\n"
        f"{best.num_starts_at_best} of {best.num_starts} starts found it, with seed {best.seed}"
    )

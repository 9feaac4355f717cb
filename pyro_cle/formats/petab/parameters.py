"""The parameter table: values, bounds and priors, all on the linear scale."""

import math
from dataclasses import dataclass

import torch
from scipy import stats
from torch.distributions import Distribution, ExpTransform, TransformedDistribution, Uniform

from pyro_cle.formats.petab.files import Row
from pyro_cle.formats.truncated import Truncated

_LOG_OF_BASE = {"lin": None, "log": 1.0, "log10": math.log(10)}
#: For each family, how many numbers it takes, and the law that they give.
_FAMILIES = {
    "uniform": (2, lambda low, high: stats.uniform(low, high - low)),
    "normal": (2, stats.norm),
    "laplace": (2, stats.laplace),
    "cauchy": (2, stats.cauchy),
    "chisquare": (1, stats.chi2),
    "exponential": (1, lambda scale: stats.expon(scale=scale)),
    "gamma": (2, lambda shape, scale: stats.gamma(shape, scale=scale)),
    "rayleigh": (1, lambda scale: stats.rayleigh(scale=scale)),
}
_ON_LOG_SCALE = ("uniform", "normal", "laplace")
_PRIORS_1 = {
    **{name: name for name in _ON_LOG_SCALE},
    **{f"parameterScale{name.title()}": name for name in _ON_LOG_SCALE},
    "logNormal": "normal",
    "logLaplace": "laplace",
}
_PRIORS_2 = {**{name: name for name in _FAMILIES}, **{f"log-{n}": n for n in _ON_LOG_SCALE}}


@dataclass(frozen=True)
class Parameter:
    #: NaN where the table gives none.
    nominal: float
    #: None for a parameter that is not estimated.
    prior: Distribution | None


def read_parameter(row: Row, version: int) -> Parameter:
    flags = {"1": True, "1.0": True, "true": True, "0": False, "0.0": False, "false": False}
    if (is_estimated := flags.get(row.text("estimate").lower())) is None:
        raise row.error("estimate must be 1 or true, or 0 or false.")
    if not is_estimated:
        return Parameter(row.number("nominalValue"), None)
    bounds = row.number("lowerBound"), row.number("upperBound")
    if not bounds[0] < bounds[1]:
        raise row.error("lowerBound must be below upperBound. To fix a value, set estimate to 0.")
    family, numbers, is_log = (_prior_1 if version == 1 else _prior_2)(row)
    return Parameter(
        row.number("nominalValue", math.nan), _bounded(row, family, numbers, is_log, bounds)
    )


def _prior_1(row: Row) -> tuple[str, list[float], bool]:
    """The family, its numbers, and whether it is the law of the natural logarithm."""
    log_of_base = _LOG_OF_BASE[row.choice("parameterScale", _LOG_OF_BASE, "lin")]
    kind = row.choice("objectivePriorType", _PRIORS_1, "parameterScaleUniform")
    numbers = _numbers(row, "objectivePriorParameters")
    if kind.startswith("parameterScale") and log_of_base:
        return _PRIORS_1[kind], [number * log_of_base for number in numbers], True
    return _PRIORS_1[kind], numbers, kind.startswith("log")


def _prior_2(row: Row) -> tuple[str, list[float], bool]:
    kind = row.choice("priorDistribution", _PRIORS_2, "uniform")
    numbers = _numbers(row, "priorParameters")
    if kind == "log-uniform":
        numbers = [_log(number) for number in numbers]
    return _PRIORS_2[kind], numbers, kind.startswith("log-")


def _numbers(row: Row, column: str) -> list[float]:
    return [row.as_number(part, column) for part in row.parts(column)]


def _log(x: float) -> float:
    return math.log(x) if x > 0 else -math.inf


def _bounded(
    row: Row, family: str, numbers: list[float], is_log: bool, bounds: tuple[float, float]
) -> Distribution:
    low, high = map(_log, bounds) if is_log else bounds
    count, law_of = _FAMILIES[family]
    numbers = numbers or ([low, high] if family == "uniform" else [])
    if len(numbers) != count:
        raise row.error(f"A {family} prior takes {count} number(s), joined by ';'.")
    base: Distribution
    if family == "uniform":
        low, high = max(low, numbers[0]), min(high, numbers[1])
        if not -math.inf < low < high < math.inf:
            raise row.error(
                "A uniform prior needs finite bounds that overlap it, above 0 on a log scale."
            )
        base = Uniform(*torch.tensor([low, high], dtype=torch.float64))
    else:
        try:
            base = Truncated(law_of(*numbers), low, high)
        except ValueError as error:
            raise row.error(str(error)) from None
    return TransformedDistribution(base, ExpTransform()) if is_log else base

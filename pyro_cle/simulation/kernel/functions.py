"""Elementary functions and random draws as polynomials: a libm call would run lane by lane."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir

from pyro_cle.simulation.kernel.vector import FLOAT32, Vector
from pyro_cle.simulation.streams import Stream

# log(2) in two parts, the first short enough that its multiples are exact.
_LOG2_HIGH = 2839 / 4096
_LOG2_LOW = 3.194618494530941723e-05


def _polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    total = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _layout(x: Vector) -> tuple[int, int]:
    """The bits of the mantissa, and the bias of the exponent."""
    return (52, 1023) if x.is_double else (23, 127)


def _exp_parts(x: Vector) -> tuple[Vector, Vector]:
    """(s, r) with exp(x) = s * (1 + r). Beyond the exponent's range s is 0 or infinite."""
    mantissa, bias = _layout(x)
    x = x.at_least(-bias * math.log(2)).at_most((bias + 1) * math.log(2))
    # Adding 1.5 * 2^mantissa rounds to an integer, and leaves it in the low bits.
    shifted = x * (1 / math.log(2)) + 1.5 * 2.0**mantissa
    whole = shifted - 1.5 * 2.0**mantissa
    rest = x - whole * _LOG2_HIGH - whole * _LOG2_LOW
    scale = ((shifted.bits() + bias) << mantissa).convert("bitcast", x.element)
    series = [1 / math.factorial(k) for k in range(1, 14 if x.is_double else 8)]
    return scale, rest * _polynomial(rest, series)


def exp(x: Vector) -> Vector:
    scale, rest = _exp_parts(x)
    return scale * (rest + 1)


def expm1(x: Vector) -> Vector:
    scale, rest = _exp_parts(x)
    return (x > 1).select(scale * (rest + 1) - 1, scale * rest + (scale - 1))


def _log_of_normal(x: Vector) -> Vector:
    mantissa, bias = _layout(x)
    offset = x.bits() + (x.bits_of(1.0) - x.bits_of(math.sqrt(0.5)))
    exponent = (offset >> mantissa) - bias
    near_one = (x.bits() - (exponent << mantissa)).convert("bitcast", x.element)
    ratio = (near_one - 1) / (near_one + 1)
    series = [2 / (2 * k + 1) for k in range(11 if x.is_double else 5)]
    whole = exponent.convert("sitofp", x.element)
    return whole * math.log(2) + ratio * _polynomial(ratio * ratio, series)


def log(x: Vector) -> Vector:
    special = x.compare("==", 0).select(x.like(-math.inf), (x > 0).select(x, math.nan))
    return ((x > 0) & (x < math.inf)).select(_log_of_normal(x), special)


def log1p(x: Vector) -> Vector:
    shifted = x + 1
    corrected = log(shifted) * (x / (shifted - 1))
    return (shifted.compare("==", 1) | x.compare("==", math.inf)).select(x, corrected)


def power(base: Vector, exponent: Vector) -> Vector:
    size = exponent.compare("==", 0).select(base.like(1), exp(exponent * log(abs(base))))
    whole = exponent.intrinsic("floor").compare("==", exponent)
    odd = (exponent * 0.5).intrinsic("floor").compare("!=", exponent * 0.5)
    return (base < 0).select(whole.select(odd.select(-size, size), math.nan), size)


def tanh(x: Vector) -> Vector:
    grown = expm1(2 * x.at_most(20))
    return grown / (grown + 2)


@cache
def _erfc_series(degree: int) -> list[float]:
    """log(erfc(z) exp(z^2) / u) with u = 2 / (2 + z) is smooth on all of 0 <= u <= 1."""
    from scipy.special import erfcx

    def smooth(y: Any) -> Any:
        u = (y + 1) / 2
        return np.log(erfcx(2 / u - 2) / u)

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(smooth, degree)).tolist()


def erfc(x: Vector) -> Vector:
    u = 2 / (abs(x) + 2)
    tail = u * exp(_polynomial(2 * u - 1, _erfc_series(24 if x.is_double else 11)) - x * x)
    return (x < 0).select(2 - tail, tail)


def to_float(x: Vector, element: ir.Type) -> Vector:
    if x.element == element:
        return x
    return x.convert("fptrunc" if x.is_double else "fpext" if x.is_float else "uitofp", element)


class KernelStream(Stream[Vector, Vector]):
    """The same draws as `TorchStream`."""

    def __init__(self, key: Sequence[Vector], place: Sequence[Vector], element: ir.Type) -> None:
        super().__init__(key, *place)
        self._element = element

    def _box_muller(self, radial: Vector, angular: Vector) -> list[Vector]:
        unit = ((radial >> 1).convert("sitofp", FLOAT32) + 0.5) * 2.0**-31
        radius = (-2 * _log_of_normal(unit)).intrinsic("sqrt")
        radius = (radius.bits() ^ (angular & 0x80000000)).convert("bitcast", FLOAT32)
        angle = ((angular & 0x7FFFFFFF) - 2**30).convert("sitofp", FLOAT32) * (math.pi * 2.0**-31)
        cosine, sine = (
            _polynomial(angle * angle, [(-1) ** (k // 2) / math.factorial(k) for k in orders])
            for orders in (range(0, 13, 2), range(1, 13, 2))
        )
        return [to_float(radius * wave, self._element) for wave in (cosine, sine * angle)]

    def _open_unit(self, word: Vector) -> Vector:
        unit = ((word >> 1).convert("sitofp", self._element) + 0.5) * 2.0**-31
        return unit.at_most(1 - 2.0 ** -_layout(unit)[0])

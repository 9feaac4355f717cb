"""Elementary functions as polynomials: a libm call would run lane by lane."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir

from pyro_cle.simd.vector import INT64, Vector

# log(2) in two parts, the first short enough that its multiples are exact.
_LOG2_HIGH = 2839 / 4096
_LOG2_LOW = 3.194618494530941723e-05
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)


def polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    total = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def fitted(function: Callable[[Any], Any], end: float, terms: int) -> list[float]:
    """A series in x^2 for an even function on |x| <= end, shorter than Taylor's for its error."""
    fit = np.polynomial.Chebyshev.interpolate(
        lambda square: function(np.sqrt(square)), terms - 1, [0, end**2]
    )
    return [float(term.real) for term in fit.convert(kind=np.polynomial.Polynomial).coef]


def layout(x: Vector) -> tuple[int, int]:
    """The bits of the mantissa, and the bias of the exponent."""
    return (52, 1023) if x.is_double else (23, 127)


def _exp_parts(x: Vector) -> tuple[Vector, Vector]:
    """(s, r) with exp(x) = s * (1 + r). Beyond the exponent's range s is 0 or infinite."""
    mantissa, bias = layout(x)
    x = x.at_least(-bias * math.log(2)).at_most((bias + 1) * math.log(2))
    # Adding 1.5 * 2^mantissa rounds to an integer, and leaves it in the low bits.
    shifted = x * (1 / math.log(2)) + 1.5 * 2.0**mantissa
    whole = shifted - 1.5 * 2.0**mantissa
    rest = x - whole * _LOG2_HIGH - whole * _LOG2_LOW
    scale = ((shifted.bits() + bias) << mantissa).convert("bitcast", x.element)
    series = [1 / math.factorial(k) for k in range(1, 14 if x.is_double else 8)]
    return scale, rest * polynomial(rest, series)


def exp(x: Vector) -> Vector:
    scale, rest = _exp_parts(x)
    return scale * (rest + 1)


def expm1(x: Vector) -> Vector:
    scale, rest = _exp_parts(x)
    return (x > 1).select(scale * (rest + 1) - 1, scale * rest + (scale - 1))


def log_of_normal(x: Vector, factor: float = 1.0) -> Vector:
    """`factor * log(x)`, where x is positive, finite and not subnormal."""
    mantissa, _ = layout(x)
    # The exponent stays in its place among the bits, which saves two shifts.
    exponent = (x.bits() - x.bits_of(math.sqrt(0.5))) & -(1 << mantissa)
    near_one = (x.bits() - exponent).convert("bitcast", x.element)
    ratio = (near_one - 1) / (near_one + 1)
    if x.is_double:
        series = [2 / (2 * k + 1) for k in range(11)]
    else:
        series = fitted(lambda s: 2 * np.arctanh(s) / s, 3 - 2 * math.sqrt(2), 4)
    rest = ratio * polynomial(ratio * ratio, [factor * term for term in series])
    return exponent.convert("sitofp", x.element) * (factor * math.log(2) / 2**mantissa) + rest


def log(x: Vector) -> Vector:
    special = x.compare("==", 0).select(x.like(-math.inf), (x > 0).select(x, math.nan))
    return ((x > 0) & (x < math.inf)).select(log_of_normal(x), special)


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
    tail = u * exp(polynomial(2 * u - 1, _erfc_series(24 if x.is_double else 11)) - x * x)
    return (x < 0).select(2 - tail, tail)


def log_ndtr(x: Vector) -> Vector:
    """The log of the normal distribution function, accurate far into its lower tail."""
    z = abs(x) * math.sqrt(0.5)
    u = 2 / (z + 2)
    tail = log(0.5 * u) + polynomial(2 * u - 1, _erfc_series(24 if x.is_double else 11)) - z * z
    return (x < 0).select(tail, log1p(-exp(tail)))


def lgamma(x: Vector) -> Vector:
    """By Stirling's series, some places further on if x is small, and by reflection below 0."""
    y = (x < 0).select(1 - x, x)
    small, product = y < 10, y
    for k in range(1, 10):
        product = product * (y + k)
    z = small.select(y + 10, y)
    inverse = 1 / z
    series = polynomial(inverse * inverse, _STIRLING) * inverse + math.log(2 * math.pi) / 2
    value = (z - 0.5) * (log(z) - 1) - 0.5 + series - log(small.select(product, 1.0))
    builder, skipped_from = x.builder, x.builder.block
    with builder.if_then((x < 0).any(), likely=False):
        sine = abs(((x - x.intrinsic("rint")) * math.pi).intrinsic("sin"))
        reflected, computed_in = (x < 0).select(log(math.pi / sine) - value, value), builder.block
    merged = builder.phi(value.value.type)
    merged.add_incoming(reflected.value, computed_in)
    merged.add_incoming(value.value, skipped_from)
    return Vector(builder, merged)


def atan(x: Vector) -> Vector:
    # Three halvings of the angle leave a tangent below 0.2, where the series is short.
    y = x.at_least(-1e18).at_most(1e18)
    for _ in range(3):
        y = y / (1 + (1 + y * y).intrinsic("sqrt"))
    return 8 * y * polynomial(y * y, [(-1) ** k / (2 * k + 1) for k in range(12)])


def to_float(x: Vector, element: ir.Type) -> Vector:
    if x.element == element:
        return x
    return x.convert("fptrunc" if x.is_double else "fpext" if x.is_float else "uitofp", element)


def rough_power(x: Vector, exponent: float) -> Vector:
    """Of a positive float64, to within 10%, for a small exponent. Its bits are nearly its log."""
    one = x.bits_of(1.0)
    logarithm = (x.bits() - one).convert("sitofp", x.element)
    return ((logarithm * exponent).convert("fptosi", INT64) + one).convert("bitcast", x.element)

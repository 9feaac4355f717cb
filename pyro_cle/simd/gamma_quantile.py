"""The gamma quantile at the probability of a standard normal `z`, in elementwise torch."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cle.simd.laws import drawing

# From this shape on, the Cornish-Fisher series is enough.
_LARGE_SHAPE = 8.0
# The lower tail's series serves up to the shape plus this, and the upper tail's fraction beyond.
_BORDER = 1.5
_SERIES_TERMS, _FRACTION_TERMS, _ITERATIONS = 22, 7, 2
_TINY = 1e-6
# Under half the scale, the weights of tilted draws would have no variance.
_LEAST_LOG_SCALE = -0.6

#: For `x`: a tail's probability, over `x^a exp(-x) / Gamma(a)`.
Tail = Callable[[Tensor], Tensor]


def gamma_quantile(z: Tensor, shape: Tensor) -> Tensor:
    """A gamma draw of scale 1, for a standard normal `z`. A shape under 0.01 needs float64."""
    return drawing().draw(z, _Gamma(shape))


class _Gamma(NamedTuple):
    mean: Tensor

    @property
    def variance(self) -> Tensor:
        return self.mean

    def quantile(self, z: Tensor) -> Tensor:
        shape = self.mean
        small = _solved(z, shape.clamp(1e-30, _LARGE_SHAPE))
        return torch.where(shape < _LARGE_SHAPE, small, _series(z, shape.clamp(min=_LARGE_SHAPE)))

    def tilted(self, z: Tensor, tilt: Tensor) -> tuple[Tensor, Tensor]:
        log_scale = tilt.clamp(min=_LEAST_LOG_SCALE)
        plain, rise = self.quantile(z), torch.expm1(log_scale)
        return plain + plain * rise, self.mean * log_scale - plain * rise


def _series(z: Tensor, a: Tensor) -> Tensor:
    s, q = torch.rsqrt(a), z * z
    terms = (
        (q - 1) * (1 / 3),
        z * (q - 7) * (1 / 36),
        (16 - q * (3 * q + 7)) * (1 / 810),
        z * (q * (9 * q + 256) - 433) * (1 / 38880),
        (q * (q * (12 * q - 243) - 923) + 1472) * (1 / 204120),
    )
    total = terms[-1]
    for term in terms[-2::-1]:
        total = term + s * total
    return torch.relu(a + (a * s * z + total))


def _solved(z: Tensor, a: Tensor) -> Tensor:
    """By Halley's steps on the log of a tail, which is concave in the log of the draw."""
    log_below, log_gamma = torch.special.log_ndtr(z), torch.lgamma(a + 1)
    guess = _guess(z, a, log_below, log_gamma)
    log_gamma = log_gamma - torch.log(a)

    def refined(x: Tensor, tail: Tail, log_chance: Tensor, sign: int) -> Tensor:
        y = torch.log(x)
        for _ in range(_ITERATIONS):
            ratio = tail(x)
            newton = sign * ratio * (a * y - x - log_gamma + torch.log(ratio) - log_chance)
            bend = 1 - 0.5 * newton * (a - x - sign / ratio)
            y = y - (newton / bend.clamp(min=0.5)).clamp(-0.5, 0.5)
            x = torch.exp(y)
        return x

    # The side that is not taken stays in range too, or its gradient would be NaN.
    border = a + _BORDER
    low = refined(
        torch.minimum(guess, border).clamp(min=_TINY), lambda x: _lower_tail(x, a), log_below, 1
    )
    high = refined(
        torch.maximum(guess, border), lambda x: _upper_tail(x, a), torch.special.log_ndtr(-z), -1
    )
    # The guess is exact as it nears 0.
    return torch.where(guess < _TINY, guess, torch.where(guess < border, low, high))


def _guess(z: Tensor, a: Tensor, log_below: Tensor, log_gamma: Tensor) -> Tensor:
    """From the law `(1 - exp(-x / c))^a` of the same lower tail, or Wilson and Hilferty's cube."""
    power = log_below / a
    log_rest = torch.where(
        power < -1, torch.log1p(-torch.exp(power.clamp(max=-1.0))), torch.log(-torch.expm1(power))
    )
    ninth = 1 / (9 * a)
    root = 1 - ninth + z * torch.sqrt(ninth)
    return torch.where((a > 1) & (root > 0.6), a * root**3, -torch.exp(log_gamma / a) * log_rest)


def _lower_tail(x: Tensor, a: Tensor) -> Tensor:
    """The sum of `x^k / (a (a + 1) ... (a + k))`, over a common denominator."""
    above = below = a + _SERIES_TERMS
    above = above + x
    for k in range(_SERIES_TERMS - 1, 0, -1):
        below = below * (a + k)
        above = below + x * above
    return above / (below * a)


def _upper_tail(x: Tensor, a: Tensor) -> Tensor:
    """Legendre's continued fraction, from its last term back."""
    shifted = x - a
    above, below = torch.ones_like(x), shifted + (2 * _FRACTION_TERMS + 1)
    for k in range(_FRACTION_TERMS, 0, -1):
        above, below = below, (shifted + (2 * k - 1)) * below - k * (k - a) * above
    return above / below

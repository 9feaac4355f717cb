"""Gaussian measurement noise that is correlated between columns."""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import torch
from torch import Tensor

from pyro_cle.hookspecs import hookimpl

from ._noise_settings import (
    Observed,
    columns_of,
    is_number,
    names_among,
    normal_like,
    plain,
    values_of,
)

Matrix = tuple[tuple[float | str, ...], ...]
#: The lower half of a matrix by rows, each entry `(..., 1)`.
Triangle = list[list[Tensor]]


class MultivariateGaussian:
    """Measurements `(..., column)` scatter normally about the signal, with a full covariance.

    Args:
        observed: One species or expression a column.
        covariance: A symmetric `(column, column)` matrix of numbers, parameters' names and
            formulas, with variances on its diagonal. Where inferred values leave it not positive
            definite, samples and densities are NaN.
    """

    def __init__(
        self, observed: Observed, covariance: Sequence[Sequence[float | str]] | Tensor
    ) -> None:
        self.observed = columns_of(observed)
        self.covariance = _square_matrix(covariance, len(self.observed))
        _check_symmetric(self.covariance)
        _check_positive_definite(self.covariance)

    @property
    def parameters(self) -> tuple[str, ...]:
        return names_among([entry for row in self.covariance for entry in row])

    def _matrix(self, parameters: Mapping[str, Tensor], signal: Tensor) -> Triangle:
        like = signal[..., :1].double()
        return [
            [values_of([entry], parameters, like) for entry in row[: i + 1]]
            for i, row in enumerate(self.covariance)
        ]

    def sample(
        self, signal: Tensor, parameters: Mapping[str, Tensor], generator: torch.Generator
    ) -> Tensor:
        factor, normal = _cholesky(self._matrix(parameters, signal)), normal_like(signal, generator)
        noise = [_dot([x.to(signal.dtype) for x in row], _columns(normal)) for row in factor]
        return torch.where(_is_definite(factor), signal + _joined(noise), torch.nan)

    def log_prob(self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        """Each term is the density of its column, given those before it that are not missing."""
        matrix, present = self._matrix(parameters, signal), _columns(~data.isnan())
        # Making a missing column independent of the rest leaves exactly their marginal law.
        factor = _cholesky(
            [
                [torch.where(present[i] & present[j], x, float(i == j)) for j, x in enumerate(row)]
                for i, row in enumerate(matrix)
            ]
        )
        whitened: list[Tensor] = []
        gaps = _columns(torch.where(data.isnan(), 0.0, data - signal))
        for gap, row in zip(gaps, factor, strict=True):
            whitened.append((gap - _dot(row, whitened)) / row[-1])
        log_scale = torch.log(math.sqrt(2 * math.pi) * _joined([row[-1] for row in factor]))
        terms = (-0.5 * _joined(whitened) ** 2 - log_scale).to(signal.dtype)
        # A marginal can be positive definite when the whole is not.
        return torch.where(_is_definite(_cholesky(matrix)), terms, torch.nan)


def _cholesky(matrix: Triangle) -> Triangle:
    """Written out entry by entry, so that it can be compiled."""
    factor: Triangle = []
    for given in matrix:
        row: list[Tensor] = []
        for entry, above in zip(given, factor, strict=False):
            row.append((entry - _dot(row, above)) / above[-1])
        pivot = given[-1] - _dot(row, row)
        row.append(torch.where((pivot > 0) & (pivot < math.inf), pivot, torch.nan).sqrt())
        factor.append(row)
    return factor


def _is_definite(factor: Triangle) -> Tensor:
    """A failure anywhere reaches the last entry."""
    return ~factor[-1][-1].isnan()


def _dot(left: Sequence[Tensor], right: Sequence[Tensor]) -> Any:
    """Over the length of the shorter."""
    return sum(x * y for x, y in zip(left, right, strict=False))


def _columns(values: Tensor) -> list[Tensor]:
    return [values[..., j : j + 1] for j in range(values.shape[-1])]


def _joined(columns: Sequence[Tensor]) -> Tensor:
    return torch.cat(torch.broadcast_tensors(*columns), -1)


def _square_matrix(covariance: Any, size: int) -> Matrix:
    rows = plain(covariance)
    if not all(isinstance(x, list) and len(x) == size for x in _with_items(rows)):
        raise ValueError(
            f"covariance must be {size} rows of {size} entries, one each for what is observed, "
            f"not {rows!r}. For independent noise, use Gaussian."
        )
    for entry in (entry for row in rows for entry in row):
        if not isinstance(entry, str) and not is_number(entry):
            raise ValueError(f"covariance must hold numbers or parameters' names, not {entry!r}.")
    return tuple(tuple(e if isinstance(e, str) else float(e) for e in row) for row in rows)


def _with_items(value: Any) -> list[Any]:
    return [value, *value] if isinstance(value, list) else [value]


def _check_symmetric(matrix: Matrix) -> None:
    for i, j in combinations(range(len(matrix)), 2):
        upper, lower = matrix[i][j], matrix[j][i]
        if isinstance(upper, str) or isinstance(lower, str):
            same = upper == lower
        else:
            # A computed matrix is symmetric only to within rounding.
            variances = [v for v in (matrix[i][i], matrix[j][j]) if not isinstance(v, str)]
            rounding = 1e-6 * min(map(abs, variances), default=0.0)
            same = math.isclose(upper, lower, rel_tol=1e-6, abs_tol=rounding)
        if not same:
            raise ValueError(
                f"covariance must be symmetric, but [{i}][{j}] is {upper!r} and [{j}][{i}] is "
                f"{lower!r}. Give both the same entry."
            )


def _check_positive_definite(matrix: Matrix) -> None:
    """Refuse numbers that no values of the named entries could make up for."""
    indices = range(len(matrix))
    numeric_rows = [i for i in indices if not names_among(matrix[i])]
    for chosen in (*combinations(indices, 1), *combinations(indices, 2), numeric_rows):
        block = [matrix[i][j] for i in chosen for j in chosen]
        if block and not names_among(block):
            numbers = torch.tensor(block, dtype=torch.float64, device="cpu")
            if torch.linalg.cholesky_ex(numbers.view(len(chosen), -1)).info:
                raise ValueError(
                    f"covariance is not positive definite in rows and columns {list(chosen)}. "
                    "Variances must be positive, and covariances small enough that no column is "
                    "a combination of others."
                )


@hookimpl
def pyro_cle_observation_models() -> dict[str, type]:
    return {"multivariate_gaussian": MultivariateGaussian}

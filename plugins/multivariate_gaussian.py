"""Gaussian measurement noise that is correlated between columns."""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import torch
from torch import Tensor

from pyro_cle.hookspecs import hookimpl

from ._noise_settings import (
    columns_of,
    is_number,
    names_among,
    normal_like,
    plain,
    values_of,
)

Matrix = tuple[tuple[float | str, ...], ...]


class MultivariateGaussian:
    """Measurements `(..., column)` scatter normally about the signal, with a full covariance.

    Args:
        observed: One species or expression a column.
        covariance: A symmetric `(column, column)` matrix of numbers and parameters' names, with
            variances on its diagonal. Where inferred values leave it not positive definite,
            samples and densities are NaN.
    """

    def __init__(
        self, observed: str | Sequence[str], covariance: Sequence[Sequence[float | str]] | Tensor
    ) -> None:
        self.observed = columns_of(observed)
        self.covariance = _square_matrix(covariance, len(self.observed))
        _check_symmetric(self.covariance)
        _check_positive_definite(self.covariance)

    @property
    def _entries(self) -> list[float | str]:
        return [entry for row in self.covariance for entry in row]

    @property
    def parameters(self) -> tuple[str, ...]:
        return names_among(self._entries)

    def _matrix(self, parameters: Mapping[str, Tensor], signal: Tensor) -> Tensor:
        entries = values_of(self._entries, parameters, signal.new_empty(0, dtype=torch.float64))
        return entries.unflatten(-1, (len(self.observed), -1))

    def sample(
        self, signal: Tensor, parameters: Mapping[str, Tensor], generator: torch.Generator
    ) -> Tensor:
        factor = _cholesky(self._matrix(parameters, signal))
        return signal + _multiply(factor, normal_like(signal, generator))

    def log_prob(self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        """Each term is the density of its column, given those before it that are not missing."""
        matrix, present = self._matrix(parameters, signal), ~data.isnan()
        identity = torch.eye(len(self.observed), dtype=matrix.dtype, device=matrix.device)
        # Making a missing column independent of the rest leaves exactly their marginal law.
        factor = _cholesky(
            torch.where(present[..., None] & present[..., None, :], matrix, identity)
        )
        inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
        whitened = _multiply(inverse, torch.where(present, data - signal, 0.0))
        log_scale = torch.log(math.sqrt(2 * math.pi) * factor.diagonal(dim1=-2, dim2=-1))
        # A marginal can be positive definite when the whole is not.
        log_scale = torch.where(_cholesky(matrix)[..., 0].isnan(), torch.nan, log_scale)
        return -0.5 * whitened**2 - log_scale.to(signal.dtype)


def _cholesky(matrix: Tensor) -> Tensor:
    """The lower factor, all NaN where the matrix is not positive definite."""
    factor, failure = torch.linalg.cholesky_ex(matrix)
    valid = (failure == 0) & matrix.isfinite().all((-2, -1))
    return torch.where(valid[..., None, None], factor, torch.nan)


def _multiply(matrix: Tensor, vectors: Tensor) -> Tensor:
    # Unlike matmul, einsum does not copy a matrix for each vector that shares it.
    return torch.einsum("...ij,...j->...i", matrix.to(vectors.dtype), vectors)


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
            if _cholesky(numbers.view(len(chosen), -1)).isnan().any():
                raise ValueError(
                    f"covariance is not positive definite in rows and columns {list(chosen)}. "
                    "Variances must be positive, and covariances small enough that no column is "
                    "a combination of others."
                )


@hookimpl
def pyro_cle_observation_models() -> dict[str, type]:
    return {"multivariate_gaussian": MultivariateGaussian}

"""Small dense matrices, one a lane."""

from collections.abc import Callable, Sequence

from pyro_cle.likelihood.machines.base import Array, Index, Machine, Value

#: A matrix, as its entry at a row and a column.
Entry = Callable[[Index, Index], Value]

_SINGULAR = 1e-12


def vector(m: Machine, values: Sequence[Value]) -> Array:
    array = m.local(len(values))
    for i, value in enumerate(values):
        array[i] = value
    return array


def tabulate(m: Machine, size: int, entry: Callable[[Index], Value]) -> Array:
    array = m.local(size)
    for i in m.range(size):
        array[i] = entry(i)
    return array


def fill(m: Machine, into: Array, shape: tuple[int, int], entry: Entry, *at: Index) -> None:
    for i in m.range(shape[0]):
        for j in m.range(shape[1]):
            into[*at, i, j] = entry(i, j)


def fill_symmetric(m: Machine, into: Array, size: int, entry: Entry, *at: Index) -> None:
    for i in m.range(size):
        for j in m.range(i + 1):
            into[*at, i, j] = into[*at, j, i] = entry(i, j)


def of(array: Array, *at: Index) -> Entry:
    return lambda i, j: array[*at, i, j]


def transposed(array: Array, *at: Index) -> Entry:
    return lambda i, j: array[*at, j, i]


def times(m: Machine, left: Entry, right: Entry, depth: int) -> Entry:
    return lambda i, j: m.sum(depth, lambda k: left(i, k) * right(k, j))


def product(m: Machine, left: Entry, right: Entry, shape: tuple[int, int, int]) -> Array:
    """`shape` is the rows of `left`, its columns, and the columns of `right`."""
    result = m.local(shape[0], shape[2])
    fill(m, result, (shape[0], shape[2]), times(m, left, right, shape[1]))
    return result


def applied(m: Machine, matrix: Entry, x: Array, shape: tuple[int, int]) -> Array:
    return tabulate(m, shape[0], lambda i: m.sum(shape[1], lambda j: matrix(i, j) * x[j]))


def push_forward(m: Machine, covariance: Array, slope: Entry, noise: Entry, size: int) -> None:
    """`covariance = slope @ covariance @ slope.T + noise`."""
    half = product(m, slope, of(covariance), (size, size, size))
    spread = times(m, of(half), lambda i, j: slope(j, i), size)
    fill_symmetric(m, covariance, size, lambda i, j: spread(i, j) + noise(i, j))


def invert(m: Machine, matrix: Array, size: int) -> None:
    """In place and without pivoting, which suits a matrix that is near the identity."""
    for k in m.range(size):
        scale = 1 / matrix[k, k]
        matrix[k, k] = 1.0
        row = tabulate(m, size, lambda j: matrix[k, j] * scale)
        for i in m.range(size):
            factor, matrix[i, k] = matrix[i, k], 0.0
            for j in m.range(size):
                matrix[i, j] = matrix[i, j] - factor * row[j]
        for j in m.range(size):
            matrix[k, j] = row[j]


def cholesky(m: Machine, matrix: Entry, size: int) -> tuple[Array, Array]:
    """The lower factor of a semi-definite matrix, and the reciprocals of its diagonal, or 0."""
    factor, reciprocal = m.local(size, size), m.local(size)
    fill(m, factor, (size, size), lambda i, j: 0.0)
    for j in m.range(size):
        whole = matrix(j, j)
        rest = whole - m.sum(j, lambda k: factor[j, k] * factor[j, k])
        reciprocal[j] = m.where(rest > _SINGULAR * whole + 1e-290, m.apply("rsqrt", rest), 0.0)
        factor[j, j] = rest * reciprocal[j]
        for i in m.range(size, j + 1):
            known = m.sum(j, lambda k: factor[i, k] * factor[j, k])
            factor[i, j] = (matrix(i, j) - known) * reciprocal[j]
    return factor, reciprocal


def solve_lower(
    m: Machine, factors: tuple[Array, Array], right: Entry, shape: tuple[int, int]
) -> Array:
    """`factor^-1 @ right`, for what `cholesky` returned."""
    (factor, reciprocal), result = factors, m.local(*shape)
    for i in m.range(shape[0]):
        for j in m.range(shape[1]):
            result[i, j] = right(i, j)
        for k in m.range(i):
            for j in m.range(shape[1]):
                result[i, j] = result[i, j] - factor[i, k] * result[k, j]
        for j in m.range(shape[1]):
            result[i, j] = result[i, j] * reciprocal[i]
    return result

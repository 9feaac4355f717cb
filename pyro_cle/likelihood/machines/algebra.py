"""Small dense matrices, one a lane."""

from collections.abc import Callable, Iterator, Sequence

from pyro_cle.likelihood.machines.base import Array, Index, Machine, Value

#: A matrix, as its entry at a row and a column.
Entry = Callable[[Index, Index], Value]

_SINGULAR = 1e-12
# A value takes two registers, so a tile's sums and a row of its factors take all of them.
_TILED_FROM, _HEIGHT, _WIDTH, _PANEL = 7, 4, 3, 6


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


def multiply(
    m: Machine,
    left: Entry,
    right: Entry,
    shape: tuple[int, int, int],
    keep: Callable[[Index, Index, Value], None],
    lower: bool = False,
) -> None:
    """Hands each entry of the product to `keep(i, j, value)`; if `lower`, at least for `j <= i`.

    `shape` is the rows of `left`, its columns, and the columns of `right`. An entry of a large
    product may come twice: its sums run in tiles, which spares most loads, and those overlap.
    """
    rows, depth, columns = shape
    if min(rows, columns) < _TILED_FROM:
        for i in m.range(rows):
            for j in m.range(i + 1 if lower else columns):
                keep(i, j, m.sum(depth, lambda k: left(i, k) * right(k, j)))
        return
    tiles = [(i, j) for j in _starts(columns, _WIDTH) for i in _starts(rows, _HEIGHT)]
    tiles = [(i, j) for i, j in tiles if not lower or j < i + _HEIGHT]
    tops, sides = (m.table(own) for own in zip(*tiles, strict=True))
    sums, places = m.local(_HEIGHT, _WIDTH), [(a, b) for a in range(_HEIGHT) for b in range(_WIDTH)]
    for tile in m.range(len(tiles)):
        i, j = tops[tile], sides[tile]
        for place in places:
            sums[place] = 0.0
        for k in m.range(depth):
            beside = [right(k, j + b) for b in range(_WIDTH)]
            for a in range(_HEIGHT):
                factor = left(i + a, k)
                for b, other in enumerate(beside):
                    sums[a, b] = sums[a, b] + factor * other
        for a, b in places:
            keep(i + a, j + b, sums[a, b])


def _starts(size: int, step: int) -> list[int]:
    return [min(first, size - step) for first in range(0, size, step)]


def firsts(m: Machine, size: int, width: int) -> Iterator[Index]:
    """A loop over panels of so many columns. The last may overlap the one before."""
    if width < 2 or width == size:
        yield from m.range(size // max(width, 1))
        return
    table = m.table(starts := _starts(size, width))
    for panel in m.range(len(starts)):
        yield table[panel]


def product(m: Machine, left: Entry, right: Entry, shape: tuple[int, int, int]) -> Array:
    """`shape` is as for `multiply`."""
    result = m.local(shape[0], shape[2])
    multiply(m, left, right, shape, lambda i, j, value: result.__setitem__((i, j), value))
    return result


def lower_product(m: Machine, left: Entry, right: Entry, size: int, depth: int) -> Entry:
    """The entries with `j <= i` of a square product."""
    result = m.local(size, size)

    def keep(i: Index, j: Index, value: Value) -> None:
        result[i, j] = value

    multiply(m, left, right, (size, depth, size), keep, lower=True)
    return of(result)


def applied(m: Machine, matrix: Entry, x: Array, shape: tuple[int, int]) -> Array:
    return tabulate(m, shape[0], lambda i: m.sum(shape[1], lambda j: matrix(i, j) * x[j]))


def push_forward(m: Machine, covariance: Array, slope: Entry, size: int) -> None:
    """`covariance = slope @ covariance @ slope.T`."""
    half = product(m, slope, of(covariance), (size, size, size))
    fill_symmetric(
        m, covariance, size, lower_product(m, of(half), lambda i, j: slope(j, i), size, size)
    )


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
    width = min(shape[1], _PANEL)
    sums = m.local(width)
    for first in firsts(m, shape[1], width):
        for i in m.range(shape[0]):
            for j in range(width):
                sums[j] = right(i, first + j)
            for k in m.range(i):
                for j in range(width):
                    sums[j] = sums[j] - factor[i, k] * result[k, first + j]
            for j in range(width):
                result[i, first + j] = sums[j] * reciprocal[i]
    return result

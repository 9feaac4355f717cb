"""The values of an array's entries, from lists, dicts, tensors, data frames and tables."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from pyro_cle.model.indices import Indices, label_of_value


class Cells(NamedTuple):
    """A file's table, in which the first row and the first column may be labels."""

    place: str
    #: Each cell as it is written, and as a number where it is one.
    texts: list[list[str]]
    numbers: list[list[float | None]]


class _Axis(NamedTuple):
    size: int
    #: None goes by position.
    labels: list[str] | None


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


class Array:
    """Reads what was given for `name`, which runs over the indices `over`."""

    def __init__(self, indices: Indices, name: str, over: Sequence[str]) -> None:
        self._indices, self._name, self._over = indices, name, tuple(over)
        self._labels = [list(indices.coordinates[index]) for index in over]
        self._shape = indices.shape(over)

    def values(self, given: Any, batched: bool = False) -> list[Any]:
        """One an entry, the last index fastest. If `batched`, arrays may have axes in front."""
        if not self._over:
            return [given]
        if isinstance(given, Cells):
            return self._of_cells(given)
        if hasattr(given, "dims") and hasattr(given, "to_series"):
            return self.values(self._without_xarray(given))
        if hasattr(given, "columns"):
            return self._of_frame(given)
        if hasattr(given, "iloc"):
            is_plain = given.index.nlevels == 1 and not self._labels_on(given.index, 0)
            return self.values(given.tolist()) if is_plain else self._of_pairs(given.items())
        if isinstance(given, Mapping):
            return self._of_pairs(given.items())
        if isinstance(given, Tensor | np.ndarray) and given.ndim:
            return self._of_tensor(given, batched)
        if isinstance(given, list | tuple | range):
            return self._of_list(given, batched)
        return [given] * int(np.prod(self._shape))

    def _rest(self) -> "Array":
        return Array(self._indices, self._name, self._over[1:])

    def _wrong_shape(self, found: Sequence[int], place: str = "") -> ValueError:
        return ValueError(
            f"{self._name} needs the shape {self._shape}, one value for each label of "
            f"{' and '.join(self._over)}, but {place or 'what is given'} has the shape "
            f"{tuple(found)}. Give that many, or one value for all."
        )

    def _of_tensor(self, given: Any, batched: bool) -> list[Any]:
        if tuple(given.shape[-len(self._shape) if batched else 0 :]) != self._shape:
            raise self._wrong_shape(given.shape)
        if isinstance(given, np.ndarray) and given.ndim == len(self._shape):
            return given.ravel().tolist()
        flat = given.reshape(*given.shape[: -len(self._shape)], -1)
        return list(flat.unbind(-1) if isinstance(flat, Tensor) else np.moveaxis(flat, -1, 0))

    def _of_list(self, given: Sequence[Any], batched: bool) -> list[Any]:
        rows = [row for row in given if _is_sequence(row)]
        if len(self._over) > 1 and not any(isinstance(row, Mapping) for row in given):
            if len(rows) < len(given) or not rows:
                raise self._wrong_shape([len(given)])
            for row in rows:
                if (len(given), len(row)) != self._shape[:2]:
                    raise self._wrong_shape([len(given), len(row)])
        elif rows and not batched:
            raise self._wrong_shape([len(given), len(rows[0])])
        if len(given) != self._shape[0]:
            raise self._wrong_shape([len(given)])
        return [value for row in given for value in self._rest().values(row, batched)]

    def _of_pairs(self, pairs: Any) -> list[Any]:
        """Keys are labels of the first index, or tuples with one of each."""
        keys, values = [], []
        for key, value in pairs:
            keys.append(key if isinstance(key, tuple) else (key,))
            values.append(value)
        if len(self._over) > 1 and any(len(key) > 1 for key in keys):
            nested: dict[str, list] = {}
            for key, value in zip(keys, values, strict=True):
                nested.setdefault(label_of_value(key[0]), []).append((key[1:], value))
            rows = [list(nested.values())[i] for i in self._order(list(nested), 0)]
            return [value for row in rows for value in self._rest()._of_pairs(row)]  # noqa: SLF001
        order = self._order([", ".join(map(label_of_value, key)) for key in keys], 0)
        return [value for i in order for value in self._rest().values(values[i], batched=True)]

    def _order(self, found: list[str], axis: int, place: str = "") -> list[int]:
        """Where each label of an index is among those `found`."""
        wanted, where = self._labels[axis], f"{place or 'the values'} of {self._name}"
        for label in found:
            if label not in wanted:
                raise self._indices.unknown_label(label, self._over[axis], where)
            if found.count(label) > 1:
                raise ValueError(f"The label {label!r} is twice in {where}. Remove one.")
        if missing := [label for label in wanted if label not in found]:
            raise ValueError(f"There is no label {missing[0]!r} in {where}. Add it.")
        return [found.index(label) for label in wanted]

    def _labels_on(self, axis: Any, number: int) -> list[str] | None:
        """Of a pandas axis. Its default, 0, 1, 2 and so on, is no labelling."""
        found = [label_of_value(label) for label in axis]
        is_default = found == [str(i) for i in range(len(found))]
        return None if is_default and set(found) != set(self._labels[number]) else found

    def _without_xarray(self, given: Any) -> Any:
        given = given.transpose(*self._over) if set(given.dims) == set(self._over) else given
        return given.to_series() if set(given.dims) & set(given.coords) else given.values

    def _of_frame(self, frame: Any) -> list[Any]:
        if len(self._over) > 2:
            raise self._wrong_shape(frame.shape)
        if (frame.columns.name, frame.index.name) == self._over:
            frame = frame.T
        # As read from a file, with the labels in a column.
        if frame.shape[1] > 1 and not self._labels_on(frame.index, 0):
            first = frame.iloc[:, 0]
            has_spare = len(self._over) == 2 and frame.shape[1] == self._shape[1] + 1
            if has_spare or first.dtype.kind not in "iufb" or first.name == self._over[0]:
                frame = frame.set_index(frame.columns[0])
        rows = _Axis(len(frame), self._labels_on(frame.index, 0))
        columns = _Axis(frame.shape[1], self._labels_on(frame.columns, -1))
        return self._of_table(frame.to_numpy().tolist(), rows, columns, "the data frame")

    def _of_cells(self, cells: Cells) -> list[Any]:
        texts, numbers = cells.texts, cells.numbers
        height, width = len(texts), len(texts[0])
        if len(self._over) > 2:
            raise self._wrong_shape([height, width], cells.place)
        # Labels may be numbers, and then only the size tells them from values.
        is_wide = len(self._over) == 1 and height == 2 and set(texts[0]) == set(self._labels[0])
        top = int(is_wide or None in numbers[0][width > 1 :] or height == self._shape[0] + 1)
        left = int(
            width == self._shape[1] + 1 if self._shape[1:] else width > 1 and height > 1 + top
        )
        left = int(left or any(row[0] is None for row in numbers[top:]))
        for row, column in product(range(top, height), range(left, width)):
            if numbers[row][column] is None and len(self._over) == 2:
                raise ValueError(
                    f"Row {row + 1}, column {column + 1} of {cells.place} holds "
                    f"{texts[row][column]!r}, but {self._name} needs a number there."
                )
        rows = _Axis(height - top, [row[0] for row in texts[top:]] if left else None)
        columns = _Axis(width - left, texts[0][left:] if top else None)
        return self._of_table([row[left:] for row in numbers[top:]], rows, columns, cells.place)

    def _of_table(self, body: list[list], rows: _Axis, columns: _Axis, place: str) -> list[Any]:
        shape = (rows.size, columns.size)
        if len(self._over) == 1:
            own = self._name.partition("[")[0]
            if own in (columns.labels or ()) or columns.size == 1:
                column = (columns.labels or []).index(own) if columns.size > 1 else 0
                return [body[i][column] for i in self._along(rows, 0, shape, place)]
            if rows.size == 1:
                return [body[0][j] for j in self._along(columns, 0, shape, place)]
            raise ValueError(
                f"{place.capitalize()} has several columns, and none is called {own}. Name the "
                f"one that holds {self._name} so, or leave the others out."
            )
        # A square table with labels on one side only has the same order on the other.
        if set(self._labels[0]) == set(self._labels[1]) and rows.size == columns.size:
            labels = rows.labels or columns.labels
            rows, columns = (
                axis._replace(labels=axis.labels or labels) for axis in (rows, columns)
            )
        across = self._along(columns, 1, shape, place)
        return [body[i][j] for i in self._along(rows, 0, shape, place) for j in across]

    def _along(self, axis: _Axis, number: int, shape: Sequence[int], place: str) -> list[int]:
        if axis.labels is not None:
            return self._order(axis.labels, number, place)
        if axis.size != self._shape[number]:
            raise self._wrong_shape(shape, place)
        return list(range(axis.size))

"""Indices, and the flat names that a name with indices stands for: `S[young]` for `S[a]`."""

import math
import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import product
from numbers import Integral, Real
from typing import Any, Self

from pyro_cle.model.expression import unknown_name
from pyro_cle.model.parser import KEYWORDS, NAME, joined, split
from pyro_cle.model.subscripts import Brackets, pieces_of, shift_of

#: A label for each of some indices.
Binding = Mapping[str, str]

_MOST_ENTRIES = 1_000_000
_FILES = (".csv", ".tsv", ".txt", ".xlsx")
#: Ends the name of a random walk's step. Samplers move these, and results show their sums.
STEP = " (step)"


class Entry(str):
    """A flat name that knows its model's indices, so that a prior can tell what `u[a]` covers."""

    __slots__ = ("indices",)
    indices: "Indices"

    def __new__(cls, name: str, indices: "Indices") -> Self:
        entry = super().__new__(cls, name)
        entry.indices = indices
        return entry

    def __reduce__(self) -> tuple[type, tuple[str, "Indices"]]:
        return Entry, (str(self), self.indices)


def indices_of(names: Iterable[str]) -> "Indices":
    return next((name.indices for name in names if isinstance(name, Entry)), Indices())


class Indices:
    """A model's indices and arrays. It is filled while the model is built, and then left alone.

    Attributes:
        coordinates: For each index, its labels as names spell them, and as the user gave them.
        arrays: The indices of each name that has some.
        built_in: Entries that are numbers in the model's expressions, and no parameters.
        functions: The arrays that hold a function's weights, along their last index.
    """

    def __init__(self, given: Mapping[str, Any] | None = None) -> None:
        if not isinstance(given, Mapping | None):
            raise TypeError("indices must be a dict of lists, such as {'a': ['young', 'old']}.")
        self.coordinates = {index: _labels(index, own) for index, own in (given or {}).items()}
        self.arrays: dict[str, tuple[str, ...]] = {}
        self.built_in: dict[str, float] = {}
        self.functions: set[str] = set()
        for index, labels in self.coordinates.items():
            for label in filter(self.index_in, labels):
                raise ValueError(
                    f"The label {label!r} of the index {index} reads as an index. Rename one."
                )

    def __bool__(self) -> bool:
        return bool(self.coordinates)

    def index_in(self, subscript: str) -> str | None:
        index = shift_of(subscript)[0]
        return index if index in self.coordinates else None

    def shape(self, indices: Iterable[str]) -> tuple[int, ...]:
        return tuple(len(self.coordinates[index]) for index in indices)

    def bindings(self, indices: Sequence[str]) -> Iterator[Binding]:
        """Every choice of labels. The last index changes fastest."""
        if (count := math.prod(self.shape(indices))) > _MOST_ENTRIES:
            raise ValueError(
                f"The indices {', '.join(indices)} together have {count:,} choices of labels, over "
                f"the limit of {_MOST_ENTRIES:,}. Take fewer labels."
            )
        for labels in product(*(self.coordinates[index] for index in indices)):
            yield dict(zip(indices, labels, strict=True))

    def free(self, *texts: object) -> list[str]:
        """The indices that no sum takes, in the order of their first use."""
        found = (
            self.index_in(subscript)
            for text in texts
            if isinstance(text, str)
            for piece in pieces_of(text)
            if isinstance(piece, Brackets)
            for subscript in piece.subscripts
            if shift_of(subscript)[0] not in piece.summed
        )
        return list(dict.fromkeys(filter(None, found)))

    def bound(self, text: Any, binding: Binding) -> Any:
        """Text with labels in place of free indices. Raises `PastTheEnd` for a shift too far."""
        if not (self and isinstance(text, str)):
            return text
        parts = []
        for piece in pieces_of(text):
            if isinstance(piece, Brackets):
                own = {k: v for k, v in binding.items() if k not in piece.summed}
                piece = joined("", [self._label(subscript, own) for subscript in piece.subscripts])
            parts.append(piece)
        return "".join(parts)

    def bound_name(self, name: str, binding: Binding) -> str:
        """`bound`, faster for a single name."""
        base, subscripts = split(name)
        return joined(base, [self._label(subscript, binding) for subscript in subscripts])

    def _label(self, subscript: str, binding: Binding) -> str:
        index, shift = shift_of(subscript)
        if index not in binding:
            return subscript
        if not shift:
            return binding[index]
        labels = list(self.coordinates[index])
        if not 0 <= (position := labels.index(binding[index]) + shift) < len(labels):
            raise PastTheEnd(
                f"[{subscript}] runs past the labels of {index} where {index} is {binding[index]}. "
                "Write that entry apart, by its label."
            )
        return labels[position]

    def expanded(self, text: str) -> dict[str, Binding]:
        """The text once for each choice of labels of its free indices."""
        bound = self.bound_name if self and split(text)[1] else self.bound
        return {bound(text, binding): binding for binding in self.bindings(self.free(text))}

    def header(self, column: str, binding: Binding) -> str:
        """The name of a data column for some labels. `cases` for several means `cases[a]`."""
        if binding and not self.free(column):
            return joined(column, list(binding.values()))
        return self.bound(column, binding)

    def written_out(self, name: str) -> str:
        """`u[a]` for `u`, and for a function with the index of its weights."""
        base, subscripts = split(name)
        own = self.arrays.get(base, ())
        if not subscripts or (base in self.functions and len(subscripts) == len(own) - 1):
            return joined(base, [*subscripts, *own[len(subscripts) :]])
        return name

    def entries(self, name: str, where: str) -> dict[str, Binding]:
        """What a name, or the bare name of an array, stands for. Other names stay as they are."""
        if not (self and isinstance(name, str)):
            return {name: {}}
        found = self.expanded(self.written_out(name))
        # Each label is tried once, and not in every pair.
        seen: set[tuple[str, str]] = set()
        for entry, binding in found.items():
            if not (binding and seen.issuperset(binding.items())):
                seen.update(binding.items())
                if error := self.misspelt(entry, where):
                    raise error
        return found

    def declare(self, name: str, where: str) -> None:
        """Note the indices of a name that the model introduces."""
        base, subscripts = split(name)
        if not subscripts:
            return
        if base not in self.arrays:
            owners = [self._owner(subscript, name, where) for subscript in subscripts]
            self.arrays[base] = tuple(owners)

    def _owner(self, subscript: str, name: str, where: str) -> str:
        holders = (index for index, labels in self.coordinates.items() if subscript in labels)
        if owner := self.index_in(subscript) or next(holders, None):
            return owner
        raise ValueError(
            f"{subscript!r} in {name}, in {where}, is neither an index nor a label of one. The "
            f"indices are: {', '.join(self.coordinates) or 'none'}. List its labels in indices, "
            f"as in indices={{{subscript!r}: ['young', 'old']}}."
        )

    def misspelt(self, name: str, where: str) -> ValueError | None:
        """Why a name in the spelling of an array is none of its entries."""
        base, subscripts = split(name)
        for index in filter(None, map(self.index_in, subscripts)):
            return ValueError(
                f"The index {index} of {name} is free in {where}: nothing there runs over it. "
                f"Sum over it, as in sum({name}, {index}), or put a label in its place."
            )
        if (own := self.arrays.get(base)) is None:
            return None
        if len(subscripts) != len(own):
            return ValueError(
                f"{name} has {len(subscripts)} subscript(s) in {where}, but {base} is an array "
                f"with {len(own)}. Write {joined(base, own)}."
            )
        for label, index in zip(subscripts, own, strict=True):
            if label not in self.coordinates[index]:
                return self.unknown_label(label, index, f"{name}, in {where}")
        return None

    def unknown_label(self, label: str, index: str, where: str) -> ValueError:
        text = str(unknown_name(label, self.coordinates[index], where))
        text = text.replace("Known names", f"The labels of {index} are", 1)
        return ValueError(text.replace("Unknown name", "Unknown label", 1))

    def unchangeable(self, name: str) -> ValueError:
        return ValueError(
            f"{name} belongs to a large matrix, whose numbers are built into the model. Build the "
            "model with other numbers, or multiply them by a parameter."
        )


class PastTheEnd(ValueError):
    """Such as `a + 1` at the last label."""


def is_step(name: str) -> bool:
    return name.endswith(STEP)


def is_file(value: object) -> bool:
    """Whether it is the path of a table, given for an array."""
    is_path = isinstance(value, str) and value.lower().endswith(_FILES)
    return is_path or isinstance(value, os.PathLike)


def label_of_value(value: object) -> str:
    """`1`, `1.0` and `"1"` are one label."""
    if isinstance(value, Real) and not isinstance(value, bool) and float(value).is_integer():
        return str(int(float(value)))
    return " ".join(str(value).split())


def _labels(index: str, given: Any) -> dict[str, str | float]:
    if not isinstance(index, str) or not re.fullmatch(NAME, index) or index in KEYWORDS:
        raise ValueError(f"{index!r} cannot name an index. Use letters, digits and '_'.")
    if isinstance(given, str | set | frozenset) or not isinstance(given, Collection):
        raise TypeError(f"The index {index} needs a list of labels, not {given!r}.")
    values = given.tolist() if hasattr(given, "tolist") else list(given)
    labels = [label_of_value(value) for value in values]
    if not labels or len(set(labels)) < len(labels):
        twice = next(
            (f" {label!r} is there twice." for label in labels if labels.count(label) > 1), ""
        )
        raise ValueError(f"The index {index} needs one or more labels, all different.{twice}")
    for label in labels:
        if not label or re.search(r"[\[\],]|->", label):
            raise ValueError(
                f"{label!r} cannot be a label of {index}. Use text without '[', ']', ',' and '->'."
            )
    if all(isinstance(value, Real) and not isinstance(value, bool) for value in values):
        kind = int if all(isinstance(value, Integral) for value in values) else float
        return dict(zip(labels, map(kind, values), strict=True))
    return dict(zip(labels, labels, strict=True))

"""Flat names as named dimensions, and back: `u[young]` and `u[old]` are `u` along `a`.

A result holds the folded groups. The package reads and writes the flat ones.
"""

import json
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pyro_cle.model.indices import Indices, is_step

#: The attribute of a result that holds its model's indices and arrays.
_INDICES = "indices"
#: That of a folded group: each flat name, in order, with its variable and its labels there.
_ENTRIES = "entries"
_BRACKETS = re.compile(r"\s*\[([^\[\]]*)\]")
_AXES = ("chain", "draw", "series", "time", "row", "round", "particle", "parameter", "state")


class Layout(NamedTuple):
    #: For each index, its labels as names spell them and as coordinates.
    coordinates: Mapping[str, Mapping[str, Any]]
    arrays: Mapping[str, Sequence[str]]
    #: The arrays that are a function's weights.
    functions: Sequence[str]


def attributes_of(indices: Indices) -> dict[str, str]:
    layout = Layout(indices.coordinates, indices.arrays, sorted(indices.functions))
    return {_INDICES: json.dumps(layout._asdict())} if indices else {}


def layout_of(attributes: Mapping[str, Any]) -> Layout:
    return (
        Layout(**json.loads(attributes[_INDICES])) if _INDICES in attributes else Layout({}, {}, [])
    )


def folded(group: xr.Dataset, layout: Layout) -> xr.Dataset:
    """Names that differ only in their labels become one variable, if no label is missing."""
    if steps := [name for name in map(str, group.data_vars) if is_step(name)]:
        group = group.drop_vars(steps)
    if not layout.coordinates or _ENTRIES in group.attrs:
        return group
    families: dict[tuple[str, str], dict[tuple[str, ...], str]] = {}
    for name in map(str, group.data_vars):
        stem, pattern, labels = _parts(name, layout)
        if labels:
            families.setdefault((stem, pattern), {})[labels] = name
    stems, taken = Counter(stem for stem, _ in families), {*group.variables, *_AXES}
    places: dict[str, tuple[str, dict[str, Any]]] = {}
    arrays = {}
    for (stem, _), members in families.items():
        over = _indices_of(stem, list(members), layout)
        parts = [group.variables[name] for name in members.values()]
        if not over or stems[stem] > 1 or stem in taken or len({p.dims for p in parts}) > 1:
            continue
        dims = [f"{index}_" if index in taken or index in stems else index for index in over]
        dims = [dim + "_" * dims[:i].count(dim) for i, dim in enumerate(dims)]
        axes = [layout.coordinates[index] for index in over]
        values = np.stack([group.variables[members[key]].values for key in product(*axes)], -1)
        arrays[stem] = xr.DataArray(
            values.reshape(*values.shape[:-1], *map(len, axes)),
            {dim: list(axis.values()) for dim, axis in zip(dims, axes, strict=True)},
            (*parts[0].dims, *dims),
        )
        for key, name in members.items():
            places[name] = stem, {d: a[k] for d, a, k in zip(dims, axes, key, strict=True)}
    if not arrays:
        return group
    entries = [(name, *places.get(name, (name, {}))) for name in map(str, group.data_vars)]
    variables = {own: arrays[own] if at else group[own] for _, own, at in entries}
    return xr.Dataset(variables, group.coords, {**group.attrs, _ENTRIES: json.dumps(entries)})


def unfolded(group: xr.Dataset) -> xr.Dataset:
    """One variable a flat name, in the order that they had. A user's changes are kept."""
    if _ENTRIES not in group.attrs:
        return group
    entries = json.loads(group.attrs[_ENTRIES])
    dims = {dim for _, _, at in entries for dim in at if dim in group.coords}
    position = {
        dim: {label: i for i, label in enumerate(np.atleast_1d(group[dim].values).tolist())}
        for dim in dims
    }
    variables = {}
    for name, own, at in entries:
        if own in group.data_vars and all(at[dim] in position.get(dim, ()) for dim in at):
            whole = group.variables[own]
            picks = {dim: position[dim][at[dim]] for dim in at if dim in whole.dims}
            variables[name] = whole.isel(picks)
    known = {own for _, own, _ in entries}
    variables |= {name: group.variables[name] for name in group.data_vars if name not in known}
    coordinates = {
        name: values for name, values in group.coords.variables.items() if name not in dims
    }
    attributes = {key: value for key, value in group.attrs.items() if key != _ENTRIES}
    return xr.Dataset(variables, coordinates, attributes)


def place_in_array(
    name: str, names: Sequence[str], layout: Layout
) -> tuple[str, tuple[int, ...]] | None:
    """The array and the position of an entry. One of an array that lacks some stands alone."""
    stem, _, labels = _parts(name, layout)
    keys = [_parts(other, layout)[2] for other in names if stem_of(other) == stem]
    # A Pyro site of its own is numbered by position, whatever labels the model has.
    is_site = stem not in layout.arrays and keys == [(str(i),) for i in range(len(keys))]
    if is_site or not (labels and layout.coordinates):
        return None
    if not (over := _indices_of(stem, keys, layout)):
        return (name, ()) if stem in layout.arrays else None
    places = zip(over, labels, strict=True)
    return stem, tuple(list(layout.coordinates[index]).index(label) for index, label in places)


def weights_among(names: Iterable[str], layout: Layout) -> set[str]:
    """A function's weights mean little one by one."""
    return {name for name in names if stem_of(name) in layout.functions}


def stem_of(name: str) -> str:
    """`change(infection)` for `change(infection[young])`."""
    return _BRACKETS.sub("", name)


def _parts(name: str, layout: Layout) -> tuple[str, str, tuple[str, ...]]:
    """The name without its subscripts, the name without its labels, and those labels."""
    lists = [[part.strip() for part in inner.split(",")] for inner in _BRACKETS.findall(name)]
    labels = [part for own in lists for part in own if part not in layout.coordinates]
    # In `r[young] * I[young]`, one label is meant twice.
    if len(lists) > 1:
        labels = list(dict.fromkeys(labels))
    return stem_of(name), _BRACKETS.sub("[]", name), tuple(labels)


def _indices_of(stem: str, keys: list[tuple[str, ...]], layout: Layout) -> list[str]:
    """The indices whose every choice of labels is among the `keys`; none if there are no such."""
    if len(set(map(len, keys))) > 1:
        return []
    declared = [index for word in re.findall(r"\w+", stem) for index in layout.arrays.get(word, ())]
    of_weights = {layout.arrays[function][-1] for function in layout.functions}
    known = [*declared, *(index for index in layout.coordinates if index not in of_weights)]
    over: list[str] = []
    for labels in map(set, zip(*keys, strict=True)):
        fitting = [i for i in known if {*layout.coordinates[i]} == labels]
        if not fitting:
            return []
        over.append(next((index for index in fitting if index not in over), fitting[0]))
    is_whole = len(keys) == np.prod([len(layout.coordinates[index]) for index in over])
    return over if is_whole else []

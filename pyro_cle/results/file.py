"""Arviz data under arviz 0.x and 1.x, and its file. Nothing here needs torch."""

import json
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

import platformdirs
import xarray as xr

from pyro_cle.disk.writing import write_atomically
from pyro_cle.results.dimensions import folded, layout_of, unfolded

FORMAT_VERSION = 1

#: Fewer values than this take more room compressed.
_WORTH_COMPRESSING = 10_000
_holder: ContextVar[Callable[..., Any] | None] = ContextVar("holder", default=None)


class _Bare(dict[str, xr.Dataset]):
    """A result that no user sees. A `DataTree` is slow to make."""

    def __init__(self, groups: Mapping[str, xr.Dataset], attributes: Mapping[str, Any]) -> None:
        super().__init__(groups)
        self.attrs = dict(attributes)

    def groups(self) -> list[str]:
        return list(self)


def wrap(groups: Mapping[str, xr.Dataset], attributes: Mapping[str, Any]) -> Any:
    """`InferenceData` under arviz 0.x, a `DataTree` from 1.0 on.

    Flat names such as `u[young]` become named dimensions, where the attributes hold the indices.
    """
    layout = layout_of(attributes)
    groups = {name: folded(group, layout) for name, group in groups.items()}
    stamped: dict[str, Any] = {**groups, "posterior": groups["posterior"].assign_attrs(attributes)}
    if holder := _holder.get() or (None if _has_old_arviz() else _tree):
        return holder(stamped, attributes)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        warnings.filterwarnings("ignore", ".*not defined in the InferenceData scheme")
        return _import_arviz().InferenceData(attrs=dict(attributes), **stamped)


def _tree(groups: Mapping[str, xr.Dataset], attributes: Mapping[str, Any]) -> xr.DataTree:
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})


@cache
def _has_old_arviz() -> bool:
    return version("arviz").startswith("0.")


def _import_arviz() -> Any:
    try:
        return import_module("arviz")
    except OSError:
        # arviz 0.23 notes the date in the user's cache folder, and fails if it cannot.
        usual = platformdirs.user_cache_dir
        with tempfile.TemporaryDirectory() as scratch:
            platformdirs.user_cache_dir = lambda *_, **__: scratch
            try:
                return import_module("arviz")
            finally:
                platformdirs.user_cache_dir = usual


@contextmanager
def without_arviz(*, is_internal: bool = False) -> Iterator[None]:
    """Results are `DataTree`s meanwhile. For one that is only saved, that spares a slow import.

    Those that never leave the package need not even be that.
    """
    token = _holder.set(_Bare if is_internal else _tree)
    try:
        yield
    finally:
        _holder.reset(token)


def rehearse_result() -> None:
    """Makes an empty result, so that whatever would fail after a fit fails before it."""
    version("pyro-cle")
    wrap({"posterior": xr.Dataset()}, {})


def group_of(idata: Any, name: str) -> xr.Dataset:
    """One group as a plain dataset, under either arviz, with a variable for each flat name."""
    return unfolded(_as_held(idata, name))


def _as_held(idata: Any, name: str) -> xr.Dataset:
    if name not in (names := group_names(idata)):
        raise ValueError(f"The result has no group {name!r}, only {', '.join(names)}.")
    group = idata[name]
    return group.to_dataset() if isinstance(group, xr.DataTree) else group


def group_names(idata: Any) -> list[str]:
    if isinstance(idata, xr.DataTree):
        return list(idata.children)
    if not hasattr(idata, "groups"):
        raise TypeError(
            f"A {type(idata).__name__} is no result. Give what a sampler or load_result returns."
        )
    return list(idata.groups())


def with_attributes(idata: Any, attributes: Mapping[str, Any]) -> Any:
    groups = {name: group_of(idata, name) for name in group_names(idata)}
    return wrap(groups, {**groups["posterior"].attrs, **attributes})


def stored_json(holder: Any, name: str, default: Any) -> Any:
    """An attribute of a result or of a group that holds a list or a table."""
    return json.loads(holder.attrs[name]) if name in holder.attrs else default


def label_series(idata: Any, labels: Sequence[str] | None) -> Any:
    """The result with `labels` as its `series` coordinate, where it has one."""
    if labels is None:
        return idata
    groups = {name: group_of(idata, name) for name in group_names(idata)}
    labelled = {
        name: group.assign_coords(series=list(labels)) if "series" in group.dims else group
        for name, group in groups.items()
    }
    return wrap(labelled, groups["posterior"].attrs)


def netcdf_of(idata: Any) -> bytes:
    """The file's content. It is made in memory, because HDF5 crashes when a disk fills up."""
    groups = {name: _as_held(idata, name) for name in group_names(idata)}
    encoding = {
        f"/{name}": {
            key: {"zlib": True, "complevel": 1}
            for key, values in group.data_vars.items()
            if values.size >= _WORTH_COMPRESSING and values.dtype.kind in "fiu"
        }
        for name, group in groups.items()
    }
    return bytes(_tree(groups, idata.attrs).to_netcdf(engine="h5netcdf", encoding=encoding))


def save_result(idata: Any, path: str | os.PathLike[str]) -> None:
    """Write a netCDF file that opens under either arviz."""
    with write_atomically(Path(path)) as draft:
        draft.write_bytes(netcdf_of(idata))


def load_result(path: str | os.PathLike[str]) -> Any:
    """The arviz data in a result file, whole and in memory, whichever arviz wrote it."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path}. A fit writes posterior.nc.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            groups = {name: unfolded(n.to_dataset().load()) for name, n in tree.children.items()}
        attributes = dict(groups["posterior"].attrs)
        found = int(attributes["format_version"])
    except (OSError, KeyError, ValueError) as error:
        raise ValueError(f"{path} is damaged, or is not a pyro_cle result ({error!r}).") from error
    if found > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {found}, and this pyro_cle reads up to {FORMAT_VERSION}. "
            "Upgrade pyro_cle."
        )
    return wrap(groups, attributes)

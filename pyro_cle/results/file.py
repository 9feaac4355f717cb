"""Arviz data under arviz 0.x and 1.x, and its file. Nothing here needs torch."""

import os
import warnings
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import xarray as xr

from pyro_cle.disk.writing import write_atomically

FORMAT_VERSION = 1


def wrap(groups: Mapping[str, xr.Dataset], attributes: Mapping[str, Any]) -> Any:
    """`InferenceData` under arviz 0.x, a `DataTree` from 1.0 on."""
    stamped: dict[str, Any] = {**groups, "posterior": groups["posterior"].assign_attrs(attributes)}
    if version("arviz").startswith("0."):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
            warnings.filterwarnings("ignore", ".*not defined in the InferenceData scheme")
            import arviz

            return arviz.InferenceData(attrs=dict(attributes), **stamped)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **stamped})


def group_of(idata: Any, name: str) -> xr.Dataset:
    """One group as a plain dataset, under either arviz."""
    if name not in (names := _group_names(idata)):
        raise ValueError(f"The result has no group {name!r}, only {', '.join(names)}.")
    group = idata[name]
    return group.to_dataset() if isinstance(group, xr.DataTree) else group


def _group_names(idata: Any) -> list[str]:
    if isinstance(idata, xr.DataTree):
        return list(idata.children)
    if not hasattr(idata, "groups"):
        raise TypeError(
            f"A {type(idata).__name__} is no result. Give what a sampler or load_result returns."
        )
    return list(idata.groups())


def label_series(idata: Any, labels: Sequence[str] | None) -> Any:
    """The result with `labels` as its `series` coordinate, where it has one."""
    if labels is None:
        return idata
    groups = {name: group_of(idata, name) for name in _group_names(idata)}
    labelled = {
        name: group.assign_coords(series=list(labels)) if "series" in group.dims else group
        for name, group in groups.items()
    }
    return wrap(labelled, groups["posterior"].attrs)


def save_result(idata: Any, path: str | os.PathLike[str]) -> None:
    """Write a netCDF file that opens under either arviz."""
    with write_atomically(Path(path)) as draft:
        idata.to_netcdf(str(draft), engine="h5netcdf")


def load_result(path: str | os.PathLike[str]) -> Any:
    """The arviz data in a result file, whole and in memory, whichever arviz wrote it."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path}. A fit writes posterior.nc.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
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

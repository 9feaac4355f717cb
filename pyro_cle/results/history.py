"""The rounds of a fit as a dataset."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from pyro_cle.inference.state import LEVELS, Record

_MEASURES = (
    "tolerance",
    "ess",
    "simulations",
    "seconds",
    "failed",
    "step",
    "conditional_share",
    "blur",
)


def history_dataset(names: Sequence[str], chains: Sequence[Sequence[Record]]) -> xr.Dataset:
    """Chains that ran fewer rounds are padded with NaN."""
    parts = [_one_chain(names, history) for history in chains]
    return xr.concat(parts, "chain", join="outer").assign_coords(chain=np.arange(len(chains)))


def _one_chain(names: Sequence[str], history: Sequence[Record]) -> xr.Dataset:
    statistics = np.array([record.statistics for record in history]).transpose(0, 2, 1)
    return xr.Dataset(
        {
            **{name: ("round", [float(getattr(r, name)) for r in history]) for name in _MEASURES},
            "mean": (("round", "parameter"), statistics[:, 0]),
            "sd": (("round", "parameter"), statistics[:, 1]),
            "quantile": (("round", "level", "parameter"), statistics[:, 2:]),
        },
        coords={
            "round": np.arange(1, len(history) + 1),
            "parameter": list(names),
            "level": list(LEVELS),
        },
    )

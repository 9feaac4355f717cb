"""The dates behind a result's times."""

from typing import Any

import numpy as np

from pyro_cle.formats.tables.dates import SECONDS


def dates_of(idata: Any, times: np.ndarray) -> np.ndarray | None:
    """None unless the data were dated."""
    if not idata.attrs.get("time_origin") or not np.isfinite(times).all():
        return None
    unit = SECONDS[idata.attrs["time_unit"]]
    return np.datetime64(idata.attrs["time_origin"]) + (1e3 * unit * times).round().astype("m8[ms]")


def date_texts(idata: Any, times: np.ndarray) -> list[str] | None:
    """In ISO form, with a time of day only if some have one."""
    if (stamps := dates_of(idata, times)) is None:
        return None
    unit = next((u for u in "Dms" if (stamps == stamps.astype(f"M8[{u}]")).all()), "ms")
    return [str(stamp).replace("T", " ") for stamp in stamps.astype(f"M8[{unit}]")]

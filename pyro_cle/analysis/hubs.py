"""A forecast as the long table of quantiles that forecast hubs take."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyro_cle.formats.tables.dates import SECONDS
from pyro_cle.results.dates import date_texts
from pyro_cle.results.file import group_names, group_of
from pyro_cle.results.plots.parts import quantiles_of
from pyro_cle.results.stored_fit import paths_in

_LEVELS = (0.01, 0.025, *(n / 20 for n in range(1, 20)), 0.975, 0.99)


def hub_table(
    idata: Any,
    *,
    targets: Mapping[str, str] | None = None,
    location: str | None = None,
    levels: Sequence[float] | None = None,
) -> pd.DataFrame:
    """A forecast with one row for each target, location, time and quantile.

    Args:
        idata: What `forecast` returned.
        targets: Names for what is observed, such as `{"change(onset)": "wk inc case"}`.
        location: That of a single series. Several go by their labels.
        levels: Of the quantiles. None is the usual 23, from 0.01 to 0.99.

    Returns:
        The columns `reference_date`, `target`, `horizon`, `location`, `target_end_date`,
        `output_type`, `output_type_id` and `value`. The reference is the last datum, from which
        `horizon` counts the forecast's times. A week or a month goes by its last day, and data
        without dates by their times.
    """
    if "predictions" not in group_names(idata):
        raise ValueError("This result has no predictions. Give what forecast returns.")
    shares = np.array(_LEVELS if levels is None else levels, dtype=float)
    if shares.ndim != 1 or not (len(shares) and ((shares > 0) & (shares < 1)).all()):
        raise ValueError(f"levels must be a list of numbers between 0 and 1, not {levels!r}.")
    group = group_of(idata, "predictions")
    names = [str(name) for name in group.data_vars]
    for name in sorted({*(targets or ())} - {*names}):
        raise ValueError(f"{name!r} is not among the predictions: {', '.join(names)}.")
    if "series" in group.dims and location is not None:
        raise ValueError("The series' labels are their locations. Leave out location.")
    places = (
        [str(s) for s in group["series"].values] if "series" in group.dims else [location or "all"]
    )
    last = group_of(idata, "observed_data").dropna("time", how="all")["time"].values[-1]
    times = np.r_[last, group["time"].values]
    if idata.attrs.get("period") and idata.attrs.get("time_origin"):
        # A period's time is the midnight after its last day.
        ends = date_texts(idata, times - SECONDS["day"] / 2 / SECONDS[idata.attrs["time_unit"]])
        reference, *when = [end[:10] for end in ends or ()]
    else:
        reference, *when = date_texts(idata, times) or times.tolist()
    draws = paths_in(group).double().numpy()
    values = quantiles_of(draws.reshape(len(draws), -1), shares).reshape(-1, *draws.shape[1:])
    return pd.DataFrame(
        {
            "reference_date": reference,
            "target": (targets or {}).get(names[column], names[column]),
            "horizon": time + 1,
            "location": places[series],
            "target_end_date": when[time],
            "output_type": "quantile",
            "output_type_id": shares[level],
            "value": float(f"{values[level, series, time, column]:.6g}"),
        }
        for column, series, time, level in np.ndindex(
            len(names), len(places), len(when), len(shares)
        )
    )

"""The dates behind a result's times, and the times of dates."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pyro_cle.formats.tables import periods
from pyro_cle.formats.tables.dates import SECONDS, to_time
from pyro_cle.formats.tables.zones import zone_named

_DAYS_A_MONTH = SECONDS["month"] / SECONDS["day"]


def calendar_of(table: Any) -> xr.DataTree:
    """What stands for a result here, for a table that has not been fitted."""
    facts = {k: getattr(table, k) for k in ("time_origin", "time_unit", "time_zone", "period")}
    root = xr.Dataset(attrs={name: value for name, value in facts.items() if value})
    data = xr.Dataset(coords={"time": np.asarray(table.times)})
    return xr.DataTree.from_dict({"/": root, "observed_data": data})


def dates_of(idata: Any, times: np.ndarray) -> np.ndarray | None:
    """As the clocks of the data's time zone show them. None unless the data were dated."""
    if not idata.attrs.get("time_origin") or not np.isfinite(times).all():
        return None
    seconds = SECONDS[idata.attrs["time_unit"]] * np.asarray(times, float)
    # A trough lies a hair before its time.
    is_whole = np.abs(seconds - seconds.round()) <= 1e-9 * np.abs(seconds).max(initial=0)
    passed = (1e3 * np.where(is_whole, seconds.round(), seconds)).round().astype("m8[ms]")
    if not (name := idata.attrs.get("time_zone")):
        return np.datetime64(idata.attrs["time_origin"]) + passed
    origin, zone = pd.Timestamp(idata.attrs["time_origin"]), zone_named(name)
    origin = origin if origin.tzinfo else origin.tz_localize(zone)
    return (origin + pd.to_timedelta(passed)).tz_convert(zone).tz_localize(None).to_numpy("M8[ms]")


def date_texts(idata: Any, times: np.ndarray) -> list[str] | None:
    """In ISO form, with a time of day only if some have one."""
    if (stamps := dates_of(idata, times)) is None:
        return None
    unit = next((u for u in "Dms" if (stamps == stamps.astype(f"M8[{u}]")).all()), "ms")
    return [str(stamp).replace("T", " ") for stamp in stamps.astype(f"M8[{unit}]")]


def time_of(idata: Any, date: str, what: str, is_row: bool = True) -> float:
    """A label such as `2024-W07` is its period's end if it names a row, and else its start."""
    attrs, kind = idata.attrs, idata.attrs.get("period")
    edge = dates_of(idata, np.asarray(idata["observed_data"]["time"].values[-1:]))
    if edge is not None and (span := periods.span_of(date, kind, pd.Timestamp(edge[0]))):
        date = span[bool(is_row and kind)].isoformat()
    return to_time(date, attrs["time_origin"], attrs["time_unit"], what, attrs.get("time_zone"))


def later_times(idata: Any, times: np.ndarray, spacing: float, count: int) -> list[float]:
    """Times after `times`, in whole months or days of the calendar if the data are so."""
    plain = [float(f"{times[-1] + n * spacing:.12g}") for n in range(1, count + 1)]
    if (stamps := dates_of(idata, times)) is None:
        return plain
    dates, days = pd.DatetimeIndex(stamps), spacing * SECONDS[idata.attrs["time_unit"]] / 86400
    months = round(days / _DAYS_A_MONTH)
    is_monthly = months and abs(days - months * _DAYS_A_MONTH) < 3 and len(dates) > 1
    step: pd.offsets.BaseOffset
    if is_monthly and dates.is_month_end.all():
        step = pd.offsets.MonthEnd(months)
    elif is_monthly and len(set(dates.day)) == 1:
        step = pd.DateOffset(months=months)
    elif "time_zone" in idata.attrs and round(days) and abs(days - round(days)) < 0.05:
        step = pd.DateOffset(days=round(days))
    else:
        return plain
    ahead = [time_of(idata, str(dates[-1] + n * step), "A time") for n in range(count + 1)]
    return [time + (times[-1] - ahead[0]) for time in ahead[1:]]

"""Time zones: which one a table is in, and what its clocks show."""

import re
import warnings
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import pairwise
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

_OFFSET = re.compile(r"(?:UTC)?([+-])(\d\d):(\d\d)")


def zone_named(name: str) -> tzinfo:
    if name == "UTC":
        return UTC
    if offset := _OFFSET.fullmatch(name):
        size = timedelta(hours=int(offset[2]), minutes=int(offset[3]))
        return timezone(-size if offset[1] == "-" else size)
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(
            f"{name!r} is no time zone; give one such as 'Europe/Berlin' or '+01:00'"
        ) from None


def name_of(zone: tzinfo | None) -> str | None:
    """None unless `zone_named` would give it back."""
    try:
        zone_named(str(zone))
    except ValueError:
        return None
    return str(zone)


def localized(moment: datetime, zone: tzinfo) -> datetime:
    """In UTC, where subtraction counts the hours that have passed."""
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=zone)
        if moment.utcoffset() != moment.replace(fold=1).utcoffset() and moment.time().hour:
            raise ValueError(
                f"the clocks of {zone} skipped or repeated {moment:%Y-%m-%d %H:%M}; add its "
                "offset, as in 02:30+01:00"
            )
    return moment.astimezone(UTC)


def zone_of(moments: Sequence[datetime], origin: datetime | None) -> str:
    """One that has the offsets that the moments are written with."""
    first = min(moments)
    offsets = {moment.utcoffset() for moment in moments}
    is_open = origin is not None and origin.tzinfo is None and first.tzinfo is not UTC
    if len(offsets) == 1 and not is_open:
        return str(first.tzinfo)
    ordered = sorted(moments)
    turns = [m for pair in pairwise(ordered) if pair[0].tzinfo != pair[1].tzinfo for m in pair]
    fitting = [
        zone
        for zone in map(ZoneInfo, sorted(n for n in available_timezones() if "/" in n))
        if all(
            m.astimezone(zone).utcoffset() == m.utcoffset() for m in (first, *turns, ordered[-1])
        )
    ]
    chosen = fitting[-1] if fitting and len(offsets) > 1 else first.tzinfo
    if (
        origin
        and is_open
        and len({zone.utcoffset(origin) for zone in (*fitting, chosen) if zone}) > 1
    ):
        warnings.warn(
            f"The table gives offsets but no time zone, and the clocks may have changed since "
            f"time_origin, which was read as {origin.replace(tzinfo=chosen)}. Set time_zone=, "
            "such as 'Europe/Berlin', or give time_origin its offset.",
            stacklevel=2,
        )
    return str(chosen)

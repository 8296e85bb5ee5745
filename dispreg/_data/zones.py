"""A time zone is saved as text: its name in the IANA database, or an offset such as "+01:00"."""

import datetime
import re
import zoneinfo

import numpy as np

from dispreg._typing import Floats

DAY = 86400.0
EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
# These are the starts of the years 2 and 9999, between which Python can apply any zone.
_SUPPORTED_SECONDS = (-62_104_060_800.0, 253_370_764_800.0)
# dateutil gives a zone's name only as the end of a file's path, in the zone's text.
_DATEUTIL_NAME = re.compile(r"tzfile\('(?:.*zoneinfo/)?([^/].*)'\)")


def zone_name(moment: datetime.datetime) -> str:
    """Name the zone of an aware moment, or give the moment's offset if the zone has no name."""
    zone = moment.tzinfo
    # The name is the attribute "key" in zoneinfo, and "zone" in pytz.
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    if match := _DATEUTIL_NAME.fullmatch(str(zone)):
        return match[1]
    offset = moment.utcoffset()
    if not offset:
        return "UTC"
    return datetime.timezone(offset).tzname(None).removeprefix("UTC")


def _zone_named(name: str) -> datetime.tzinfo | None:
    if name == "UTC":
        return datetime.UTC
    if name.startswith(("+", "-")):
        return datetime.time.fromisoformat(f"00:00{name}").tzinfo
    return zoneinfo.ZoneInfo(name)


def _offsets(instants: Floats, zone: datetime.tzinfo | None) -> Floats:
    """Return the seconds by which a zone's clock is ahead of UTC at each instant."""
    offsets = []
    for seconds in np.clip(instants, *_SUPPORTED_SECONDS).tolist():
        moment = (EPOCH + datetime.timedelta(seconds=seconds)).astimezone(zone)
        offsets.append((moment.utcoffset() or datetime.timedelta()).total_seconds())
    return np.array(offsets)


def on_local_clock(instants: Floats, name: str) -> Floats:
    """Turn seconds since 1970 in UTC into seconds since 1970 on a zone's clock."""
    zone = _zone_named(name)
    known = np.nan_to_num(instants)
    days, day_of_row = np.unique(np.floor(known / DAY), return_inverse=True)
    # The offset is looked up once a day, and row by row only on the days when it changes.
    at_start = _offsets(days * DAY, zone)
    is_changing = (at_start != _offsets((days + 1) * DAY, zone))[day_of_row]
    offsets = at_start[day_of_row]
    if is_changing.any():
        offsets[is_changing] = _offsets(known[is_changing], zone)
    return instants + offsets

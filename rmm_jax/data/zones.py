"""Moving times between UTC and a zone's own clock. Both are nanoseconds since 1970."""

import zoneinfo

import numpy as np
import polars as pl

from rmm_jax.support.errors import InputError, suggestion

UTC = "UTC"


def checked_zone(name: str) -> str:
    if not name:
        return name
    known = {zone.lower(): zone for zone in sorted(zoneinfo.available_timezones())}
    if name.lower() not in known:
        nearest = suggestion(name, known.values())
        advice = nearest if nearest.endswith("?") else "write it as America/New_York"
        raise InputError(f"there is no zone {name!r}; {advice}")
    return known[name.lower()]


def from_utc(times: np.ndarray, zone: str) -> np.ndarray:
    local = pl.Series(times).cast(pl.Datetime("ns", UTC)).dt.convert_time_zone(zone)
    return local.dt.replace_time_zone(None).dt.epoch("ns").to_numpy()


def to_utc(times: np.ndarray, zone: str, where: str) -> np.ndarray:
    """A time that the clocks show twice, or never, is refused."""
    local = pl.Series(times).cast(pl.Datetime("ns"))
    zoned = local.dt.replace_time_zone(zone, ambiguous="null", non_existent="null")
    if zoned.null_count():
        raise InputError(
            f"{where}: {local.filter(zoned.is_null())[0]} falls where the clocks change in {zone}, "
            "so it is not one moment; give such times in UTC"
        )
    return zoned.dt.epoch("ns").to_numpy()

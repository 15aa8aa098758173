"""From stamps to the starts of their intervals, on the clock that is asked for."""

import numpy as np
import pandas as pd

from gridmfg.data.cells import MINUTES_A_DAY, time_of_day
from gridmfg.data.options import ReadOptions
from gridmfg.data.stamps import Stamps, is_descending
from gridmfg.data.zones import clock_jumps_at, zone_in
from gridmfg.errors import InputError
from gridmfg.support.arrays import Array

HOUR = 60


def interval_starts(
    stamps: Stamps, length: Array, present: Array, options: ReadOptions
) -> tuple[Array, Array]:
    """In minutes, like `stamps.times`; and which of them could be placed on that clock."""
    zone = options.file_timezone or zone_in(stamps.label)
    jump, doubtful = np.zeros_like(length), stamps.elapsed
    if stamps.ends and not stamps.interval:
        jump, doubtful = _clock_jumps(stamps, length, zone)
    start = stamps.times - length - jump if stamps.ends else stamps.times
    if options.zone is None:
        return start, np.full(len(start), True) if doubtful is None else ~doubtful

    if stamps.offset is not None and not (stamps.abbreviated and options.file_timezone):
        instants = _as_times(start - (stamps.offset - jump)).tz_localize("UTC")
    elif zone is None:
        raise InputError("does not say which time zone it is in: give the option file_timezone")
    else:
        instants = _localized(start, stamps, zone)
        says_summer_time = options.file_timezone or "/" in stamps.label
        if not says_summer_time and (instants.isna() & present).any():
            raise InputError(
                f"has values in the hour that {zone} skips in spring. If it keeps winter time all "
                "year, give file_timezone a fixed zone, such as 'Etc/GMT-1' for UTC+1; if not, "
                f"{zone!r}"
            )
    moved = instants.tz_convert(options.zone).tz_localize(None).to_numpy().astype("datetime64[m]")
    placed = ~np.isnat(moved)
    return np.where(placed, moved.astype(np.int64), start), placed


def described(stamps: Stamps, options: ReadOptions) -> str:
    """What the stamps were taken for, and the result's clock."""
    clock = options.zone or zone_in(stamps.label) or "the time as written"
    if stamps.offset is not None and not options.zone:
        offsets = pd.unique(stamps.offset)
        clock = " and ".join(f"UTC{'-' if x < 0 else '+'}{time_of_day(abs(x))}" for x in offsets)
    which = repr(stamps.label) if stamps.label else "its times"
    return f"with {which} as {'ends' if stamps.ends else 'starts'}, in {clock}"


def _clock_jumps(stamps: Stamps, length: Array, zone: str | None) -> tuple[Array, Array]:
    """The minutes by which the clock jumped as each interval ended, and the days in doubt.

    A stamp at the moment of a change is on the new clock, while its interval is on the old one:
    in spring, the half hour from 01:30 ends at 03:00.
    """
    ends, offset = stamps.times, stamps.offset
    if offset is None:
        order = np.arange(len(ends))[:: -1 if is_descending(ends) else 1]
    else:
        order = np.argsort(ends - offset, kind="stable")
    jump = np.zeros_like(ends)
    jump[order[1:]] = np.diff(ends[order]) - length[order[1:]]
    jump[(np.abs(jump) != HOUR) | (ends % HOUR > 0)] = 0
    days, doubtful_days = (ends - 1) // MINUTES_A_DAY, []
    if offset is not None:
        jump[order[1:]] *= np.diff(offset[order]) == jump[order[1:]]
    elif stamps.calendar.doubt:
        jump[:] = 0
    for at in np.flatnonzero(jump) if offset is None else ():
        # The stamp may also be the first after the change, as in 01:00, 02:00, 04:00.
        at_it, an_interval_before = (
            clock_jumps_at(int(time), int(jump[at]), zone)
            for time in (ends[at], ends[at] - length[at])
        )
        if at_it and an_interval_before and length[at] == HOUR:
            doubtful_days.append(days[at])
        jump[at] *= at_it
    return jump, np.isin(days, doubtful_days)


def _localized(start: Array, stamps: Stamps, zone: str) -> pd.DatetimeIndex:
    """NaT in the hour that the zone skips."""
    since_midnight = 0 if stamps.elapsed is None else stamps.elapsed * stamps.minute
    local = _as_times(start - since_midnight)
    # Of an hour that comes twice, the first is summer time. Periods count on from midnight.
    first = ~local.duplicated(keep="first" if start[0] <= start[-1] else "last")
    first |= False if stamps.elapsed is None else stamps.elapsed
    instants = local.tz_localize(zone, ambiguous=first, nonexistent="NaT")
    return instants + np.asarray(since_midnight, dtype="timedelta64[m]")


def _as_times(minutes: Array) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(minutes.astype("datetime64[m]").astype("datetime64[s]"))

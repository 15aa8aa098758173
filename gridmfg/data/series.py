"""A file's readings as intervals on one clock."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridmfg.data import green_button, nem12
from gridmfg.data.cells import MINUTES_A_DAY
from gridmfg.data.checks import check_one_quantity, check_one_series, check_regular
from gridmfg.data.dates import dates_for_order, parse_dates
from gridmfg.data.layouts import extract
from gridmfg.data.options import ReadOptions
from gridmfg.data.stamps import Stamps
from gridmfg.data.table import find_table
from gridmfg.data.text import read_utf8
from gridmfg.data.zones import zone_in
from gridmfg.errors import InputError
from gridmfg.support.arrays import Array
from gridmfg.support.files import FilePath


@dataclass(frozen=True)
class Series:
    """Values, each over an interval of `length` minutes from its `start`.

    Attributes:
        start: Minutes on the chosen clock: since 1970 if `dated`, and otherwise from some midnight.
        days: The days that the file has rows for, with or without values.
        skipped: How many values were left out, by reason.
    """

    values: Array
    start: Array
    length: Array
    dated: bool
    days: Array
    skipped: dict[str, int]

    @property
    def finest_steps(self) -> int:
        return max(1, round(MINUTES_A_DAY / int(self.length.min())))


def read_series(
    path: FilePath, column: str | None, options: ReadOptions, by_date: bool = False
) -> Series:
    """Find the table, read its values and stamps, check that reading, and put it on a clock.

    Dates are parsed only if the options need them, or if days are wanted in order, `by_date`.
    """
    text = read_utf8(path, column, options.sheet)
    meter_file = green_button.as_csv(text) or nem12.as_csv(text)
    if meter_file is not None:
        text, column = meter_file, column or "value"
    table = find_table(text, column)
    readings = extract(table, column, options)
    stamps, present = readings.stamps, ~np.isnan(readings.values)
    if not present.any():
        raise InputError(f"has no number in the column {column!r}")

    if meter_file is not None:
        check_one_quantity(table, readings)
    check_one_series(table, readings)
    length = _lengths(stamps, present, options.interval_minutes)
    if options.interval_minutes is None:
        check_regular(readings, step=int(np.gcd.reduce(np.flatnonzero(np.bincount(length)))))

    dates = _dates(stamps, options, by_date)
    start = (stamps.day if dates is None else dates) * MINUTES_A_DAY + stamps.minute
    if stamps.ends is None and options.stamps is None and not stamps.interval:
        raise InputError(
            "starts within a day and stops at midnight, so its stamps may mark the start or the "
            "end of their intervals: say which with the option stamps"
        )
    if stamps.ends if options.stamps is None or stamps.interval else options.stamps == "end":
        start -= length
    start, placed = _on_clock(start, stamps, present, options)
    day = start // MINUTES_A_DAY
    wanted = _in_range(day, options)
    kept = wanted & present & placed
    if not (wanted & present).any():
        raise InputError("has no value on the chosen dates")
    if not kept.any():
        raise InputError("has only days with a clock change: give the option file_timezone")
    skipped = {
        "missing": int((wanted & ~present).sum()),
        "without a stamp": readings.unstamped,
        "at a clock change": int((wanted & present & ~placed).sum()),
    }
    rows = slice(None) if kept.all() else kept
    days = pd.unique(day[wanted])
    return Series(
        readings.values[rows], start[rows], length[rows], dates is not None, days, skipped
    )


def _lengths(stamps: Stamps, present: Array, interval: int | None) -> Array:
    """The usual gap between values, taken day by day, since files change their resolution."""
    if fixed := stamps.interval or interval:
        return np.full(len(present), fixed)
    span = 2 * MINUTES_A_DAY
    day, times = stamps.day[present], (stamps.day * span + stamps.minute)[present]
    if ((gap := np.diff(times)) < 0).any():
        times = np.sort(times)
        day, gap = times // span, np.diff(times)
    same_day = (day[1:] == day[:-1]) & (gap > 0)
    day, gap = day[1:][same_day], gap[same_day]
    if not len(gap):
        raise InputError("has one value a day, which says nothing of a day's shape")
    length = np.full(stamps.day.max() + 1, np.bincount(gap).argmax())
    least = np.full(len(length), MINUTES_A_DAY)
    np.minimum.at(least, day, gap)
    # A day is trusted to have its own resolution if that accounts for over half of it.
    trusted = np.bincount(day, minlength=len(length)) * least > MINUTES_A_DAY / 2
    return np.asarray(np.where(trusted & (least <= 60), least, length)[stamps.day])


def _dates(stamps: Stamps, options: ReadOptions, by_date: bool) -> Array | None:
    """Each reading's day since 1970; None if it is not needed, or the file's order must do."""
    if stamps.dates is None and options.needs_dates:
        raise InputError("has no dates, so it takes no time zone, date range or weekdays")
    if stamps.dates is None or not (options.needs_dates or by_date):
        return None
    parse = parse_dates if options.needs_dates else dates_for_order
    dates = parse(stamps.dates, options.dayfirst)
    return None if dates is None else dates.astype(np.int64)[stamps.day]


def _on_clock(
    start: Array, stamps: Stamps, present: Array, options: ReadOptions
) -> tuple[Array, Array]:
    """The starts on the clock that is asked for, and which of them can be placed on it."""
    target = options.timezone or options.file_timezone
    if target is None:
        return start, np.full(len(start), True) if stamps.elapsed is None else ~stamps.elapsed
    zone = options.file_timezone or zone_in(stamps.label)
    if stamps.offset is not None and not (stamps.abbreviated and options.file_timezone):
        instants = _clock(start - stamps.offset).tz_localize("UTC")
    elif zone is None:
        raise InputError("does not say which time zone it is in: give the option file_timezone")
    else:
        since_midnight = 0 if stamps.elapsed is None else stamps.elapsed * stamps.minute
        local = _clock(start - since_midnight)
        # Of an hour that comes twice, the first is summer time. Periods count on from midnight.
        first = ~local.duplicated(keep="first" if start[0] <= start[-1] else "last")
        first |= False if stamps.elapsed is None else stamps.elapsed
        instants = local.tz_localize(zone, ambiguous=first, nonexistent="NaT")
        instants += np.asarray(since_midnight, dtype="timedelta64[m]")
        says_summer_time = options.file_timezone or "/" in stamps.label
        if not says_summer_time and (instants.isna() & present).any() and not stamps.ends:
            raise InputError(
                f"has values in the hour that {zone} skips in spring, so it may keep winter time "
                "all year: give the option file_timezone"
            )
    moved = instants.tz_convert(target).tz_localize(None).to_numpy().astype("datetime64[m]")
    placed = ~np.isnat(moved)
    return np.where(placed, moved.astype(np.int64), start), placed


def _clock(minutes: Array) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(minutes.astype("datetime64[m]").astype("datetime64[s]"))


def _in_range(days: Array, options: ReadOptions) -> Array:
    dates = days.astype("datetime64[D]")
    wanted = np.is_busday(dates) if options.weekdays else np.full(len(days), True)
    if options.start is not None:
        wanted &= dates >= np.datetime64(options.start)
    if options.end is not None:
        wanted &= dates <= np.datetime64(options.end)
    return np.asarray(wanted)

"""When each reading was taken, as the file writes it.

Distinct dates and times are few even in a long file, so each is parsed once.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gridmfg.arrays import Array
from gridmfg.data.cells import (
    MINUTES_A_DAY,
    TIME,
    is_date,
    is_range,
    minute_of_day,
    utc_offset,
)
from gridmfg.errors import InputError

PERIOD_NUMBER = re.compile(r"(?:HE ?|H)?(\d{1,4})(?:\.0)?", re.IGNORECASE)
PERIODS_A_DAY = np.array([24, 48, 96, 144, 288, 1440])


@dataclass(frozen=True)
class Stamps:
    """For each reading, its `minute` after midnight and its `day`, an index into `dates`.

    Attributes:
        dates: As written, since the mean day seldom needs to know which date is which.
        ends: Whether the file shows that stamps mark their interval's end.
        interval: The minutes that a reading covers, where the layout says.
        elapsed: For numbered periods, whether the reading is on a day with a clock change,
            when its minute counts time since midnight and not the clock.
        offset: The minutes ahead of UTC, where each stamp says.
        label: The header above the stamps, which may name their time zone.
    """

    minute: Array
    day: Array
    dates: list[str] | None
    ends: bool = False
    interval: int | None = None
    elapsed: Array | None = None
    offset: Array | None = None
    label: str = ""


def from_times(
    times: pd.Series, dates: pd.Series | None, ends: bool, label: str
) -> tuple[Array, Stamps]:
    """Which rows have a stamp, and those stamps. Without `dates`, `times` may carry them."""
    day_text, time_text = _split(times.tolist())
    time_code, time_names = pd.factorize(time_text)
    day, day_names = pd.factorize(day_text if dates is None else dates.to_numpy())
    dated = _each(is_date, day_names)[day]
    minute = _each(minute_of_day, time_names, float)[time_code]
    if dates is None:
        # A spreadsheet drops the time from a stamp at midnight.
        bare = _each(lambda text: not text, time_names)[time_code] & dated
        minute[bare & ~_each(re.compile("[a-z]{4}:? ", re.I).search, day_names)[day]] = 0
    kept = _refuse_gaps(times, ~np.isnan(minute))

    ranges = is_range(times[kept].iloc[0].strip())
    offset = _each(utc_offset, time_names, float)[time_code][kept]
    minute = minute[kept].astype(np.int64)
    ends = not ranges and (ends or (minute.max() == MINUTES_A_DAY and minute.min() > 0))
    known = None if ranges or np.isnan(offset).any() else offset.astype(np.int64)
    names = list(day_names) if dated.any() else None
    return kept, Stamps(minute, day[kept], names, ends=ends, offset=known, label=label)


def from_periods(periods: pd.Series, dates: pd.Series | None, label: str) -> tuple[Array, Stamps]:
    """Rows that number the periods of each day, from 0 or from 1."""
    code, names = pd.factorize(periods.to_numpy())
    number = _each(_period_number, names, float)[code]
    kept = _refuse_gaps(periods, ~np.isnan(number))
    number = number[kept].astype(np.int64)
    number -= int(number.min() > 0)
    if dates is None:
        day, day_names = np.cumsum(np.diff(number, prepend=0) < 0), None
    else:
        day, distinct = pd.factorize(dates[kept].to_numpy())
        day_names = list(distinct)

    last = np.zeros(day.max() + 1, dtype=np.int64)
    np.maximum.at(last, day, number + 1)
    usual = _periods_a_day(last, label)
    changed = (last > usual) | (last == usual - usual / 24)
    interval = MINUTES_A_DAY // usual
    return kept, Stamps(
        number * interval, day, day_names, interval=interval, elapsed=changed[day], label=label
    )


def from_header(names: list[str], days: pd.Series) -> tuple[Array, Stamps]:
    """Which columns to keep, and their stamps row by row, for times across the columns."""
    if TIME.search(names[0]):
        minute = np.array([minute_of_day(name) for name in names], dtype=float)
        if np.isnan(minute).any():
            raise InputError(f"{names[np.isnan(minute).argmax()]!r} is not a time of day")
        minute = minute.astype(np.int64)
        closes_day = minute[-1] % MINUTES_A_DAY == 0
        ends = closes_day and minute[0] > 0
        if closes_day:
            minute[-1] = MINUTES_A_DAY
        # With midnight at both ends, the last belongs to the next day.
        kept = minute < MINUTES_A_DAY + ends
    else:
        usual = _periods_a_day(np.array([len(names)]), "the header")
        minute, ends = np.arange(len(names)) * (MINUTES_A_DAY // usual), False
        kept = minute < MINUTES_A_DAY
    day, dates = pd.factorize(days.to_numpy())
    known = list(dates) if all(map(is_date, dates)) else None
    return kept, Stamps(np.tile(minute[kept], len(day)), day.repeat(kept.sum()), known, bool(ends))


def from_order(count: int, interval: int | None) -> Stamps:
    """Rows without stamps: evenly spaced from midnight, and by default one day."""
    if interval is None:
        one_day = count in PERIODS_A_DAY[:-1] or (0 < count < 24 and MINUTES_A_DAY % count == 0)
        if not one_day:
            raise InputError(
                f"has {count} values and no times, which is not plainly one day: "
                "give the minutes between values with the option interval_minutes"
            )
        interval = MINUTES_A_DAY // count
    day, minute = np.divmod(np.arange(count) * interval, MINUTES_A_DAY)
    return Stamps(minute, day, None, interval=interval)


def _each(parse: Callable[[str], Any], texts: Any, dtype: type = bool) -> Array:
    return np.array([parse(text.strip()) for text in texts], dtype=dtype)


def _split(cells: list[str]) -> tuple[Array, Array]:
    """Each cell before and from its first time of day; of a range, only the start."""
    middle = cells[len(cells) // 2]
    if is_range(middle) and " - " in middle:
        cells = [cell.partition(" - ")[0] for cell in cells]
    found = TIME.search(middle)
    if found and ":" in found[0] and not is_date(middle[found.end() :]):
        cuts = [max(at - 2, 0) if (at := cell.find(":")) >= 0 else len(cell) for cell in cells]
        return (
            np.array([cell[:cut] for cell, cut in zip(cells, cuts, strict=True)], dtype=object),
            np.array([cell[cut:] for cell, cut in zip(cells, cuts, strict=True)], dtype=object),
        )
    times = [found[0] if (found := TIME.search(cell)) else "" for cell in cells]
    days = [cell.replace(time, " ", 1) for cell, time in zip(cells, times, strict=True)]
    return np.array(days, dtype=object), np.array(times, dtype=object)


def _refuse_gaps(cells: pd.Series, stamped: Array) -> Array:
    """Blank rows, repeated headers and notes have no stamp. A broken stamp is an error."""
    for line, cell in cells[~stamped].items():
        if re.fullmatch(r"\d[\d\s./T-]*:[\d\s:.+-]*", cell.strip()):
            raise InputError(f"line {line}: {cell.strip()!r:.40} is not a time of day")
    if not stamped.any():
        raise InputError("has no time of day that can be read")
    return stamped


def _period_number(text: str) -> int | None:
    found = PERIOD_NUMBER.fullmatch(text)
    return int(found[1]) if found else None


def _periods_a_day(last: Array, label: str) -> int:
    """From each day's last period, which a clock change moves by an hour."""
    for usual in PERIODS_A_DAY.tolist():
        if abs(last.max() - usual) <= usual / 24:
            return int(usual)
    raise InputError(f"the periods in {label} run to {last.max()}, which does not make a day")

"""When each reading was taken, as the file writes it.

Distinct dates and times are few even in a long file, so each is parsed once.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gridmfg.arrays import Array
from gridmfg.data.byte_cells import cut_at, decoded, distinct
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
    """Which rows have a stamp, and those stamps. `times` is bytes, and may carry the dates."""
    cells = np.ascontiguousarray(times, dtype=bytes)
    day_text, time_text = _split(cells)
    time_code, time_names = distinct(time_text)
    day, day_names = distinct(day_text) if dates is None else pd.factorize(dates)
    dated = _each(is_date, day_names)
    minute = _each(minute_of_day, time_names, float)[time_code]
    if dates is None and "" in time_names:
        # A spreadsheet drops the time from a stamp at midnight.
        bare = _each(lambda text: not text, time_names)[time_code] & dated[day]
        minute[bare & ~_each(re.compile("[a-z]{4}:? ", re.I).search, day_names)[day]] = 0
    kept = ~np.isnan(minute)
    _refuse_gaps(zip(times.index[~kept], map(decoded, cells[~kept]), strict=True), kept)

    ranges = is_range(decoded(cells[kept.argmax()]).strip())
    if not kept.all():
        minute, day, time_code = minute[kept], day[kept], time_code[kept]
    minute, offset = minute.astype(np.int64), _each(utc_offset, time_names, float)[time_code]
    ends = not ranges and (ends or (minute.max() == MINUTES_A_DAY and minute.min() > 0))
    known = None if ranges or np.isnan(offset).any() else offset.astype(np.int64)
    names = list(day_names) if dated.any() else None
    return kept, Stamps(minute, day, names, ends=ends, offset=known, label=label)


def from_periods(periods: pd.Series, dates: pd.Series | None, label: str) -> tuple[Array, Stamps]:
    """Rows that number the periods of each day, from 0 or from 1."""
    code, names = pd.factorize(periods)
    number = _each(_period_number, names, float)[code]
    kept = ~np.isnan(number)
    _refuse_gaps(periods[~kept].items(), kept)
    number = number[kept].astype(np.int64)
    number -= int(number.min() > 0)
    if dates is None:
        day, day_names = np.cumsum(np.diff(number, prepend=0) < 0), None
    else:
        day, written = pd.factorize(dates[kept])
        day_names = list(written)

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


def _split(cells: Array) -> tuple[Array, Array]:
    """Each cell before and from its first time of day; of a range, only the start."""
    middle = decoded(cells[len(cells) // 2])
    if is_range(middle) and " - " in middle:
        cells, middle = np.strings.partition(cells, b" - ")[0], middle.partition(" - ")[0]
    found = TIME.search(middle)
    if found and ":" in found[0] and not is_date(middle[found.end() :]):
        colon = np.strings.find(cells, b":")
        return cut_at(cells, np.where(colon < 0, cells.itemsize, np.maximum(colon - 2, 0)))
    texts = list(map(decoded, cells.tolist()))
    times = [found[0] if (found := TIME.search(text)) else "" for text in texts]
    days = [text.replace(time, " ", 1) for text, time in zip(texts, times, strict=True)]
    return np.strings.encode(days), np.strings.encode(times)


def _refuse_gaps(unstamped: Iterable[tuple[int, str]], stamped: Array) -> None:
    """Blank rows, repeated headers and notes have no stamp. A broken stamp is an error."""
    for line, cell in unstamped:
        if re.fullmatch(r"\d[\d\s./T-]*:[\d\s:.+-]*", cell.strip()):
            raise InputError(f"line {line}: {cell.strip()!r:.40} is not a time of day")
    if not stamped.any():
        raise InputError("has no time of day that can be read")


def _period_number(text: str) -> int | None:
    found = PERIOD_NUMBER.fullmatch(text)
    return int(found[1]) if found else None


def _periods_a_day(last: Array, label: str) -> int:
    """From each day's last period, which a clock change moves by an hour."""
    for usual in PERIODS_A_DAY.tolist():
        if abs(last.max() - usual) <= usual / 24:
            return int(usual)
    raise InputError(f"the periods in {label} run to {last.max()}, which does not make a day")

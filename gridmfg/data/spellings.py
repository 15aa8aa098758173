"""Other ways to write a time, and how each becomes a plain stamp such as "2024-01-15 13:30"."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from gridmfg.data.byte_cells import distinct
from gridmfg.data.cells import MINUTES_A_DAY, NUMERIC_DATE, TIME, mostly, snapped
from gridmfg.support.arrays import Array

Respelling: TypeAlias = Callable[[Array], Array]
"""From a column of bytes to plain stamps, also bytes."""

SECONDS_A_DAY = 60 * MINUTES_A_DAY
SPREADSHEET_DAYS_AT_1970 = 25_569

_HOUR_RANGE = re.compile(r"(.*\s)?(\d\d?)\s*h?\s*[-–—~]\s*(\d\d?)\s*(?:h|uhr|時)?", re.I)
_PATTERNS = {
    re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)[T ]?([0-2]\d)([0-5]\d)(?:00)?(Z?)"): (
        r"\1-\2-\3 \4:\5\6"
    ),
    re.compile(rf"({NUMERIC_DATE.pattern}) (?:kl[.o] )?(?P<h>\d\d?)\.(?P<m>\d\d)(?:\.00)?"): (
        r"\1 \g<h>:\g<m>"
    ),
}


def respelling(sample: list[str]) -> Respelling | None:
    """For a column with these cells; None if it holds no times."""
    if mostly(TIME.search, sample):
        return np.asarray
    if mostly(hour_range, sample, share=0.8):
        return partial(_each_cell, hour_range)
    for pattern, plain in _PATTERNS.items():
        if mostly(pattern.fullmatch, sample):
            return partial(_each_cell, partial(pattern.sub, plain))
    return _counting(np.unique(_numbers(np.strings.encode(sample)))) if sample else None


def hour_range(cell: str) -> str | None:
    """ "23 - 00" as "23:00 - 24:00"."""
    found = _HOUR_RANGE.fullmatch(cell)
    if found is None or (int(found[3]) - int(found[2])) % 24 != 1:
        return None
    return f"{found[1] or ''}{int(found[2]):02}:00 - {int(found[2]) + 1:02}:00"


def _each_cell(respell: Callable[[str], str | None], cells: Array) -> Array:
    codes, texts = distinct(cells)
    return np.strings.encode([respell(text.strip()) or text for text in texts])[codes]


def _numbers(cells: Array) -> Array:
    with suppress(ValueError):
        return cells.astype(float)
    texts = np.strings.replace(cells, b",", b".").astype(object)
    return np.asarray(pd.to_numeric(texts, errors="coerce"), dtype=float)


def _counting(numbers: Array) -> Respelling | None:
    """Numbers are times if they rise in even steps, in a range that some count of time has."""
    numbers = numbers[np.isfinite(numbers)]
    if len(numbers) < 4:
        return None
    steps = np.diff(numbers)
    step, size = float(np.median(steps)), float(np.median(numbers))
    if np.mean(np.abs(steps - step) < 0.3 * step) < 0.6:
        return None
    if 20_000 < size < 80_000 and step < 0.26:
        return _from_spreadsheet_days
    ticks = 1000 ** round(np.log10(max(size, 1) / 1e9) / 3)  # In a second, if this is Unix time.
    if 1 <= ticks <= 1e9 and 3e8 < size / ticks < 4.2e9 and 1 <= step / ticks < SECONDS_A_DAY / 3:
        return lambda cells: np.strings.add(_stamps(_numbers(cells) / ticks), b"Z")
    return None


def _from_spreadsheet_days(cells: Array) -> Array:
    """They are rounded to some decimals, so each is moved to the nearest round time."""
    days = _numbers(cells)
    exact = (np.nanmax(np.abs(days - days.round(decimals))) < 1e-9 for decimals in range(9))
    decimals = next((count for count, is_exact in enumerate(exact) if is_exact), 9)
    seconds = (days - SPREADSHEET_DAYS_AT_1970) * SECONDS_A_DAY
    return _stamps(snapped(seconds, tolerance=SECONDS_A_DAY / 10**decimals))


def _stamps(seconds: Array) -> Array:
    """From seconds since 1970. What is no such count becomes "NaT", which is no stamp."""
    seconds = np.where((seconds > -2e9) & (seconds < 5e9), np.rint(seconds), np.nan)
    return np.asarray(seconds.astype("datetime64[s]").astype("S19"))

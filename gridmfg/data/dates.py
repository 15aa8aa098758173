"""Dates as they are written in files."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridmfg.data.cells import DATE, NUMERIC_DATE
from gridmfg.support.arrays import Array


class Calendar(NamedTuple):
    """How far the numbers of a file's days can be taken for dates. A mean day needs none.

    Attributes:
        dated: Whether they count from 1 January 1970. If not, they only tell the days apart.
        doubt: Why no option may rely on them; empty if it may.
    """

    dated: bool = False
    doubt: str = "has no dates, so it takes no time zone, date range or weekdays"


def day_numbers(texts: Sequence[str], dayfirst: bool | None) -> tuple[Array, Calendar]:
    """One for each text. One order of day and month holds for them all.

    If both orders give dates, the one that keeps them closer together is taken, with a doubt.
    """
    may_differ = dayfirst is None and not all(re.match(r"\d{4}", text) for text in texts)
    orders = (True, False) if may_differ else (bool(dayfirst),)
    readings = [_parsed([_plain(text, order) for text in texts]) for order in orders]
    fitting = [dates.astype(np.int64) for dates in readings if not np.isnat(dates).any()]
    if not fitting:
        text = texts[int(min(map(np.isnat, readings), key=np.sum).argmax())]
        return np.arange(len(texts)), Calendar(doubt=f"{text.strip()!r:.40} is not a date")
    doubt = ""
    if (differs := fitting[0] != fitting[-1]).any():
        doubt = (
            f"the date {texts[differs.argmax()].strip():.40} may have its day or its month first: "
            "say which with the option dayfirst"
        )
    return min(fitting, key=np.ptp), Calendar(dated=True, doubt=doubt)


def _parsed(plain: list[str]) -> Array:
    """NaT for what is no date. pandas gives the year 1 to a date that has none."""
    dates = pd.to_datetime(plain, format="mixed", errors="coerce")
    return np.asarray(dates.where(dates.year > 1), dtype="datetime64[D]")


def _plain(text: str, dayfirst: bool) -> str:
    """With the year first, as pandas takes `dayfirst` for a mere hint and decides date by date."""
    if found := NUMERIC_DATE.search(text):
        first, second, year = found.group(1, 3, 4)
        if len(first) == 4:
            return f"{first}-{second}-{year}"
        if len(year) == 2:
            year = ("20" if year < "69" else "19") + year
        return f"{year}-{second}-{first}" if dayfirst else f"{year}-{first}-{second}"
    found = DATE.search(text)
    return re.sub(" ?[年년月월] ?", "-", found[0]) if found else ""

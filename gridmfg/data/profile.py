"""The mean day of a time series in a user's file."""

import logging
from typing import Any

import numpy as np

from gridmfg.data.cells import MINUTES_A_DAY, time_of_day
from gridmfg.data.options import ReadOptions
from gridmfg.data.resampling import resample
from gridmfg.data.series import Series, read_series
from gridmfg.errors import InputError, whole_number
from gridmfg.support.arrays import Array
from gridmfg.support.files import FilePath, naming
from gridmfg.support.limits import check_limit
from gridmfg.support.validation import validated

logger = logging.getLogger("gridmfg")


def read_profile(
    path: FilePath, column: str | None = None, steps: int | None = None, **options: Any
) -> Array:
    """The mean day (steps,) from midnight, in the file's unit. Skipped values are logged.

    Args:
        path: A CSV, text, .xlsx, Green Button or NEM12 file, which may be compressed.
        column: The name of the values, in any letter case; with times across the columns, the
            label of the rows. Needed if there are several.
        steps: Equal intervals to average the day over; by default the file's own.

    Keyword Args:
        where: Use only the rows with these cells, such as {"zone": "WEST"}.
        timezone: The clock of the result, such as "Europe/Paris"; by default the file's own.
        file_timezone: The file's clock, where neither its stamps nor its header say.
        start, end: The first and last date to use, such as "2022-07-31".
        weekdays: True to use Monday to Friday only.
        stamps: Whether a stamp marks its interval's "start" or "end". By default the start,
            unless the header says otherwise, or stamps run from just past midnight to midnight.
        dayfirst: Whether 01/02/2022 is in February, where no date in the file settles it.
        decimal: "." or ",", where no number in the file settles it.
        time_column: The name of the stamps, if several columns disagree.
        interval_minutes: What each value covers, for more than a day of values without stamps.
        sheet: Of a workbook with several.

    Examples:
        >>> from pathlib import Path
        >>> rows = [f"2022-03-0{d} {hour}:00,{d + hour}" for d in (1, 2) for hour in range(24)]
        >>> _ = Path("load.csv").write_text("time,MW\\n" + "\\n".join(rows))
        >>> gridmfg.read_profile("load.csv", column="MW", steps=2).tolist()
        [7.0, 19.0]
    """
    column, steps, settings = checked_request(column, steps, options)
    with naming(path):
        series = read_series(path, column, settings)
        day = mean_day(series, steps)
    report_skipped(path, series)
    return day


def checked_request(
    column: object, steps: int | None, options: dict[str, Any]
) -> tuple[str | None, int | None, ReadOptions]:
    if steps is not None:
        steps = whole_number("steps", steps)
        check_limit("steps", steps)
    return None if column is None else str(column), steps, validated(ReadOptions, options, "option")


def mean_day(series: Series, steps: int | None) -> Array:
    """Each minute gets the mean of the values that cover it; a step, that of its minutes."""
    total, count = np.zeros((2, MINUTES_A_DAY))
    lengths = np.flatnonzero(np.bincount(series.length)).tolist()
    for length in lengths:
        these = series.length == length if len(lengths) > 1 else slice(None)
        start = series.start[these] % MINUTES_A_DAY
        sums = np.bincount(start, series.values[these], MINUTES_A_DAY)
        counts = np.bincount(start, minlength=MINUTES_A_DAY)
        for minute in range(min(length, MINUTES_A_DAY)):
            total += np.roll(sums, minute)
            count += np.roll(counts, minute)

    steps = steps or series.finest_steps
    covered = resample((count > 0).astype(float), steps)
    if covered.min() < 1e-9:
        minute = int(np.argmin(covered)) * MINUTES_A_DAY // steps
        raise InputError(f"has no value for {time_of_day(minute)} on any day")
    return np.asarray(resample(total / np.maximum(count, 1), steps) / covered)


def report_skipped(path: FilePath, series: Series) -> None:
    reasons = [f"{count:,} {reason}" for reason, count in series.skipped.items() if count]
    if reasons:
        used = f"{len(series.values):,}"
        logger.warning("%s: used %s values, and skipped %s", path, used, " and ".join(reasons))

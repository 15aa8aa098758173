"""Checking a reading: one value for each stamp, and all stamps on one regular grid."""

import re
import shlex

import numpy as np
import pandas as pd

from gridmfg.data import headings
from gridmfg.data.cells import is_number, mostly, time_of_day
from gridmfg.data.dates import possible_dates
from gridmfg.data.green_button import RUNNING_TOTAL
from gridmfg.data.layouts import Readings
from gridmfg.data.stamps import Stamps
from gridmfg.data.table import Table
from gridmfg.data.zones import may_come_twice
from gridmfg.errors import InputError, listed

MOST_CLOCK_CHANGES = 200
_YEAR = re.compile(r"(?<!\d)(19|20)\d\d(?!\d)")


def check_one_series(table: Table, readings: Readings) -> None:
    """Several series would be averaged. Exact duplicates, and the hour that comes twice, pass."""
    stamps = readings.stamps
    if stamps.dates is None and stamps.day.max() > 0:
        _check_runs_are_days(table, readings)
    keys = stamps.keys()
    if (keys[1:] > keys[:-1]).all():
        return
    columns = {"key": keys, "value": readings.values, "day": stamps.day, "minute": stamps.minute}
    rows = pd.DataFrame(columns, index=readings.lines).dropna().drop_duplicates(["key", "value"])
    rows = rows[rows.duplicated("key", keep=False)]
    if rows.day.nunique() <= MOST_CLOCK_CHANGES:
        rows = rows.groupby("day").filter(lambda day: not _is_clock_change(day, stamps))
    if rows.empty:
        return

    first, second = rows.index[rows.key == rows.key.iloc[0]][:2]
    problem = f"lines {first} and {second} have different values for the same time"
    if labels := _labels(table, readings.unread, rows):
        raise _choose_rows(table, problem, labels)
    raise InputError(
        f"{problem}, and no column tells them apart for the option where: remove one of the two"
    )


def check_one_quantity(table: Table, readings: Readings) -> None:
    """A meter's values can be averaged only if of one channel, over equal spans of time."""
    kinds = "duration", "uom", "flowDirection", "NMI", "suffix"
    columns = [table.position(name) for name in kinds if name in table.names]
    cells = table.read(dict.fromkeys(columns, object)).loc[readings.lines]
    if differing := {at: cells[at] for at in columns if cells[at].nunique() > 1}:
        raise _choose_rows(table, "has readings that cannot be averaged", differing)
    if (cells[columns[0]] == RUNNING_TOTAL).any():
        raise InputError(
            "holds the running total of a meter's register (see its accumulationBehaviour), and "
            "not the use in each interval: download the interval data"
        )


def check_regular(readings: Readings, step: int) -> None:
    """`step` is the minutes that the finest values cover."""
    stamps, present = readings.stamps, ~np.isnan(readings.values)
    phase = stamps.minute % step
    if (phase == phase[0]).all():
        return
    # By day, since a step that does not divide the day starts at another minute on each.
    rows = pd.DataFrame({"day": stamps.day, "phase": phase}, index=readings.lines)[present]
    off_grid = rows.phase != rows.groupby("day").phase.transform("median")
    if off_grid.any():
        at = int(np.flatnonzero(present)[off_grid.argmax()])
        raise InputError(
            f"line {readings.lines[at]}: {time_of_day(stamps.minute[at])} is off the grid of "
            f"{step} minutes that other stamps are on. Choose one series with the option where, "
            "or say what each value covers with interval_minutes"
        )


def _is_clock_change(rows: pd.DataFrame, stamps: Stamps) -> bool:
    """Whether one day's conflicts are pairs, within an hour that some clock shows twice."""
    if rows.key.value_counts().max() > 2 or np.ptp(rows.minute) >= 60:
        return False
    dates = [] if stamps.dates is None else possible_dates(stamps.dates[rows.day.iloc[0]])
    minute = int(rows.minute.min())
    if not dates:
        return may_come_twice(None, minute)
    return any(may_come_twice(date, minute) for date in dates)


def _labels(table: Table, unread: list[int], rows: pd.DataFrame) -> dict[int, pd.Series]:
    """As few columns as tell the rows of a stamp apart: names before numbers, few values first."""
    cells = table.read(dict.fromkeys(unread, object))
    is_numeric = {at: mostly(is_number, table.sample[at]) for at in unread}
    labels, group = {}, rows.key.to_numpy()
    for at in sorted(unread, key=lambda at: (is_numeric[at], cells[at].nunique())):
        column = cells[at].loc[rows.index]
        is_measured = is_numeric[at] and not mostly(str.isdigit, table.sample[at])
        finer = column.groupby([group, column.to_numpy()]).ngroup().to_numpy()
        if finer.max() + 1 > len(np.unique(group)) and not is_measured:
            labels[at], group = column, finer
    return labels


def _check_runs_are_days(table: Table, readings: Readings) -> None:
    """Without dates, each run through the times is a day, unless it has a name of its own."""
    for at in readings.unread:
        name, cells = table.names[at], table.sample[at]
        # A cell with a year in it is a date, in a language that is not read.
        are_names = not mostly(lambda cell: is_number(cell) or _YEAR.search(cell), cells)
        is_label = are_names or headings.hints(headings.IDENTITY, name)
        if is_label and not headings.hints(headings.CALENDAR, name):
            column = table.read({at: object})[at].loc[readings.lines]
            by_run = column.groupby(readings.stamps.day).nunique()
            if by_run.max() == 1 < column.nunique():
                raise _choose_rows(table, "has several values for each time", {at: column})


def _choose_rows(table: Table, problem: str, labels: dict[int, pd.Series]) -> InputError:
    named = {table.names[at]: list(column.unique()) for at, column in labels.items()}
    told = " and ".join(f"{name!r} ({listed(texts, most=30)})" for name, texts in named.items())
    example = {name: texts[0] for name, texts in named.items()}
    flags = " ".join(f"--where {shlex.quote(f'{name}={text}')}" for name, text in example.items())
    return InputError(
        f"{problem}. The rows differ in {told}: choose with where={example}, or {flags}"
    )

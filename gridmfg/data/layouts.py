"""Which columns of a table hold the values, and which say when they were measured."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gridmfg.arrays import Array
from gridmfg.data import stamps
from gridmfg.data.byte_cells import bytes_dtype, categories
from gridmfg.data.cells import TIME, is_date, is_number, is_stamp, minute_of_day
from gridmfg.data.numbers import is_missing, parse_numbers, plain_mark
from gridmfg.data.options import ReadOptions
from gridmfg.data.stamps import Stamps
from gridmfg.data.table import Table, counts_up, folded
from gridmfg.errors import InputError, unknown

_PERIOD = re.compile(
    r"p[eé]riod|hour|heure|stunde|hora|interval|slot|step|^(he|sp|hr|h|time)$", re.I
)
_START = re.compile(r"(?<![a-z])(start|begin|from)|(?-i:Start)", re.I)
_END = re.compile(r"(?<![a-z])(end|ending|ended|he)(?![a-z])|^to$|(?-i:End)", re.I)


@dataclass(frozen=True)
class Readings:
    """One value for each stamp, NaN where it is missing, and a count of values with no stamp."""

    values: Array
    stamps: Stamps
    unstamped: int = 0


def extract(table: Table, column: str | None, options: ReadOptions) -> Readings:
    across = [at for at, name in enumerate(table.names) if TIME.search(name) and not is_date(name)]
    if len(across) > max(2, len(table.names) / 2):
        return _times_across(table, across, column, options)
    if counts_up(table.names):
        across = [at for at, name in enumerate(table.names) if re.fullmatch(r"\D{0,12}\d+", name)]
        if _time_column(table, options) is None:
            return _times_across(table, across, column, options)
    return _times_down(table, column, options)


def _mostly(test: Callable[[str], object], cells: list[str], share: float = 0.5) -> bool:
    return sum(bool(test(cell)) for cell in cells) > share * len(cells)


def _times_down(table: Table, column: str | None, options: ReadOptions) -> Readings:
    """A row for each reading: under a stamp, a date and a time, a date and a period, or nothing."""
    chosen = None if column is None else _named(table, column)
    time = _time_column(table, options)
    date = _date_column(table, time, chosen)
    period = _period_column(table, chosen) if time is None else None
    if time is not None and not _mostly(TIME.search, table.sample[time]):
        time, period = None, time
    value = _only_numbers(table, {time, date, period}) if chosen is None else chosen
    if value in (time, period):
        raise InputError(f"has times in {table.names[value]!r}: choose a column of values")

    dtypes = {at: bytes_dtype(table.sample[at]) for at in (time, date, period) if at is not None}
    # Without stamps, a blank row and a missing value must stay apart, as they do in text.
    bare = time is None and period is None
    mark = None if bare else plain_mark(table.sample[value], options.decimal, table.separator)
    cells = _with_values(table, dtypes, value, mark)
    values, dates = cells[value], None
    if date is not None:
        cells = _dated(cells, date)
        dates = cells[date]
        if cells.empty:
            raise InputError(f"has no date that can be read in {table.names[date]!r}")
    if time is not None:
        name = table.names[time]
        ends = _END.search(name) and not _START.search(name)
        kept, when = stamps.from_times(cells[time], dates, ends=bool(ends), label=name)
    elif period is not None:
        kept, when = stamps.from_periods(categories(cells[period]), dates, table.names[period])
    else:
        _refuse_unread_stamps(table, value, options)
        text = [cell.strip() for cell in cells[value]]
        last = max((row for row, cell in enumerate(text) if is_number(cell)), default=-1)
        kept = np.array([row <= last and cell != "" for row, cell in enumerate(text)])
        when = stamps.from_order(int(kept.sum()), options.interval_minutes)
    stamped, unstamped = cells[value][kept], 0
    if len(stamped) < len(values):
        unstamped = sum(is_number(str(cell).strip()) for cell in values.drop(stamped.index))
    return Readings(parse_numbers(stamped, options.decimal, table.separator), when, unstamped)


def _with_values(
    table: Table, dtypes: dict[int, Any], value: int, mark: str | None
) -> pd.DataFrame:
    """The values come as floats if pandas can read all with this decimal mark, else as text."""
    if mark is not None:
        missing = {str(value): ["", *filter(is_missing, table.sample[value])]}
        with suppress(ValueError):
            return table.read(dtypes | {value: float}, decimal=mark, na_values=missing)
    return table.read(dtypes | {value: object})


def _dated(cells: pd.DataFrame, date: int) -> pd.DataFrame:
    """Without totals and notes. A date that is written once holds for the rows below it."""
    dates = categories(cells[date])
    cells[date] = dates = dates.mask(dates == "").ffill()
    return cells[dates.isin(list(filter(is_date, dates.cat.categories)))]


def _times_across(
    table: Table, across: list[int], column: str | None, options: ReadOptions
) -> Readings:
    """A row for each day, perhaps of several series that a label tells apart."""
    others = [at for at in range(len(table.names)) if at not in across]
    date = next((at for at in others if _mostly(is_date, table.sample[at])), None)
    cells = table.read(dict.fromkeys(range(len(table.names)), object)).map(str.strip)
    cells = cells[cells[across].map(is_number).any(axis=1)]
    if date is not None:
        cells = cells[cells[date].map(is_date)]
    labels = [at for at in others if at != date and not _mostly(is_number, table.sample[at])]
    rows = _labelled(cells, [at for at in labels if (cells[at] != "").all()], column)

    names = [table.names[at] for at in across]
    day = rows[date] if date is not None else pd.Series(table.titles, index=rows.index)
    kept, when = stamps.from_header(names, day)
    text = pd.Series(
        rows[across].to_numpy()[:, kept].ravel(), rows.index.repeat(kept.sum()), object
    )
    return Readings(parse_numbers(text, options.decimal, table.separator), when)


def _labelled(cells: pd.DataFrame, labels: list[int], column: str | None) -> pd.DataFrame:
    choices = list(dict.fromkeys(cell for at in labels for cell in cells[at]))
    if column is not None and labels:
        picked = (cells[labels].map(folded) == folded(column)).any(axis=1)
        if not picked.any():
            raise unknown("column", column, choices)
        return cells[picked]
    if len(choices) > len(labels):
        raise InputError(f"has rows of {_listed(choices)}: choose one with the option column")
    return cells


def _named(table: Table, name: str) -> int:
    exact = [at for at, each in enumerate(table.names) if each == name]
    found = exact or [at for at, each in enumerate(table.names) if folded(each) == folded(name)]
    if len(found) > 1:
        raise InputError(
            f"has {len(found)} columns named {name!r}: name one as 'column {found[0] + 1}'"
        )
    by_place = re.fullmatch(r"column (\d+)", folded(name))
    if not found and by_place and 1 <= int(by_place[1]) <= len(table.names):
        return int(by_place[1]) - 1
    if not found:
        raise unknown("column", name, table.names)
    return found[0]


def _time_column(table: Table, options: ReadOptions) -> int | None:
    if options.time_column is not None:
        return _named(table, options.time_column)
    times = {
        at: [minute_of_day(cell) for cell in cells]
        for at, cells in enumerate(table.sample)
        if _mostly(TIME.search, cells)
    }
    # A spreadsheet gives each plain date the time 00:00.
    found = [at for at, minutes in times.items() if len({*minutes} - {None}) > 1]
    found = [at for at in found if not _END.search(table.names[at])] or found
    if any(times[at] != times[found[0]] for at in found):
        names = _listed([table.names[at] for at in found])
        raise InputError(f"has times in {names}: choose one with the option time_column")
    return found[0] if found else None


def _date_column(table: Table, time: int | None, value: int | None) -> int | None:
    """Of several, the nearest to the times. None if the times carry their own dates."""
    found = [at for at, cells in enumerate(table.sample) if at != value and _mostly(is_date, cells)]
    if not found or time in found:
        return None
    return min(found, key=lambda at: abs(at + 0.5 - (time or 0)))


def _period_column(table: Table, value: int | None) -> int | None:
    for at, (name, cells) in enumerate(zip(table.names, table.sample, strict=True)):
        numbered = _mostly(stamps.PERIOD_NUMBER.fullmatch, cells) and len({*cells}) > 1
        if at != value and numbered and _PERIOD.search(name):
            return at
    return None


def _only_numbers(table: Table, taken: set[int | None]) -> int:
    found = [
        at
        for at, cells in enumerate(table.sample)
        if at not in taken and _mostly(is_number, cells, share=0.2)
    ]
    found = [at for at in found if not _counts_rows(table.sample[at])] or found
    if len(found) == 1:
        return found[0]
    if not found:
        raise InputError("has no column of numbers")
    names = _listed([table.names[at] for at in found])
    raise InputError(f"has numbers in {names}: choose one with the option column")


def _counts_rows(cells: list[str]) -> bool:
    head = cells[:20]
    return any(head == [str(first + row) for row in range(len(head))] for first in (0, 1))


def _refuse_unread_stamps(table: Table, value: int, options: ReadOptions) -> None:
    """Row order is the clock only where no other column looks like one."""
    if options.interval_minutes is not None:
        return
    for at, cells in enumerate(table.sample):
        if at == value or not cells or _counts_rows(cells):
            continue
        name = table.names[at]
        if _mostly(is_stamp, cells) or _PERIOD.search(name) or re.search("date|time", name, re.I):
            raise InputError(
                f"has no time of day that can be read in {name!r}: if the rows are "
                "evenly spaced from midnight, give the option interval_minutes"
            )


def _listed(names: list[str], most: int = 8) -> str:
    shown = ", ".join(f"{name!r:.60}" for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"

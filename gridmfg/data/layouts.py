"""Reading the values and their stamps: from a row for each reading, or a row for each day."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gridmfg.data import stamps
from gridmfg.data.axis import counts_rows, find_axis, refuse_unread_times
from gridmfg.data.byte_cells import bytes_dtype, categories
from gridmfg.data.cells import TIME, is_date, is_number, mostly
from gridmfg.data.headings import folded
from gridmfg.data.numbers import is_missing, parse_numbers, plain_mark
from gridmfg.data.options import ReadOptions
from gridmfg.data.spellings import hour_range
from gridmfg.data.stamps import Stamps
from gridmfg.data.table import NUMBERED, Table, counts_up, is_time_heading
from gridmfg.errors import InputError, listed, unknown
from gridmfg.support.arrays import Array


@dataclass(frozen=True)
class Readings:
    """One value for each stamp, NaN where it is missing.

    Attributes:
        lines: The line that each came from.
        unread: The columns that held neither the values nor the stamps.
        unstamped: How many values had no stamp.
    """

    values: Array
    stamps: Stamps
    lines: Array
    unread: list[int]
    unstamped: int = 0


def extract(table: Table, column: str | None, options: ReadOptions) -> Readings:
    where = {table.position(name): text for name, text in options.where.items()}
    across = [at for at, name in enumerate(table.names) if is_time_heading(name)]
    if len(across) > max(2, len(table.names) / 2):
        return _times_across(table, across, column, where, options)
    if counts_up(table.names):
        across = [at for at, name in enumerate(table.names) if NUMBERED.fullmatch(name)]
        axis = find_axis(table, [*across, *where], options)
        if axis.clock is None and axis.period is None:
            return _times_across(table, across, column, where, options)
    return _times_down(table, column, where, options)


def _times_down(
    table: Table, column: str | None, where: dict[int, str], options: ReadOptions
) -> Readings:
    chosen = [] if column is None else [table.position(column)]
    axis = find_axis(table, [*chosen, *where], options)
    value = chosen[0] if chosen else _only_numbers(table, [*axis.columns, *where])
    if value in axis.columns or mostly(TIME.search, table.sample[value]):
        raise InputError(f"has times in {table.names[value]!r}: choose a column of values")

    in_order = axis.clock is None and axis.period is None
    dtypes = dict.fromkeys(where, object) | {
        at: bytes_dtype(table.sample[at]) for at in axis.columns
    }
    # Without stamps, a blank row and a missing value must stay apart, as they do in text.
    as_text = in_order or value in where
    mark = None if as_text else plain_mark(table.sample[value], options.decimal, table.separator)
    cells = _with_values(table, dtypes, value, mark)
    dates = _dates(cells, axis.date)
    if where:
        cells = cells[_selected(table, cells, where)]
    values = cells[value]
    if dates is not None:
        cells = cells[dates[cells.index].notna()]
        dates = dates[cells.index]
        if cells.empty:
            raise InputError(f"has no date that can be read in {table.names[axis.date[0]]!r}")

    if in_order:
        refuse_unread_times(table, [value, *where], options)
        text = [cell.strip() for cell in cells[value]]
        last = max((row for row, cell in enumerate(text) if is_number(cell)), default=-1)
        kept = np.array([row <= last and cell != "" for row, cell in enumerate(text)])
        when = stamps.from_order(int(kept.sum()), options.interval_minutes)
    else:
        label = " ".join(table.names[at] for at in axis.columns)
        read = stamps.from_periods if axis.clock is None else stamps.from_times
        kept, when = read(cells, dates, axis, label)
    stamped, unstamped = cells[value] if kept.all() else cells[value][kept], 0
    if len(stamped) < len(values):
        unstamped = sum(is_number(str(cell).strip()) for cell in values.drop(stamped.index))
    numbers = parse_numbers(stamped, options.decimal, table.separator)
    unread = [at for at in range(len(table.names)) if at not in (value, *axis.columns)]
    return Readings(numbers, when, stamped.index, unread, unstamped)


def _only_numbers(table: Table, taken: list[int]) -> int:
    found = [
        at
        for at, cells in enumerate(table.sample)
        if at not in taken and mostly(is_number, cells, share=0.2)
    ]
    found = [at for at in found if not counts_rows(table.sample[at])] or found
    if len(found) == 1:
        return found[0]
    if not found:
        raise InputError("has no column of numbers")
    names = listed([table.names[at] for at in found])
    raise InputError(f"has numbers in {names}: choose one with the option column")


def _with_values(
    table: Table, dtypes: dict[int, Any], value: int, mark: str | None
) -> pd.DataFrame:
    """The values come as floats if pandas can read all with this decimal mark, else as text."""
    if mark is not None:
        missing = {str(value): ["", *filter(is_missing, table.sample[value])]}
        with suppress(ValueError):
            return table.read(dtypes | {value: float}, decimal=mark, na_values=missing)
    return table.read(dtypes | {value: object})


def _dates(cells: pd.DataFrame, columns: tuple[int, ...]) -> pd.Series | None:
    """NaN for totals and notes. A date that is written once holds for the rows below it."""
    if not columns:
        return None
    texts = [categories(cells[at]) for at in columns]
    dates, *rest = (text.mask(text == "").ffill() for text in texts)
    if rest:
        whole = (part.astype(str).str.removesuffix(".0") for part in (dates, *rest))
        dates = next(whole).str.cat(list(whole), sep="-").astype("category")
    return dates.cat.set_categories(list(filter(is_date, dates.cat.categories)))


def _selected(table: Table, cells: pd.DataFrame, where: dict[int, str]) -> Array:
    """The rows that hold each wanted text, in any letter case. 7 also matches "7.0"."""

    def plain(text: str) -> str:
        return re.sub(r"(?<=\d)[.,]0+$", "", folded(text))

    selected = np.full(len(cells), True)
    for at, wanted in where.items():
        column = categories(cells[at])
        texts = list(column[selected].unique())
        matches = [text for text in texts if text.strip() == wanted]
        matches = matches or [text for text in texts if plain(text) == plain(wanted)]
        if not matches:
            raise InputError(
                f"has no row where {table.names[at]!r} is {wanted!r}: "
                f"it holds {listed(list(filter(None, texts)), most=30)}"
            )
        selected &= column.isin(matches).to_numpy()
    return selected


def _times_across(
    table: Table, across: list[int], column: str | None, where: dict[int, str], options: ReadOptions
) -> Readings:
    """A row for each day, perhaps of several series that a label tells apart."""
    date = find_axis(table, across, options).date
    others = [at for at in range(len(table.names)) if at not in (*across, *date)]
    cells = table.read(dict.fromkeys(range(len(table.names)), object)).map(str.strip)
    cells = cells[cells[across].map(is_number).any(axis=1)]
    dates = _dates(cells, date)
    if dates is not None:
        cells = cells[dates.notna() & (cells[date[-1]] != "")]
    cells = cells[_selected(table, cells, where)]
    labels = [at for at in others if not mostly(is_number, table.sample[at])]
    rows = _labelled(table.names, cells, [at for at in labels if (cells[at] != "").all()], column)

    names = [hour_range(table.names[at]) or table.names[at] for at in across]
    days = pd.Series(table.titles, rows.index) if dates is None else dates[rows.index]
    kept, when = stamps.from_header(names, days, dated_rows=dates is not None)
    lines = rows.index.repeat(kept.sum())
    text = pd.Series(rows[across].to_numpy()[:, kept].ravel(), lines, object)
    return Readings(parse_numbers(text, options.decimal, table.separator), when, lines, others)


def _labelled(
    names: list[str], cells: pd.DataFrame, labels: list[int], column: str | None
) -> pd.DataFrame:
    choices = list(dict.fromkeys(cell for at in labels for cell in cells[at]))
    if column is not None and labels:
        picked = (cells[labels].map(folded) == folded(column)).any(axis=1)
        if not picked.any():
            raise unknown("column", column, choices)
        return cells[picked]
    if varying := [at for at in labels if cells[at].nunique() > 1]:
        raise InputError(
            f"has rows of {listed(choices, most=30)} in {listed([names[at] for at in varying])}: "
            "choose one with the option column, or with where"
        )
    return cells

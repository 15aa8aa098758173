"""A column of text as numbers, with either decimal mark."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from gridmfg.arrays import Array
from gridmfg.errors import InputError

SENTINELS = (-999.0, -9999.0, -99999.0)
"""These mark missing values in a series that is otherwise never negative."""

_THOUSANDS = {".": ",", ",": "."}
_PATTERNS = {
    decimal: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}]\d{{3}})+)(?:[{decimal}]\d*)?"
        rf"|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    )
    for decimal, thousands in _THOUSANDS.items()
}
_TIDY = str.maketrans("−", "-", " \t'’\u00a0\u202f")


def parse_numbers(cells: pd.Series, decimal: str | None, separator: str) -> Array:
    """Floats, NaN where a cell has no digit. `cells` is indexed by line number.

    Without `decimal`, the mark is the one that fits every cell.
    """
    values = _plain(cells) if decimal == "." or (decimal is None and separator == ",") else None
    if values is None:
        values = _marked(cells, decimal, separator)
    values[~np.isfinite(values)] = np.nan
    sentinel = np.isin(values, SENTINELS)
    if not (values[~sentinel] < 0).any():
        values[sentinel] = np.nan
    return values


def _plain(cells: pd.Series) -> Array | None:
    """The quick way, for a column that Python reads as it is."""
    text = cells.to_numpy()
    with suppress(ValueError):
        return np.where(text == "", "nan", text).astype(np.float64)
    return None


def _marked(cells: pd.Series, decimal: str | None, separator: str) -> Array:
    codes, distinct = pd.factorize(cells.to_numpy())
    tidy = {
        code: cell.translate(_TIDY)
        for code, cell in enumerate(distinct)
        if re.search(r"\d", cell) and not cell.startswith("#")
    }

    def complaint(code: int, problem: str) -> InputError:
        line = cells.index[np.argmax(codes == code)]
        return InputError(f"line {line}: {distinct[code].strip()!r:.40} {problem}")

    misfits = {
        mark: [code for code, cell in tidy.items() if not _PATTERNS[mark].fullmatch(cell)]
        for mark in (decimal or _THOUSANDS)
    }
    mark = min(misfits, key=lambda each: len(misfits[each]))
    if misfits[mark]:
        raise complaint(misfits[mark][0], f"is not a number with the decimal mark {mark!r}")
    if decimal is None and not misfits[","] and not misfits["."]:
        # Where commas separate the cells, a point is a decimal point.
        doubtful = "," if separator == "," else "[.,]"
        for code, cell in tidy.items():
            if re.search(doubtful, cell):
                raise complaint(
                    code,
                    "may have a decimal mark or a thousands mark: "
                    "say whether the decimal mark is '.' or ',' with the option decimal",
                )
    values = np.full(len(distinct), np.nan)
    values[list(tidy)] = [
        float(cell.replace(_THOUSANDS[mark], "").replace(mark, ".")) for cell in tidy.values()
    ]
    return np.asarray(values[codes])

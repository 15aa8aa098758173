"""A column of text as numbers, with either decimal mark.

pandas reads plain numbers. It drops a thousands mark wherever it stands, so 1,5 would be 15.
"""

import logging
import re

import numpy as np
import pandas as pd

from gridmfg.data.cells import CURRENCY
from gridmfg.errors import InputError, listed
from gridmfg.support.arrays import Array

logger = logging.getLogger("gridmfg")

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
_INFINITE = re.compile(r"\s*[-+−]?(inf(inity)?|∞)\s*", re.I)
_TIDY = str.maketrans("−", "-", " \t'’\u00a0\u202f")


def plain_mark(sample: list[str], decimal: str | None, separator: str) -> str | None:
    """The decimal mark with which pandas may try the column, if the sample leaves no doubt."""
    if separator == ",":
        return None if decimal == "," else "."
    if decimal is not None:
        return decimal
    fitting = [
        mark
        for mark, pattern in _PATTERNS.items()
        if all(pattern.fullmatch(cell) for cell in sample if not is_missing(cell))
    ]
    return fitting[0] if len(fitting) == 1 else None


def is_missing(cell: str) -> bool:
    return (not re.search(r"\d", cell) or cell.startswith("#")) and not _INFINITE.fullmatch(cell)


def parse_numbers(cells: pd.Series, decimal: str | None, separator: str) -> Array:
    """Floats, NaN where a value is missing. `cells` is text or floats, indexed by line number.

    Without `decimal`, the mark is the one that fits every cell.
    """
    plain = cells.dtype == float
    values = cells.to_numpy(copy=True) if plain else _marked(cells, decimal, separator)
    if (infinite := np.isinf(values)).any():
        line, count = cells.index[infinite.argmax()], infinite.sum()
        logger.warning("infinite values are taken for gaps: %d, the first on line %d", count, line)
        values[infinite] = np.nan
    negative = values < 0
    if np.isin(values[negative], SENTINELS).all():
        values[negative] = np.nan
    return np.asarray(values)


def _tidy(cell: str) -> str:
    if _INFINITE.fullmatch(cell):
        return "1e999"
    bare = CURRENCY.sub("", cell).translate(_TIDY)
    return f"-{bare[1:-1]}" if bare[0] + bare[-1] == "()" else bare


def _marked(cells: pd.Series, decimal: str | None, separator: str) -> Array:
    codes, distinct = pd.factorize(cells.to_numpy())
    tidy = {code: _tidy(cell) for code, cell in enumerate(distinct) if not is_missing(cell)}

    if len(currencies := {*CURRENCY.findall(" ".join(distinct[list(tidy)]))}) > 1:
        raise InputError(f"mixes the currencies {listed(sorted(currencies))}")

    def complaint(code: int, problem: str) -> InputError:
        line = cells.index[np.argmax(codes == code)]
        return InputError(f"line {line}: {distinct[code].strip()!r:.40} {problem}")

    misfits = {
        mark: [code for code, cell in tidy.items() if not _PATTERNS[mark].fullmatch(cell)]
        for mark in (decimal or _THOUSANDS)
    }
    rows = np.bincount(codes)
    mark = min(misfits, key=lambda each: rows[misfits[each]].sum())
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
    plain = pd.Series(tidy, dtype=str).str.replace(_THOUSANDS[mark], "").str.replace(mark, ".")
    return np.array(plain.astype(float).reindex(codes))

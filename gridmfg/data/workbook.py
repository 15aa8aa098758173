"""A sheet of an .xlsx workbook as CSV."""

import csv
import datetime
import io
import warnings
import zipfile
from typing import Any, TypeAlias

from defusedxml import EntitiesForbidden

from gridmfg.errors import InputError, unknown
from gridmfg.support.limits import check_limit

NEAR = 200
"""Runs of empty rows or columns up to this length are kept, so that errors name the right line."""

_Rows: TypeAlias = dict[int, dict[int, Any]]
"""The filled cells, by row and column. A sheet may claim 17 billion, for one coloured cell."""


def sheet_as_csv(raw: bytes, sheet: str | None) -> str:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            check_limit("bytes in a file", sum(part.file_size for part in archive.infolist()))
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # About styles.
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            sheets = {each.title: _filled_cells(each) for each in book.worksheets}
    except InputError:
        raise
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, ValueError) as error:
        # openpyxl parses with defusedxml, and wraps some of its errors.
        if isinstance(error.__cause__ or error, EntitiesForbidden):
            raise InputError("declares XML entities, which are not expanded") from None
        raise InputError("is a damaged workbook") from None
    if sheet is None:
        filled = [name for name, rows in sheets.items() if _holds_numbers(rows)] or list(sheets)[:1]
        if len(filled) > 1:
            raise InputError(f"has the sheets {', '.join(filled)}: choose with the option sheet")
        sheet = filled[0]
    if sheet not in sheets:
        raise unknown("sheet", sheet, sheets)
    return _as_csv(sheets[sheet])


def _filled_cells(sheet: Any) -> _Rows:
    sheet.reset_dimensions()
    return {
        index: {at: cell for at, cell in enumerate(row) if cell is not None}
        for index, row in enumerate(sheet.values)
        if row.count(None) < len(row)
    }


def _holds_numbers(rows: _Rows) -> bool:
    first = (cell for index in range(100) for cell in rows.get(index, {}).values())
    return sum(isinstance(cell, int | float) for cell in first) > 3


def _as_csv(rows: _Rows) -> str:
    columns, text = _places({at for row in rows.values() for at in row}), io.StringIO()
    for index in _places(set(rows)):
        row = rows.get(index, {})
        csv.writer(text).writerow([_cell_text(row.get(at)) for at in columns])
    return text.getvalue()


def _places(filled: set[int]) -> list[int]:
    places: list[int] = []
    for at in sorted(filled):
        after = places[-1] + 1 if places else 0
        places += range(after if at - after < NEAR else at, at + 1)
    return places


def _cell_text(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):
        return "{:02}:{:02}".format(*divmod(round(cell.total_seconds() / 60), 60))
    return "" if cell is None else " ".join(str(cell).split())

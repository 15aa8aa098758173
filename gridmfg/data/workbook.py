"""A sheet of an .xlsx workbook as CSV.

`pandas.read_excel` fills the whole rectangle up to the last cell, so one stray cell in a far corner
takes all the memory there is.
"""

import csv
import datetime
import io
import warnings
import zipfile
from typing import Any, TypeAlias

from defusedxml import EntitiesForbidden

from gridmfg.data.cells import is_number
from gridmfg.data.headings import folded
from gridmfg.errors import InputError, unknown
from gridmfg.support.limits import check_limit

_Rows: TypeAlias = dict[int, dict[int, Any]]
"""The filled cells, by row and column. A sheet may claim 17 billion, for one coloured cell."""


def sheet_as_csv(raw: bytes, sheet: str | None, column: str | None) -> str:
    """By default, of the only sheet that has numbers, or of the only one that names `column`."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            check_limit("bytes in a file", sum(part.file_size for part in archive.infolist()))
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # About styles.
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            sheets = {each.title: _filled_cells(each) for each in book.worksheets}
    except InputError:
        raise
    except Exception as error:  # Those of zlib, of XML and of openpyxl share no other base class.
        # openpyxl parses with defusedxml, and wraps some of its errors.
        if isinstance(error.__cause__ or error, EntitiesForbidden):
            raise InputError("declares XML entities, which are not expanded") from None
        raise InputError("is damaged, or is no .xlsx workbook: save it as one, or as CSV") from None
    if sheet is None:
        tops = {
            name: [str(cell) for line in range(100) for cell in rows.get(line, {}).values()]
            for name, rows in sheets.items()
        }
        filled = [x for x in tops if sum(map(is_number, tops[x])) > 3]
        named = [x for x in filled if column and folded(column) in map(folded, tops[x])]
        filled = named or filled or list(sheets)[:1]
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


def _as_csv(rows: _Rows) -> str:
    """Empty rows and the first empty columns are kept, so that errors name the right place."""
    filled = {at for row in rows.values() for at in row}
    columns = sorted({*filled, *range(min(max(filled, default=0), 200))})
    check_limit("bytes in a file", len(columns) * max(rows, default=0))
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [_cell_text(rows[line].get(at)) for at in columns] if line in rows else []
        for line in range(max(rows, default=0) + 1)
    )
    return text.getvalue()


def _cell_text(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):
        return "{:02}:{:02}".format(*divmod(round(cell.total_seconds() / 60), 60))
    return "" if cell is None else " ".join(str(cell).split())

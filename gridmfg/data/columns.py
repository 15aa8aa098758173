"""A file whose columns are named numbers, and no time series."""

import numpy as np

from gridmfg.data.cells import is_number
from gridmfg.data.headings import folded
from gridmfg.data.numbers import parse_numbers, plain_mark
from gridmfg.data.table import find_table
from gridmfg.data.text import read_utf8
from gridmfg.errors import InputError
from gridmfg.support.arrays import Array
from gridmfg.support.files import FilePath


def read_columns(path: FilePath, expected: str) -> tuple[list[tuple[str, Array]], Array]:
    """Each column's name and numbers, with NaN for a gap; and the line that each row is on.

    `expected` is the name of a column, by which the header is told from a title.
    """
    table = find_table(read_utf8(path, expected), expected)
    cells = table.read(dict.fromkeys(range(len(table.names)), str)).fillna("")
    cells = cells[(cells.map(str.strip) != "").any(axis=1)]
    # 7,400 alone could be read in two ways, but not beside 0,02 in another column.
    numbers = [cell for column in table.sample for cell in column if is_number(cell)]
    mark, columns = plain_mark(numbers, None, ";"), []
    for at, name in enumerate(table.names):
        try:
            values = parse_numbers(cells[at], mark, table.separator)
        except InputError as error:
            raise InputError(f"column {name!r}, {error}") from None
        # Programs write an index with no name, and spreadsheets an empty column.
        is_unnamed = folded(name) == f"column {at + 1}"
        if not (is_unnamed and (at == 0 or np.isnan(values).all())):
            columns.append((name, values))
    return columns, np.asarray(cells.index)

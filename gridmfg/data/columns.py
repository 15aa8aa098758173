"""A file whose columns are named numbers, and no time series."""

import pandas as pd

from gridmfg.data.cells import is_number
from gridmfg.data.numbers import parse_numbers, plain_mark
from gridmfg.data.options import ReadOptions
from gridmfg.data.sources import Source, opened
from gridmfg.data.table import is_named
from gridmfg.support.files import naming


def read_columns(path: Source, options: ReadOptions) -> pd.DataFrame:
    """By line number, with NaN for a gap. The option `column` tells the header from a title."""
    with opened(path, options) as table:
        cells = table.read(dict.fromkeys(range(len(table.names)), object))
        cells = cells[(cells.map(str.strip) != "").any(axis=1)]
        table.check_cells(cells.index, first=0, value=0)
        # 7,400 alone could be read in two ways, but not beside 0,02 in another column.
        numbers = [cell for column in table.sample for cell in column if is_number(cell)]
        mark = plain_mark(numbers, options.decimal, ";")
        for at, name in enumerate(table.names):
            with naming(f"column {name!r}"):
                cells[at] = parse_numbers(cells[at], mark, table.separator)
    # Programs write an index with no name, and spreadsheets an empty column.
    kept = [at for at in cells if is_named(table.names[at]) or (at and cells[at].notna().any())]
    return cells[kept].rename(columns=lambda at: table.names[at])

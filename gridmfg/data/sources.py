"""The table in a user's file or pandas object."""

import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from typing import TypeAlias

import pandas as pd

from gridmfg.data import green_button, nem12
from gridmfg.data.finding import find_table
from gridmfg.data.options import ReadOptions
from gridmfg.data.table import Table, table_of
from gridmfg.data.workbook import sheet_as_csv
from gridmfg.errors import InputError
from gridmfg.support.files import FilePath
from gridmfg.support.limits import check_limit
from gridmfg.support.text import UNDECODED, as_utf8, read_unpacked

Source: TypeAlias = FilePath | pd.Series | pd.DataFrame


@contextmanager
def opened(source: Source, options: ReadOptions) -> Iterator[Table]:
    """Digits read alike in every code page, so a wrong one matters only if the reading fails."""
    content = _content(source, options)
    is_garbled = isinstance(content, bytes) and UNDECODED.encode() in content
    try:
        content = find_table(content, options.column) if isinstance(content, bytes) else content
        yield content
    except InputError as error:
        if not is_garbled:
            raise
        raise InputError(
            f"{error} (some of its bytes are not {options.encoding}: name its code page with the "
            "option encoding, such as 'cp1252' or 'shift_jis')"
        ) from None


def _content(source: Source, options: ReadOptions) -> Table | bytes:
    if isinstance(source, pd.Series):
        return table_of(source.to_frame(name := str(source.name or "value")), values_name=name)
    if isinstance(source, pd.DataFrame):
        return table_of(source)
    if not isinstance(source, str | PathLike):
        raise InputError("is neither a file's path, nor a pandas Series or DataFrame")
    raw = read_unpacked(source)
    if raw[:4] == raw[-4:] == b"PAR1":
        return table_of(_parquet(raw))
    if zipfile.is_zipfile(io.BytesIO(raw)):
        return sheet_as_csv(raw, options.sheet, options.column).encode()
    text = as_utf8(raw, options.encoding)
    if green_button.is_one(text):
        readings = green_button.readings(text.decode(), may_lack_clock=options.zone is not None)
        return table_of(readings, "value", green_button.DEMAND)
    if nem12.is_one(text):
        return table_of(nem12.readings(text.decode()), "value", nem12.DEMAND)
    return text


def _parquet(raw: bytes) -> pd.DataFrame:
    try:
        from pyarrow import ArrowException, parquet
    except ImportError:
        raise InputError("is a parquet file, which needs an engine: pip install pyarrow") from None
    try:
        # A small file may unpack to more than fits. As text, a cell takes about 16 bytes.
        layout = parquet.read_metadata(io.BytesIO(raw))
        stored = sum(layout.row_group(at).total_byte_size for at in range(layout.num_row_groups))
        check_limit("bytes in a file", max(stored, 16 * layout.num_rows * layout.num_columns))
        return pd.read_parquet(io.BytesIO(raw))
    except (ArrowException, OSError) as error:
        raise InputError(f"is a damaged parquet file ({error})") from None

"""Finding the table in a text: its separator, its header, and where titles end."""

import csv
import io
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from gridmfg.data.byte_cells import decoded
from gridmfg.data.cells import TIME, is_date, is_datum, is_number, is_stamp
from gridmfg.data.headings import folded
from gridmfg.data.spellings import hour_range
from gridmfg.data.stacked import one_table
from gridmfg.errors import InputError, unknown

SEPARATORS = "\t;|,"
SAMPLE_LINES = 400
NUMBERED = re.compile(r"(?!column )\D{0,12}(\d+)")
"""A heading such as "H1", and not what stands in for a blank one."""

_QUOTED = r"""(?<![^\t;|, \n])"(?:[^"]|""){0,2000}+"(?![^\t;|, \n])"""
_RECORD = re.compile(rf"((?:{_QUOTED}|[^\n])*+)\n?".encode())
"""A line, or several if a quoted cell runs over them."""


@dataclass(frozen=True)
class Table:
    """Columns are told apart on a sample, so that only those in use are read whole.

    Attributes:
        names: One for each column; "column 2" where the header has none.
        rows: A sample of the data: the first rows, the last, and some in between.
        titles: The text above the data.
        csv: The data in UTF-8, under a header that numbers the columns and one more.
    """

    names: list[str]
    rows: list[list[str]]
    titles: str
    separator: str
    csv: bytes
    first_line: int

    @cached_property
    def sample(self) -> list[list[str]]:
        """The filled cells of each column of `rows`."""
        return [[row[at] for row in self.rows if row[at]] for at in range(len(self.names))]

    def position(self, name: str) -> int:
        """Of the column with this name, in any letter case, or of "column 2"."""
        found = [at for at, each in enumerate(self.names) if each == name]
        found = found or [at for at, each in enumerate(self.names) if folded(each) == folded(name)]
        if len(found) > 1:
            raise InputError(
                f"has {len(found)} columns named {name!r}: name one as 'column {found[0] + 1}'"
            )
        by_place = re.fullmatch(r"column (\d+)", folded(name))
        if not found and by_place and 1 <= int(by_place[1]) <= len(self.names):
            return int(by_place[1]) - 1
        if not found:
            raise unknown("column", name, self.names)
        return found[0]

    def read(self, dtypes: Mapping[int, Any], **options: Any) -> pd.DataFrame:
        """These columns, indexed by line number. Blank rows are kept. `options` are pandas'."""
        width = len(self.names)
        try:
            cells = pd.read_csv(
                io.BytesIO(self.csv),
                sep=self.separator,
                usecols=[*dtypes, width],
                index_col=False,
                dtype={str(at): dtype for at, dtype in {**dtypes, width: "S16"}.items()},
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                **options,
            )
        except pd.errors.ParserError as error:
            raise InputError(f"is not a table ({str(error).strip()})") from None
        cells.index = self._line_numbers(len(cells))
        cells.columns = cells.columns.astype(int)
        # An unquoted separator in a number shifts the cells after it, and would be misread.
        extra = np.asarray(cells.pop(width), dtype="S16")
        filled = extra.view(np.uint8)[::16] > 0
        for line, cell in zip(cells.index[filled], extra[filled], strict=True):
            if is_number(decoded(cell).strip()):
                raise InputError(f"line {line} has more cells than the header has names")
        return cells

    def _line_numbers(self, rows: int) -> Any:
        """A quoted cell may run over lines. But a stray quote would hide rows of data in one."""
        if b'"' not in self.csv or self.csv.count(b"\n", 0, -1) <= rows:
            return pd.RangeIndex(self.first_line, self.first_line + rows)
        text = io.StringIO(self.csv.decode())
        records = csv.reader(text, delimiter=self.separator, skipinitialspace=True)
        first_lines = []
        try:
            for record in records:
                first_lines.append(self.first_line + records.line_num - 1)
                inside = (line for cell in record for line in cell.split("\n")[1:])
                if any(self._is_data(line.split(self.separator)) for line in inside):
                    raise csv.Error
        except csv.Error:
            line = first_lines[-2] if len(first_lines) > 1 else self.first_line
            raise InputError(f"near line {line}, a stray quote hides rows of data") from None
        return first_lines[:rows]

    def _is_data(self, row: list[str]) -> bool:
        return len(row) >= len(self.names) > 1 and sum(map(is_datum, row)) > 1


def find_table(text: bytes, column: str | None) -> Table:
    """`column`, if given, picks the header among several rows above the data."""
    head, tail = _sampled_lines(text)
    separator = _separator(head)
    chosen, lines_above = one_table(text, partial(_split, separator=separator), column)
    if chosen is not text:
        text, (head, tail) = chosen, _sampled_lines(chosen)
    rows = [_split(line, separator) for line in head]
    start = _first_data_row(rows, column)
    above = [row for row in rows[:start] if any(row)]
    data = [row for row in rows[start:] + [_split(line, separator) for line in tail] if any(row)]
    data = [row for row in data if any(map(is_datum, row))]

    usual_width = Counter(map(len, data)).most_common(1)[0][0]
    header = _header(above, column, usual_width)
    if separator == "\t" and _is_padded(header, data):
        plain = _without_padding(text, sum(map(bool, header)), lines_above)
        if plain.strip() != text.strip():
            return find_table(plain, column)
    width = len(header) or usual_width
    names = [name or f"column {index + 1}" for index, name in enumerate(header or [""] * width)]
    sample = [(row + [""] * width)[:width] for row in data]
    titles = "".join(f"{line}\n" for line in head[:start])
    numbers = separator.join(map(str, range(width + 1)))
    body = memoryview(text)[len(titles.encode()) :]
    first_line = lines_above + titles.count("\n") + 1
    return Table(names, sample, titles, separator, f"{numbers}\n".encode() + body, first_line)


def counts_up(names: list[str]) -> bool:
    """Whether names such as "H1", "H2", ... number the periods of a day, from 0 or 1."""
    found = map(NUMBERED.fullmatch, names)
    numbers = [int(match[1]) for match in found if match]
    in_order = numbers == list(range(numbers[0], numbers[0] + len(numbers))) if numbers else False
    return in_order and len(numbers) >= 23 and numbers[0] in (0, 1)


def is_time_heading(name: str) -> bool:
    return bool(TIME.search(name) or hour_range(name)) and not is_date(name)


def _sampled_lines(text: bytes) -> tuple[list[str], list[str]]:
    """The first lines; and some from the middle, then the last. A long text is not copied."""
    head = [record[1] for record in islice(_RECORD.finditer(text), SAMPLE_LINES)]
    start = sum(map(len, head)) + len(head)
    _, *tail = text[max(start, len(text) - 2000 * SAMPLE_LINES) :].rsplit(b"\n", SAMPLE_LINES)
    end = len(text) - sum(map(len, tail)) - len(tail)
    # At random places, since even ones could all fall on one time of day.
    count = SAMPLE_LINES // 2 if start < end else 0
    places = np.random.default_rng(0).integers(start, max(end, start + 1), count)
    starts = sorted({text.rfind(b"\n", 0, place) + 1 for place in places})
    middle = [text[at : text.find(b"\n", at)] for at in starts]
    return list(map(decoded, head)), list(map(decoded, middle + tail))


def _split(line: str, separator: str) -> list[str]:
    try:
        row = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"is not a table ({error})") from None
    return [cell.strip() for cell in row]


def _separator(lines: list[str]) -> str:
    """The first that most rows of data have. Commas come last, as numbers may hold them."""
    with_digits = [line for line in lines if re.search(r"\d", line)]
    ending = with_digits[len(with_digits) // 2 :] if len(with_digits) > 20 else with_digits
    unquoted = [re.sub(_QUOTED, "", line) for line in ending]
    common = [
        separator
        for separator in SEPARATORS
        if unquoted and sum(separator in line for line in unquoted) >= len(unquoted) / 2
    ]
    # One that is only part of a name, as in BZN|FR, sets no number apart.
    for separator in common:
        if any(is_number(cell) for line in ending for cell in _split(line, separator)):
            return ";" if separator == "," and _commas_are_in_numbers(lines) else separator
    return common[0] if common else ";"


def _commas_are_in_numbers(lines: list[str]) -> bool:
    """Whether these are a lone column of numbers, under a header with no comma or under none."""
    filled = [line.strip() for line in lines if line.strip()]
    numbers = [line for line in filled if re.fullmatch(r"[-+]?[\d. ]+(,\d+)*(\.\d+)?", line)]
    if len(numbers) < len(filled) / 2:
        return False
    start = filled.index(numbers[0])
    if start:
        return "," not in filled[start - 1]
    first = [line.partition(",")[0] for line in numbers]
    return first not in ([str(row + base) for row in range(len(first))] for base in (0, 1))


def _is_padded(header: list[str], data: list[list[str]]) -> bool:
    """Whether runs of tabs align the columns: rows have a cell for each name, but not under it."""
    named, *filled = ([at for at, cell in enumerate(row) if cell] for row in (header, *data))
    full = [each for each in filled if len(each) == len(named) and each[0] >= named[0]]
    # Rows as long as the header, which start where it does, may just have an empty column.
    is_a_grid = all(len(row) == len(header) and row[named[0]] for row in data if named)
    return not is_a_grid and len(full) > len(data) / 2 and any(each != named for each in full)


def _without_padding(text: bytes, width: int, lines_above: int) -> bytes:
    lines = [re.sub(rb" *\t\s*", b"\t", line.strip()) for line in text.split(b"\n")]
    for number, line in enumerate(lines, start=lines_above + 1):
        if 0 < line.count(b"\t") < width - 1 and sum(map(is_datum, decoded(line).split("\t"))) > 1:
            raise InputError(
                f"aligns its columns with runs of tabs, so nothing says which cell line {number} "
                "lacks: write n/a there"
            )
    return b"\n" * lines_above + b"\n".join(lines)


def _is_header_of_times(row: list[str]) -> bool:
    return sum(map(is_time_heading, row)) > max(2, len(row) / 2) or counts_up(row)


def _first_data_row(rows: list[list[str]], column: str | None) -> int:
    """The first row that is like most: as many numbers and stamps, in the same columns."""
    for index, row in enumerate(rows):
        if _is_header_of_times(row) and any(is_number(c) for r in rows[index + 1 :] for c in r):
            return index + 1
    kinds = [
        tuple(
            (at, is_number(cell))
            for at, cell in enumerate(row)
            if is_number(cell) or is_stamp(cell)
        )
        for row in rows
    ]
    numeric = Counter(kind for kind in kinds if any(number for _, number in kind))
    if not numeric:
        raise InputError("holds no table of numbers")
    usual = max(numeric, key=lambda kind: numeric[kind] * len(kind))
    start = kinds.index(usual)
    # Rows just above that are partly alike are data with gaps, unless they hold the column's name.
    for index in reversed(range(start)):
        if {*kinds[index]} & {*usual} and not _holds(rows[index], column):
            start = index
        elif any(rows[index]):
            break
    return start


def _holds(row: list[str], column: str | None) -> bool:
    return column is not None and folded(column) in map(folded, row)


def _header(above: list[list[str]], column: str | None, width: int) -> list[str]:
    """The nearest row above the data that could name its columns; a title is too short to."""
    for row in reversed(above):
        if _holds(row, column):
            return row
    wide = [
        row
        for row in above
        if 2 * sum(map(bool, row)) >= min(width, len(row)) and len(row) >= min(width, 2)
    ]
    return wide[-1] if wide else []

"""Finding the table in a text: its separator, its header, and where titles end."""

import re
from collections import Counter
from functools import partial
from itertools import dropwhile, zip_longest

from gridmfg.data.cells import TIME, is_date, is_datum, is_number, is_stamp
from gridmfg.data.headings import folded
from gridmfg.data.spellings import hour_range
from gridmfg.data.stacked import one_table
from gridmfg.data.table import QUOTED, Table, sampled_lines, split_line
from gridmfg.errors import InputError

NUMBERED = re.compile(r"(?!column )\D{0,12}(\d+)")
"""A heading such as "H1", and not what stands in for a blank one."""
SEPARATORS = "\t;|,"


def find_table(text: bytes, column: str | None) -> Table:
    """`column`, if given, picks the header among several rows above the data."""
    head, tail = sampled_lines(text)
    separator = _separator(head)
    chosen, lines_above = one_table(text, partial(split_line, separator=separator), column)
    if chosen is not text:
        text, (head, tail) = chosen, sampled_lines(chosen)
    rows = [split_line(line, separator) for line in head]
    start = _first_data_row(rows, column)
    above = [row for row in rows[:start] if any(row)]
    rows += [split_line(line, separator) for line in tail]
    data = [row for row in rows[start:] if any(map(is_datum, row))]
    if not data:
        raise InputError("holds no table of numbers")
    # A note below the table may hold a number, such as a year.
    while sum(map(is_datum, data[-1])) == 1 < sum(map(is_datum, data[0])):
        data.pop()
    usual_width = Counter(map(len, data)).most_common(1)[0][0]
    header = _header(above, column, usual_width)
    if separator == "\t" and _is_padded(header, data):
        plain = b"\n".join(re.sub(rb" *\t\s*", b"\t", x.strip()) for x in text.split(b"\n"))
        if plain.strip() != text.strip():
            return find_table(b"\n" * lines_above + plain, column)
    if separator == "\t" and any(_is_beside_its_heading(header, row) for row in data):
        raise InputError(
            "has numbers under no heading, and headings over no number, as if runs of tabs "
            "aligned its columns: put one tab between cells, and name every column"
        )
    width = len(header) or usual_width
    names = [name or f"column {index + 1}" for index, name in enumerate(header or [""] * width)]
    sample = [(row + [""] * width)[:width] for row in data]
    titles = "".join(f"{line}\n" for line in head[:start])
    numbers = separator.join(map(str, range(width)))
    body = f"{numbers}\n".encode() + memoryview(text)[len(titles.encode()) :]
    first_line = lines_above + titles.count("\n") + 1
    return Table(names, sample, titles, separator, body, first_line, usual_width)


def counts_up(names: list[str]) -> bool:
    """Whether names such as "H1", "H2", ... number the periods of a day, from 0 or 1."""
    found = map(NUMBERED.fullmatch, names)
    numbers = [int(match[1]) for match in found if match]
    in_order = numbers == list(range(numbers[0], numbers[0] + len(numbers))) if numbers else False
    return in_order and len(numbers) >= 23 and numbers[0] in (0, 1)


def is_time_heading(name: str) -> bool:
    return bool(TIME.search(name) or hour_range(name)) and not is_date(name)


def _separator(lines: list[str]) -> str:
    """The first that most rows of data have. Commas come last, as numbers may hold them."""
    with_digits = [line for line in lines if re.search(r"\d", line)]
    ending = with_digits[len(with_digits) // 2 :] if len(with_digits) > 20 else with_digits
    unquoted = [re.sub(QUOTED, "", line) for line in ending]
    common = [
        separator
        for separator in SEPARATORS
        if unquoted and sum(separator in line for line in unquoted) >= len(unquoted) / 2
    ]
    # One that is only part of a name, as in BZN|FR, sets no number apart.
    for separator in common:
        if any(is_number(cell) for line in ending for cell in split_line(line, separator)):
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


def _is_beside_its_heading(header: list[str], row: list[str]) -> bool:
    """Whether a datum has no heading, while a heading has no cell. An index may come first."""
    pairs = list(dropwhile(lambda pair: not pair[0], zip_longest(header, row, fillvalue="")))
    has_stray = any(is_datum(cell) for name, cell in pairs if not name)
    return has_stray and any(name and not cell for name, cell in pairs)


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
    start = first_usual = kinds.index(usual)
    # Rows just above that are partly alike are data with gaps, unless they hold the column's name.
    for index in reversed(range(start)):
        if {*kinds[index]} & {*usual} and not _holds(rows[index], column):
            start = index
        elif any(rows[index]):
            break
    if _header(rows[:start], column, len(rows[first_usual])):
        return start
    # Headings may be numbers. Such a row has no time or index, or it holds the column's name.
    holds_name = _holds(rows[start], column) and not any(map(is_stamp, rows[start]))
    return start + (usual[0] not in kinds[start] or holds_name)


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

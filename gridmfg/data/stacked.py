"""A file that holds several tables, one under another, of which one must be chosen."""

import logging
import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from gridmfg.data.byte_cells import decoded
from gridmfg.data.cells import is_date, is_datum, is_stamp
from gridmfg.data.headings import folded
from gridmfg.errors import InputError, listed

logger = logging.getLogger("gridmfg")

FEW_LINES = 8
"""A table with no more lines than these is a title's or a summary's."""
# A line with no time, date or decimal point, which starts otherwise than the next. Most rows of
# data fail at their first character, so a long file costs little.
_WORDY = re.compile(rb"\n(?!\d)([^\d\n]*+)(?:\d++(?![-:./]\d)[^\d\n]*+)*+(?=\n(?!\1\d))")
_LINE = re.compile(rb"[^\n]+")
_GAP_OR_NOTE = re.compile(r"n/?[ae]|n\.a\.|nan|null|none|missing|[-+]?inf|#.*|\W*|.*: .*", re.I)
_DAY_OR_PAGE = re.compile(r"\d+|\b(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?\b")

Row = list[str]


class _Part(NamedTuple):
    """From the byte `start`: titles and headings, which end on the `line`, and then data."""

    start: int
    line: int
    headings: list[Row]

    def names(self, column: str | None) -> bool:
        return column is not None and any(folded(column) in row for row in self.headings)

    def repeats(self, other: "_Part") -> bool:
        """Columns may have been added at the end, or dropped."""
        return all(
            any(row[: len(each)] == each[: len(row)] for each in other.headings)
            for row in self.headings
        )


def one_table(text: bytes, split: Callable[[str], Row], column: str | None) -> tuple[bytes, int]:
    """The text without the tables that lack `column`, and how many lines were cut off its top.

    Headings that only repeat the first, as in files that were joined, start no other table.
    """
    parts = _parts(text, split)
    if all(part.repeats(parts[0]) for part in parts):
        return text, 0
    ends = [part.start for part in parts[1:]] + [len(text)]
    texts = {part.line: text[part.start : end] for part, end in zip(parts, ends, strict=True)}
    long = [part for part in parts if texts[part.line].strip().count(b"\n") > FEW_LINES]
    named = [x for x in long if x.names(column)] or [x for x in parts if x.names(column)]
    chosen = [x for x in parts if any(x.repeats(each) for each in (named or long)[:1])]
    if not chosen or any(part not in chosen for part in named or long):
        advice = "keep one" if named else "give the option column"
        lines = listed([part.line for part in named or long or parts])
        raise InputError(f"has tables with other headings, on lines {lines}: {advice}")
    if left_out := [part.line for part in long if part not in chosen]:
        logger.warning("left out the tables under the headings on lines %s", listed(left_out))
    # What is short and comes first is a title, which may hold the date. Lines keep their numbers.
    kept = {x.line for x in parts if x in chosen or x.line < (long or chosen)[0].line}
    whole = b"".join(x if line in kept else b"\n" * x.count(b"\n") for line, x in texts.items())
    return whole.strip(b"\n") + b"\n", len(whole) - len(whole.lstrip(b"\n"))


def _parts(text: bytes, split: Callable[[str], Row]) -> list[_Part]:
    parts: list[_Part] = []
    line, counted = 1, 0
    first_line = [0] if _WORDY.match(b"\n" + text[:10_000]) else []
    for start in first_line + [found.start() + 1 for found in _WORDY.finditer(text)]:
        rows = (split(decoded(line)) for line in _lines_from(text, start))
        row, first = next(rows, []), next(rows, [])
        if _data_in(row) >= _data_in(first):
            continue
        below = max([first, *rows], key=_data_in)  # The first rows may have gaps.
        if not _heads(row, below, parts[0].headings if parts else []):
            continue
        line, counted = line + text.count(b"\n", counted, start), start
        headings, is_dated = [[folded(cell) for cell in row]], any(map(is_date, below))
        # Names may stand above a row of units. Without dates, only a title tells days from series.
        while start and _data_in(above := split(_line_before(text, start))) < 2:
            if _data_in(above[:1]):
                break
            start = text.rfind(b"\n", 0, start - 1) + 1
            if any(above) and not any(map(is_stamp, above)):
                headings += _as_heading(above, row, is_dated)
        parts.append(_Part(start if parts else 0, line, headings))
    return parts


def _as_heading(above: Row, heading: Row, is_dated: bool) -> list[Row]:
    cells = [folded(cell) for cell in above]
    is_wide = sum(map(bool, above)) >= sum(map(bool, heading))
    if is_wide and not any(map(_DAY_OR_PAGE.fullmatch, cells)):
        return [cells]
    title = re.findall(r"\w+", _DAY_OR_PAGE.sub("", " ".join(cells)))
    return [] if is_dated or not title else [[" ".join(title)]]


def _heads(row: Row, below: Row, first_headings: list[Row]) -> bool:
    """Whether the row names the data below it, and is no total, note or row with gaps."""
    over_data = [at for at, cell in enumerate(below) if is_datum(cell) and at < len(row)]
    # The first column that differs holds the time. Those before it may hold a report's number.
    differing = [at for at in over_data if row[at] != below[at]]
    if len(differing) < 2 or is_datum(row[differing[0]]):
        return False
    time, *values = differing
    if row[time] and any(folded(row[time]) in each for each in first_headings):
        return True
    names = [row[at] for at in values]
    is_status = len(names) > 3 and len(set(names)) == 1  # Such as "ok" under every hour.
    are_words = not (is_status or any(map(is_datum, names)))
    is_note = bool(row[time]) and _GAP_OR_NOTE.fullmatch(row[time]) is not None
    return are_words and not is_note and not all(map(_GAP_OR_NOTE.fullmatch, names))


def _data_in(row: Row) -> int:
    return sum(map(is_datum, row))


def _lines_from(text: bytes, start: int) -> Iterator[bytes]:
    """Up to 30 that are not blank."""
    return (found[0] for found in islice(_LINE.finditer(text, start), 30))


def _line_before(text: bytes, start: int) -> str:
    return decoded(text[text.rfind(b"\n", 0, start - 1) + 1 : start - 1])

"""A file that holds several tables, one under another, of which one must be chosen."""

import re
from collections.abc import Callable
from typing import NamedTuple

from gridmfg.data.byte_cells import decoded
from gridmfg.data.cells import is_number, is_stamp
from gridmfg.data.headings import folded
from gridmfg.errors import InputError, listed

FEW_LINES = 8
"""A table with no more lines than these is a title's or a summary's."""
_GAP = re.compile(r"n/?[ae]|n\.a\.|nan|null|none|missing|[-+]?inf|#.*|\W*", re.I)

Split = Callable[[str], list[str]]


class _Part(NamedTuple):
    """From the byte `start`: titles and `headings`, which end on the `line`, and then data."""

    start: int
    line: int
    headings: set[tuple[str, ...]]


def one_table(text: bytes, separator: str, split: Split, column: str | None) -> tuple[bytes, int]:
    """The text without the tables that lack `column`, and how many lines were cut off its top.

    Headings that only repeat the first, as in files that were joined, start no other table.
    """
    parts = _parts(text, separator, split)
    if all(part.headings <= parts[0].headings for part in parts):
        return text, 0
    ends = [part.start for part in parts[1:]] + [len(text)]
    texts = [text[part.start : end] for part, end in zip(parts, ends, strict=True)]
    is_long = [each.strip().count(b"\n") > FEW_LINES for each in texts]
    wanted = [_names(part, column) for part in parts]
    wanted = wanted if any(wanted) else is_long
    chosen = [part for part, is_wanted in zip(parts, wanted, strict=True) if is_wanted]
    if not chosen or any(not part.headings <= chosen[0].headings for part in chosen):
        advice = "keep one" if any(_names(x, column) for x in parts) else "give the option column"
        lines = listed([part.line for part in chosen or parts])
        raise InputError(f"has tables with other headings, on lines {lines}: {advice}")
    titles = wanted.index(True) if not any(is_long[: wanted.index(True)]) else 0
    kept = b"".join(
        each if is_wanted or at < titles else b"\n" * each.count(b"\n")
        for at, (each, is_wanted) in enumerate(zip(texts, wanted, strict=True))
    )
    rest = kept.lstrip(b"\n")
    return rest.rstrip(b"\n") + b"\n", len(kept) - len(rest)


def _names(part: _Part, column: str | None) -> bool:
    return column is not None and any(folded(column) in row for row in part.headings)


def _parts(text: bytes, separator: str, split: Split) -> list[_Part]:
    # Most rows fail this at their first character, so a long file costs little.
    word = rf'(?![ "]*[-+.]?\d)[^{separator}\n:]*+|\d\d?'
    wordy = re.compile(rf"\n(?!\d)(?:(?:{word})(?:[{separator}:]|(?=\n)))++(?=\n)".encode())
    parts: list[_Part] = []
    line, counted = 1, 0
    first_line = [0] if wordy.match(b"\n" + text[:10_000]) else []
    for start in first_line + [found.start() + 1 for found in wordy.finditer(text)]:
        end = text.find(b"\n", start)
        row, below = split(decoded(text[start:end])), text[end : end + 10_000].strip(b"\n")
        if not _stands_over(row, split(decoded(below.partition(b"\n")[0]))):
            continue
        line, counted = line + text.count(b"\n", counted, start), start
        headings = {tuple(map(folded, filter(None, row)))}
        # Names may stand above a row of units, and titles above those.
        while start and _data_in(above := split(decoded(_line_before(text, start)))) < 2:
            start -= len(_line_before(text, start)) + 1
            if sum(map(bool, above)) >= sum(map(bool, row)) and not _data_in(above):
                headings.add(tuple(map(folded, filter(None, above))))
        parts.append(_Part(start if parts else 0, line, headings))
    return parts


def _line_before(text: bytes, start: int) -> bytes:
    return text[text.rfind(b"\n", 0, start - 1) + 1 : start - 1]


def _data_in(row: list[str]) -> int:
    return sum(is_number(cell) or is_stamp(cell) for cell in row)


def _stands_over(row: list[str], below: list[str]) -> bool:
    """Whether this row names the numbers and stamps of the next. A row with gaps names nothing."""
    over_data = [x for x, cell in zip(row, below, strict=False) if _data_in([cell])]
    names = [x for x in over_data if not (_data_in([x]) or _GAP.fullmatch(x))]
    return len(names) >= max(2, _data_in(below) - 1)

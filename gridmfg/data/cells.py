"""What a single cell of a time series can hold: a number, a date or a time of day."""

import re

MINUTES_A_DAY = 1440

NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,'’ \u00a0\u202f]*(?:[eE][-+]?\d+)?")
NUMERIC_DATE = re.compile(r"(?<![\d.])(\d{1,4})([-/.])\s?(\d{1,2})\2\s?(\d{1,4})(?!\d)")
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
DATE = re.compile(
    rf"{NUMERIC_DATE.pattern}"
    rf"|\d{{1,2}}(?:st|nd|rd|th)?[-/. ]*{_MONTH}[-/., ]*\d{{2,4}}"
    rf"|(?:\d{{4}}[-/ ])?{_MONTH}[-/. ]*\d{{1,2}}(?:(?:st|nd|rd|th)?[-/, ]+\d{{2,4}})?"
    r"|(?<![\d.,])(?:19|20)\d\d[01]\d[0-3]\d(?![\d.,])",
    re.IGNORECASE,
)
TIME = re.compile(
    r"(?<![\d:])(?P<hour>\d{1,2})"
    r"(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?=\s*[ap]\.?m\b))"
    r"\s*(?:(?P<half>[ap])\.?m\b\.?)?"
    r"\s*(?P<offset>Z\b|UTC\b(?![-+])|(?:UTC|GMT)?[-+]\d\d(?::?\d\d)?(?![\d./-]))?",
    re.IGNORECASE,
)


def is_date(cell: str) -> bool:
    # "1.234.567" has the shape of a date, but not its sizes.
    found = DATE.search(cell)
    return found is not None and (found[4] is None or len(found[4]) != 3)


def is_stamp(cell: str) -> bool:
    return is_date(cell) or TIME.search(cell) is not None


def is_number(cell: str) -> bool:
    return NUMBER.fullmatch(cell) is not None and not (NUMERIC_DATE.match(cell) and is_date(cell))


def minute_of_day(cell: str) -> int | None:
    """Of the first time in the cell, from 0 to 1440 ("24:00"); None if it has no valid one."""
    found = TIME.search(cell)
    if found is None:
        return None
    hour, minute = int(found["hour"]), int(found["minute"] or 0)
    if minute > 59 or (found["half"] and hour > 12):
        return None
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"].lower() == "p")
    # Spreadsheets round 00:30 down to 00:29:59.997.
    minutes = 60 * hour + minute + (found["second"] or "").startswith("59")
    return minutes if minutes <= MINUTES_A_DAY else None


def utc_offset(cell: str) -> int | None:
    """The minutes by which the first time in the cell says that it is ahead of UTC."""
    found = TIME.search(cell)
    if found is None or found["offset"] is None:
        return None
    digits = re.sub(r"\D", "", found["offset"]).ljust(4, "0")
    return (-1 if "-" in found["offset"] else 1) * (60 * int(digits[:2]) + int(digits[2:]))


def is_range(cell: str) -> bool:
    """Whether the cell runs from one time to another. "00:00-00:30" has no UTC offset."""
    return len(TIME.findall(cell)) > 1 or bool(re.fullmatch(r"\d+:\d\d\s*-\d+:\d\d", cell))

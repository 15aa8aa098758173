"""The options that settle how a file is read."""

import datetime
from difflib import get_close_matches
from typing import Annotated, Literal
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator
from pydantic.dataclasses import dataclass

from gridmfg.validation import VALIDATED, Count


def _time_zone(name: str) -> str:
    try:
        return ZoneInfo(name).key
    except (KeyError, ValueError, OSError):
        nearest = get_close_matches(name, available_timezones(), n=1) or ["Europe/Paris"]
        raise ValueError(f"must be a zone's name, such as {nearest[0]!r}, not {name!r}") from None


TimeZone = Annotated[str, AfterValidator(_time_zone)]


@dataclass(frozen=True, kw_only=True, config=VALIDATED)
class ReadOptions:
    """`read_profile` documents each."""

    timezone: TimeZone | None = None
    file_timezone: TimeZone | None = None
    start: datetime.date | None = None
    end: datetime.date | None = None
    weekdays: bool = False
    stamps: Literal["start", "end"] | None = None
    dayfirst: bool | None = None
    decimal: Literal[".", ","] | None = None
    time_column: str | None = None
    interval_minutes: Count | None = None
    sheet: str | None = None

    @property
    def needs_dates(self) -> bool:
        return self.weekdays or any((self.timezone, self.file_timezone, self.start, self.end))

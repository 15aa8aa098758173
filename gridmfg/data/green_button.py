"""A Green Button file (NAESB's ESPI, in an Atom feed) as CSV."""

import csv
import datetime
import io
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from dateutil.relativedelta import relativedelta, weekday
from defusedxml import ElementTree, EntitiesForbidden

from gridmfg.errors import InputError

RUNNING_TOTAL = "running total"
"""The duration of a register's reading, which covers all time before it."""
_REGISTERS = 1, 2, 3, 9
"""Kinds of accumulationBehaviour: bulk quantity, both cumulative kinds, and summation."""
_WATTS = 38
_KINDS = ("flowDirection", "commodity", "uom", "intervalLength")
_NO_RULE = (0, 0xFFFFFFFF)


def as_csv(text: bytes) -> bytes | None:
    """Stamps are local, and further columns tell series apart. None for a file of another kind."""
    if not (text[:1000].lstrip().startswith(b"<") and b"IntervalBlock" in text):
        return None
    table = io.StringIO()
    rows = csv.writer(table, lineterminator="\n")
    rows.writerow(["start", "value", *_KINDS, "MeterReading", "duration"])
    try:
        feed = ElementTree.fromstring(text.decode().lstrip())
        clock = feed.find(".//{*}LocalTimeParameters")
        for block, kind, meter in _blocks(feed):
            scale = _number(kind, "powerOfTenMultiplier")
            labels = [_number(kind, name) for name in _KINDS]
            is_register = _number(kind, "accumulationBehaviour") in _REGISTERS
            is_power = _number(kind, "uom") == _WATTS  # It does not grow with the duration.
            for start, duration, value in _readings(block, _number(kind, "intervalLength")):
                span = RUNNING_TOTAL if is_register else "any" if is_power else duration
                stamp = _local_time(start, clock).isoformat()
                rows.writerow([stamp, value and float(f"{value}e{scale}"), *labels, meter, span])
    except InputError:
        raise
    except EntitiesForbidden:
        raise InputError("declares XML entities, which are not expanded") from None
    except (ElementTree.ParseError, ValueError, OverflowError, OSError) as error:
        raise InputError(f"is a damaged Green Button file ({error})") from None
    return table.getvalue().encode()


def _readings(entry: Element, usual_duration: int) -> Iterator[tuple[int, int, str]]:
    """Each one's start, duration and value. One without a timePeriod follows the one before it."""
    for block in entry.iterfind(".//{*}IntervalBlock"):
        start = block.findtext("{*}interval/{*}start")
        for reading in block.iterfind(".//{*}IntervalReading"):
            start = reading.findtext("{*}timePeriod/{*}start", start)
            duration = int(float(reading.findtext(".//{*}duration") or 0)) or usual_duration
            if start is None:
                raise InputError("has readings with no timePeriod, and no interval to go by")
            yield int(start), duration, reading.findtext("{*}value", "").strip()
            start = str(int(start) + duration) if duration else None


def _blocks(feed: Element) -> list[tuple[Element, Element, int]]:
    """Each entry of readings, its ReadingType, and the number of its MeterReading.

    Links say which belong together. Without them it is the last one before, or else the first.
    """
    entries = feed.findall("{*}entry") or [feed]
    holding = {
        name: [entry for entry in entries if entry.find(f".//{{*}}{name}") is not None]
        for name in ("IntervalBlock", "MeterReading", "ReadingType")
    }
    place = {entry: at for at, entry in enumerate(entries)}

    def nearest(name: str, entry: Element) -> Element:
        before = [each for each in holding[name] if place[each] <= place[entry]]
        return (before[-1:] or holding[name] or [Element(name)])[0]

    found = []
    for block in holding["IntervalBlock"]:
        parents = [link.split("/IntervalBlock")[0] for link in _links(block)]
        linked = (each for each in holding["MeterReading"] if {*_links(each, "self")} & {*parents})
        meter = next(linked, nearest("MeterReading", block))
        linked = (
            each for each in holding["ReadingType"] if {*_links(each, "self")} & {*_links(meter)}
        )
        number = holding["MeterReading"].index(meter) if meter in place else 0
        found.append((block, next(linked, nearest("ReadingType", block)), number + 1))
    return found


def _links(entry: Element, relation: str | None = None) -> list[str]:
    links = entry.findall("{*}link")
    return [link.get("href", "") for link in links if relation in (None, link.get("rel"))]


def _number(element: Element, name: str, base: int = 10) -> int:
    return int(element.findtext(f".//{{*}}{name}", "").strip() or "0", base)


def _local_time(seconds: int, clock: Element | None) -> datetime.datetime:
    if clock is None:
        return datetime.datetime.fromtimestamp(seconds, datetime.UTC)
    offset, summer = (
        datetime.timedelta(seconds=_number(clock, x)) for x in ("tzOffset", "dstOffset")
    )
    time = datetime.datetime.fromtimestamp(seconds, datetime.timezone(offset))
    rules = [_number(clock, name, base=16) for name in ("dstStartRule", "dstEndRule")]
    if any(rule in _NO_RULE for rule in rules):
        return time
    start, end = (_change(rule, time) for rule in rules)
    end -= summer
    in_summer = start <= time < end if start < end else not end <= time < start
    return time.astimezone(datetime.timezone(offset + summer)) if in_summer else time


def _change(rule: int, time: datetime.datetime) -> datetime.datetime:
    """When in the year of `time` the clock changes. The rule's bits are ESPI's DstRuleType."""
    month, operator, day = rule >> 28, rule >> 25 & 7, rule >> 20 & 31
    day_of_week, hours, seconds = rule >> 17 & 7, rule >> 12 & 31, rule & 4095
    first = datetime.datetime(time.year, month, 1, tzinfo=time.tzinfo)
    if operator == 0:
        date = first.replace(day=day)
    elif operator == 1:
        date = first + relativedelta(day=day, weekday=weekday(day_of_week - 1))
    elif operator == 7:
        date = first + relativedelta(day=31, weekday=weekday(day_of_week - 1, -1))
    else:
        date = first + relativedelta(weekday=weekday(day_of_week - 1, operator - 1))
    return datetime.datetime.combine(date, datetime.time(), time.tzinfo) + datetime.timedelta(
        hours=hours, seconds=seconds
    )

"""A Green Button file (NAESB's ESPI, in an Atom feed)."""

import datetime
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element

import pandas as pd
from dateutil import tz
from dateutil.relativedelta import relativedelta, weekday
from defusedxml import ElementTree, EntitiesForbidden

from gridmfg.errors import InputError

DEMAND = {
    "flowDirection": "0|1|4",  # Not stated, to the customer, or net.
    "commodity": "0|1|2",  # Not stated, or electricity.
    "uom": "0|38|72",  # Not stated, W or Wh.
    "ServiceCategory": "0",  # Electricity.
    "duration": ".*",
}
_REGISTERS = 1, 2, 3, 9
"""Kinds of accumulationBehaviour: bulk quantity, both cumulative kinds, and summation."""
_WATTS = 38
_KINDS = ("flowDirection", "commodity", "uom", "intervalLength")
_NO_RULE = (0, 0xFFFFFFFF)


def is_one(text: bytes) -> bool:
    return text[:1000].lstrip().startswith(b"<") and b"IntervalBlock" in text


def readings(text: str, may_lack_clock: bool) -> pd.DataFrame:
    """A row for each, on the file's clock or else in UTC. Further columns tell series apart."""
    rows, has_registers = [], False
    try:
        feed = ElementTree.fromstring(text.lstrip())
        clock = feed.find(".//{*}LocalTimeParameters[{*}tzOffset]")
        zone = datetime.UTC if clock is None else _zone(clock)
        for block, kind, service, meter in _blocks(feed):
            if _number(kind, "accumulationBehaviour") in _REGISTERS:
                has_registers = True
                continue
            scale = _number(kind, "powerOfTenMultiplier")
            labels = [*(_number(kind, name) for name in _KINDS), service, meter]
            is_power = _number(kind, "uom") == _WATTS  # It does not grow with the duration.
            for start, duration, value in _readings(block, _number(kind, "intervalLength")):
                stamp = datetime.datetime.fromtimestamp(start, zone).isoformat()
                span = "any" if is_power else duration
                rows.append([stamp, value and float(f"{value}e{scale}"), *labels, span])
    except InputError:
        raise
    except EntitiesForbidden:
        raise InputError("declares XML entities, which are not expanded") from None
    except (ElementTree.ParseError, ValueError, OverflowError, OSError) as error:
        raise InputError(f"is a damaged Green Button file ({error})") from None
    if has_registers and not rows:
        raise InputError(
            "holds the running total of a meter's register (see its accumulationBehaviour), and "
            "not the use in each interval: download the interval data"
        )
    if clock is None and not may_lack_clock:
        raise InputError(
            "has no LocalTimeParameters, so nothing says what the home's clock showed: give its "
            "zone with the option timezone"
        )
    names = ["start", "value", *_KINDS, "ServiceCategory", "MeterReading", "duration"]
    return pd.DataFrame(rows, columns=names)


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


def _blocks(feed: Element) -> list[tuple[Element, Element, int, int]]:
    """Each entry of readings, with its ReadingType, ServiceCategory and MeterReading's number.

    Links say which belong together. Without them it is the last one before, or else the first.
    """
    entries = feed.findall("{*}entry") or [feed]
    holding = {
        name: [entry for entry in entries if entry.find(f".//{{*}}{name}") is not None]
        for name in ("IntervalBlock", "MeterReading", "ReadingType", "ServiceCategory")
    }
    place = {entry: at for at, entry in enumerate(entries)}

    def owner(name: str, block: Element, links: list[str]) -> Element:
        linked = [each for each in holding[name] if {*_links(each, "self")} & {*links}]
        before = [each for each in holding[name] if place[each] <= place[block]]
        return (linked or before[-1:] or holding[name] or [Element(name)])[0]

    found = []
    for block in holding["IntervalBlock"]:
        meter = owner("MeterReading", block, _links(block, up_to="/IntervalBlock"))
        point = owner("ServiceCategory", block, _links(block, up_to="/MeterReading"))
        service = int(point.findtext(".//{*}ServiceCategory/{*}kind") or 0)
        number = holding["MeterReading"].index(meter) if meter in place else 0
        found.append((block, owner("ReadingType", block, _links(meter)), service, number + 1))
    return found


def _links(entry: Element, relation: str | None = None, up_to: str = "#") -> list[str]:
    links = [link for link in entry.findall("{*}link") if relation in (None, link.get("rel"))]
    return [link.get("href", "").split(up_to)[0] for link in links]


def _number(element: Element, name: str, base: int = 10) -> int:
    return int(element.findtext(f".//{{*}}{name}", "").strip() or "0", base)


def _zone(clock: Element) -> Any:
    winter, shift = (_number(clock, name) for name in ("tzOffset", "dstOffset"))
    rules = [_number(clock, name, base=16) for name in ("dstStartRule", "dstEndRule")]
    if any(rule in _NO_RULE for rule in rules):
        return tz.tzoffset(None, winter)
    # dateutil wants both changes in winter time.
    start, end = _change(rules[0]), _change(rules[1]) - relativedelta(seconds=shift)
    return tz.tzrange("winter", winter, "summer", winter + shift, start, end)


def _change(rule: int) -> relativedelta:
    """From New Year to a change of the clock. The rule's bits are ESPI's DstRuleType."""
    month, operator, day = rule >> 28, rule >> 25 & 7, rule >> 20 & 31
    day_of_week, hours, seconds = rule >> 17 & 7, rule >> 12 & 31, rule & 4095
    # The operator asks for a date, a weekday on or after it, the last such weekday, or the nth.
    day, nth = {0: (day, None), 1: (day, 1), 7: (31, -1)}.get(operator, (1, operator - 1))
    on = weekday(day_of_week - 1, nth) if nth else None
    return relativedelta(month=month, day=day, weekday=on, hours=hours, seconds=seconds)

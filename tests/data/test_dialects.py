"""Every way to write a stamp, in every way to save a table."""

import datetime

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from gridmfg import InputError, read_days, read_profile
from tests.data.series import DAY, HOUR, hourly

MINUTE = datetime.timedelta(minutes=1)


def unix(time):
    return int(time.replace(tzinfo=datetime.UTC).timestamp())


def serial(time):
    return (time - datetime.datetime(1899, 12, 30)) / (24 * HOUR)


def end_before_midnight(time):
    return time + HOUR - MINUTE if time.hour == 23 else time + HOUR


STAMPS = {
    ("Timestamp",): lambda t: [f"{t:%Y-%m-%d %H:%M:%S}"],
    ("time",): lambda t: [f"{t:%Y-%m-%dT%H:%M}-05:00"],
    ("",): lambda t: [f"{t:%d/%m/%Y} {t.hour}:00"],
    ("When",): lambda t: [f"{t:%m/%d/%Y %I:%M %p}"],
    ("Moment",): lambda t: [f"{t:%H:%M %d %b %Y}"],
    ("Interval end",): lambda t: [f"{t + HOUR:%d-%b-%y %H:%M}"],
    ("MTU",): lambda t: [f"{t:%d.%m.%Y %H:%M} - {t + HOUR:%d.%m.%Y %H:%M}"],
    ("Date", "Heure"): lambda t: [f"{t:%d.%m.%Y}", f"{t:%Hh%M}"],
    ("Date", "Time"): lambda t: [f"{t:%B %d, %Y}", f"{t:%I %p}"],
    ("Date", "Slot"): lambda t: [f"{t:%Y%m%d}", f"{t:%H:%M}-{t + HOUR:%H:%M}"],
    ("Day", "Clock"): lambda t: [f"{t:%Y/%m/%d}", f"{t.hour + 1}:00"],
    ("Date", "Start", "End"): lambda t: [f"{t:%d/%m/%Y}", f"{t:%H:%M}", f"{t + HOUR:%H:%M}"],
    ("SETTLEMENT_DATE", "SETTLEMENT_PERIOD"): lambda t: [f"{t:%d-%b-%Y}".upper(), f"{t.hour + 1}"],
    ("date", "hour"): lambda t: [f"{t:%Y-%m-%d} 00:00:00", f"{t.hour}"],
    # Stamps that only their values show to be ends.
    ("SETTLEMENTDATE",): lambda t: [f"{t + HOUR:%Y/%m/%d %H:%M:%S}"],
    ("Lectura",): lambda t: [f"{end_before_midnight(t):%d/%m/%Y %H:%M}"],
    ("Dato", "Kl"): lambda t: [f"{t:%d.%m.%Y}", f"{t + HOUR:%H:%M}"],
    # A start and an end, under names that say nothing, and in either order.
    ("Mistä", "Mihin"): lambda t: [f"{t:%Y-%m-%d %H:%M}", f"{t + HOUR:%Y-%m-%d %H:%M}"],
    ("b", "a"): lambda t: [f"{t + HOUR:%d.%m.%Y %H:%M}", f"{t:%d.%m.%Y %H:%M}"],
    ("Giorno", "Dalle", "Alle"): lambda t: [f"{t:%d/%m/%Y}", f"{t:%H:%M}", f"{t + HOUR:%H:%M}"],
    ("Dag", "Timer"): lambda t: [f"{t:%d-%m-%Y}", f"{t:%H} - {t + HOUR:%H}"],
    ("ts",): lambda t: [f"{unix(t)}"],
    ("ms",): lambda t: [f"{unix(t) * 1000}"],
    ("Zeit",): lambda t: [f"{serial(t):.5f}"],
    ("Id",): lambda t: [f"{t:%Y%m%d%H%M}"],
    ("Stamp",): lambda t: [f"{t:%d/%m/%Y %H:%M} (CET)"],
    ("Vuosi", "Kk", "Pv", "Tunti"): lambda t: [f"{t.year}", f"{t.month}", f"{t.day}", f"{t.hour}"],
    ("Data", "Ora"): lambda t: [f"{t:%Y%m%d}", f"{t.hour + 1}"],
    ("Sent", "Day", "No"): lambda t: [
        f"{t + HOUR + 2 * MINUTE:%Y-%m-%dT%H:%M}Z",
        f"{t:%Y-%m-%d}",
        f"{t.hour + 1}",
    ],
    ("t_utc", "t_local"): lambda t: [f"{t + 5 * HOUR:%m/%d/%Y %H:%M}", f"{t:%m/%d/%Y %H:%M}"],
}

saved_as = st.fixed_dictionaries(
    {
        "encoding": st.sampled_from(
            ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "mac_roman"]
        ),
        "separator": st.sampled_from(",;\t|"),
        "marks": st.sampled_from([("", "."), (",", "."), ("", ","), (".", ","), ("\u00a0", ",")]),
        "newline": st.sampled_from(["\n", "\r\n", "\r"]),
        "titles": st.sampled_from(
            [[], ["Load, 2022 (provisional)", ""], ["Exported 01/02/2023 10:30"]]
        ),
        "notes": st.sampled_from([[], ["", "Source: the operator, 2023"]]),
        "marker": st.sampled_from(["", "N/A", "-", "EMPTY", "#DIV/0!"]),
        "trailing": st.booleans(),
        "currency": st.sampled_from(["{}", "{}", "${}", "{} EUR"]),
    }
)
PLAIN = {"encoding": "utf-8", "separator": ",", "marks": ("", "."), "newline": "\n", "titles": []}
PLAIN |= {"notes": [], "marker": "", "trailing": False, "currency": "{}"}


def save(folder, header, readings, style):
    """`readings` are a time, a value or None, and a zone."""

    def line(cells):
        quoted = (f'"{cell}"' if style["separator"] in cell else cell for cell in cells)
        return style["separator"].join(quoted) + style["separator"] * style["trailing"]

    def number(value):
        thousands, decimal = style["marks"]
        digits = f"{value:,.2f}".translate({ord(","): thousands, ord("."): decimal})
        return style["currency"].format(digits)

    rows = [
        line([*STAMPS[header](time), style["marker"] if value is None else number(value), zone])
        for time, value, zone in readings
    ]
    rows.insert(40, "")
    lines = [*style["titles"], line([*header, "Demandé", "Région"]), *rows, *style["notes"]]
    path = folder / "load.txt"
    path.write_bytes(style["newline"].join(lines).encode(style["encoding"]))
    return path


@pytest.mark.parametrize("header", STAMPS, ids="/".join)
def test_each_kind_of_stamp_gives_the_days(tmp_path, header):
    path = save(tmp_path, header, [(*reading, "5") for reading in hourly()], PLAIN)
    np.testing.assert_allclose(read_profile(path, "Demandé"), DAY)
    np.testing.assert_allclose(read_days(path, "Demandé"), [DAY - 7, DAY, DAY + 7])


@settings(max_examples=300)
@given(header=st.sampled_from(list(STAMPS)), style=saved_as, dated=st.booleans())
@pytest.mark.medium
def test_any_dialect_gives_back_the_profile(tmp_path_factory, header, style, dated):
    readings = [(time, None if at == 30 else x, "5") for at, (time, x) in enumerate(hourly())]
    path = save(tmp_path_factory.mktemp("dialect"), header, readings, style)
    options = {"start": "2022-01-14"} if dated else {}
    if style["encoding"] not in ("utf-8", "utf-8-sig", "utf-16"):
        options["encoding"] = style["encoding"]
    np.testing.assert_allclose(read_profile(path, "DEMANDÉ", **options), DAY + 7 * dated)


@settings(max_examples=300)
@given(
    header=st.sampled_from(list(STAMPS)),
    style=saved_as,
    zones=st.sampled_from([["N"], ["N", "S"], ["1", "2", "3"]]),
    order=st.sampled_from(["by time", "by zone", "descending", "shuffled"]),
    chooses=st.booleans(),
    gaps=st.sets(st.integers(24, 47), max_size=5),
    twice=st.sets(st.integers(24, 47), max_size=2),
)
@pytest.mark.slow
def test_any_arrangement_gives_the_right_day_or_an_error(
    tmp_path_factory, header, style, zones, order, chooses, gaps, twice
):
    """Gaps and duplicates are in the middle day, so they leave the mean as it is."""
    readings = [
        (time, value * (1 + scale), zone)
        for at, (time, value) in enumerate(hourly())
        for _ in range(0 if at in gaps else 2 if at in twice else 1)
        for scale, zone in enumerate(zones)
    ]
    if order == "by zone":
        readings.sort(key=lambda reading: reading[2])
    elif order == "descending":
        readings.reverse()
    elif order == "shuffled":
        assume(header != ("Dato", "Kl"))  # Only the rows' order shows that its 00:00 is 24:00.
        np.random.default_rng(0).shuffle(readings)
    path = save(tmp_path_factory.mktemp("arranged"), header, readings, style)
    where = {"Région": zones[0]} if chooses else None
    try:
        day = read_profile(path, "Demandé", where=where, encoding=style["encoding"])
    except InputError:
        is_unclear = len(zones) > 1 and not chooses
        assert is_unclear or order in ("descending", "shuffled")
    else:
        np.testing.assert_allclose(day, DAY)

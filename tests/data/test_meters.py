"""A meter's file gives its demand for electricity, on a known clock, or is refused."""

import numpy as np
import pytest

from gridmfg import InputError, read_days, read_profile

DAY = 100.0 + 10 * np.arange(24)
UTC = "<entry><LocalTimeParameters><tzOffset>0</tzOffset></LocalTimeParameters></entry>"
GAS = "<entry><UsagePoint><ServiceCategory><kind>1</kind></ServiceCategory></UsagePoint></entry>"


def channel(suffix, minutes, days, quality="A", unit="kWh"):
    values = ",".join(map(str, DAY.repeat(60 // minutes)))
    records = [f"300,203106{day:02},{values},{quality},,,20310620010000," for day in days]
    return "\n".join([f"200,NMI0000001,E1B1,1,{suffix},N1,METER,{unit},{minutes},", *records, ""])


def test_nem12(file):
    head = "100,NEM12,203106200900,FROM,TO\n" + channel("E1", 30, [1, 2])
    unmeasured = channel("E1", 30, [3], "N") + channel("E1", 30, [4], "V") + "400,1,2,N,,\n900"
    with pytest.warns(UserWarning, match="'2031-06-03', '2031-06-04'"):
        np.testing.assert_allclose(read_days(file(head + unmeasured), steps=24), [DAY, DAY])
    for other, where in (
        (channel("E1", 5, [3]), {"duration": 5}),
        (
            channel("B1", 30, [1]).replace("100.0", "0"),
            {"suffix": "E1"},
        ),
    ):
        with pytest.raises(InputError, match=f"differ in '{next(iter(where))}'"):
            read_profile(file(head + other))
        np.testing.assert_allclose(read_profile(file(head + other), steps=24, where=where), DAY)
    with pytest.raises(InputError, match="line 3 is not a valid 300 record"):
        read_profile(file(head.replace("100.0,", "", 1)))


def test_nem12_as_a_spreadsheet_saves_it(file):
    text = channel("E1", 30, [1]).replace(",", ";").replace(".", ",")
    np.testing.assert_allclose(read_profile(file(text), steps=24), DAY)


def green_button(readings, accumulation=4, kind="<uom>72</uom>", before=UTC):
    """`readings` are values, with their start and duration or without."""
    period = "<timePeriod><start>{}</start><duration>{}</duration></timePeriod>"
    body = "".join(
        f"<IntervalReading>{period.format(*when) if when else ''}<value>{value}</value>"
        "</IntervalReading>"
        for value, *when in readings
    )
    return (
        f"<feed>{before}<entry><ReadingType>"
        f"<accumulationBehaviour>{accumulation}</accumulationBehaviour>"
        f"<intervalLength>3600</intervalLength>{kind}</ReadingType></entry><entry>"
        f"<IntervalBlock><interval><start>86400</start></interval>{body}</IntervalBlock></entry></feed>"
    )


def test_green_buttons_registers_durations_and_bare_readings(file):
    bare = [(value,) for value in DAY]
    np.testing.assert_allclose(read_profile(file(green_button(bare))), DAY)
    with pytest.raises(InputError, match="running total"):
        read_profile(file(green_button([(x,) for x in DAY.cumsum()], accumulation=1)))
    mixed = file(green_button(bare + [(9, 2 * 86400 + 900 * x, 900) for x in range(96)]))
    with pytest.raises(InputError, match="differ in 'duration'"):
        read_profile(mixed)
    np.testing.assert_allclose(read_profile(mixed, where={"duration": 3600}), DAY)


@pytest.mark.parametrize(("suffix", "unit"), [("B1", "kWh"), ("Q1", "kVArh"), ("T1", "kVAh")])
def test_another_channel_of_nem12_is_read_only_if_it_is_chosen(file, suffix, unit):
    other = channel(suffix, 30, [1], unit=unit)
    for where in ({}, {"NMI": "NMI0000001"}):
        with pytest.raises(InputError, match=f"no demand for electricity.*'{suffix}'"):
            read_profile(file(other), where=where)
    np.testing.assert_allclose(read_profile(file(other), steps=24, where={"suffix": suffix}), DAY)
    with pytest.raises(InputError, match="--where suffix=E1"):
        read_profile(file(other + channel("E1", 30, [1])))


@pytest.mark.parametrize(
    ("given", "where"),
    [
        ({"kind": "<flowDirection>19</flowDirection>"}, {"flowDirection": 19}),
        ({"kind": "<uom>73</uom>"}, {"uom": 73}),
        ({"kind": "<commodity>7</commodity><uom>72</uom>"}, {"commodity": 7}),
        ({"before": UTC + GAS}, {"ServiceCategory": 1}),
    ],
)
def test_another_channel_of_green_button_is_read_only_if_it_is_chosen(file, given, where):
    path = file(green_button([(value,) for value in DAY], **given))
    with pytest.raises(InputError, match=f"no demand for electricity.*{next(iter(where))}"):
        read_profile(path)
    np.testing.assert_allclose(read_profile(path, where=where), DAY)


@pytest.mark.parametrize("before", ["", "<entry><LocalTimeParameters/></entry>"])
def test_green_button_without_a_clock_needs_the_zone(file, before):
    path = file(green_button([(value,) for value in DAY], before=before))
    with pytest.raises(InputError, match="option timezone"):
        read_profile(path)
    np.testing.assert_allclose(read_profile(path, timezone="Asia/Tokyo"), np.roll(DAY, 9))


@pytest.mark.parametrize("said", [{}, {"file_timezone": "Australia/Sydney"}])
def test_nem12_keeps_market_time_in_summer(file, said):
    path = file(channel("E1", 60, [10, 11]).replace("203106", "203101"))
    day = read_profile(path, timezone="Australia/Sydney", **said)
    np.testing.assert_allclose(day, np.roll(DAY, 1))

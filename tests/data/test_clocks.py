"""Where a stamp lies in its interval, and on which clock."""

import numpy as np
import pandas as pd
import pytest

from gridmfg import InputError, read_days, read_profile
from tests.data.series import DAY, HOUR, hourly


@pytest.mark.parametrize(
    ("first", "last", "step"),
    [
        ("01:00", "23:00", "1h"),
        ("02:00", "23:00", "1h"),
        ("01:00", "01:00", "1h"),
        ("04:05", "04:00", "5min"),
        ("04:30", "03:30", "30min"),
        ("15:00", "00:00", "1h"),
    ],
)
def test_stamps_that_may_be_ends_need_the_option_or_a_heading(first, last, step):
    ends = pd.date_range(f"2031-03-01 {first}", f"2031-03-04 {last}", freq=step)
    load = pd.Series(DAY[(ends - pd.Timedelta(step)).hour], ends)
    with pytest.raises(InputError, match="option stamps"):
        read_profile(load)
    np.testing.assert_allclose(read_profile(load, steps=24, stamps="end"), DAY)
    np.testing.assert_allclose(read_profile(load.rename_axis("interval end"), steps=24), DAY)


def test_utc_stamps_from_a_zones_first_interval_may_be_ends():
    ends = pd.date_range("2031-01-06 09:00", periods=48, freq="h", tz="UTC")
    with pytest.raises(InputError, match="option stamps"):
        read_profile(pd.Series(np.tile(DAY, 2), ends), timezone="America/Los_Angeles")


CHANGES = [
    ("Europe/Paris", "2023-03-25"),
    ("Europe/Paris", "2023-10-28"),
    ("America/New_York", "2023-03-11"),
    ("America/New_York", "2023-11-04"),
]


def over_a_change(zone, first, step):
    """Values that differ from day to day, by their starts."""
    last = pd.Timestamp(first) + pd.Timedelta(days=3)
    starts = pd.date_range(first, last, freq=step, tz=zone, inclusive="left")
    return pd.Series(np.random.default_rng(0).uniform(1, 2, len(starts)), starts)


@pytest.mark.parametrize(("zone", "first"), CHANGES)
@pytest.mark.parametrize("step", ["15min", "1h"])
@pytest.mark.parametrize("form", ["offsets", "on the new clock", "on the old clock"])
@pytest.mark.parametrize("order", [1, -1])
def test_end_stamps_keep_their_place_over_a_change(zone, first, step, form, order):
    load, length = over_a_change(zone, first, step), pd.Timedelta(step)
    starts = load.index
    ends = {
        "offsets": starts + length,
        "on the new clock": (starts + length).tz_localize(None),
        "on the old clock": starts.tz_localize(None) + length,
    }[form]
    by_ends = load.set_axis(ends)[::order]
    known = {} if form == "offsets" else {"file_timezone": zone}
    for target, clock in ((zone, starts), ("UTC", starts.tz_convert("UTC"))):
        expected = load.groupby(clock.time).mean()
        np.testing.assert_allclose(read_profile(by_ends, timezone=target, **known), expected)
    # Without the zone, a day is skipped if its hourly stamps fit another zone's other clock too.
    fits_havana = (first, form) == ("2023-11-04", "on the new clock")
    if step == "1h" and form != "offsets" and (zone == "Europe/Paris" or fits_havana):
        load = load[starts.day != starts[0].day + 1]
    np.testing.assert_allclose(read_profile(by_ends), load.groupby(load.index.time).mean())
    with pytest.warns(UserWarning, match="clock change"):
        assert len(read_days(by_ends)) == 2


@pytest.mark.parametrize("heading", ["time,local_time", "Zeit,Ortszeit", "start_utc,start_cet"])
def test_utc_beside_local_time_is_no_start_and_end(write, heading):
    rows = [f"{time - HOUR},{time},{value}" for time, value in hourly()]
    path = write(f"{heading},MW", *rows)
    np.testing.assert_allclose(read_profile(path), DAY)
    np.testing.assert_allclose(read_profile(path, time_column=heading.split(",")[1]), DAY)


@pytest.mark.parametrize("zone", ["Europe/Paris", "Europe/London"])
def test_two_clocks_that_drift_apart_must_be_chosen_between(write, zone):
    times = over_a_change(zone, "2023-03-25", "1h").index
    rows = [f"{x.tz_convert('UTC'):%F %R},{x:%F %R},{DAY[x.hour]}" for x in times]
    path = write("a,b,MW", *rows)
    with pytest.raises(InputError, match="option time_column"):
        read_profile(path)
    np.testing.assert_allclose(read_profile(path, time_column="b"), DAY)


@pytest.mark.parametrize(
    ("heading", "shift"),
    [("Trend time", 0), ("Time (converted to CET)", 0), ("Stop time", -1), ("Valid to (CET)", -1)],
)
def test_only_a_heading_that_means_it_says_end(heading, shift):
    load = pd.Series(dict(hourly())).rename_axis(heading)
    np.testing.assert_allclose(read_profile(load), np.roll(DAY, shift))

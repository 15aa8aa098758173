"""A Series or a DataFrame, wherever a file is taken."""

import sys

import numpy as np
import pandas as pd
import pytest

import gridmfg
from gridmfg import InputError, read_days, read_profile
from tests.data.series import DAY, hourly

LOAD = pd.Series(dict(hourly()))
DAYS = np.array([DAY - 7, DAY, DAY + 7])
ZONES = pd.concat({"north": LOAD, "south": 2 * LOAD}, names=["zone", "time"]).rename("MW")


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (LOAD, {}),
        (LOAD[::-1], {}),
        (LOAD.to_period("h"), {}),
        (LOAD.set_axis(LOAD.index.astype(str)), {}),
        (LOAD.tz_localize("Asia/Tokyo"), {}),
        (LOAD.tz_localize("Asia/Tokyo").tz_convert("UTC"), {"timezone": "Asia/Tokyo"}),
        (LOAD.set_axis(LOAD.index.as_unit("s").astype("int64")), {}),
        (LOAD.reset_index(drop=True), {"interval_minutes": 60}),
        (LOAD.astype("Float32").to_frame(101), {"column": 101}),
        (ZONES, {"where": {"zone": "north"}}),
        (ZONES.reset_index().query("zone == 'north'"), {}),
        (ZONES.unstack("zone"), {"column": "north"}),
        (pd.DataFrame(DAYS), {}),
        (LOAD.reset_index(drop=True)[::-1], {"interval_minutes": 60}),
        (LOAD.set_axis(LOAD.index.hour), {}),
    ],
)
def test_any_arrangement_gives_the_days(source, options):
    np.testing.assert_allclose(read_profile(source, **options), DAY)
    np.testing.assert_allclose(read_days(source, **options), DAYS)


def test_a_fault_names_the_object():
    with pytest.raises(InputError, match=r"the Series: .*'zone' \('north', 'south'\)"):
        read_profile(ZONES)
    with pytest.raises(InputError, match="the DataFrame: has no readings"):
        read_profile(pd.DataFrame())
    with pytest.raises(InputError, match="the list: is neither"):
        read_profile([1, 2])


@pytest.mark.parametrize("task", ["DSM-v0", "EVCharging-v0", "ProsumerDays-v0"])
def test_a_game_takes_it_as_it_takes_the_file(task, tmp_path):
    ZONES.to_csv(path := tmp_path / "load.csv")
    expected = gridmfg.game(task, demand=path, where={"zone": "north"})
    assert gridmfg.game(task, demand=LOAD) == expected
    assert gridmfg.game(task, demand=ZONES.reset_index(), where={"zone": "north"}) == expected


def test_a_series_of_one_days_steps_is_an_array_and_a_longer_one_is_not():
    day = DAY.repeat(2) / 4000
    assert gridmfg.game("DSM-v0", demand=pd.Series(day)) == gridmfg.game("DSM-v0", demand=day)
    with pytest.raises(InputError, match="interval_minutes"):
        gridmfg.game("EVCharging-v0", demand=LOAD.reset_index(drop=True))


def test_parquet_names_its_missing_engine(file, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"parquet.*pip install pyarrow"):
        read_profile(file(b"PAR1\0\0PAR1"))


def test_a_command_says_once_how_it_read_a_file(command):
    LOAD.rename("MW").shift(1, "h").tz_localize("Asia/Tokyo").to_csv("load.csv")
    how = "on 3 days from 2022-01-12 to 2022-01-14, every 60 minutes, with 'column 1' as ends"
    for arguments in (["profile"], ["solve", "EVCharging-v0", "--demand"]):
        done = command(*arguments, "load.csv")
        assert done.err == f"note: load.csv: read 'MW' {how}, in UTC+09:00\n"

import tomllib
from pathlib import Path

import pytest

import gridmfg

EIA = "caiso/eia930_CISO_demand_2022_utc.csv", "caiso/eia930_CISO_generation_by_fuel_2022_utc.csv"


@pytest.mark.parametrize(
    ("table", "files"),
    [
        ("gb", ["gb/demanddata_2022.csv"]),
        ("ausgrid", ["ausgrid/ausgrid_300homes_total_2012-07_2013-06.csv"]),
        ("caiso-gross", EIA[:1]),
        ("caiso-net", EIA),
        ("ieee14", ["pglib/pglib_opf_case14_ieee.m"]),
    ],
)
def test_each_embedded_table_is_recomputed(shared_data, command, table, files):
    done = command("recompute", table, *(shared_data / name for name in files))
    assert float(done.out.split()[-1]) < 1e-5


def test_the_embedded_ausgrid_day_begins_half_an_hour_before_midnight(shared_data):
    file = shared_data / "ausgrid" / "ausgrid_300homes_total_2012-07_2013-06.csv"
    july = {"start": "2012-07-01", "end": "2012-07-31", "weekdays": True}
    from_midnight = gridmfg.read_profile(file, "grossload_kWh", 48, stamps="end", **july) / 300
    game = gridmfg.game("DSM-v0")
    assert game.demand[1:] == pytest.approx(from_midnight[:-1], rel=1e-5)
    assert game.hour_label == gridmfg.game("DSMConvex-v0").hour_label == "hours after 23:30"
    assert gridmfg.game("DSM-v0", demand=from_midnight).hour_label == "hour"


def test_profile_prints_the_mean_day(command):
    Path("load.csv").write_text("1\n3\n5\n7\n")
    assert command("profile", "load.csv", "--steps", 2).out == "time,value\n00:00,2\n12:00,6\n"


@pytest.mark.slow
def test_where_chooses_rows_in_commands_and_configs(command):
    rows = (
        f"2022-01-01 {t:02}:00,{x},{k + t}" for t in range(24) for k, x in enumerate(["a b", "c"])
    )
    Path("load.csv").write_text("\n".join(["time,zone,MW", *rows]))
    assert "--where 'zone=a b'" in command("profile", "load.csv").err
    assert command("profile", "load.csv", "--where", "zone=c", "--steps", 1).out.endswith(",12.5\n")
    assert "is 'd'" in command("profile", "load.csv", "--where=zone=c", "--where=zone=d").err
    assert command("solve", "EVCharging-v0", "--demand", "load.csv", "--where", "zone=c").code == 0

    Path("own.toml").write_text(
        'task = "EVCharging-v0"\nlearner = "fp"\n'
        '[parameters]\ndemand = "load.csv"\nwhere = {zone = "c"}\n'
    )
    assert command("run", "own.toml", "--out", "out").code == 0
    assert command("verify", "out").code == 0


def test_calibrate_prints_parameters_that_the_game_takes(shared_data, command):
    file = shared_data / "ausgrid" / "ausgrid_300homes_total_2012-07_2013-06.csv"
    july = [f"--read={x}" for x in ("start=2012-07-01", "end=2012-07-31", "weekdays=true")]
    done = command("calibrate", "demand", file, "--column", "grossload_kWh", "--homes", 300, *july)
    game = gridmfg.game("DSM-v0", **tomllib.loads(done.out))
    assert game.demand == pytest.approx(gridmfg.game("DSM-v0").demand, rel=1e-5)
    assert game.common_volatility == pytest.approx(0.31, abs=0.02), "the paper's figure"

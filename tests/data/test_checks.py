"""The reader's checks of its own reading, and `where`."""

import numpy as np
import pandas as pd
import pytest

import gridmfg
from gridmfg import InputError, read_profile
from tests.data.series import DAY, HOUR, hourly


@pytest.fixture
def zones(write):
    rows = [
        f"{time},{zone},{node},{scale * value}"
        for time, value in hourly()
        for zone, node, scale in (("N.Y.C.", 61761, 1), ("WEST END", 61752, 2))
    ]
    return write("time,Name,PTID,price", *rows)


def test_several_series_are_refused_with_the_column_that_tells_them_apart(zones):
    with pytest.raises(InputError, match=r"'Name' \('N.Y.C.', 'WEST END'\).*where=.*--where"):
        read_profile(zones, "price")


@pytest.mark.parametrize("where", [{"Name": "WEST END"}, {"name": "west end"}, {"PTID": 61752}])
def test_where_chooses_rows(zones, where):
    np.testing.assert_allclose(read_profile(zones, "price", where=where), 2 * DAY)


@pytest.mark.parametrize(
    ("where", "complaint"),
    [
        ({"Name": "EAST"}, "no row where 'Name' is 'EAST': it holds 'N.Y.C.', 'WEST END'"),
        ({"Nmae": "EAST"}, "did you mean 'Name'"),
        ({"Name": ["N.Y.C.", "EAST"]}, "no row where 'Name' is 'EAST'"),
        ({"Name": []}, "a value or a list of values"),
        ("Name=N.Y.C.", "must map columns to values"),
    ],
)
def test_a_wrong_where_is_named(zones, where, complaint):
    with pytest.raises(InputError, match=complaint):
        read_profile(zones, "price", where=where)


def test_a_game_takes_where_by_itself_or_among_the_options(zones):
    expected = gridmfg.game("EVCharging-v0", demand=DAY)
    where = {"Name": "N.Y.C."}
    for given in ({"where": where}, {"read": {"where": where}}):
        game = gridmfg.game("EVCharging-v0", demand=zones, column="price", **given)
        np.testing.assert_allclose(game.base_price, expected.base_price)
    with pytest.raises(InputError, match="demand names none"):
        gridmfg.game("EVCharging-v0", where=where)


def test_a_series_that_appears_only_deep_in_a_long_file_is_noticed(write):
    times = pd.date_range("2022-01-01", periods=30_000, freq="h")
    rows = [f"{time},a,{DAY[time.hour]}" for time in times]
    rows.insert(17_000, f"{times[16_999]},b,0")
    with pytest.raises(InputError, match=r"lines 17001 and 17002 .*'a', 'b'"):
        read_profile(write("t,provider,MW", *rows))


def test_a_stamp_with_two_values_is_refused_away_from_a_clock_change(write):
    rows = [f"{time},{value}" for time, value in hourly()]
    np.testing.assert_allclose(read_profile(write("t,MW", *rows, rows[26])), DAY)
    with pytest.raises(InputError, match="lines 28 and 74 have different values"):
        read_profile(write("t,MW", *rows, "2022-01-13 02:00:00,5"))


def test_a_stamp_off_the_grid_is_refused(write):
    rows = [f"{time},{value}" for time, value in hourly()]
    rows[30] = "2022-01-13 06:47:00,5"
    with pytest.raises(InputError, match="line 32: 06:47 is off the grid"):
        read_profile(write("t,MW", *rows))


def test_series_without_dates_are_told_apart(write):
    rows = [
        f"{zone},{hour}:00,{k * DAY[hour]}" for k, zone in enumerate("AB") for hour in range(24)
    ]
    path = write("zone,time,MW", *rows)
    with pytest.raises(InputError, match=r"'zone' \('A', 'B'\)"):
        read_profile(path)
    np.testing.assert_allclose(read_profile(path, where={"zone": "B"}), DAY)


def test_customers_with_times_across_the_columns_are_told_apart(write):
    rows = [
        ",".join(map(str, [customer, f"{day}/07/2012", *(customer * DAY)]))
        for customer in (1, 2)
        for day in (13, 14)
    ]
    path = write(",".join(["Customer", "date", *(f"{hour}:00" for hour in range(24))]), *rows)
    with pytest.raises(InputError, match=r"'Customer' \('1', '2'\)"):
        read_profile(path)
    np.testing.assert_allclose(read_profile(path, where={"Customer": 2}), 2 * DAY)


def test_a_quoted_line_break_loses_no_row(write):
    rows = [f"{time},{value},ok" for time, value in hourly()]
    rows[0] = rows[0].replace("ok", '"first\nreading"')
    np.testing.assert_allclose(read_profile(write("t,MW,note", *rows)), DAY)


def test_a_stray_quote_hides_no_row(write):
    rows = [f"{time},{value},ok" for time, value in hourly()]
    rows[10], rows[20] = rows[10].replace("ok", '"a'), rows[20].replace("ok", 'b"')
    with pytest.raises(InputError, match="stray quote"):
        read_profile(write("t,MW,note", *rows))


def test_a_separator_inside_quoted_cells_is_not_taken_for_the_files(write):
    rows = [f'"{time}","BZN|FR","{value}"' for time, value in hourly()]
    np.testing.assert_allclose(read_profile(write('"t","Area","MW"', *rows)), DAY)


@pytest.mark.parametrize("heading", ["HourUTC", "utc_timestamp", "datetimeGMT"])
def test_a_heading_says_its_time_zone(write, heading):
    path = write(f"{heading},MW", *(f"{time},{value}" for time, value in hourly()))
    np.testing.assert_allclose(read_profile(path, timezone="Europe/Paris"), np.roll(DAY, 1))


@pytest.mark.parametrize(("heading", "form"), [("Start (CET)", "%F %R"), ("MTU", "%F %R (%Z)")])
def test_abbreviated_zones_follow_summer_time(write, heading, form):
    times = pd.date_range("2022-10-29", "2022-11-01", freq="h", tz="CET", inclusive="left")
    rows = [f"{time.strftime(form)},{DAY[time.tz_convert('UTC').hour]}" for time in times]
    np.testing.assert_allclose(read_profile(write(f"{heading},MW", *rows), timezone="UTC"), DAY)


def test_only_a_heading_says_that_stamps_from_noon_are_ends(write):
    rows = [f"{time + HOUR},{value}" for time, value in hourly()[36:48] + hourly()[24:36]]
    rows = rows[:12] + [row.replace("-13", "-14") for row in rows[12:]]
    np.testing.assert_allclose(read_profile(write("hourending,MW", *rows)), DAY)
    np.testing.assert_allclose(read_profile(write("hour,MW", *rows)), np.roll(DAY, 1))


def test_periods_under_a_japanese_heading(write):
    rows = [f"2024/04/0{day},{at + 1},{DAY[at // 2]}" for day in (1, 2) for at in range(48)]
    path = write("受渡日,時刻コード,価格", *rows, encoding="cp932")
    np.testing.assert_allclose(read_profile(path, "価格", 24, encoding="shift_jis"), DAY)


@pytest.mark.parametrize(("heading", "parts"), [("Interval", (1, 2)), ("Minute", (0, 30))])
def test_an_hour_and_its_parts_in_two_columns(write, heading, parts):
    rows = [
        f"{time.date()},{time.hour + (parts[0] == 1)},{part},{value + at}"
        for time, value in hourly()
        for at, part in enumerate(parts)
    ]
    day = read_profile(write(f"Date,Hour,{heading},MW", *rows), "MW")
    np.testing.assert_allclose(day, DAY.repeat(2) + np.tile([0, 1], 24))


def test_readings_finer_than_a_minute_are_no_conflict(write):
    times = pd.date_range("2022-01-01", periods=24 * 180, freq="20s")
    rows = [f"{time},{DAY[time.hour] + time.second - 20}" for time in times]
    np.testing.assert_allclose(read_profile(write("t,W", *rows), steps=24), DAY)


def test_amounts_of_money(write):
    forms = ["-${:.2f}", "(${:.2f})", "$-{:.2f}"]
    rows = [f"{time},{forms[at % 3].format(value)}" for at, (time, value) in enumerate(hourly())]
    np.testing.assert_allclose(read_profile(write("t,price", *rows)), -DAY)
    with pytest.raises(InputError, match="mixes the currencies"):
        read_profile(write("t,price", *rows, "2022-01-15 00:00:00,€5"))


def test_a_series_that_is_split_over_registers_gets_no_example_of_a_part(write, command):
    rows = [
        f"{time},{way} {'day' if 6 <= time.hour < 22 else 'night'},{scale * value}"
        for time, value in hourly()
        for way, scale in (("in", 1), ("out", 0))
    ]
    path = write("t,register,kWh", *rows)
    with pytest.raises(InputError, match=r"'register'.*a list") as refusal:
        read_profile(path)
    assert "where=" not in str(refusal.value)
    np.testing.assert_allclose(read_profile(path, where={"register": ["in day", "in night"]}), DAY)
    done = command("profile", path, "--where", "register=in day", "--where", "register=in night")
    assert done.out.splitlines()[1] == f"00:00,{DAY[0]}"


def use(days):
    times = pd.date_range("2022-01-10", periods=24 * days, freq="h")
    return pd.Series(np.random.default_rng(0).uniform(0, 2, len(times)), times)


TOTALS = {
    "plain": 4200 + use(4).cumsum(),
    "of one day": use(1).cumsum(),
    "newest first": use(4).cumsum()[::-1],
    "rolled over": use(9).cumsum() % 100,
    "with dropouts": use(9).cumsum().mask(np.arange(216) % 25 == 3, 0),
    "of a charger": use(9).where(np.arange(216) % 72 < 3, 0).cumsum(),
    "reset each day": use(4).groupby(lambda time: time.day).cumsum(),
    "a prepaid balance": 1000 - use(3).cumsum(),
}


@pytest.mark.parametrize("kind", TOTALS)
def test_a_running_total_is_refused(kind):
    with pytest.raises(InputError, match="running total"):
        read_profile(TOTALS[kind])


def test_the_manuals_cure_for_a_running_total_gives_the_use():
    load = pd.Series(dict(hourly(days=5))).groupby(lambda time: time.hour).transform("mean")
    total = (load.cumsum() % 100_000).shift(1, "h")  # A register is read at the end of each hour.
    total = total.drop(total.index[30:38])[::-1]
    steps = total.sort_index().asfreq("1h").diff().shift(-1)
    np.testing.assert_allclose(read_profile(steps.where(steps >= 0), stamps="start"), DAY)


def test_demand_that_grows_is_no_running_total():
    assert read_profile(use(4) + np.linspace(0, 20, 96)).shape == (24,)


@pytest.mark.parametrize("visits_a_day", [1, 3, 24, 200])
@pytest.mark.parametrize("rounded", ["1min", "15min", "1h"])
@pytest.mark.parametrize("options", [{}, {"interval_minutes": 60, "stamps": "start"}])
def test_a_log_of_visits_is_refused(visits_a_day, rounded, options):
    rng = np.random.default_rng(0)
    days = np.sort(rng.uniform(0, 30, 30 * visits_a_day))
    times = (pd.Timestamp("2022-01-10") + pd.to_timedelta(days, "D")).floor(rounded)
    with pytest.raises(InputError) as refusal:
        read_profile(pd.Series(rng.uniform(5, 30, len(times)), times), steps=24, **options)
    assert "interval_minutes" not in str(refusal.value)


def test_a_logger_that_misses_its_times_is_read_with_the_interval():
    load = pd.Series(DAY.repeat(4), pd.date_range("2022-01-10", periods=96, freq="15min"))
    load.index += pd.to_timedelta(np.arange(96) % 3, "min")
    np.testing.assert_allclose(read_profile(load, steps=24, interval_minutes=15), DAY, rtol=0.05)


@pytest.mark.parametrize("options", [{}, {"interval_minutes": 60}])
def test_daily_values_are_not_taken_for_hours(write, options):
    rows = [f"{time.date()},{value}" for time, value in hourly(days=48)[::24]]
    with pytest.raises(InputError, match="one value a day"):
        read_profile(write("date,kWh", *rows), **options)

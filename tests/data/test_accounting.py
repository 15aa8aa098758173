"""Every line is accounted for, and each cell stands under its heading."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pytest

from gridmfg import InputError, read_days, read_profile
from gridmfg.support.limits import LIMITS

DAY = 100.0 + 10 * np.arange(24)


@pytest.fixture
def file(tmp_path):
    def write(content):
        path = tmp_path / "file"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def table(heading, added=0, row="{hour},{first},{second}"):
    cells = ({"hour": x + 1, "first": DAY[x] + added, "second": -DAY[x]} for x in range(24))
    return "\n".join([heading, *(row.format(**each) for each in cells)]) + "\n"


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("Hour,{},{}", "{hour},{first},{second}"),
        ("Hour;{};{}\nh;MW;MW", "{hour};{first};{second}"),
        ("I,LOAD,1,Hour,{},{}", "D,LOAD,1,{hour},{first},{second}"),
    ],
)
@pytest.mark.parametrize("between", ["", "\nOutput by plant\n"])
def test_the_column_chooses_among_stacked_tables(file, heading, row, between):
    upper, lower = (
        table(heading.format(*names), added, row)
        for names, added in ((("Zone 1", "B"), 0), (("Wind", "C"), 7))
    )
    path = file(upper + between + lower + lower)
    np.testing.assert_allclose(read_profile(path, "zone 1"), DAY)
    np.testing.assert_allclose(read_profile(path, "Wind"), DAY + 7)
    with pytest.raises(InputError, match=r"tables with other headings.* option column"):
        read_profile(path)


def test_repeated_headings_pass_and_columns_that_change_places_do_not(file):
    first = table("Hour,A,B")
    np.testing.assert_allclose(read_profile(file(first + table("hour,A,B", 2)), "A"), DAY + 1)
    with pytest.raises(InputError, match="on lines 1, 26: keep one"):
        read_profile(file(first + table("Hour,B,A")), "A")
    with pytest.raises(InputError, match="line 28: '11x'"):
        read_profile(file(first + table("Hour,C,D").replace("2,110.0", "2,11x")), "C")


@pytest.mark.parametrize("heading", ["Hour,50Hertz,C", "Hour,2030,2040", ",C,D", "Hour,C,D\n,EUR,"])
def test_a_second_table_is_left_out_with_a_warning(file, heading, caplog):
    np.testing.assert_allclose(read_profile(file(table("Hour,A,B") + table(heading, 7)), "A"), DAY)
    assert "left out the tables" in caplog.text


@pytest.mark.parametrize(
    "between",
    ["Tue,24,offline,offline", "Total,,5,5", ",Note: new meter,see,log", "\ufeffDay,Hour,A,B,C"],
)
def test_what_is_no_other_heading_loses_no_row(file, between):
    first, second = (table("", x, "Tue,{hour},{first},{second}") for x in (0, 2))
    path = file(f"Day,Hour,A,B{first}{between}{second}")
    np.testing.assert_allclose(read_profile(path, "A"), DAY + 1)


def test_without_dates_titles_tell_days_from_series(file):
    days = table("Day,Monday\nHour,A,B") + table("Day,Tuesday\nHour,A,B", 2)
    np.testing.assert_allclose(read_profile(file(days), "A"), DAY + 1)
    with pytest.raises(InputError, match="keep one"):
        read_profile(file(table("Demand\nHour,A,B") + table("Price\nHour,A,B")), "A")


def test_runs_of_tabs_align_columns_unless_a_cell_is_left_out(file):
    text = table("Hour\tA long name\tB", row="{hour}\t{first}\t\t{second}")
    np.testing.assert_allclose(read_profile(file(text), "B"), -DAY)
    with pytest.raises(InputError, match="which cell line 3 lacks"):
        read_profile(file(text.replace("2\t110.0", "2\t")), "B")
    merged = table("Hour\t\tA\tB\tNote", row="{hour}\tMon\t{first}\t{second}\t")
    np.testing.assert_allclose(read_profile(file(merged), "B"), -DAY)
    gaps = table("\tHour\tNote\tB", row="7\t{hour}\t\t{second}")
    np.testing.assert_allclose(read_profile(file(gaps), "B"), -DAY)


def test_stamps_from_midday_to_midnight_need_the_option(file):
    ends = np.datetime64("2031-05-06T00:00") + 60 * np.arange(15, 49)
    path = file("time,MW\n" + "\n".join(f"{x},{DAY[(x.item().hour - 1) % 24]}" for x in ends))
    with pytest.raises(InputError, match="option stamps"):
        read_profile(path)
    np.testing.assert_allclose(read_profile(path, stamps="end"), DAY)


@pytest.mark.parametrize(
    ("dates", "is_used"),
    [
        (("6", "6"), True),
        (("2022-07-12", "2022-07-13"), True),
        (("2022-03-26", "2022-03-27"), False),
    ],
)
def test_a_short_day_is_a_clock_change_only_where_it_can_be_one(file, dates, is_used):
    rows = [f"{dates[x // 24]},{x % 24 + 1},{1 + 2 * (x // 24)}" for x in range(47)]
    day = read_profile(file("\n".join(["month,hour,kWh", *rows])), "kWh")
    assert day.tolist() == [2 if is_used else 1] * 23 + [1]


def test_hours_across_may_have_blank_headings_at_both_ends(file):
    rows = [["", *range(1, 25), ""], ["North", *DAY, ""], ["South", *-DAY, ""]]
    path = file("\n".join(";".join(map(str, row)) for row in rows))
    np.testing.assert_allclose(read_profile(path, "South"), -DAY)


@pytest.mark.parametrize("cell", ["inf", "-Infinity", "∞", "1e999"])
def test_an_infinite_cell_is_named(file, cell, caplog):
    text = table("Hour,A,B") + table("Hour,A,B").replace("2,110.0", f"2,{cell}")
    np.testing.assert_allclose(read_profile(file(text), "A"), DAY)
    assert "infinite values are taken for gaps: 1, the first on line 28" in caplog.text


def zipped(content, names=("folder/load.csv",)):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in (*names, "__MACOSX/._load.csv"):
            archive.writestr(name, content)
    return packed.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_a_packed_file_is_read_within_the_limit(file, pack, monkeypatch):
    packed = pack(table("Hour,A,B").encode())
    np.testing.assert_allclose(read_profile(file(packed), "A"), DAY)
    with pytest.raises(InputError, match="damaged"):
        read_profile(file(packed[:-30]), "A")
    monkeypatch.setitem(LIMITS, "bytes in a file", 100_000)
    # Of a stream, it never reaches the end, which is damaged.
    with pytest.raises(InputError, match="too large"):
        read_profile(file(pack(b"0" * 10**7)[: None if pack in (zipped, bz2.compress) else -9]))


def test_an_archive_of_several_files_names_them(file):
    with pytest.raises(InputError, match=r"'a\.csv', 'b\.csv': unpack"):
        read_profile(file(zipped(b"1", ["a.csv", "b.csv"])))


def channel(suffix, minutes, days, quality="A"):
    values = ",".join(map(str, DAY.repeat(60 // minutes)))
    records = [f"300,203106{day:02},{values},{quality},,,20310620010000," for day in days]
    return "\n".join([f"200,NMI0000001,E1B1,1,{suffix},N1,METER,kWh,{minutes},", *records, ""])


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


def green_button(readings, accumulation=4):
    """`readings` are values, with their start and duration or without."""
    period = "<timePeriod><start>{}</start><duration>{}</duration></timePeriod>"
    body = "".join(
        f"<IntervalReading>{period.format(*when) if when else ''}<value>{value}</value>"
        "</IntervalReading>"
        for value, *when in readings
    )
    return (
        f"<feed><entry><ReadingType><accumulationBehaviour>{accumulation}</accumulationBehaviour>"
        "<intervalLength>3600</intervalLength><uom>72</uom></ReadingType></entry><entry>"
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

import csv
from pathlib import Path

import pytest

import gridmfg


def rows(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8").splitlines()))


def test_dsm(command):
    done = command("reproduce", "dsm", "--out", "out")
    assert done.code == 0
    assert {path.stem for path in Path("out").glob("*.png")} == {
        "consumption",
        "prices",
        "deviation",
    }
    both = next(row for row in rows("out/costs.csv") if row["scenario"] == "both")
    assert float(both["over planner"]) == pytest.approx(gridmfg.price_of_anarchy("DSM-v0"))
    assert len(rows("out/deviation.csv")) == 6


def test_an_unknown_study_names_the_nearest(command):
    done = command("reproduce", "dms")
    assert done.code == 2
    assert "'dsm'" in done.err

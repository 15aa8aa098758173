"""Reading ten years of 5-minute data."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import gridmfg
from benchmarks.timing import in_new_process, side_by_side, under, within


def rows() -> Iterator[str]:
    stamps = pd.date_range("2013-01-01", "2023-01-01", freq="5min", inclusive="left")
    load = np.random.default_rng(0).uniform(20_000, 40_000, len(stamps)).round(1)
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame({"time": stamps, "load": load}).to_csv(
            path := Path(folder, "load.csv"), index=False
        )
        ours, theirs = side_by_side(
            lambda: gridmfg.read_profile(path, "load", 48),
            lambda: pd.read_csv(path, parse_dates=["time"]),
        )
        usage = in_new_process("import gridmfg", f"gridmfg.read_profile({str(path)!r}, 'load', 48)")
    yield within(
        "Reading ten years of 5-minute data", ours, "`pandas.read_csv` with dates", theirs, 3
    )
    yield under("Its memory", usage.peak, "MB", 1000)

"""How each embedded table comes from its publisher's file."""

from collections.abc import Callable, Sequence
from functools import reduce
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np

from gridmfg.data import embedded
from gridmfg.data.days import dated_days, read_profile
from gridmfg.errors import InputError, unknown
from gridmfg.grid.network import Grid
from gridmfg.support.arrays import Array

_EIA_CLOCK: dict[str, Any] = {
    "file_timezone": "UTC",
    "timezone": "America/Los_Angeles",
    "stamps": "end",
}


def _eia(path: Path, column: str) -> Array:
    return read_profile(path, column, 24, **_EIA_CLOCK)


def _ausgrid(total: Path) -> Array:
    """The stamps mark ends. Taken for starts, they give the embedded day, from 23:30."""
    july = {"start": "2012-07-01", "end": "2012-07-31", "weekdays": True}
    return read_profile(total, "grossload_kWh", 48, stamps="start", **july) / 300


def _caiso_net(demand: Path, generation: Path) -> Array:
    gross = _eia(demand, "demand (MW)")
    return np.asarray(gross - _eia(generation, "WND") - _eia(generation, "SUN"))


def _caiso_seasons(demand: Path, generation: Path) -> Array:
    """Of the mean of gross and net load, on the days that both files hold whole."""
    columns = (demand, "demand (MW)"), (generation, "WND"), (generation, "SUN")
    series = [dated_days(path, 24, _EIA_CLOCK | {"column": name}) for path, name in columns]
    dates = reduce(np.intersect1d, (numbers for numbers, _ in series))
    gross, wind, sun = (days[np.isin(numbers, dates)] for numbers, days in series)
    day_of_year = dates - np.datetime64("2022-01-01").astype(int)
    return embedded.fit_seasons(day_of_year, gross - (wind + sun) / 2).ravel()


TABLES: dict[str, tuple[Callable[..., Array], Array]] = {
    "gb": (lambda demand: read_profile(demand, "ND", 48), embedded.GB_DEMAND),
    "ausgrid": (_ausgrid, embedded.AUSGRID_HOME_DEMAND),
    "caiso-gross": (lambda demand: _eia(demand, "demand (MW)"), embedded.CAISO_GROSS_LOAD),
    "caiso-net": (_caiso_net, embedded.CAISO_NET_LOAD),
    "caiso-seasons": (_caiso_seasons, embedded.CAISO_SEASONS.ravel()),
    "ieee14": (lambda case: Grid.from_matpower(case).susceptance, Grid.ieee14().susceptance),
}
"""The function that computes each, whose arguments name its files; and the embedded values."""


def recomputed(table: str, files: Sequence[Path]) -> tuple[Array, float]:
    """The table, and its largest relative difference from the embedded one."""
    if table not in TABLES:
        raise unknown("table", table, TABLES)
    compute, stored = TABLES[table]
    needed = list(signature(compute).parameters)
    if len(files) != len(needed):
        raise InputError(f"{table} is computed from these files, in order: {', '.join(needed)}")
    values = compute(*files)
    if values.shape != stored.shape:
        raise InputError(f"the file gives {len(values)} values, but {table} has {len(stored)}")
    return values, float((np.abs(values - stored) / np.where(stored, np.abs(stored), 1)).max())

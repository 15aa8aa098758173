import numpy as np
import pandas as pd
import pytest

import gridmfg
from gridmfg.games.registry import tasks


def write(path, stamps, values, header="time"):
    pd.DataFrame({header: stamps, "value": values}).to_csv(path, index=False)
    return path


def test_the_games_own_homes_give_back_its_parameters(tmp_path):
    game = gridmfg.game("DSM-v0", days=1, common_volatility=0.2, own_volatility=0.7)
    days, homes = 400, 20
    env = gridmfg.population_env(game, agents=homes, markets=days)
    seen = [env.reset(seed=0)[0]] + [env.step(np.zeros((days * homes, 1)))[0] for _ in range(47)]
    demand = np.array(seen)[..., 1].reshape(48, days, homes).swapaxes(0, 1).reshape(-1, homes)
    stamps = pd.date_range("2021-01-01", periods=len(demand), freq="30min")
    total = write(tmp_path / "total.csv", stamps, demand.sum(axis=1))
    fit = gridmfg.calibrate_demand(
        total, write(tmp_path / "home.csv", stamps, demand[:, 0]), homes=homes
    )
    assert fit.demand == pytest.approx(game.demand, rel=0.04)
    assert fit.own_volatility == pytest.approx(0.7, rel=0.02)
    # Homes that have drifted apart leave more own noise in their total than equal ones.
    assert fit.common_volatility == pytest.approx(0.2, rel=0.1)
    assert gridmfg.calibrate_demand(total, homes=homes).common_volatility > 0.25
    assert gridmfg.game("DSM-v0", **fit.parameters()).own_volatility == fit.own_volatility


def test_the_price_line_is_found_across_time_zones_and_clock_changes(tmp_path):
    instants = pd.date_range("2021-03-01", "2021-11-30", freq="h", tz="UTC")
    load = np.random.default_rng(0).uniform(40_000, 80_000, len(instants))
    loads = write(tmp_path / "load.csv", instants.tz_localize(None), load, "Time (UTC)")
    local = instants.tz_convert("Europe/Paris").tz_localize(None)
    prices = write(tmp_path / "price.csv", local, 6.16 + 65e-5 * load)
    with pytest.raises(gridmfg.InputError, match=r"price\.csv.*file_timezone"):
        gridmfg.calibrate_price(loads, prices)
    in_paris = {"path": prices, "file_timezone": "Europe/Paris", "stamps": "start"}
    fit = gridmfg.calibrate_price(loads, in_paris)
    assert (fit.price_intercept, fit.price_slope, fit.r_squared) == pytest.approx((6.16, 65e-5, 1))
    assert fit.hours == len(instants)
    for_a_home = gridmfg.calibrate_price(loads, in_paris, home_demand=0.4)
    assert for_a_home.price_slope == pytest.approx(65e-5 * load.mean() / 0.4)


def test_too_little_data_is_named(tmp_path):
    day = write(tmp_path / "day.csv", pd.date_range("2021-01-01", periods=48, freq="30min"), 1.0)
    with pytest.raises(gridmfg.InputError, match="two days"):
        gridmfg.calibrate_demand(day)


@pytest.mark.parametrize("task", [*tasks(), "ProsumerContinuing-v0"])
def test_every_game_takes_a_file(tmp_path, task):
    stamps = pd.date_range("2021-01-01", periods=96 * 2, freq="15min")
    path = write(tmp_path / "load.csv", stamps, 50 + 10 * np.cos(stamps.hour * np.pi / 4))
    game = gridmfg.game(task, demand=path, column="VALUE")
    name = next(x for x in ("supply", "demand", "load", "base_price") if hasattr(game, x))
    day = getattr(game, name).reshape(24, -1)[:, 0]
    correlation = np.corrcoef(day, np.cos(np.arange(24) * np.pi / 4))[0, 1]
    assert correlation == pytest.approx(-1 if name == "supply" else 1)

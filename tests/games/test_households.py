"""The rules of the household games, their markets, and users' tables of types."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gridmfg
from gridmfg.policies.tables import Named

HOMES = {
    "arrival": [0, 6, 23, 4],
    "departure": [24, 8, 24, 20],
    "charger": [3.7, 11, 7.4, 0],
    "need": [30.5, 22, 1.25, 0],
    "loss": [0.02, 0.05, 0, 0.1],
    "gain": [0.5, 0.3, 0.7, 0.4],
    "heater": [2, 7.5, 0, 1],
    "comfort": [0.005, 0.01, 0.003, 0.02],
}
"""A car that never leaves, one with no slack, a home with no heater, and one that is too weak."""


def changed(column, row, value):
    return HOMES | {column: [*HOMES[column][:row], value, *HOMES[column][row + 1 :]]}


@given(st.integers(0, 10**6), st.sampled_from([0.1, 3, 1e9]), st.sampled_from([-1, 0, 1]))
def test_no_actions_leave_a_car_short_or_break_a_limit(seed, size, lean):
    """The car's and the heater's kW are read off the observations, by the rules on paper."""
    rng = np.random.default_rng(seed)
    game = gridmfg.game("Households-v0", types=HOMES, outdoor=rng.uniform(-20, 30))
    env = gridmfg.population_env(game, agents=24)
    before = Named(env.reset(seed=seed)[0].astype(float), game.observation_names)
    for step in range(24):
        seen, _, _, _, info = env.step(size * (lean + rng.normal(size=(24, 2))))
        after = Named(seen.astype(float), game.observation_names)
        cold = 20 - game.outdoor - 4 * np.cos(2 * np.pi * (step - 3) / 24)
        car = before.need_left - after.need_left
        heat = (after.warmth - before.warmth + before.loss * (before.warmth + cold)) / before.gain
        is_plugged_in = (before.until_arrival == 0) & (before.until_departure > 0)
        assert (car >= 0).all()
        assert (car <= is_plugged_in * before.charger + 1e-5).all()
        assert (heat >= -1e-4).all()
        assert (heat <= before.heater + 1e-4).all()
        assert (np.abs(after.need_left[after.until_departure == 0]) < 1e-12).all()
        np.testing.assert_allclose(info["draw"], car + heat, atol=1e-4)
        before = after


def test_idling_charges_evenly_and_holds_20_degrees():
    env = gridmfg.population_env("Households-v0", agents=500)
    first = Named(env.reset(seed=0)[0], env.game.observation_names)
    assert first.forecast_0 == pytest.approx(env.game.load[12] / 1000)
    assert not first.last_price.any()
    for _ in range(14):
        seen, *_, info = env.step(np.zeros((500, 2)))
    later = Named(seen, env.game.observation_names)
    share = later.until_departure / (first.until_departure - first.until_arrival)
    np.testing.assert_allclose(later.need_left, share * first.need_left, rtol=1e-5)
    np.testing.assert_allclose(later.warmth, 0, atol=1e-9)
    np.testing.assert_allclose(later.last_price, info["price"] / 1000 - 0.21, rtol=1e-5)


def test_an_overloaded_grid_gives_the_cap_and_reports_its_shortfall():
    env = gridmfg.population_env(gridmfg.game("Households-v0", homes=2e7), agents=100)
    env.reset(seed=0)
    info = env.step(np.zeros((100, 2)))[-1]
    np.testing.assert_allclose(info["price"], 1000)
    assert info["shed"][0] == pytest.approx(env.game.load[12] + 2e4 * info["draw"].mean() - 8400)


def test_a_demand_gives_the_load_its_shape():
    game = gridmfg.game("Households-v0", demand=np.repeat([1, 3], 24))
    np.testing.assert_allclose(game.load, np.repeat([1250, 3750], 12))


def test_each_market_of_an_environment_is_one_of_the_splits():
    game = gridmfg.game("HouseholdMarkets-v0", split="test")
    seen = gridmfg.population_env(game, agents=2, markets=400).reset(seed=0)[0]
    alone = [gridmfg.population_env(x, agents=1).reset()[0][0, 11:] for x in game.markets]
    assert {x.tobytes() for x in seen[:, 11:]} == {x.tobytes() for x in alone}
    assert (seen[::2, 11:] == seen[1::2, 11:]).all()


def test_the_markets_never_change():
    known = gridmfg.game("HouseholdMarkets-v0").known_markets
    weights = np.cos(np.arange(288))
    sums = [weights @ x for x in (known.load[:, 7], *known[1:])]
    assert sums == pytest.approx(
        [-3318.67287093, 67.6486033562, -3839338.38487, -2.76413024918], rel=1e-9
    )


FILES = {
    "plain": lambda table: table.to_csv(index=False).encode(),
    "with an index": lambda table: table.to_csv().encode(),
    "German": lambda table: table.to_csv(index=False, sep=";", decimal=",").encode("utf-8-sig"),
    "three decimals": lambda table: (
        table.astype(float).to_csv(index=False, sep=";", decimal=",", float_format="%.3f").encode()
    ),
    "tabs": lambda table: table.to_csv(index=False, sep="\t").encode("utf-16"),
    "titled": lambda table: (
        "Häuser 2026\n\n" + table.rename(columns=str.upper).iloc[:, ::-1].to_csv(index=False) + "\n"
    ).encode("cp1252"),
}


@pytest.mark.parametrize("saved", FILES)
def test_a_file_of_types_reads_as_people_save_it(saved, tmp_path):
    (tmp_path / "homes.csv").write_bytes(FILES[saved](pd.DataFrame(HOMES)))
    game = gridmfg.game("Households-v0", types=tmp_path / "homes.csv")
    assert game == gridmfg.game("Households-v0", types=HOMES)


def test_a_workbook_of_types_has_its_sheet_chosen(command):
    expected, path = gridmfg.game("Households-v0", types=HOMES), Path("homes.xlsx")
    sheets = {"costs": pd.DataFrame({"price": range(9)}), "today": pd.DataFrame(HOMES)}
    for more in ({}, {"2040": pd.DataFrame(HOMES)[:2]}):
        with pd.ExcelWriter(path) as book:
            for name, table in (sheets | more).items():
                table.to_excel(book, sheet_name=name, index=False)
        if not more:
            assert gridmfg.game("Households-v0", types=path) == expected
    with pytest.raises(gridmfg.InputError, match=r"today, 2040.*option sheet"):
        gridmfg.game("Households-v0", types=path)
    assert gridmfg.game("Households-v0", types={"path": path, "sheet": "today"}) == expected
    assert gridmfg.game("Households-v0", types=path, read={"sheet": "today"}) == expected
    for flag in ("--read", "--types-read"):
        assert command("solve", "Households-v0", "--types", path, flag, "sheet=2040").code == 0


def test_types_come_from_a_data_frame_and_stay_as_they_are():
    game = gridmfg.game("Households-v0", types=pd.DataFrame(HOMES, index=[9, 8, 7, 6]))
    assert game.parameters()["types"] == HOMES == pickle.loads(pickle.dumps(game.types)).as_dict()
    assert pd.DataFrame(game.types).shape == (4, 8)
    with pytest.raises(gridmfg.InputError, match="cannot be changed"):
        game.types["need"] = np.zeros(4)


@pytest.mark.parametrize("as_file", [False, True])
@pytest.mark.parametrize(
    ("types", "complaint"),
    [
        (changed("need", 1, 22.1), r"row 2 \((index 1|line 3)\), column 'need': 22.1 kWh is more"),
        (changed("departure", 1, 5), "row 2 .* column 'departure': must be after the arrival"),
        (changed("arrival", 0, 0.5), "row 1 .* column 'arrival': must be a whole number"),
        (changed("departure", 3, 25), "row 4 .* column 'departure': .* not 25"),
        (changed("gain", 2, np.nan), "row 3 .* column 'gain': must be a number"),
        (changed("gain", 0, np.nan), "row 1 .* column 'gain': must be a number"),
        (changed("heater", 2, "none"), "row 3 .* column 'heater': must be a number"),
        (changed("comfort", 3, 0), "row 4 .* column 'comfort': must be positive"),
        (changed("charger", 3, -1), "row 4 .* column 'charger': must be 0 or more"),
        (changed("loss", 1, 5), "row 2 .* column 'loss': must be a share"),
        (HOMES | {"heaters": [1] * 4}, "unknown column 'heaters': did you mean 'heater'"),
        (HOMES | {"Need": [1] * 4}, "the column 'need' twice"),
        ({name: x for name, x in HOMES.items() if name != "loss"}, "no column 'loss'"),
    ],
)
def test_a_bad_table_is_named_by_row_and_column(types, complaint, as_file, tmp_path):
    pd.DataFrame(types).to_csv(tmp_path / "homes.csv", index=False)
    with pytest.raises(gridmfg.InputError, match=complaint):
        gridmfg.game("Households-v0", types=tmp_path / "homes.csv" if as_file else types)


@pytest.mark.parametrize(
    ("task", "parameters", "complaint"),
    [
        ("Households-v0", {"types": HOMES, "need_scale": 1.1}, "row 2 .* need_scale of 1.1"),
        ("HouseholdMarkets-v0", {"types": HOMES}, "row 2 .* need_scale of 1.39"),
        ("Households-v0", {"types": HOMES | {"gain": [1]}}, "4 rows, but 'gain' has 1"),
        ("Households-v0", {"types": {key: [] for key in HOMES}}, "has no rows"),
        ("Households-v0", {"types": dict.fromkeys(HOMES, [1] * 50_001)}, "the limit is 50,000"),
        ("Households-v0", {"types": [1, 2]}, "a dict of columns, a DataFrame or a file"),
        ("Households-v0", {"load": [1] * 48}, "24 values, not 48"),
        ("Households-v0", {"peak_cost": 0}, "peak_cost must be greater than 0"),
        ("HouseholdMarkets-v0", {"profiles": np.ones((12, 24))}, "'test' is empty"),
    ],
)
def test_bad_parameters_are_named(task, parameters, complaint):
    with pytest.raises(gridmfg.InputError, match=complaint):
        gridmfg.game(task, **parameters)

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import gridmfg
from gridmfg.studies import players, prosumer
from gridmfg.studies.price_formation import FLEET, calibrated, demand_driven
from gridmfg.studies.prosumer import NO_STORAGE, WARNED, calendar_for, played


def rows(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8").splitlines()))


@pytest.mark.medium
def test_dsm(command):
    done = command("reproduce", "dsm", "--out", "out")
    assert done.code == 0
    assert {path.stem for path in Path("out").glob("*.png")} == {
        "consumption",
        "prices",
        "deviation",
    }
    both = next(row for row in rows("out/costs.csv") if row["scenario"] == "both")
    assert float(both["÷ least"]) == pytest.approx(gridmfg.price_of_anarchy("DSM-v0"))
    assert len(rows("out/deviation.csv")) == 6


def test_an_unknown_study_names_the_nearest(command):
    done = command("reproduce", "dms")
    assert done.code == 2
    assert "'dsm'" in done.err


def test_price_formation(command):
    assert command("reproduce", "price-formation", "--out", "out").code == 0
    without, driven, cleared = rows("out/prices.csv")
    assert float(cleared["largest imbalance"]) == 0 < float(driven["largest imbalance"])
    assert float(cleared["highest"]) < float(without["highest"])


def test_the_fitted_wear_cost_is_known_for_a_linear_price():
    slope = 3.0
    _, price = demand_driven(lambda consumption: slope * consumption / FLEET - 15)
    game = calibrated(price)
    assert game.wear_cost == pytest.approx(slope / (1 + slope))
    assert gridmfg.solve(game).price == pytest.approx(price)


@pytest.mark.medium
def test_ev_charging(command):
    assert command("reproduce", "ev-charging", "--out", "out").code == 0
    assert all(float(row["bounds hold"]) >= 0.95 for row in rows("out/robust.csv"))
    last_charges = [float(row["last charge"]) for row in rows("out/robust.csv")]
    assert last_charges == pytest.approx([2, 2], abs=0.05), "the cars' first charge"
    assert all(float(row["residual"]) <= 1e-6 for row in rows("out/wardrop.csv"))


def test_all_runs_share_a_calendar_whose_last_days_have_both_shocks():
    game = gridmfg.game("ProsumerContinuing-v0", days=12, shock_rate=0.1)
    calendar = calendar_for(game, 0)
    idle, learnt = (
        played(x, game, 14, calendar, seed) for x, seed in [(NO_STORAGE, 0), (WARNED, 1)]
    )
    assert (idle.shocked == learnt.shocked).all()
    assert idle.shocked[-10:].any(axis=0).ravel().nonzero()[0].tolist() == [1, 2, 3, 18, 19, 20]
    assert (idle.price != played(NO_STORAGE, game, 14, calendar, 1).price).all()


def test_the_studys_market_has_the_ratios_of_the_papers_figure_4():
    game = prosumer.study_market()
    assert game.storage.mean() == pytest.approx(51, abs=0.5)
    # A battery serves two agents, each of whose loads is 0.65 to 1.15 times its capacity.
    ratio = game.load / 2 / game.storage
    assert 0.65 < ratio.min() < ratio.max() < 1.15


@pytest.mark.medium
def test_beliefs_that_diverge_raise():
    game = replace(prosumer.study_market(), days=30)
    large = replace(game, storage=3 * game.load.mean(axis=0))
    with pytest.raises(gridmfg.NotConverged, match="beliefs diverged"):
        played(WARNED, large, 28, 0, 0)
    with pytest.raises(gridmfg.NotConverged, match="beliefs diverged"):
        gridmfg.train("beliefs", large, 28 * large.steps)
    assert np.ptp(played(WARNED, game, 28, 0, 0).price[-10:]) < 20


@pytest.mark.slow
def test_prosumer(command, monkeypatch):
    monkeypatch.setattr(prosumer, "QUICK", prosumer.Size(14 * 40, 2))
    assert command("reproduce", "prosumer", "--out", "out").code == 0
    table = rows("out/volatility.csv")
    warned, unwarned, no_storage = ours = [float(row["ours"]) for row in table]
    assert warned < unwarned < no_storage
    assert ours == pytest.approx([float(row["published"]) for row in table], rel=0.06)
    learnt, _, idle = ([float(x) for x in list(row.values())[1:]] for row in rows("out/costs.csv"))
    assert learnt[0] < idle[0]
    assert learnt[1] < idle[1] / 4


@pytest.mark.slow
def test_players(command, monkeypatch):
    monkeypatch.setattr(players, "PLAYERS", {"EVCharging-v0": (2, 10_000, 100_000)})
    monkeypatch.setattr(players, "LEARNERS", (2,))
    monkeypatch.setattr(players, "STEPS", {False: 31_000})
    assert command("reproduce", "players", "--out", "out").code == 0
    (rate,), (learned,) = rows("out/rates.csv"), rows("out/learners.csv")
    assert float(rate["last slope"]) == pytest.approx(-1, abs=0.02)
    assert float(learned["cartel"]) < float(learned["Nash"]) < float(learned["price-takers"])
    assert float(learned["gap ≥"]) < 18.8 / 2


@pytest.mark.slow
def test_tariffs(command):
    assert command("reproduce", "tariffs", "--out", "out").code == 0
    by_tariff = {row["tariff"]: row for row in rows("out/tariffs.csv")}
    assert by_tariff["time of use"]["at"] == "23:00"
    losses = [float(row["time of use"]) for row in rows("out/automated.csv")]
    assert losses == sorted(losses)
    assert losses[-1] == pytest.approx(float(by_tariff["time of use"]["normalised social gap"]))

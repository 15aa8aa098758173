"""The rules of the tariff games, their inputs, and what a leader refuses."""

import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import gridmfg
from gridmfg import InputError, Tariff
from gridmfg.games.core.demand import names_a_file
from gridmfg.leaderboard.config import read_experiment

TASK = "HouseholdTariffs-v0"
PRICES = np.round(np.linspace(-0.02, 0.21, 24), 2)


def episode(game, concept="nash", homes=40):
    env, rng = gridmfg.population_env(game, homes, concept=concept), np.random.default_rng(0)
    env.reset(seed=0)
    steps = [env.step(rng.normal(0.5, 2, (homes, 2))) for _ in range(24)]
    seen, rewards, _, _, infos = zip(*steps, strict=True)
    return np.array(seen), np.array(rewards), {x: np.array([y[x] for y in infos]) for x in infos[0]}


def test_a_plain_simulation_gives_the_prices_and_the_bills():
    game = gridmfg.game(TASK, tariff=Tariff(PRICES, 0.5, 2, 0.3))
    seen, rewards, info = episode(game)
    free_seen, free_rewards, _ = episode(gridmfg.game(TASK, tariff=Tariff()))
    mean, clock = info["draw"].mean(axis=1), (12 + np.arange(24)) % 24
    price, overload = 0.025 * (game.load[clock] + 1000 * mean), np.maximum(mean - 1.7, 0)
    retail = PRICES[clock] + 0.5 * price / 1000 + 2 * 0.1 * overload
    assert 0 < np.count_nonzero(overload) < 24
    for name, expected in {"price": price, "overload": overload, "retail": retail}.items():
        np.testing.assert_allclose(info[name][:, 0], expected, atol=1e-9)

    # The peak charges of an episode add up to the charge on its peak.
    bills = retail @ info["draw"] + 0.3 * info["draw"].max(axis=0)
    np.testing.assert_allclose((free_rewards - rewards).sum(axis=0), bills)
    np.testing.assert_allclose(seen[..., -1], np.maximum.accumulate(info["draw"]), rtol=1e-6)
    last_price = game.observation_names.index("last_price")
    np.testing.assert_allclose(seen[:, 0, last_price], retail - 0.1, atol=1e-7)
    assert np.array_equal(seen[..., :last_price], free_seen[..., :last_price])


def test_the_planners_rewards_are_those_of_marginal_cost_prices():
    charged = episode(gridmfg.game(TASK, tariff=Tariff(PRICES, 0.5, 2, 0.3)), "planner")[1]
    marginal = episode(gridmfg.game(TASK, tariff=Tariff(0, 1, 1)))[1]
    np.testing.assert_allclose(charged, marginal, atol=1e-12)


@pytest.mark.parametrize(
    ("fields", "complaint"),
    [
        ({"energy": PRICES[:23]}, "24 prices by clock hour, not 23"),
        ({"energy": [np.nan] * 24}, "energy must hold no NaN"),
        ({"energy": np.inf}, "energy must hold no NaN or infinity"),
        ({"energy": True}, "energy must be a number"),
        ({"energy": "no such file.csv"}, "no such file.csv"),
        ({"wholesale_share": -1}, "wholesale_share must be greater than or equal to 0"),
        ({"congestion_share": np.nan}, "congestion_share must be a finite"),
        ({"peak_charge": -0.1}, "peak_charge must be greater than or equal to 0"),
    ],
)
def test_a_bad_tariff_names_its_cause(fields, complaint):
    for make in (lambda: Tariff(**fields), lambda: gridmfg.game(TASK, tariff=fields)):
        with pytest.raises(InputError, match=complaint):
            make()


@pytest.mark.parametrize(
    ("parameters", "complaint"),
    [
        ({"feeder_limit": 0}, "feeder_limit must be greater than 0"),
        ({"overload_cost": -1}, "overload_cost"),
        ({"tariff": 0.1}, "must be a gridmfg.Tariff"),
        ({"tariff": {"peak": 1}}, "peak_charge"),
    ],
)
def test_a_bad_parameter_names_its_cause(parameters, complaint):
    with pytest.raises(InputError, match=complaint):
        gridmfg.game(TASK, **parameters)


def test_a_tariff_is_a_frozen_value():
    given = PRICES.copy()
    tariff = Tariff(given, peak_charge=1)
    given[0] = 9
    assert tariff == pickle.loads(pickle.dumps(tariff)) == Tariff(list(PRICES), 0, 0, 1)
    assert not pickle.loads(pickle.dumps(tariff)).energy.flags.writeable
    assert gridmfg.game(TASK, tariff=tariff) == gridmfg.game(TASK, tariff=tariff.as_dict())
    assert gridmfg.game(TASK, tariff=tariff) != gridmfg.game(TASK, tariff=Tariff(PRICES))


def price_file(folder, hours=range(24), extra=""):
    lines = (f"{hour}:00;{PRICES[hour]};1".replace(".", ",") for hour in hours)
    (path := folder / "prices.csv").write_text("\n".join(["time;price;other", *lines, extra]))
    return path


def test_prices_come_from_a_file_beside_an_experiment(tmp_path):
    price_file(tmp_path, hours=[*range(12, 24), *range(12)])
    (tmp_path / "mine.toml").write_text(
        f'task = "{TASK}"\nlearner = "fp"\n[parameters.tariff]\npeak_charge = 0.5\n'
        'energy = { path = "prices.csv", column = "price" }'
    )
    experiment = read_experiment(tmp_path / "mine.toml")
    (job,) = experiment.jobs()
    assert job.game.tariff == Tariff(PRICES, peak_charge=0.5)
    assert any(map(names_a_file, experiment.parameters.items()))
    assert not any(map(names_a_file, job.parameters.items()))


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"hours": range(23)}, "no value for 23:00"),
        ({"hours": range(0, 24, 2)}, "24 hourly values"),
        ({"extra": "5:00;0,9;1"}, "values that differ for 05:00"),
    ],
)
def test_a_file_must_give_each_hour_one_price(tmp_path, changes, complaint):
    with pytest.raises(InputError, match=complaint):
        Tariff({"path": price_file(tmp_path, **changes), "column": "price"})


@pytest.mark.medium
def test_the_command_prints_the_loss_and_the_bills(command, tmp_path):
    tariff = "--tariff", f"energy={price_file(tmp_path)}", "--tariff-read", "column=price"
    done = command("solve", TASK, *tariff, "--tariff", "peak_charge=0.2", "--out", "out")
    assert done.code == 0
    printed = dict(
        np.loadtxt("out/summary.csv", str, delimiter=",", quotechar='"', encoding="utf-8-sig")
    )
    by_step = np.genfromtxt("out/solution.csv", delimiter=",", names=True, encoding="utf-8-sig")
    assert by_step["retail"] == pytest.approx(np.take(PRICES, by_step["hour"].astype(int)))
    game = gridmfg.game(TASK, tariff=Tariff(PRICES, peak_charge=0.2))
    policy = gridmfg.load_policy("out/policy.npz")
    found = gridmfg.score(game, policy)
    assert found.exploitability.normalized < 1e-6
    assert float(printed["normalised social gap"]) == pytest.approx(
        found.social_gap.normalized, 1e-5
    )

    env = gridmfg.population_env(game, 4000)
    seen, draws = env.reset(seed=0)[0], []
    for _ in range(24):
        seen, *_, info = env.step(policy(seen))
        draws.append(info["draw"])
    bills = np.sort(np.roll(PRICES, -12) @ draws + 0.2 * np.max(draws, axis=0))
    sampled = {
        "the crowd's peak, kW a home": np.mean(draws, axis=1).max(),
        "its overload, kW a home": np.mean(draws, axis=1).max() - 1.7,
        "mean bill, $ a day": bills.mean(),
        "that of the tenth who pay least": bills[:400].mean(),
        "that of the tenth who pay most": bills[-400:].mean(),
    }
    assert {name: float(printed[name]) for name in sampled} == pytest.approx(sampled, rel=0.05)


def test_a_utilitys_day_is_its_markets_equilibrium_under_those_prices():
    env = gym.make("gridmfg/Utility-v0", split="test")
    game, (seen, _) = env.unwrapped.game, env.reset(seed=1)
    assert not seen[27:].any()
    (market,) = (x for x in game.markets if np.float32(x.outdoor) == seen[1])
    assert len(market.types["need"]) == 64
    posted = np.linspace(-0.2, 0.03, 24)
    seen, reward, *_ = env.step(posted)

    cut = np.maximum(posted, -0.1)
    tariff = Tariff(np.roll(0.1 + cut, 12))
    truth = gridmfg.solve(gridmfg.game(TASK, **market.parameters() | {"tariff": tariff}))
    assert -reward == pytest.approx(truth.social_cost, abs=1e-8)
    np.testing.assert_allclose(seen[27:51], cut, atol=1e-8)
    demand = 1000 * (seen[3:27] + seen[2] * seen[51:])
    np.testing.assert_allclose(0.025 * demand, truth.price, rtol=1e-6)


def flat(seen):
    return np.zeros((len(seen), 24))


@pytest.mark.parametrize(
    "call",
    [
        gridmfg.parallel_env,
        gridmfg.aec_env,
        gridmfg.population_env,
        gridmfg.jax_env,
        gridmfg.check_game,
        lambda task: gridmfg.compare(task, flat),
        lambda task: gridmfg.rollout(task, flat),
        lambda task: gridmfg.best_response(task, flat),
        lambda task: gridmfg.score(task, flat, players=2),
        lambda task: gridmfg.train("mfac", task),
        lambda task: gridmfg.train("ppo", task, track="response"),
        lambda task: gym.make(f"gridmfg/{task}", population=flat),
        lambda task: gym.make(f"gridmfg/{task}", players=3),
    ],
)
def test_what_needs_a_crowd_is_refused_in_one_line(call):
    with pytest.raises(InputError, match=r"\A.*is a leader.*\Z"):
        call("Utility-v0")


def test_a_series_is_read_by_its_index():
    hours = np.roll(np.arange(24), 12)
    stamps = pd.date_range("2030-01-01 12:00", periods=24, freq="h")
    for index in (pd.Index(hours, name="hour"), hours, stamps):
        assert (
            Tariff(pd.Series(PRICES[hours], index)) == Tariff(PRICES) == Tariff(pd.Series(PRICES))
        )


def test_a_file_in_cents_is_warned_of(tmp_path):
    np.savetxt(tmp_path / "cents.csv", 100 * PRICES, header="c/kWh", comments="")
    with pytest.warns(UserWarning, match="in cents"):
        Tariff(tmp_path / "cents.csv")


def test_the_tariffs_own_grid_can_be_changed():
    steeper = replace(gridmfg.game(TASK).grid, quadratic_cost=[0.03])
    market = gridmfg.game("Utility-v0", grid=steeper).market(0)
    assert (market.load.mean(), market.grid) == (pytest.approx(2500), steeper)

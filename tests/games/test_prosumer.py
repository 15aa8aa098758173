import gymnasium as gym
import numpy as np
import pytest

import gridmfg
from gridmfg import Grid
from tests.envs.faces import FACES, play, wobble

TASK, CONTINUING = "Prosumer-v0", "ProsumerContinuing-v0"


def drawn(action):
    return np.where(action > 0, action / (0.99 - 0.03 * action), action * (0.99 + 0.03 * action))


@pytest.mark.parametrize("kind", FACES)
def test_charge_keeps_its_limits_and_the_grid_serves_what_batteries_draw(kind):
    task = "ProsumerCongested-v0"
    game, face = gridmfg.game(task), kind(task)
    seen = face.reset(0)
    for hour, step in enumerate(play(face, seen, lambda seen: 2 * wobble(seen))):
        charge, bus = seen[:, 1].astype(float), seen[:, 5:].argmax(axis=1)
        action = np.clip(2 * wobble(seen)[:, 0], -charge, 1 - charge)
        np.testing.assert_allclose(step.observations[:, 1], charge + action, atol=1e-6)
        price = step.observations[:, 2] + game.terminal_value[bus]
        profit = game.terminal_value[bus] * action - price * drawn(action)
        np.testing.assert_allclose(step.rewards, profit, atol=1e-3)
        if face.sets_price:
            demand = game.load[hour] + 200 * np.bincount(bus, drawn(action)) / np.bincount(bus)
            np.testing.assert_allclose(price, game.grid.dispatch(demand).lmp[bus], atol=1e-2)
        seen = step.observations


def test_prices_are_the_reference():
    game, congested = gridmfg.game(TASK), gridmfg.game("ProsumerCongested-v0")
    lmp = game.grid.dispatch(game.load).lmp
    assert (lmp.min(), lmp.max()) == pytest.approx((196.0, 215.3), abs=0.05)
    assert game.terminal_value == pytest.approx(lmp.mean(axis=0))
    spread = np.ptp(gridmfg.solve(congested).price, axis=1)
    assert spread.max() == pytest.approx(51, abs=0.6)


def test_shocks_come_as_often_and_when_they_should_and_show_in_time():
    game, markets = gridmfg.game("ProsumerShocks-v0"), 3000
    env = gridmfg.population_env(game, agents=14, markets=markets)
    seen = env.reset(seed=0)[0]
    for hour in range(24):
        supply, demand = seen[::14, 3], seen[::14, 4]
        scale = 1 - 0.25 * supply * (hour in (1, 2, 3)) + 0.4 * demand * (hour in (18, 19, 20))
        for flags, first in ((supply, 1), (demand, 18)):
            assert flags.mean() == pytest.approx(0.0952 * (hour >= first), abs=0.02)
        seen, _, _, _, info = env.step(np.zeros((14 * markets, 1)))
        lmp = game.grid.dispatch(np.outer(scale, game.load[hour])).lmp
        np.testing.assert_allclose(info["price"], lmp.ravel(), atol=1e-4)
    assert abs(np.corrcoef(supply, demand)[0, 1]) < 0.06


def test_the_bill_has_a_triangular_own_load_and_can_be_the_reward():
    game = gridmfg.game(TASK, reward="bill")
    env = gridmfg.population_env(game, agents=14 * 4000)
    env.reset(seed=0)
    _, rewards, _, _, info = env.step(np.zeros((env.num_envs, 1)))
    assert (rewards == -info["bill"]).all()
    share = 22182.5 / (22182.5 + 24525.1)
    own = (info["bill"] / info["price"]).reshape(-1, 14) / (share * game.load[0] / 200)
    assert 0.8 <= own.min() < own.max() <= 1.2
    assert (own.mean(), own.std()) == pytest.approx((1, 0.2 / 6**0.5), abs=2e-3)


def test_an_overload_sheds_load_at_the_cap_and_says_so():
    env = gridmfg.population_env(gridmfg.game(TASK, load=np.full((24, 14), 700)), agents=14)
    env.reset(seed=0)
    info = env.step(np.zeros((14, 1)))[4]
    assert (info["price"][0], info["shed"][0]) == pytest.approx((1000, 1400))


def test_agents_stand_only_at_buses_with_storage():
    storage = np.zeros(14)
    storage[[2, 9]] = 100, 300
    seen = gridmfg.population_env(gridmfg.game(TASK, storage=storage), agents=4).reset()[0]
    assert seen[:, 5:].argmax(axis=1).tolist() == [2, 9, 2, 9]
    alone = gym.make_vec(f"gridmfg/{TASK}", num_envs=4000, storage=storage).reset(seed=0)[0]
    assert alone[:, 5:].mean(axis=0) == pytest.approx(storage / 400, abs=0.03)


def test_a_grid_alone_scales_its_own_loads_by_the_usual_day():
    usual = gridmfg.game(TASK)
    own = Grid(**Grid.ieee14().as_dict() | {"load": np.arange(14.0)})
    shape = usual.load[:, 0] / (300 * 1.037)
    assert gridmfg.game(TASK, grid=own).load == pytest.approx(np.outer(shape, np.arange(14)))


def test_the_continuing_market_replaces_agents_and_has_weather():
    game = gridmfg.game(CONTINUING, days=2, regeneration=0.1, weather=0.2)
    env = gridmfg.population_env(game, agents=140, markets=50)
    seen, prices = env.reset(seed=0)[0], []
    for _ in range(48):
        later, _, _, _, info = env.step(np.zeros((7000, 1)))
        assert ((later[:, 1] != seen[:, 1]) == info["regenerated"]).all()
        assert info["regenerated"].mean() == pytest.approx(0.1, abs=0.02)
        seen = later
        prices.append(info["price"][::140].std())
    assert max(prices[:24]) < min(prices[24:])


@pytest.mark.parametrize(
    ("parameters", "complaint"),
    [
        ({"load": np.ones((24, 13))}, r"load must have shape \(24, 14\), not \(24, 13\)"),
        ({"load": np.full((24, 14), np.nan)}, "load must hold no NaN"),
        ({"storage": 0}, "storage"),
        ({"storage": [1, 2]}, r"storage must be a number or have shape \(14,\)"),
        ({"charge_loss": 1}, "charge_loss"),
        ({"grid": "absent.m"}, "absent.m: cannot be read"),
        ({"grid": 14}, "grid must be a Grid"),
        ({"reward": "profit"}, "reward"),
    ],
)
def test_a_bad_parameter_is_named(parameters, complaint):
    with pytest.raises(gridmfg.InputError, match=complaint):
        gridmfg.game(TASK, **parameters)


@pytest.mark.parametrize("make", [gridmfg.population_env, gridmfg.parallel_env])
def test_fewer_agents_than_buses_with_storage_are_refused(make):
    with pytest.raises(gridmfg.InputError, match="at least 14, one for each bus with storage"):
        make(TASK, agents=13)

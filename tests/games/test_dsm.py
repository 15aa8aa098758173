import gymnasium as gym
import numpy as np
import pytest

import gridmfg
from tests.envs.faces import FACES, play, wobble


def rollout(env, policy=lambda seen: np.zeros((len(seen), 1))):
    """Observations (steps + 1, rows, 7)."""
    seen = [env.reset(seed=0)[0]]
    for _ in range(env.unwrapped.game.steps):
        seen.append(env.step(policy(seen[-1]))[0])
    return np.array(seen)


@pytest.mark.parametrize("concept", ["nash", "planner", "aggregator"])
def test_an_activated_step_worked_by_hand(concept):
    game = gridmfg.game(
        "DSM-v0",
        demand=[1, 2],
        days=1,
        activation_hours=12,
        activation_rate=1e3,
        own_volatility=0,
        common_volatility=0,
        price_intercept=1,
        price_slope=10,
        penalty_intercept=5,
        penalty_slope=100,
        terminal_slope=2,
        standard_share=0.25,
    )
    env = gridmfg.population_env(game, agents=2, concept=concept)
    env.reset(seed=0)
    seen = env.step([[1.0], [3.0]])[0]
    assert seen.tolist() == [[0.5, 2, 0, 2, 0.5, 2, 1], [0.5, 2, 1, 2, 0.5, 2, 1]]

    _, rewards, _, _, info = env.step([[-1.0], [0.0]])
    price, penalty = 1 + 10 * (0.25 * 2 + 0.75 * 1.5), 5 + 100 * (-0.5 + 0.1)
    assert (info["price"][0], info["penalty"][0]) == pytest.approx((price, penalty))
    price += {"nash": 0, "planner": 10 * 1.625, "aggregator": 10 * 0.75 * 1.5}[concept]
    penalty += 0 if concept == "nash" else -40
    running = 150 / 2 + 50 / 2 + price + (-1 + 0.1) * penalty
    assert -rewards[0] == pytest.approx(running / 2 + 2 * -0.5 + 100 / 2 * 0.25)


@pytest.mark.parametrize("kind", FACES)
def test_the_backlog_adds_up_the_actions_in_every_face(kind):
    face = kind("DSM-v0")
    first = face.reset(0)
    seen = [first, *(step.observations for step in play(face, first))]
    shifted = sum(wobble(each)[:, 0] for each in seen[:-1]) / 48
    np.testing.assert_allclose(seen[-1][:, 2], -0.5 + shifted, atol=1e-6)
    if face.sets_price:
        np.testing.assert_allclose(seen[-1][0, 3:5], seen[-1][:, 1:3].mean(axis=0), rtol=1e-5)


def test_demand_is_a_martingale_with_the_stated_noise():
    jumps = {"own_jump_rate": 3, "own_jump_size": -0.2, "own_volatility": 0.2, "days": 1}
    last = rollout(gym.make_vec("gridmfg/DSM-v0", 40_000, **jumps))[-1].astype(float)
    own, common = last[:, 1] / last[:, 3], last[:, 3] / last[:, 5]
    assert (own.mean(), common.mean()) == pytest.approx((1, 1), abs=0.008)
    assert np.mean(own**2) == pytest.approx(np.exp(0.2**2 + 3 * 0.2**2), rel=0.02)
    assert np.log(common).std() == pytest.approx(0.31, rel=0.02)
    assert abs(np.corrcoef(own, common)[0, 1]) < 0.02


def test_activations_arrive_at_their_rate_and_count_down():
    left = np.rint(6 * rollout(gym.make_vec("gridmfg/DSM-v0", 4000))[..., 6])
    arrived = left[1:] == 6
    assert not left[0].any()
    assert arrived.mean() == pytest.approx(1 - np.exp(-2 / 48), rel=0.03)
    assert (left[1:] == np.maximum(left[:-1] - 1, 0))[~arrived].all()


def test_a_market_shares_its_common_noise_with_no_other():
    game = gridmfg.game("DSM-v0", own_volatility=0)
    seen = rollout(gridmfg.population_env(game, agents=3, markets=2))
    assert (seen[:, 0] == seen[:, 2]).all()
    for column in (3, 6):
        assert (seen[:, 2, column] != seen[:, 3, column]).any()


def test_a_crowd_given_as_a_black_box_sets_the_same_prices():
    exact = gridmfg.solve("DSM-v0").policy
    env = gym.make_vec("gridmfg/DSM-v0", 3, population=lambda seen: exact(seen))
    seen = env.reset(seed=0)[0]
    for _ in range(96):
        mean_home = seen[:, [0, 3, 4, 3, 4, 5, 6]]
        price = 6.16 + 87.43 * (seen[:, 3] + exact(mean_home)[:, 0] / 2)
        seen, _, _, _, info = env.step(np.ones((3, 1)))
        np.testing.assert_allclose(info["price"], price, rtol=1e-5)


def test_the_defaults():
    game = gridmfg.game("DSMPricing-v0")
    assert (game.steps, game.duration, game.penalty_slope) == (96, 6, 0)
    assert (game.demand.min(), game.demand.max()) == pytest.approx((0.20, 0.75), abs=0.005)


@pytest.mark.parametrize(
    ("parameters", "complaint"),
    [
        ({"demand": [0.5] * 47 + [0]}, "demand must be positive"),
        ({"activation_hours": 0.7}, "activation_hours must be a whole number of steps"),
        ({"activation_hours": 0.1}, "activation_hours must be a whole number of steps"),
        ({"effort_cost": 0, "demand_charge": 0}, "effort_cost and demand_charge"),
        ({"backlog_cost": -1}, "backlog_cost"),
        ({"penalty_slope": -1}, "penalty_slope"),
        ({"standard_share": 1.5}, "standard_share"),
        ({"own_jump_size": -1}, "own_jump_size"),
        ({"days": 1.5}, "days"),
        ({"days": 10**9}, "limit"),
    ],
)
def test_a_bad_parameter_is_named(parameters, complaint):
    with pytest.raises(gridmfg.InputError, match=complaint):
        gridmfg.game("DSM-v0", **parameters)

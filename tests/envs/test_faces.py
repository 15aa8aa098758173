"""What is particular to one face."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from stable_baselines3.common.vec_env import VecMonitor

import gridmfg
from tests.envs.faces import Copies, Parallel, Population, Single, Turns, play, seeded_episode

TASK = "PriceFormation-v0"


def constant(value):
    return lambda observations: np.full((len(observations), 1), value)


def test_import_is_light_and_registers_the_ids():
    script = (
        "import sys, gymnasium, gridmfg\n"
        "for task in gridmfg.tasks(): gymnasium.spec(f'gridmfg/{task}')\n"
        "gymnasium.make('gridmfg/PriceFormation-v0').reset()\n"
        "print(*{'torch', 'cvxpy', 'pandas', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""


def test_every_public_name_loads():
    assert all(callable(getattr(gridmfg, name)) for name in gridmfg.__all__)
    with pytest.raises(AttributeError):
        gridmfg.nothing  # noqa: B018


def test_all_faces_with_players_play_the_same_episode():
    assert len({seeded_episode(face(TASK), 5) for face in (Population, Parallel, Turns)}) == 1


@pytest.mark.parametrize("kind", [Single, Copies])
def test_a_lone_agent_takes_the_price_of_its_crowd(kind):
    game = gridmfg.game(TASK, wear_cost=2.0)
    crowds = [
        (None, gridmfg.solve(game).price),
        (constant(1.0), 1 - 2 * game.supply),
        (gridmfg.Mixture([constant(0.0), constant(4.0)], [3, 1]), 1 - 2 * game.supply),
    ]
    for population, price in crowds:
        face = kind(TASK, population=population, wear_cost=2.0)
        played = play(face, face.reset(0), constant(9.0))
        np.testing.assert_allclose([step.observations[0, 3] for step in played], price, atol=1e-5)


def test_markets_clear_apart():
    env = gridmfg.population_env(TASK, agents=3, markets=2)
    env.reset(seed=0)
    price = env.step(np.array([[0.0], [1], [2], [5], [5], [5]]))[4]["price"]
    np.testing.assert_allclose(price, np.repeat([1, 5], 3) - env.game.supply[0])


def test_sb3_starts_the_next_episode_at_once():
    env = VecMonitor(gridmfg.sb3_env(gym.make_vec(f"gridmfg/{TASK}", num_envs=3)))
    env.reset()
    for _ in range(2 * 48):
        observations, _, done, infos = env.step(np.zeros((3, 1)))
    assert done.all()
    assert [info["episode"]["l"] for info in infos] == [48] * 3
    assert (observations[0, 0], infos[0]["terminal_observation"][0]) == (0, 1)


def test_gymnasiums_vector_wrappers_apply():
    env = gym.wrappers.vector.RecordEpisodeStatistics(gridmfg.population_env(TASK, agents=4))
    env = gym.wrappers.vector.NormalizeObservation(env)
    env.reset(seed=0)
    infos = [env.step(np.zeros((4, 1)))[4] for _ in range(48)][-1]
    assert infos["episode"]["l"][3] == 48
    as_list = gym.wrappers.vector.DictInfoToList(env)
    as_list.reset(seed=0)
    assert "price" in as_list.step(np.zeros((4, 1)))[4][3]


def test_a_step_outside_an_episode_asks_for_a_reset():
    with pytest.raises(ResetNeeded):
        gridmfg.population_env(TASK, agents=1).step(np.zeros((1, 1)))
    for face in (Single(TASK), Parallel(TASK)):
        last = play(face, face.reset(0))[-1]
        with pytest.raises(ResetNeeded):
            play(face, last.observations)


def test_pettingzoo_names_the_player_at_fault():
    env = gridmfg.parallel_env(TASK, agents=2)
    env.reset(seed=0)
    good = {"agent_0": [0.0], "agent_1": [0.0]}
    for actions, culprit in [
        (good | {"agent_1": [np.nan]}, "agent_1 is NaN"),
        (good | {"agent_1": [0.0, 1.0]}, "agent_1 has shape"),
        ({"agent_0": [0.0]}, "no action for agent_1"),
        (good | {"agent_2": [0.0]}, "agent_2"),
    ]:
        with pytest.raises(gridmfg.InputError, match=culprit):
            env.step(actions)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"agents": 0}, "agents"),
        ({"markets": 1.5}, "markets"),
        ({"agents": 10**12}, "limit"),
        ({"concept": "planer"}, "'planner'"),
        ({"render_mode": "human"}, "rgb_array"),
    ],
)
def test_bad_arguments_are_named(arguments, complaint):
    with pytest.raises(gridmfg.InputError, match=complaint):
        gridmfg.population_env(TASK, **arguments)


@pytest.mark.parametrize("name", ["game", "concept", "population", "render_mode", "volatility"])
def test_what_counts_only_when_an_environment_is_made_cannot_be_set(name):
    single = gym.make("gridmfg/EVCharging-v0").unwrapped
    for env in (
        single,
        *(make("EVCharging-v0", 2) for make in (gridmfg.population_env, gridmfg.parallel_env)),
    ):
        with pytest.raises(gridmfg.InputError, match=f"{name} cannot be changed"):
            setattr(env, name, "rgb_array")
        env.note = "a user's own attribute"


def test_a_step_limit_past_the_continuing_markets_days_is_refused():
    game = gridmfg.game("ProsumerContinuing-v0", days=1)
    gridmfg.population_env(game, 14, max_episode_steps=24)
    with pytest.raises(gridmfg.InputError, match="raise days"):
        gridmfg.population_env(game, 14, max_episode_steps=25)

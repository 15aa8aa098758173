"""What every environment promises, held against every id and every face.

Energy balances and limits differ by game, so each game's own tests run them over the faces.
"""

import copy
import json
import pickle
import random
import subprocess
import sys
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode
from pettingzoo.test import api_test, parallel_api_test, parallel_seed_test, seed_test, state_test
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env as sb3_check_env

import gridmfg
from gridmfg.games.registry import REGISTRY
from gridmfg.policies import Player
from tests.envs.faces import (
    FACES,
    Copies,
    Parallel,
    Population,
    Single,
    faces_of,
    fingerprint,
    for_each_action,
    game_of,
    play,
    seeded_episode,
    wobble,
)

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())


QUICK = [*gridmfg.tasks(), "Households-v0", "WaterHeaters-v0"]


@pytest.fixture(
    params=[x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in REGISTRY]
)
def task(request):
    return request.param


@pytest.fixture(params=FACES, ids=lambda face: face.__name__)
def make(request, task):
    needs(request.param, task)
    return partial(request.param, task)


def needs(face, task):
    if face not in faces_of(task):
        pytest.skip("a leader has no crowd")


def test_gymnasium_and_sb3_checkers(task):
    check_env(Single(task).env.unwrapped)
    sb3_check_env(Single(task).env)


def test_pettingzoo_checkers(task):
    needs(Parallel, task)
    parallel = partial(gridmfg.parallel_env, game_of(task), agents=14)
    turns = partial(gridmfg.aec_env, game_of(task), agents=14)
    parallel_api_test(parallel(), num_cycles=120)
    parallel_seed_test(parallel)
    api_test(turns(), num_cycles=120)
    seed_test(turns)
    state_test(turns(), parallel(), num_cycles=5)


@pytest.mark.slow
def test_supersuit_recipe_trains(task):
    needs(Parallel, task)
    supersuit = pytest.importorskip("supersuit")
    env = supersuit.pettingzoo_env_to_vec_env_v1(gridmfg.parallel_env(game_of(task), agents=14))
    env = supersuit.concat_vec_envs_v1(env, 2, base_class="stable_baselines3")
    model = PPO("MlpPolicy", env, gamma=1, n_steps=100, batch_size=1400, n_epochs=1)
    before = model.policy.parameters_to_vector()
    after = model.learn(2800).policy.parameters_to_vector()
    assert np.isfinite(after).all()
    assert not np.array_equal(before, after)


def test_a_seed_fixes_the_episode(make):
    face = make()
    first = seeded_episode(face, 3)
    assert seeded_episode(face, 4) != first
    assert seeded_episode(face, 3) == first == seeded_episode(make(), 3)


@pytest.mark.slow
def test_a_seed_fixes_the_episode_in_a_new_process():
    script = (
        "from tests.envs.faces import *; from gridmfg.games.registry import REGISTRY\n"
        "print(*[seeded_episode(face(task), 3) for task in REGISTRY for face in faces_of(task)])"
    )
    root = Path(__file__).parents[2]
    there = subprocess.check_output([sys.executable, "-c", script], cwd=root, text=True).split()
    assert there == [seeded_episode(face(task), 3) for task in REGISTRY for face in faces_of(task)]


def test_global_random_state_is_untouched(make):
    def states():
        return pickle.dumps((random.getstate(), np.random.get_state()))  # noqa: NPY002

    before, face = states(), make()
    play(face, face.reset())
    play(face, face.reset(1))
    assert states() == before


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda face: pickle.loads(pickle.dumps(face))])
def test_a_copy_continues_identically(make, clone):
    face = make()
    observations = play(face, face.reset(0), steps=5)[-1].observations
    twin = clone(face)
    assert fingerprint(play(twin, observations)) == fingerprint(play(face, observations))
    assert fingerprint(play(twin, twin.reset())) == fingerprint(play(face, face.reset()))


EXTREMES = {
    "up": lambda rows: np.ones((rows, 1)),
    "down": lambda rows: -np.ones((rows, 1)),
    "one against all": lambda rows: np.where(np.arange(rows)[:, np.newaxis] == 0, 1, -1),
}


@pytest.mark.parametrize("extreme", EXTREMES)
def test_extreme_actions_stay_inside_the_space(make, extreme):
    face = make()
    observation_space, action_space = face.spaces
    actions, first = getattr(action_space, "high", 99) * EXTREMES[extreme](face.rows), face.reset(0)
    played = play(face, first, lambda _: actions)
    for observations in [first, *(step.observations for step in played)]:
        assert observations.dtype == np.float32
        assert (observations >= observation_space.low).all()
        assert (observations <= observation_space.high).all()
    assert all(np.isfinite(step.rewards).all() for step in played)


def test_what_is_returned_and_given_is_never_shared(make):
    face, other = make(), make()
    expected = seeded_episode(make(), 0)
    observations, played, copies = face.reset(0), [], []
    other.reset(0)
    while not played or not (played[-1].terminated | played[-1].truncated).any():
        actions = for_each_action(face, wobble(observations))
        given = actions.copy()
        played.append(face.step(actions))
        assert np.array_equal(actions, given)
        copies.append(copy.deepcopy(played[-1]))
        observations = played[-1].observations
        actions[:] = np.nan
        scribbled = other.step(given)
        assert np.array_equal(scribbled.observations, observations)
        scribbled.observations[:] = scribbled.rewards[:] = np.nan
        if isinstance(scribbled.infos, dict):
            for values in scribbled.infos.values():
                values[:] = 0
    assert data_equivalence([tuple(each) for each in played], [tuple(each) for each in copies])
    assert fingerprint(played) == expected


def test_actions_are_choices_or_a_symmetric_box_with_an_optimum_of_order_one(make, task):
    space, game = make().spaces[1], game_of(task)
    if game.choices:
        assert space == gym.spaces.Discrete(len(game.choices))
        return
    shape = (len(game.action_names),)
    assert space == gym.spaces.Box(-game.max_action, game.max_action, shape, np.float32)
    unit = game.action_scale if game.is_leader else 1  # A leader's actions are $/kWh.
    assert 0.05 < np.abs(gridmfg.solve(game).mean_action).max() / unit < 5


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda actions: np.vstack([np.nan * actions[0], actions[1:]]), "NaN"),
        (lambda actions: np.hstack([actions, actions]), "shape"),
        (lambda actions: actions[:, 0], "shape|whole number"),
        (lambda actions: actions.astype(str), "numbers"),
    ],
)
def test_a_bad_action_raises_and_changes_nothing(make, spoil, complaint):
    face = make()
    expected = seeded_episode(face, 0)
    played = play(face, face.reset(0), steps=3)
    with pytest.raises(gridmfg.InputError, match=complaint):
        face.step(spoil(for_each_action(face, wobble(played[-1].observations))))
    assert fingerprint(played + play(face, played[-1].observations)) == expected


def test_the_horizon_terminates_and_time_is_observed(make, task):
    face, game = make(), game_of(task)
    played = play(face, face.reset(0))
    assert len(played) == game.steps
    assert (played[-1].terminated != game.continuing).all()
    assert (played[-1].truncated == game.continuing).all()
    times = [step.observations[0, game.observation_names.index("time")] for step in played]
    taken = np.arange(1, game.steps + 1)
    expected = taken % 24 / 24 if game.continuing else taken / game.steps
    np.testing.assert_allclose(times, expected, rtol=1e-6)


@pytest.mark.parametrize("kind", [Copies, Population])
def test_vector_envs_reset_on_the_next_step_as_they_declare(kind, task):
    needs(kind, task)
    face = kind(task)
    assert face.env.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP
    last = play(face, face.reset(0))[-1]
    assert last.observations in face.env.observation_space
    restart = face.step(face.env.action_space.sample())
    assert not restart.observations[:, 0].any()
    assert not restart.rewards.any()
    assert not (restart.terminated | restart.truncated).any()
    assert len(play(face, restart.observations)) == game_of(task).steps


@pytest.mark.slow
def test_simulated_cost_of_the_exact_policy_is_the_exact_cost(make, task):
    game, truth = game_of(task), gridmfg.solve(game_of(task))
    rows = {Copies: 8000, Population: 1400 * game.least_agents}.get(make.func, 140)
    face = make(rows=400 if game.is_leader else rows)
    episodes = {Copies: 1, Single: 150}.get(make.func, 20)

    def total(seed):
        player = Player(game, truth.policy)
        steps = play(face, face.reset(seed), lambda seen: player.act(seen).reshape(len(seen), -1))
        return -sum(step.rewards for step in steps)

    totals = np.array([total(seed) for seed in range(episodes)])
    # Players in one market share its noise, so only whole episodes are independent.
    samples = totals.mean(axis=1) if face.sets_price else totals.ravel()
    stderr = samples.std(ddof=1) / np.sqrt(len(samples))
    # Each bus is a market of its own where lines bind.
    finite_market = abs(truth.cost) * game.least_agents / rows if face.sets_price else 0
    assert abs(samples.mean() - truth.cost) < 4 * stderr + finite_market, game


@pytest.mark.medium
def test_rendering_draws_the_episode(make):
    face = make(rows=1, render_mode="rgb_array") if make.func is Copies else None
    face = face or make(render_mode="rgb_array")
    observations = face.reset(0)
    empty = face.render()
    play(face, observations, steps=min(12, gridmfg.game(make.args[0]).steps - 1))
    frame = face.render()
    assert frame.shape == empty.shape == (480, 640, 3)
    assert frame.dtype == np.uint8
    for panel in np.array_split(frame.astype(int), 3):
        assert (np.ptp(panel, axis=2) > 30).sum() > 50, "each panel has a coloured line"


@pytest.mark.parametrize("kind", [Copies, Population])
def test_a_released_id_keeps_its_behaviour(kind, task):
    if REGISTRY[task].suite is None and task not in RELEASED:
        pytest.skip("it is no benchmark task, and no release has had it")
    needs(kind, task)
    face = kind(task)
    played = play(face, face.reset(0), lambda seen: np.cos(9 * seen[:, :1] + seen[:, 1:2]) / 4)
    total = sum(step.rewards for step in played).mean()
    assert task in RELEASED, f"add {kind.__name__!r}: {total} to released.json, under {task!r}"
    assert total == pytest.approx(RELEASED[task][kind.__name__], rel=1e-5)

"""A step of each kind of environment. A figure is the mean over whole episodes, resets included."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

import gymnasium as gym
import numpy as np

import gridmfg
from benchmarks.timing import Work, beside, side_by_side

ROWS, STEPS = 4096, 96
"""Every task's episode divides the steps."""
SUITES = "core", "extended", "challenge"
TASKS = list(dict.fromkeys(task for suite in SUITES for task in gridmfg.tasks(suite)))
OWN_GAME = "benchmarks.heaters:Heaters"


def stepping(env: Any, actions: Any, episode: int) -> Work:
    def work() -> None:
        for _ in range(STEPS // episode):
            env.reset()
            for _ in range(episode):
                env.step(actions)

    return work


def small_actions(rows: int, actions: int = 1) -> Any:
    return np.random.default_rng(0).normal(0, 0.1, (rows, actions)).astype(np.float32)


def a_step(ours: Work, theirs: Work) -> list[float]:
    return [each / STEPS for each in side_by_side(ours, theirs)]


def rows() -> Iterator[str]:
    yield from _vectors()
    pendulum = stepping(gym.make("Pendulum-v1"), small_actions(1)[0], STEPS)
    for task in gridmfg.tasks():
        work = stepping(gym.make(f"gridmfg/{task}"), small_actions(1)[0], gridmfg.game(task).steps)
        ours, theirs = a_step(work, pendulum)
        yield beside(f"`gym.make`, {task}", ours, "Pendulum", theirs)
    yield _rendering()
    yield _lognormal_demand()
    commands = ["-c", "import gymnasium"], ["-c", "import gridmfg"], ["-m", "gridmfg", "--help"]
    works = (partial(subprocess.check_output, [sys.executable, *each]) for each in commands)
    theirs, *own = side_by_side(*works, seconds=3)
    for name, ours in zip(("`import gridmfg`", "`gridmfg --help`"), own, strict=True):
        yield beside(name, ours, "`import gymnasium`", theirs)


def _vectors() -> Iterator[str]:
    carts = gym.make_vec("CartPole-v1", ROWS, vectorization_mode="vector_entry_point")
    cartpole, actions = stepping(carts, carts.action_space.sample(), STEPS), small_actions(ROWS)
    for task in (*gridmfg.tasks(), *gridmfg.tasks("extended"), OWN_GAME):
        env = gridmfg.population_env(task, ROWS)
        ours, theirs = a_step(stepping(env, actions, env.game.steps), cartpole)
        yield beside(f"`population_env`, 4,096 agents, {task}", ours, "CartPole", theirs)
    for task in gridmfg.tasks():
        copies = gym.make_vec(f"gridmfg/{task}", ROWS)
        ours, theirs = a_step(stepping(copies, actions, gridmfg.game(task).steps), cartpole)
        yield beside(f"`make_vec`, 4,096 copies, {task}", ours, "CartPole", theirs)


def _rendering() -> str:
    from stable_baselines3.common.env_util import make_vec_env

    # SB3 sets a render mode unless it is told not to.
    usual, plain = (
        make_vec_env("gridmfg/DSM-v0", 4, env_kwargs=x) for x in ({}, {"render_mode": None})
    )
    ours, theirs = a_step(*(stepping(env, small_actions(4), STEPS) for env in (usual, plain)))
    return beside("SB3's `make_vec_env`, with its render mode", ours, "without", theirs)


def _lognormal_demand() -> str:
    """What the series in `support/draws.py` gains. Some processors do without it."""
    homes = stepping(gridmfg.population_env("DSM-v0", 100_000), small_actions(100_000), STEPS)

    def without_the_series() -> None:
        with patch("gridmfg.support.draws._agrees_with_numpy", lambda: False):
            homes()

    ours, theirs = a_step(homes, without_the_series)
    return beside("`population_env`, 100,000 agents, DSM-v0", ours, "with `np.exp`", theirs)

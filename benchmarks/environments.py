"""A step of each face. A figure is the mean over whole episodes, resets included."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

import gridmfg
from benchmarks.timing import Work, faster, in_new_process, side_by_side, under, within

ROWS, STEPS = 4096, 96
"""Every task's episode divides the steps."""
LINEAR_QUADRATIC = "PriceFormation-v0", "DSM-v0", "EVCharging-v0"


def stepping(env: Any, actions: Any, episode: int) -> Work:
    def work() -> None:
        for _ in range(STEPS // episode):
            env.reset()
            for _ in range(episode):
                env.step(actions)

    return work


def small_actions(rows: int) -> Any:
    return np.random.default_rng(0).normal(0, 0.1, (rows, 1)).astype(np.float32)


def a_step(ours: Work, theirs: Work) -> list[float]:
    return [each / STEPS for each in side_by_side(ours, theirs)]


def rows() -> Iterator[str]:
    yield from _vectors()
    yield from _million()
    pendulum = stepping(gym.make("Pendulum-v1"), small_actions(1)[0], STEPS)
    for task in gridmfg.tasks():
        work = stepping(gym.make(f"gridmfg/{task}"), small_actions(1)[0], gridmfg.game(task).steps)
        ours, theirs = a_step(work, pendulum)
        yield faster(f"`gym.make`, {task}", ours, "Pendulum", theirs, 1)
    for task in ("PriceFormation-v0", "DSM-v0", "Prosumer-v0"):
        yield _pettingzoo(task)
    commands = ["-c", "import gymnasium"], ["-c", "import gridmfg"], ["-m", "gridmfg", "--help"]
    works = (partial(subprocess.check_output, [sys.executable, *each]) for each in commands)
    theirs, *own = side_by_side(*works, seconds=3)
    for name, ours in zip(("`import gridmfg`", "`gridmfg --help`"), own, strict=True):
        yield within(name, ours, "`import gymnasium`", theirs, 3)


def _vectors() -> Iterator[str]:
    carts = gym.make_vec("CartPole-v1", ROWS, vectorization_mode="vector_entry_point")
    cartpole, actions = stepping(carts, carts.action_space.sample(), STEPS), small_actions(ROWS)
    for task in gridmfg.tasks():
        env = gridmfg.population_env(task, ROWS)
        ours, theirs = a_step(stepping(env, actions, env.game.steps), cartpole)
        target = 1 if "Bounded" in task else 2 if "Prosumer" in task else 3
        yield faster(f"`population_env`, 4,096 agents, {task}", ours, "CartPole", theirs, target)
    for task in gridmfg.tasks():
        copies = gym.make_vec(f"gridmfg/{task}", ROWS)
        ours, theirs = a_step(stepping(copies, actions, gridmfg.game(task).steps), cartpole)
        yield faster(f"`make_vec`, 4,096 copies, {task}", ours, "CartPole", theirs, 2)


def _million() -> Iterator[str]:
    actions, rng = small_actions(1_000_000), np.random.default_rng(0)
    for task in LINEAR_QUADRATIC:
        env = gridmfg.population_env(task, len(actions))
        env.reset()
        *arrays, info = env.step(actions)
        outputs = [(each.shape, each.dtype) for each in (*arrays, *info.values())]

        def floor(outputs: Any = outputs) -> object:
            return rng.standard_normal(len(actions)), [np.ones(*each) for each in outputs]

        # Fewer steps than the shortest episode, so that none of them is a reset.
        ours, theirs = side_by_side(partial(env.step, actions), floor, seconds=0.3)
        yield within(
            f"`population_env`, a million agents, {task}", ours, "draws and outputs", theirs, 1.5
        )
    play = """
env, actions = gridmfg.population_env("PriceFormation-v0", {0}), np.zeros(({0}, 1), np.float32)
env.reset(seed=0)
for _ in range(48): outcome = env.step(actions)
"""
    imports = "import numpy as np, gridmfg"
    loaded = in_new_process(imports + play.format(2000), play.format(len(actions)))
    yield under(
        "A million agents, above the import with its kernels loaded", loaded.above, "MB", 200
    )
    bare = in_new_process(imports, play.format(len(actions)))
    yield under("The same, above a bare `import gridmfg`", bare.above, "MB", 200)


def _pettingzoo(task: str) -> str:
    env = gridmfg.parallel_env(task, agents=1000)
    names, seen = env.possible_agents, np.array(list(env.reset()[0].values()))
    actions, numbers = dict(zip(names, small_actions(1000), strict=True)), np.ones(1000)
    keys = list(env.step(actions)[4][names[0]])

    def dictionaries() -> None:
        for _ in range(STEPS):
            _ = (
                dict(zip(names, seen, strict=True)),
                dict(zip(names, numbers.tolist(), strict=True)),
                dict.fromkeys(names, False),
                dict.fromkeys(names, False),
                {name: dict.fromkeys(keys, 1.0) for name in names},
            )

    ours, theirs = a_step(stepping(env, actions, env.game.steps), dictionaries)
    return within(f"PettingZoo, 1,000 agents, {task}", ours, "its dictionaries", theirs, 2)

"""A new process makes one step of `gym.make`: just after the install, and the next time."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial

from benchmarks.environments import TASKS
from benchmarks.timing import beside, once, side_by_side

_CHILD = """
import gymnasium
env = gymnasium.make({!r})
env.reset(seed=0)
env.step(env.action_space.sample())
"""


def rows() -> Iterator[str]:
    for task in TASKS:
        with tempfile.TemporaryDirectory() as empty:
            caches = {"NUMBA_CACHE_DIR": empty, "GRIDMFG_CACHE": empty}
            ours = partial(_one_step, f"gridmfg:gridmfg/{task}", caches)
            first = once(ours)
            later, theirs = side_by_side(ours, partial(_one_step, "CartPole-v1", {}))
        yield beside(f"The first step after the install, {task}", first, "CartPole", theirs)
        yield beside(f"The first step of a later process, {task}", later, "CartPole", theirs)


def _one_step(name: str, variables: dict[str, str]) -> None:
    command = [sys.executable, "-c", _CHILD.format(name)]
    subprocess.run(command, env=os.environ | variables, check=True)

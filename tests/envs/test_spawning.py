"""An id that a program registers is known in the workers that it spawns."""

import subprocess
import sys

import pytest

PROGRAM = """
import threading

import gymnasium as gym
import numpy as np

import gridmfg
from tests.own_games import Heaters


def idle(seen):
    return 0 * seen[:, :1]


def reward(env):
    env.reset(seed=5)
    found = env.step(np.full((1, 1), 0.4, np.float32))[1]
    env.close()
    return found


if __name__ == "__main__":

    class Local(Heaters):
        slope = 7.0

    class Locked(Heaters):
        lock = threading.Lock()

    gridmfg.register("Locked-v0", Locked)  # It cannot be sent, and must not stop the other.
    gridmfg.register("Local-v0", Local, noise=0.3)
    makers = [lambda: gym.make("gridmfg/Local-v0", population=idle)]
    spawned = gym.vector.AsyncVectorEnv(makers, context="spawn")
    assert reward(spawned) == reward(gym.vector.SyncVectorEnv(makers))
"""


@pytest.mark.slow
def test_a_worker_makes_a_registered_game_by_its_id(tmp_path, pytestconfig, monkeypatch):
    (tmp_path / "program.py").write_text(PROGRAM)
    monkeypatch.setenv("PYTHONPATH", str(pytestconfig.rootpath))
    done = subprocess.run([sys.executable, tmp_path / "program.py"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr

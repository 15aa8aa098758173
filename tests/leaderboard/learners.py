"""Users' learners, as `module:function`."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np

import gridmfg


def crashes(game, steps, seed):
    if seed == 0:
        os._exit(1)
    raise RuntimeError("no luck")


def linear(game, steps, seed, track):
    import torch

    torch.manual_seed(seed)
    return torch.nn.Linear(len(game.observation_names), 1)


def waits(game, steps, seed, gate):
    """Seed 0 ends at once, and the others when the file `gate` exists."""
    while seed and not Path(gate).exists():
        time.sleep(0.05)
    return gridmfg.solve(game).policy


def dies_once(game, steps, seed, mark):
    if not Path(mark).exists():
        Path(mark).touch()
        os._exit(1)
    return gridmfg.train("fp", game, iterations=3)


def steps_and_reports(game, steps, seed, report):
    """A NumPy network, whose bias improves in place. It simulates 4,800 steps at a time."""
    layers = [(np.zeros((5, 1)), np.array([-3.0]))]
    for _ in range(4):
        _simulate(game)
        layers[0][1][:] += 0.8
        report(lambda seen: seen @ layers[0][0] + layers[0][1])
    return gridmfg.MLP(layers)


def in_a_subprocess(game, steps, seed):
    child = multiprocessing.get_context("spawn").Process(target=_simulate, args=(game,))
    child.start()
    child.join()
    assert child.exitcode == 0
    return lambda seen: seen[:, :1]


def kills_its_worker(game, steps, seed, spare):
    """`spare` is the test's own process."""
    assert os.getppid() != spare
    os.kill(os.getppid(), signal.SIGKILL)
    time.sleep(60)


def calls(game, steps, seed, report, what="nothing", widths=(8, 8), limit=np.inf, rule=round):
    policy = gridmfg.MLP([(np.zeros((5, 1)), [0.5])])
    if what == "solve":
        gridmfg.solve(game)
    elif what in ("score", "best_response"):
        getattr(gridmfg, what)(game, policy)
    elif what in ("fp", "fitted-q"):
        gridmfg.train(what, game, 2000, track="response" if what == "fp" else "equilibrium")
    elif what == "own crowd":
        gym.make("gridmfg/EVCharging-v0", population=policy)
    elif what == "players":
        gym.make("gridmfg/EVCharging-v0", players=3)
    elif what == "report":
        report(policy, steps=7)
    elif what == "subprocess":
        solves = "import gridmfg; gridmfg.solve('EVCharging-v0')"
        subprocess.run([sys.executable, "-c", solves], check=True)
    elif what in ("environment", "lost subprocess"):
        env = gym.make("gridmfg/EVCharging-v0")
        env.step(policy(env.reset(seed=0)[0]))
        if what == "lost subprocess":
            subprocess.run([sys.executable, "-c", ""], env={}, check=True)
    return policy


def looks(game, steps, seed, report, at):
    policy = gridmfg.MLP([(np.zeros((38, 2)), [0, 0])])
    other = game.market(game.rows[-1] + 1) if "market" in at else game.on_split(at)
    gridmfg.rescale(gridmfg.population_env(other, agents=16)).reset(seed=seed)
    if at == "train":
        report(policy)
    return policy


def _simulate(game):
    env = gridmfg.population_env(game, agents=200)
    env.reset()
    for _ in range(game.steps):
        env.step(np.zeros((200, 1)))


def in_half_precision(game, steps, seed):
    import torch

    module = torch.nn.Linear(5, 1)
    module.weight.data[:], module.bias.data[:] = torch.tensor([0, -0.31, 0.27, -9.3, 0]), 1.87
    return module.bfloat16()


def diverges(game, steps, seed):
    return lambda seen: np.nan * seen[:, :1]

"""Users' learners, as `module:function`."""

import os
import time
from pathlib import Path

import torch

import gridmfg


def crashes(game, steps, seed):
    if seed == 0:
        os._exit(1)
    raise RuntimeError("no luck")


def linear(game, steps, seed, track):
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

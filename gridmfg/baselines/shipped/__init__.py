"""The equilibrium crowds that come with the package, a file for each task.

A lone agent needs only what the crowd's market does at each step. With that on file, `gym.make`
compiles and runs no solver for a task at its own parameters. `make crowds` writes the files, and a
test solves each task again.
"""

from functools import lru_cache
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numpy as np

from gridmfg.baselines.core.lookup import baseline_of
from gridmfg.games import registry
from gridmfg.games.core.game import AnyGame
from gridmfg.games.core.parameters import is_built_in
from gridmfg.games.core.simulation import ListedCrowd
from gridmfg.policies import as_mixture, idle

FOLDER = Path(__file__).parent


@lru_cache(maxsize=16)
def shipped_crowd(game: AnyGame) -> ListedCrowd | None:
    """None unless the game is a built-in task, at its own parameters, that has a file."""
    task = registry.nearest_task(game) if is_built_in(game) else None
    if task is None or not (FOLDER / f"{task}.npz").exists() or game != registry.game(task):
        return None
    with np.load(FOLDER / f"{task}.npz") as stored:
        kind = resolve_name(str(stored["kind"]))
        fields = [np.split(stored[name], stored["starts"][1:]) for name in kind._fields]
    clearings = [kind(*of_step) for of_step in zip(*fields, strict=True)]
    if len(clearings[-1].price) == 1:
        return ListedCrowd(clearings)
    baseline: Any = baseline_of(game)
    return ListedCrowd(clearings, baseline.market_finder(as_mixture(idle)))

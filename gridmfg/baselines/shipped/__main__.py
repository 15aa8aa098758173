"""`make crowds` solves each task that has a file here, and writes that file again."""

from typing import Any

import numpy as np

from gridmfg.baselines.core.grids import SplitBaseline
from gridmfg.baselines.core.lookup import baseline_of, equilibrium_policy
from gridmfg.baselines.shipped import FOLDER
from gridmfg.games import registry
from gridmfg.policies import as_mixture


def write_crowd(task: str) -> None:
    """A file holds each field of the clearings, with the steps' rows one below the other."""
    game = registry.game(task)
    baseline = baseline_of(game)
    crowd: Any = baseline.crowd(as_mixture(equilibrium_policy(game, "nash")))
    if isinstance(baseline, SplitBaseline):
        crowd.work_out(baseline.rows)
        crowd = crowd.listed
    kind = type(crowd.clearings[0])
    fields = map(np.concatenate, zip(*crowd.clearings, strict=True))
    arrays: dict[str, Any] = dict(zip(kind._fields, fields, strict=True))
    sizes = [len(clearing.price) for clearing in crowd.clearings]
    np.savez_compressed(
        FOLDER / f"{task}.npz",
        kind=f"{kind.__module__}:{kind.__name__}",
        starts=np.cumsum([0, *sizes[:-1]]),
        **arrays,
    )


if __name__ == "__main__":
    for file in sorted(FOLDER.glob("*.npz")):
        write_crowd(file.stem)

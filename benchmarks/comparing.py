"""`compare` beside `score`, on the core tasks."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import gridmfg
from benchmarks.timing import beside, figure, in_new_process, once, side_by_side

NETWORKS = Path(__file__).parents[1] / "results" / "mfac.zip"


def rows() -> Iterator[str]:
    """The exact policy is the quickest to score, so it shows the fixed cost of the samples."""
    runs = gridmfg.load_results(NETWORKS).query("seed == 0").set_index("task").run
    for task in gridmfg.tasks():
        policies = {
            "a network": runs[task].policy(),
            "the exact policy": gridmfg.solve(task).policy,
        }
        for name, policy in policies.items():
            works = [partial(x, task, policy) for x in (gridmfg.compare, gridmfg.score)]
            is_long = once(works[1]) > 5
            times = list(map(once, works)) if is_long else side_by_side(*works)
            yield beside(f"Comparing {name} on {task}", times[0], "scoring it", times[1])
    for task in ("DSM-v0", "ProsumerShocks-v0"):
        setup = f"import gridmfg; runs = gridmfg.load_results({str(NETWORKS)!r})"
        work = f"gridmfg.compare({task!r}, runs[runs.task == {task!r}].run.iloc[0].policy())"
        yield figure(f"Comparing a network on {task}", in_new_process(setup, work).peak, "MB")

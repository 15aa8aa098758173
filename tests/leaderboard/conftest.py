import json
from itertools import count
from pathlib import Path

import pytest


@pytest.fixture
def submit(command):
    """Write a result of format 1 by hand, into runs/."""
    numbers = count()

    def write(learner, gap, task="DSM-v0", seed=0, **changes):
        figure = {"value": gap, "stderr": 0, "normalized": gap}
        gaps = dict.fromkeys(("exploitability", "regret", "social_gap"), figure)
        figures = {
            "cost": 1,
            "cost_stderr": 0,
            "price_error": 0,
            "price": [1, 3],
            "exact_price": [1, 2],
        }
        result = {"format_version": 1, "task": task, "parameters": {}, "track": "equilibrium"}
        result |= {"learner": learner, "seed": seed, "steps": 2_000_000, "score": gaps | figures}
        folder = Path("runs", f"run-{next(numbers):02}")
        folder.mkdir(parents=True)
        (folder / "result.json").write_text(json.dumps(result | changes))
        (folder / "curve.csv").write_text(f"iteration,steps,gap\n1,10,1\n9,90,{gap}\n")
        return folder

    return write

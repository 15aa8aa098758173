"""A doubt is stored and keeps a run unranked. An overflow is an error; an undefined figure, n/a."""

import json
from pathlib import Path

import numpy as np
import pytest

import gridmfg
from gridmfg.leaderboard.results import read_run
from gridmfg.leaderboard.standings import standings

TRIAL = "--learner", "fp", "--setting", "iterations=2", "--out", "out"


def edit(path, change):
    result = json.loads(path.read_text())
    change(result)
    path.write_text(json.dumps(result))


CHAOTIC = """
import torch

class Wave(torch.nn.Module):
    def forward(self, seen):
        return torch.sin(400 * seen[:, 4:] + 1)

def train(game, steps, seed):
    return Wave()
"""


@pytest.mark.filterwarnings("always:the policy reacts so sharply")
@pytest.mark.medium
def test_a_caveat_is_said_once_stored_and_checked(command):
    Path("chaotic.py").write_text(CHAOTIC)
    done = command("run", "EVCharging-v0", "--learner", "chaotic:train", "--out", "out")
    assert (done.code, done.err.count("rounding decides"), "nan" in done.out) == (0, 1, False)
    (path,) = Path("out").rglob("result.json")
    stored = read_run(path.parent).result.score
    assert "rounding decides" in stored.caveats[0]
    assert (stored.exploitability.value, stored.cost, stored.price) == (None, None, [])
    assert command("verify", "out").code == 0
    edit(path, lambda result: result["score"].update(caveats=[]))
    assert "leaves out a caveat" in command("verify", "out").out
    edit(path, lambda result: result["score"].update(cost=1.0))
    assert "cost is claimed as 1" in command("verify", "out").out


@pytest.mark.slow
def test_a_run_with_a_caveat_is_not_ranked(command):
    command("run", "EVCharging-v0", "--learner", "fixed-point", *TRIAL)
    (path,) = Path("out").glob("*/*/fp-*/*/result.json")
    edit(path, lambda result: result["score"].update(caveats=["the wrappers differ"]))
    found = standings(Path("out"))
    assert [bool(entry.headline) for entry in found.boards[0].entries if entry.kind] == [
        True,
        False,
    ]
    assert found.left_out[0][1] == "has a caveat: the wrappers differ"


@pytest.mark.parametrize(
    ("arguments", "setting"),
    [
        (("solve", "DSM-v0"), "own_volatility=56"),
        (("run", "DSM-v0"), "own_volatility=30"),
        (("solve", "DSMPricing-v0", "--set", "days=3"), "common_volatility=31"),
        (("solve", "DSM-v0", "--set", "own_jump_rate=2"), "own_jump_size=30"),
        (("solve", "EVCharging-v0"), "volatility=1e+200"),
        (("run", "PriceFormation-v0"), "terminal_target=1e+200"),
    ],
)
def test_an_overflow_is_one_line_that_names_the_parameter(command, arguments, setting):
    done = command(*arguments, "--set", setting)
    assert (done.code, done.out, done.err.count("\n")) == (2, "", 1)
    assert f"overflow with {setting}" in done.err


def test_a_sample_that_overflows_is_refused():
    game = gridmfg.game("DSM-v0", own_volatility=8, demand=[0.5] * 8)
    with pytest.raises(gridmfg.InputError, match="own_volatility=8"):
        gridmfg.score(game, lambda seen: np.tanh(seen[:, 1:2]))


def test_an_undefined_figure_is_null_in_files_and_not_applicable_in_print(command):
    nothing_to_gain = "PriceFormation-v0", "--set", "supply=0,0", "--set", "terminal_cost=0"
    assert "n/a" in command("run", *nothing_to_gain, *TRIAL).out
    (path,) = Path("out").rglob("result.json")
    assert json.loads(path.read_text())["score"]["regret"]["normalized"] is None
    assert path.with_name("curve.csv").read_text().endswith(",\n")
    assert np.isnan(read_run(path.parent).curve[-1].gap)
    scored = command("score", *nothing_to_gain, "--policy", path.with_name("policy.npz"))
    assert (scored.out.count("n/a"), scored.out.count("nan")) == (3, 0)

"""A user's function, in `train` and `tune`."""

import re
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import gridmfg

TASK = "EVCharging-v0"
MODULE = """
from __future__ import annotations

from typing import Annotated

import numpy as np

import gridmfg

CALLS = []


def constant(game, action):
    return gridmfg.MLP([(np.zeros((len(game.observation_names), 1)), [action])])


def declares(
    game: Absent, steps, seed, action: Annotated[float, gridmfg.Between(0.1, 3)] = 3.0, gain=1.0
):
    CALLS.append((*game.variant, seed, action))
    return constant(game, gain * action)


def plain(game, steps, seed, action=2.0, gamma=0.99, rule=np.tanh, layers=2):
    CALLS.append((gamma, rule, layers))
    if action > 2:
        raise RuntimeError("too much")
    return constant(game, action)


def reports(game, steps, seed, track, report):
    CALLS.append(track)
    env = gridmfg.population_env(game, agents=10)
    for action in (0.1, 0.2, 0.3):
        env.reset(seed=seed)
        for _ in range(game.steps):
            env.step(np.zeros((10, 1)))
        report(constant(game, action))
    return constant(game, 0.4)


def spends(game, steps, seed, report, times: Annotated[int, gridmfg.OneOf(1, 2)] = 2):
    report(constant(game, 0.0), steps=times * steps)
    return constant(game, 0.3 * times)


def mixes_rows(game, steps, seed, gain=0.5):
    return lambda seen: gain * (seen[:, 1:2].mean() - seen[:, 1:2])


def whole_default(game, steps, seed, action: Annotated[float, gridmfg.Between(0, 1)] = 1):
    CALLS.append(action)
    return constant(game, action)


def listed(game, steps, seed, rate: Annotated[object, gridmfg.OneOf("auto", 0.12345)] = 0.12345):
    CALLS.append(rate)
    return constant(game, 0.5)


def tuples(game, steps, seed, sizes: Annotated[tuple, gridmfg.OneOf((8,), (8, 8))] = (8,)): ...
def from_none(game, steps, seed, rate: Annotated[float, gridmfg.Between(1, 2)] = None): ...
def no_default(game, steps, seed, rate: Annotated[float, gridmfg.Between(1, 2)]): ...
def backwards(game, steps, seed, rate: Annotated[float, gridmfg.Between(2, 1)] = 1.5): ...
def other_names(game, budget, seed): ...
def forgets(game, steps, seed): ...


def exits(game, steps, seed):
    raise SystemExit(0)
"""


@pytest.fixture
def calls(command, monkeypatch):
    """`mine.py` is in the current folder."""
    Path("mine.py").write_text(MODULE)
    monkeypatch.syspath_prepend(Path.cwd())
    yield lambda: sys.modules["mine"].CALLS
    sys.modules.pop("mine", None)


def test_train_passes_on_the_track_and_each_report(calls):
    kept, seen = [], np.zeros((1, 5))
    policy = gridmfg.train("mine:reports", TASK, 720, track="planner", callback=kept.append)
    assert [(x.iteration, x.steps) for x in kept] == [(1, 240), (2, 480), (3, 720), (4, 720)]
    assert [x.policy(seen).item() for x in kept] == pytest.approx([0.1, 0.2, 0.3, 0.4])
    assert (policy, calls()) == (kept[-1].policy, ["planner"])
    with pytest.warns(UserWarning, match="720 agent-steps, over its budget of 500"):
        gridmfg.train("mine:reports", TASK, 500)


@pytest.mark.parametrize(
    ("learner", "settings", "complaint"),
    [
        ("mine:plain", {"acton": 1}, "did you mean 'action'"),
        ("mine:absent", {}, "cannot load"),
        ("mine:CALLS", {}, "is no function"),
        ("mine:other_names", {}, r"must take \(game, steps, seed\)"),
        ("mine:forgets", {}, "returned nothing"),
        ("mine:forgets", {"rate": 1}, "has no settings"),
        ("mine:exits", {}, r"raised SystemExit\(0\)"),
        ("mine.plain", {}, "module:function"),
        (print, {}, "module:function"),
    ],
)
def test_bad_input_is_named(calls, learner, settings, complaint):
    with pytest.raises(gridmfg.InputError, match=complaint):
        gridmfg.train(learner, TASK, **settings)


@pytest.mark.slow
def test_one_setting_is_searched_over_several_tasks_variants(command, calls):
    search = "tune", "mine:declares", TASK, "PriceFormation-v0", "--variants", "--seeds", 2
    done = command(*search, "--trials", 3)
    games = [(x, seed, seed) for seed in (100, 101) for x in (TASK, "PriceFormation-v0")]
    assert [call[:3] for call in calls()] == 3 * games
    assert len({call[3] for call in calls()}) == 3

    settings = tomllib.loads(done.out)["settings"]["mine:declares"]
    gaps = [
        gridmfg.score(game, gridmfg.train("mine:declares", game, **settings)).exploitability
        for game in (gridmfg.variant(task, seed) for task, seed, _ in games)
    ]
    assert list(settings) == ["action"]
    assert f"{np.exp(np.mean([np.log(x.normalized) for x in gaps])):.2e}, from" in done.out

    Path("mine.py").write_text(MODULE + "# Changed.")
    assert "[1/1]" in command(*search, "--trials", 1).err


@pytest.mark.filterwarnings("default:.*count as diverged")
def test_without_ranges_floats_are_searched_and_a_failure_ends_no_search(command, calls):
    done = command("tune", "mine:plain", TASK, "--trials", 5)
    assert (done.code, "Searching action, gamma\n" in done.err) == (0, True)
    assert "RuntimeError('too much')" in done.err
    assert all(0.33 <= gamma <= 1 and rest == [np.tanh, 2] for gamma, *rest in calls())
    assert "nothing to tune" in command("tune", "mine:reports", TASK).err


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["mine:mixes_rows"], "mixes the rows"),
        (["mine:tuples"], "default of sizes must be numbers or texts"),
        (["mine:from_none"], "default of rate must be a number"),
        (["mine:no_default"], "needs a default"),
        (["mine:backwards"], "lower end first"),
        (["mine:plain", "--setting", "seed=1"], "seed is no setting"),
    ],
)
def test_a_search_that_could_not_work_is_refused(command, calls, arguments, complaint):
    done = command("tune", arguments[0], TASK, *arguments[1:])
    assert (done.code, done.out, complaint in done.err) == (2, "", True)


@pytest.mark.filterwarnings("ignore:.*over its budget")
def test_a_trial_over_the_budget_is_marked_and_does_not_win(command, calls):
    search = "tune", "mine:spends", TASK, "--steps", 100, "--trials"
    alone = command(*search, 1).out
    assert ("(over the budget), from" in alone, "times = 2" in alone) == (True, True)
    printed = command(*search, 4).out
    best, first = map(float, re.search(r": (\S+), from (\S+) \(over", printed).groups())
    assert (best > first, "times = 1" in printed) == (True, True)


@pytest.mark.medium
def test_a_search_keeps_to_the_declared_type_and_choices(command, calls):
    command("tune", "mine:whole_default", TASK, "--trials", 2)
    assert (calls()[0], 0 < calls()[1] < 1) == (1, True)
    command("tune", "mine:listed", TASK, "--trials", 4)
    assert set(calls()[2:]) == {"auto", 0.12345}


@pytest.mark.slow
def test_the_manuals_learner_beats_the_rule_and_is_stored(command):
    page = (Path(__file__).parents[2] / "docs/own-learner.md").read_text(encoding="utf-8")
    Path("aided.py").write_text(re.search(r"```python\n(.*?)```", page, re.S)[1])
    policy = gridmfg.train("aided:train", TASK, steps=200_000, harmonics=8)
    gridmfg.export_onnx(policy, TASK, "policy.onnx")
    learned, rule = (
        gridmfg.score(TASK, x).exploitability.normalized
        for x in (gridmfg.load_policy("policy.onnx"), gridmfg.reference_policy(TASK))
    )
    assert learned < rule / 2

"""The crowds that come with the package are those that the solvers find."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

import gridmfg
from gridmfg.baselines.core.grids import SplitBaseline
from gridmfg.baselines.core.lookup import baseline_of, equilibrium_policy
from gridmfg.baselines.shipped import FOLDER, shipped_crowd
from gridmfg.policies import as_mixture

SHIPPED = sorted(file.stem for file in FOLDER.glob("*.npz"))
SAMPLED_MARKETS = 4
"""Of a task with hundreds. Solving them all takes minutes, and `make crowds` does that."""


@pytest.mark.parametrize("task", SHIPPED)
@pytest.mark.medium
def test_solving_a_task_again_gives_its_shipped_crowd(task):
    game = gridmfg.game(task)
    baseline, shipped, rows = baseline_of(game), shipped_crowd(game), slice(None)
    solved = baseline.crowd(as_mixture(equilibrium_policy(game, "nash")))
    if isinstance(baseline, SplitBaseline):
        assert all(clearing.price[baseline.rows].all() for clearing in shipped.clearings)
        rows = np.random.default_rng(0).choice(baseline.rows, SAMPLED_MARKETS)
        solved.work_out(rows)
        solved = solved.listed

    assert len(shipped.clearings) == game.steps
    assert (shipped.place_of is None) == (len(solved.clearings[-1].price) == 1)
    for stored, found in zip(shipped.clearings, solved.clearings, strict=True):
        assert type(stored) is type(found)
        # A finite game's prices are unique, but not its choices: a full tank may heat or wait.
        for name in ["price"] if game.choices else stored._fields:
            ours, theirs = getattr(stored, name), getattr(found, name)
            np.testing.assert_allclose(ours[rows], theirs[rows], rtol=1e-5, atol=1e-5, strict=True)


def test_every_task_has_a_file_unless_its_crowd_is_a_formula():
    suites = "core", "extended", "challenge"
    tasks = {task for suite in suites for task in gridmfg.tasks(suite)}
    assert tasks - set(SHIPPED) == {"DSM-v0", "DSMPricing-v0"}


@pytest.mark.parametrize("task", SHIPPED)
def test_a_task_at_its_own_parameters_is_not_solved(task, monkeypatch):
    monkeypatch.delattr("gridmfg.envs.episodes.equilibrium_policy")
    env = gym.make(f"gridmfg/{task}")
    env.reset(seed=0)
    assert env.step(env.action_space.sample())[4]["price"] != 0


@pytest.mark.parametrize(
    "changes", [{"terminal_cost": 30.0}, {"variant": 1}, {"concept": "planner"}], ids=str
)
def test_any_other_game_is_solved(changes):
    def first_price(**given):
        env = gym.make("gridmfg/EVCharging-v0", **given)
        env.reset(seed=0)
        return env.step(np.zeros(1, np.float32))[4]["price"]

    assert first_price(**changes) != pytest.approx(first_price())


def test_a_first_step_on_a_grid_imports_none_of_the_large_solvers():
    code = (
        "import sys, gymnasium; env = gymnasium.make('gridmfg:gridmfg/ProsumerCongested-v1'); "
        "env.reset(); env.step(env.action_space.sample()); "
        "print(*{'cvxpy', 'highspy', 'scipy.sparse', 'scipy.optimize'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == []

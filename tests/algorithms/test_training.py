import pickle
import random

import numpy as np
import pytest
import torch

import gridmfg

TASK = "PriceFormation-v0"
SEEN = np.random.default_rng(0).random((5, 4), dtype=np.float32)


@pytest.mark.parametrize("task", gridmfg.tasks())
def test_fictitious_play_reaches_the_equilibrium(task):
    assert gridmfg.score(task, gridmfg.train("fp", task)).exploitability.normalized <= 1e-4


def test_ppo_reaches_the_equilibrium_within_the_budget():
    policy = gridmfg.train("ppo", TASK, steps=2_000_000, seed=0)
    assert gridmfg.score(TASK, policy).exploitability.normalized <= 1e-2


def test_a_seed_fixes_ppo_and_global_state_is_put_back():
    def states():
        numpy_state = np.random.get_state()  # noqa: NPY002
        return pickle.dumps((random.getstate(), numpy_state, torch.get_rng_state().tolist()))

    before = states()
    first, again, other = (gridmfg.train("ppo", TASK, 5000, seed)(SEEN) for seed in (1, 1, 2))
    assert states() == before
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("steps", [96, 1000, 30_000])
def test_ppo_keeps_to_its_budget_and_checkpoints_stay_as_they_were(steps):
    seen = []
    policy = gridmfg.train(
        "ppo", TASK, steps, callback=lambda at: seen.append((at, at.policy(SEEN)))
    )
    assert steps / 2 < seen[-1][0].steps <= steps
    assert seen[-1][0].policy is policy
    assert all(np.array_equal(at.policy(SEEN), then) for at, then in seen)


@pytest.mark.parametrize(
    ("learner", "arguments", "complaint"),
    [
        ("pppo", {}, "did you mean 'ppo'"),
        ("fp", {"iteration": 3}, "did you mean 'iterations'"),
        ("ppo", {"learning_rate": -1}, "learning_rate"),
        ("ppo", {"steps": 50}, "steps at least 96"),
        ("ppo", {"seed": -1}, "seed"),
    ],
)
def test_bad_input_is_named(learner, arguments, complaint):
    with pytest.raises(gridmfg.InputError, match=complaint):
        gridmfg.train(learner, TASK, **arguments)

"""Policies with memory are scored right, and functions that hide theirs are refused."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import RecurrentPPO

import gridmfg
from gridmfg import Mixture, Recurrent
from tests import plain
from tests.policies.agents import GAME, single, trained

CALM = gridmfg.game("DSMPricing-v0", demand=np.linspace(0.3, 0.7, 8), common_volatility=0)


def trend_follower(seen, last):
    """It reacts to the change in its own charge or demand, which is mostly its own noise."""
    own = seen[:, 1:2]
    return 1 - own + np.tanh(6 * (own - last)), own


def keeping_its_memory(step):
    memory = 0

    def agent(seen):
        nonlocal memory
        actions, memory = step(seen, memory)
        return actions

    return agent


@pytest.mark.parametrize(
    ("game", "simulate"), [(GAME, plain.price_formation), (CALM, plain.dsm_without_common_noise)]
)
def test_a_recurrent_policy_agrees_with_a_plain_simulation(game, simulate):
    score = gridmfg.score(game, Recurrent(trend_follower, 1))
    plain.assert_agrees(score.exploitability, simulate(game, keeping_its_memory(trend_follower)))
    assert 0 < score.exploitability.stderr < 0.05 * score.exploitability.value
    assert score.caveats == ()


def test_recurrent_ppo_agrees_with_a_plain_simulation():
    model = trained(single(), RecurrentPPO, "MlpLstmPolicy", policy_kwargs={"lstm_hidden_size": 6})
    state = None

    def agent(seen):
        nonlocal state
        actions, state = model.predict(seen, state, np.zeros(len(seen)), deterministic=True)
        return actions

    gap = gridmfg.score(GAME, model).exploitability
    plain.assert_agrees(gap, plain.price_formation(GAME, agent))
    forgetful = gridmfg.score(GAME, lambda seen: model.predict(seen, deterministic=True)[0])
    assert abs(forgetful.exploitability.value - gap.value) > 0.05 * gap.value


def returns_to_its_start(seen, first):
    first = np.where(seen[:, :1] == 0, seen[:, 1:2], first)
    return (first**2 - seen[:, 1:2]) / 4, first


@pytest.mark.parametrize("task", ["PriceFormationBounded-v0", "EVCharging-v0", "Prosumer-v0"])
def test_the_other_games_cost_what_a_plain_simulation_does(task):
    game = gridmfg.game(task)
    score = gridmfg.score(game, Recurrent(returns_to_its_start, 1))
    _, infos, costs = plain.episode(game, keeping_its_memory(returns_to_its_start), 42_000)
    cost, error = plain.mean_and_error(costs)
    assert score.cost == pytest.approx(cost, abs=4 * np.hypot(error, score.cost_stderr))
    price = [info["price"].mean() for info in infos]
    np.testing.assert_allclose(
        score.price.reshape(game.steps, -1).mean(1), price, rtol=0.01, atol=0.01
    )


@pytest.mark.medium
def test_standard_errors_are_honest_and_the_seed_fixes_the_sample():
    def rule(seen):
        return 2 - np.abs(seen[:, 1:2] - 0.4) * 3

    exact, policy = (
        gridmfg.score(GAME, rule),
        Recurrent(lambda seen, memory: (rule(seen), memory), 1),
    )
    scores = [gridmfg.score(GAME, policy, seed) for seed in range(20)]
    for name in ("exploitability", "regret"):
        gaps = [getattr(score, name) for score in scores]
        misses = np.array([(gap.value - getattr(exact, name).value) / gap.stderr for gap in gaps])
        assert 0.6 < np.sqrt(np.mean(misses**2)) < 1.6
    assert gridmfg.score(GAME, policy, seed=1) == scores[1] != scores[0]


def counts_steps(seen, count):
    return np.cos(count) / 10 + 0 * seen[:, :1], count + 1


@pytest.mark.parametrize("task", [*gridmfg.tasks(), "ProsumerContinuing-v0"])
def test_a_crowd_keeps_its_memory_within_an_episode_and_no_longer(task):
    """A count of the steps is the time, so a policy without memory is the same crowd."""
    steps = gridmfg.game(task).steps_a_day if "Continuing" in task else gridmfg.game(task).steps

    def by_the_clock(seen):
        return counts_steps(seen, np.rint(seen[:, :1] * steps))[0]

    def prices(env):
        env.reset(seed=0)
        return [env.step(np.zeros(1))[4]["price"] for _ in range(6)]

    env = gym.make(f"gridmfg/{task}", population=Recurrent(counts_steps, 1))
    expected = prices(gym.make(f"gridmfg/{task}", population=by_the_clock))
    assert prices(env) == pytest.approx(expected, rel=1e-5)
    twin = pickle.loads(pickle.dumps(env))
    assert twin.step(np.zeros(1))[1] == env.step(np.zeros(1))[1]
    assert prices(env) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("game", [GAME, CALM])
def test_a_mixture_holds_policies_with_and_without_memory(game):
    def by_the_clock(seen):
        return counts_steps(seen, np.rint(seen[:, :1] * game.steps))[0]

    exact = gridmfg.solve(game).policy
    found, expected = (
        gridmfg.score(game, Mixture([exact, other], [2, 1])).exploitability
        for other in (Recurrent(counts_steps, 1), by_the_clock)
    )
    plain.assert_agrees(found, (expected.value, expected.stderr))


class Cell(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.head = torch.nn.GRUCell(4, 3), torch.nn.Linear(3, 1)

    def forward(self, seen, memory):
        memory = self.cell(seen, memory)
        return self.head(memory), memory


def test_a_recurrent_module_exports_with_its_memory(tmp_path):
    gridmfg.export_onnx(policy := Recurrent(Cell(), 3), GAME, tmp_path / "policy.onnx")
    loaded = copy.deepcopy(gridmfg.load_policy(tmp_path / "policy.onnx"))
    assert isinstance(loaded, Recurrent)
    assert gridmfg.score(GAME, loaded).cost == pytest.approx(
        gridmfg.score(GAME, policy).cost, rel=1e-5
    )


def last_observation(noise=0.0):
    rng, last = np.random.default_rng(0), [0]

    def policy(seen):
        change, last[0] = seen[:, 1:2] - last[0], seen[:, 1:2]
        return 3 * change * (seen[:, :1] > 0) + rng.normal(0, noise, (len(seen), 1))

    return policy


def own_clock():
    calls = iter(range(10**9))
    return lambda seen: np.full((len(seen), 1), next(calls) % 7 / 10)


def wandering_noise():
    rng, noise = np.random.default_rng(0), [0]

    def policy(seen):
        noise[0] = 0.7 * noise[0] + rng.normal(0, 0.1, (len(seen), 1))
        return noise[0]

    return policy


@pytest.mark.parametrize("task", ["PriceFormation-v0", "DSM-v0", "ProsumerShocks-v0"])
@pytest.mark.parametrize(
    "make",
    [
        last_observation,
        lambda: last_observation(noise=0.3),
        own_clock,
        wandering_noise,
        lambda: lambda seen: seen[:, 1:2].mean() - seen[:, 1:2],
        lambda: lambda seen: np.linspace(0, 0.1, len(seen))[:, None],
        lambda: torch.nn.Sequential(torch.nn.LazyLinear(1), torch.nn.Softmax(dim=0)),
        lambda: Recurrent(lambda seen, memory: (memory / 9, 0 * memory + seen[:, 1].mean()), 1),
    ],
)
def test_hidden_state_and_mixed_rows_are_refused(task, make):
    for use in (gridmfg.score, lambda task, x: gym.make(f"gridmfg/{task}", population=x)):
        with pytest.raises(gridmfg.InputError, match=r"gridmfg\.Recurrent"):
            use(task, make())


@pytest.mark.parametrize("task", ["PriceFormation-v0", "DSM-v0", "ProsumerShocks-v0"])
@pytest.mark.parametrize(
    "noise",
    [
        lambda rng, shape: 0,
        lambda rng, shape: rng.normal(0, 1, shape),
        lambda rng, shape: rng.standard_cauchy(shape),
        lambda rng, shape: rng.random(shape) < 0.5,
        lambda rng, shape: rng.random(shape) < 0.003,
    ],
)
def test_honest_functions_pass_the_probe(task, noise):
    rng = np.random.default_rng(0)

    def policy(seen):
        return np.sin(seen[0, 0]) - seen[:, 1:2] + noise(rng, (len(seen), 1))

    for _ in range(3):
        assert gym.make(f"gridmfg/{task}", population=policy).reset(seed=0)[0][0] == 0


@pytest.mark.parametrize(
    ("step", "size", "complaint"),
    [
        (lambda seen, memory: seen[:, :1], 1, r"must return \(actions, memory\)"),
        (lambda seen, memory: (seen[:, :1], seen), 1, r"shape \(\d+, 1\).*shape \(\d+, 4\)"),
        (lambda seen, memory: (seen[:, :1], memory * np.nan), 1, "memory is NaN"),
        (lambda seen, memory: (seen[:, 0], memory), 1, "output has shape"),
        (np.add, 0, "size must be a whole number"),
        ("step", 1, "must be callable"),
    ],
)
def test_a_bad_recurrent_is_named(step, size, complaint):
    with pytest.raises(gridmfg.InputError, match=complaint):
        gridmfg.score(GAME, Recurrent(step, size))

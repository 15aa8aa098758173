"""A finite game's environments, its kinds of policy, and its complaints."""

import json
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO

import gridmfg
from tests.own_games import Pumps

CALM, WINDY = "WaterHeaters-v0", "WaterHeatersWind-v0"


def like_pumps(**changes):
    return type("Changed", (Pumps,), changes)


def gap(game, policy):
    return gridmfg.score(game, policy).exploitability.value


@pytest.mark.parametrize("game", [Pumps, like_pumps(weather=None, states={"x": range(10)})])
def test_a_users_game_keeps_every_promise(game):
    gridmfg.check_game(game)


def test_choices_and_their_sure_chances_give_one_episode():
    def choose(seen):
        return (seen[:, 2] > 2).astype(int)

    recorded = gridmfg.rollout(Pumps, choose, agents=9, markets=3, seed=4)
    assert recorded.actions.shape == (12, 27, 1)
    for form in (lambda x: x, lambda x: x[:, np.newaxis] * 1.0, lambda x: np.eye(2)[x]):
        env = gridmfg.population_env(Pumps, 9, 3)
        seen = env.reset(seed=4)[0]
        for rewards, choices in zip(recorded.rewards, recorded.actions, strict=True):
            seen, found, *_, info = env.step(form(choose(seen)))
            assert (found.tolist(), info["choice"].tolist()) == (rewards.tolist(), [*choices.flat])


def test_the_signal_changes_only_when_the_weather_moves_and_has_its_clarity():
    episode = gridmfg.rollout(WINDY, lambda seen: np.ones(len(seen)), agents=1, markets=20_000)
    signals, is_windy = (
        episode.observations[..., -1],
        episode.prices < episode.prices.mean(1)[:, None],
    )
    assert (np.flatnonzero(np.diff(signals, axis=0).any(axis=1)) + 1).tolist() == [4, 8, 12, 16, 20]
    assert (signals == is_windy).mean() == pytest.approx(0.7, abs=0.005)
    assert (is_windy[4::4] == is_windy[:-4:4]).mean() == pytest.approx(0.95, abs=0.005)


@pytest.mark.parametrize("algorithm", [PPO, A2C, DQN])
def test_sb3_is_played_by_its_chances_and_dqn_greedily(algorithm, tmp_path):
    env = gridmfg.sb3_env(gridmfg.population_env(CALM, agents=2))
    model = algorithm("MlpPolicy", env, gamma=1, seed=0)

    def by_hand(seen):
        if algorithm is DQN:
            return model.predict(seen, deterministic=True)[0]
        return model.policy.get_distribution(torch.tensor(seen)).distribution.probs.detach()

    model.save(tmp_path / "model.zip")
    gridmfg.export_onnx(model, CALM, tmp_path / "model.onnx")
    stored = algorithm.load(tmp_path / "model.zip"), gridmfg.load_policy(tmp_path / "model.onnx")
    gaps = [gap(CALM, each) for each in (model, *stored)]
    assert gaps == pytest.approx([gap(CALM, by_hand)] * 3, abs=1e-6)
    seen = env.reset()
    assert gridmfg.as_policy(model)(seen).shape == ((2, 1) if algorithm is DQN else (2, 2))


def test_chances_pass_through_rescaling_and_through_a_wrapper_that_swaps_choices(tmp_path):
    class Swapped(gym.ActionWrapper):
        def action(self, action):
            return 1 - action

    rescaled = gridmfg.rescale(gym.make(f"gridmfg/{CALM}"))
    model = PPO("MlpPolicy", rescaled, gamma=1, seed=0)
    model.policy.action_net.bias.data += torch.tensor([0.0, 1.0])
    model.save(tmp_path / "model.zip")
    assert gap(CALM, PPO.load(tmp_path / "model.zip")) == gap(CALM, model)
    seen = gridmfg.population_env(CALM, 5).reset(seed=0)[0]
    plain, swapped = (gridmfg.as_policy(model, x)(seen) for x in (rescaled, Swapped(rescaled)))
    assert 0.7 < plain[0, 1] < 0.75
    assert swapped == pytest.approx(plain[:, ::-1])


def test_recurrent_ppo_is_scored_as_it_plays_and_exported(tmp_path):
    env, small = gridmfg.population_env(Pumps, 200, 100), {"lstm_hidden_size": 8}
    model = RecurrentPPO(
        "MlpLstmPolicy", gridmfg.sb3_env(env), 0.1, 1, 20_000, gamma=1, policy_kwargs=small, seed=0
    )
    model.policy.action_net.weight.data *= 300
    score = gridmfg.score(Pumps, model)
    seen, state, costs = env.reset(seed=0)[0], None, 0
    for _ in range(12):
        choices, state = model.predict(seen, state, deterministic=False)
        seen, rewards, *_ = env.step(choices)
        costs -= rewards.reshape(100, -1).mean(axis=1)
    assert score.cost == pytest.approx(costs.mean(), abs=4 * costs.std() / 10)
    gridmfg.export_onnx(model, Pumps, tmp_path / "model.onnx")
    again = gridmfg.score(Pumps, gridmfg.load_policy(tmp_path / "model.onnx"))
    assert again.cost == pytest.approx(score.cost, abs=1e-4)


def test_exact_policies_networks_and_their_mixtures_are_stored(tmp_path):
    network = gridmfg.MLP([(np.arange(8).reshape(4, 2) / 9, [0, -1])], softmax=True)
    exact = gridmfg.solve(Pumps).policy
    for policy in (network, exact, gridmfg.Mixture([network, exact])):
        gridmfg.save_policy(policy, tmp_path / "policy.npz")
        assert gridmfg.score(Pumps, gridmfg.load_policy(tmp_path / "policy.npz")) == gridmfg.score(
            Pumps, policy
        )
    as_black_box = gridmfg.Recurrent(lambda seen, memory: exact.step(seen, memory), 1)
    found = gridmfg.score(Pumps, as_black_box).exploitability
    assert (found.normalized < 1e-6, found.stderr) == (True, 0)
    with pytest.raises(gridmfg.InputError, match="its own game's states"):
        gridmfg.score(gridmfg.game(CALM, tank=13), gridmfg.solve(CALM).policy)


@pytest.mark.medium
def test_a_run_is_stored_and_verified(command, tmp_path):
    command(
        "run", WINDY, "--learner", "fp", "--setting", "iterations=20", "--out", tmp_path / "run"
    )
    assert "1 verified, 0 flagged" in command("verify", tmp_path / "run").out
    (path,) = (tmp_path / "run").rglob("result.json")
    result = json.loads(path.read_text())
    result["score"]["exploitability"]["value"] /= 2
    path.write_text(json.dumps(result))
    assert "exploitability is claimed as" in command("verify", tmp_path / "run").out


def test_a_comparison_shows_the_chances_and_says_that_they_need_not_be_unique():
    found = gridmfg.compare(
        Pumps, lambda seen: np.column_stack([seen[:, 2] / 4, 1 - seen[:, 2] / 4])
    )
    assert found.chances[0, :5, 0] == pytest.approx(np.arange(5) / 4)
    assert found.exploitability_by_step.sum() == pytest.approx(found.score.exploitability.value)
    assert (found.table.action_off == found.table.level / 4).all()
    assert not found.caveats
    assert "need not be unique" in repr(found)
    assert "need not be unique" in found.plot().get_supxlabel()


def test_a_changed_table_is_another_game():
    extra = [0.0]
    rules = like_pumps(cost=lambda self, step: Pumps.cost(self, step) + extra[0] * (step == 11))
    before, extra[0] = gridmfg.solve(rules).cost, 1.0
    assert gridmfg.solve(rules).cost == pytest.approx(before + 1)


def spoilt(value):
    def transition(self, step):
        moves = Pumps.transition(self, step)
        moves[7, 1, 0] = value * (step == 3) if step == 3 else 0
        return moves

    return {"transition": transition}


WHERE = "transition at step 3 has {}, for the choice 'on' in the state size=1, level=2"


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        (spoilt(-0.1), WHERE.format("a negative chance")),
        (spoilt(np.nan), WHERE.format("a chance that is NaN")),
        (spoilt(0.1), WHERE.format("chances that sum to 1.1, and not to 1")),
        ({"start": lambda self: np.ones(10)}, "start has chances that sum to 10"),
        ({"cost": lambda self, step: np.zeros(10)}, r"cost at step 0 has shape \(10,\), but"),
        ({"draw": lambda self, step: np.full((10, 2), np.inf)}, "draw at step 0 is inf, for"),
        (
            {"price": lambda self, step, x, regime: x * (5 - step * regime)},
            "falls.*step 6 in regime 1",
        ),
        ({"price": lambda self, step, x, regime: x + x.mean()}, "mixes the entries"),
        ({"price": lambda self, step, x, regime: np.log(x)}, "returned infinity"),
        ({"final_cost": lambda self, state: np.zeros(3)}, "final_cost returned shape"),
        ({"states": {"level": [1, 1]}}, "numbers that differ"),
        ({"states": {"level": ["low", "high"]}}, "a list of numbers"),
        ({"states": {"time": range(10)}}, "cannot have the name 'time'"),
        ({"choices": ("on", "on")}, "two or more names that differ"),
        ({"steps": None}, "steps must be a whole number"),
        ({"weather": "windy"}, "must be a gridmfg.Weather"),
        ({"observe": 3}, "hides a method"),
    ],
)
def test_a_faulty_game_is_refused_by_name(changes, complaint):
    with pytest.raises(gridmfg.InputError, match=complaint):
        gridmfg.population_env(like_pumps(**changes))


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"transition": [[1, 0], [0.5, 0.6]]}, "transition has chances that sum to 1.1.* in row 1"),
        ({"signal": [[1, 0]]}, r"signal has shape \(1, 2\), but must have shape \(2, 2\)"),
        ({"start": [[1], [0, 1]]}, "tables of numbers"),
        ({"every": 0}, "every must be a whole number"),
    ],
)
def test_so_is_faulty_weather(changes, complaint):
    with pytest.raises(gridmfg.InputError, match=complaint):
        gridmfg.Weather(**{"start": [1, 0], "transition": np.eye(2), "signal": np.eye(2)} | changes)


@pytest.mark.parametrize(
    ("row", "complaint"),
    [
        ([1.5, -0.5], "negative chance at step 5, in the state size=., level=3, signal=."),
        ([np.nan, 1], "NaN at step 5"),
        ([0.5, 0.4], "sum to 0.9, and not to 1 at step 5"),
        ([2], "is 2 at step 5.*a whole number from 0 to 1"),
        ([0.5], "is 0.5 at step 5"),
        ([1, 0, 0], "must be choices of shape"),
    ],
)
def test_so_is_a_faulty_policy(row, complaint):
    def policy(seen):
        is_faulty = (np.rint(seen[:, :1] * 12) == 5) & (seen[:, 2:3] == 3)
        return np.where(is_faulty, row, np.eye(len(row))[0])

    with pytest.raises(gridmfg.InputError, match=complaint):
        gridmfg.score(Pumps, policy)


@pytest.mark.parametrize(
    "make",
    [
        lambda: gridmfg.game(WINDY, every=1),
        lambda: gridmfg.game(CALM, tank=10**9, leak=0),
        lambda: like_pumps(states={"x": range(1000), "y": range(100)}),
    ],
)
def test_a_game_that_is_too_large_is_refused_before_it_is_allocated(make):
    gridmfg.solve(CALM)
    tracemalloc.start()
    with pytest.raises(gridmfg.InputError, match="too large"):
        gridmfg.solve(make())
    assert tracemalloc.get_traced_memory()[1] < 2e7
    tracemalloc.stop()

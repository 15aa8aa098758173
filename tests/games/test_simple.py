import json
import math
from typing import NamedTuple
from unittest.mock import patch

import gymnasium as gym
import numpy as np
import pytest

import gridmfg
from gridmfg.algorithms.registry import LEARNERS
from gridmfg.envs.single import AgentEnv
from gridmfg.games.registry import REGISTRY
from gridmfg.policies import idle
from tests.envs.faces import FACES, play
from tests.own_games import CARS, Cars, Heaters, heaters_mean_actions


@pytest.fixture
def heaters_id():
    gridmfg.register("Heaters-v0", Heaters)
    yield "Heaters-v0"
    del REGISTRY["Heaters-v0"], gym.registry["gridmfg/Heaters-v0"]


@pytest.mark.parametrize("slope", [0.0, 2.0, 2000.0])
def test_the_equilibrium_is_the_closed_form_however_responses_overreact(slope):
    game = Heaters(slope=slope)
    truth = gridmfg.solve(game)
    np.testing.assert_allclose(truth.price, 1 + slope * heaters_mean_actions(game), atol=1e-4)
    score = gridmfg.score(game, truth.policy)
    assert score.exploitability.normalized < 1e-4
    assert math.isnan(score.social_gap.value)
    assert not score.caveats


@pytest.mark.slow
def test_ev_charging_as_a_simple_game_has_the_same_prices_and_gaps():
    np.testing.assert_allclose(gridmfg.solve(Cars).price, gridmfg.solve(CARS).price, rtol=1e-4)
    for policy in (lambda seen: 1.5 - 2 * seen[:, :1], lambda seen: 2 - 0.2 * seen[:, 1:2]):
        ours, exact = gridmfg.score(Cars, policy), gridmfg.score(CARS, policy)
        for gap in ("exploitability", "regret"):
            found, wanted = getattr(ours, gap), getattr(exact, gap)
            assert found.value == pytest.approx(wanted.value, rel=1e-3)
            assert found.normalized == pytest.approx(wanted.normalized, rel=1e-3)


def test_an_awkward_policys_cost_is_that_of_a_plain_simulation():
    def thermostat(seen):
        return np.where(seen[:, 1:2] < 0.7, 2.0, -0.5)

    env = gridmfg.population_env(Heaters, agents=200_000)
    seen, total = env.reset(seed=0)[0], 0
    for _ in range(Heaters.steps):
        seen, rewards, *_ = env.step(thermostat(seen))
        total -= rewards.mean()
    assert gridmfg.score(Heaters, thermostat).cost == pytest.approx(total, rel=5e-3)


@pytest.mark.parametrize("face", FACES)
def test_a_registered_game_has_every_face_and_is_no_task(heaters_id, face):
    made = face(heaters_id)
    assert len(play(made, made.reset(0))) == Heaters.steps
    assert heaters_id not in gridmfg.tasks() + gridmfg.tasks("extended")
    assert gridmfg.game(heaters_id, slope=3).slope == 3


@pytest.mark.slow
@pytest.mark.parametrize("learner", sorted(LEARNERS.keys() - {"beliefs"}))
def test_every_learner_learns_it_with_default_settings(learner, tmp_path):
    # Stock SAC makes few updates, and slow ones. It need only beat idling.
    steps, enough = (80_000, 1) if learner == "sac" else (200_000, 0.1)
    policy = gridmfg.train(learner, Heaters(slope=1.0), steps)
    gridmfg.save_policy(policy, tmp_path / "policy.npz")
    gap = gridmfg.score(Heaters(slope=1.0), gridmfg.load_policy(tmp_path / "policy.npz"))
    assert gap.exploitability.normalized < (1e-3 if LEARNERS[learner].uses_model else enough)


@pytest.mark.slow
def test_the_commands_take_a_class_and_verify_does_not_import_it(command, tmp_path):
    task = "tests.own_games:Heaters"
    assert command("run", task, "--learner", "fitted-q", "--steps", 20_000, "--out", "a").code == 0
    (result,) = tmp_path.glob("a/**/result.json")
    assert json.loads(result.read_text())["score"]["social_gap"]["value"] is None
    assert "n/a" in command("score", task, "--policy", result.with_name("policy.npz")).out
    assert "not one of gridmfg's tasks" in command("leaderboard", "a").out

    (tmp_path / "planted.py").write_text("open('imported', 'w')")
    result.write_text(result.read_text().replace(task, "planted:Game"))
    assert "FLAGGED" in command("verify", "a").out
    assert not (tmp_path / "imported").exists()


@pytest.mark.slow
def test_bench_carries_a_registered_id_to_its_workers(command, tmp_path, heaters_id):
    tasks = [heaters_id, "tests.own_games:Heaters"]
    (tmp_path / "own.toml").write_text(f'tasks = {tasks}\nlearners = "fitted-q"\nsteps = 20000')
    assert (
        "2 finished, 0 finished before, 0 failed" in command("bench", "own.toml", "--out", "a").out
    )


def with_method(name, method):
    return type("Broken", (Heaters,), {name: method})


@pytest.mark.parametrize(
    ("rules", "complaint"),
    [
        (with_method("cost", lambda _, k, x, a, p: np.log(a)), r"Broken.cost\(.*returned NaN"),
        (with_method("move", lambda _, k, x, a: np.zeros(7)), r"Broken.move returned shape \(7,\)"),
        (with_method("move", lambda _, k, x, a: max(x, 0)), "must work on whole arrays"),
        (with_method("cost", lambda _, k, x, a, p: (x - x.mean()) ** 2), "mixes the entries"),
        (with_method("price", lambda _, k, a, x: None), "must return numbers"),
        (with_method("start", (2, 9)), "start must be"),
        (
            with_method("final_cost", lambda _, x: -100 * x).from_parameters({"domain": (0, 1)}),
            "piles up",
        ),
    ],
)
def test_a_fault_in_the_rules_is_named(rules, complaint):
    with pytest.raises(gridmfg.InputError, match=complaint):
        gridmfg.solve(rules)


def test_a_game_with_no_equilibrium_is_refused_and_still_has_an_exploitability():
    jumping = with_method("price", lambda _, k, a, x: 20.0 * (a > 0.1) - 1)(steps=2, noise=0)
    with pytest.warns(UserWarning, match="not certified"):
        score = gridmfg.score(jumping, lambda seen: 0 * seen[:, :1])
    assert (score.exploitability.normalized, np.isnan(score.regret.value)) == (1, True)
    for call in (gridmfg.solve, AgentEnv, lambda game: gridmfg.compare(game, idle)):
        with pytest.raises(gridmfg.NotConverged, match="not certified"):
            call(jumping)


def test_ids_and_concepts_are_checked(heaters_id):
    for taken in (heaters_id, "DSM-v0"):
        with pytest.raises(gridmfg.InputError, match="is taken"):
            gridmfg.register(taken, Heaters)
    gridmfg.register(heaters_id, Heaters, replace=True, slope=5)
    assert gym.make("gridmfg/Heaters-v0").unwrapped.game.slope == 5
    with pytest.raises(gridmfg.InputError, match="subclass of"):
        gridmfg.register("Other-v0", dict)
    with pytest.raises(gridmfg.InputError, match="no planner track"):
        gridmfg.train("fitted-q", Heaters, track="planner")


def test_a_changed_class_is_solved_again():
    rules = with_method("slope", 1.0)
    before = gridmfg.solve(rules).price
    rules.slope = 3.0
    assert np.abs(gridmfg.solve(rules).price - before).max() > 0.01


class Leaky(Heaters):
    def first_agents(self, shape, rng):
        return np.random.default_rng().random(shape)

    def observation_bounds(self):
        return (0, 1), (0, 1), (-9, 9)


def test_check_game_lists_each_failure():
    gridmfg.check_game(Heaters)
    with pytest.raises(gridmfg.InputError, match=r"(?s)state is .* after.*same seed gave two"):
        gridmfg.check_game(Leaky)


@pytest.mark.slow
@pytest.mark.parametrize("task", ["PriceFormationBounded-v0", "DSM-v0", "ProsumerShocks-v0"])
def test_our_own_games_pass_it(task):
    assert gridmfg.check_game(task) is None


class Cleared(NamedTuple):
    price: np.ndarray
    mean_action: np.ndarray


class Shoppers(gridmfg.Game):
    """Each step costs `a * (mean(a) - 3) + a²`, so the equilibrium is 1 and costs -1."""

    steps, max_action, observation_names = 2, 5.0, ("time", "bought")

    def observation_bounds(self):
        return (0, 1), (-10, 10)

    def first_agents(self, shape, rng):
        return np.zeros(shape)

    def first_market(self, markets):
        return None

    def observe(self, step, agents, market):
        return np.float32(np.c_[np.full(agents.size, step / 2), agents.ravel()])

    def clear(self, step, agents, market, actions):
        mean = actions.mean(axis=1, keepdims=True)
        return Cleared(mean - 3, mean)

    def settle(self, step, agents, market, actions, clearing, rng):
        reward = -actions * (clearing.price + actions)
        return gridmfg.Settlement(agents + actions, reward, {"price": clearing.price})

    def next_market(self, step, market, clearing, rng):
        return None

    def stock(self, agents):
        return agents


class ShoppersBaseline(gridmfg.Baseline):
    cost = -2.0

    def solve(self, concept):
        figures = self.cost, self.cost, np.full(2, -2.0), np.ones(2), np.zeros(2), 1.0
        return gridmfg.Solution(concept, lambda seen: 1 + 0 * seen[..., :1], *figures)

    def measure(self, population, seed):
        action = float(population.policies[0](np.zeros((1, 2), np.float32))[0, 0])
        figures = 4.5 * (action - 1) ** 2, 2 * (action - 1) ** 2, 2 * action * (2 * action - 3)
        gap, regret, cost = map(gridmfg.Estimate, figures)
        return gridmfg.Measurement(gap, regret, None, cost, np.full(2, action - 3), abs(action - 1))

    def best_response(self, population, concept="nash"):
        raise gridmfg.InputError("not needed")

    def crowd(self, population):
        return self

    def reset(self, markets, rng):
        pass

    def clear(self, step, market, rng):
        return Cleared(np.full((1, 1), -2.0), np.ones((1, 1)))


def test_a_richer_game_is_checked_with_its_own_baseline():
    with patch.dict(REGISTRY), patch.dict(gym.registry):
        gridmfg.register("Shoppers-v0", Shoppers)
        gridmfg.check_game("Shoppers-v0")
        with pytest.raises(gridmfg.InputError, match="no baseline"):
            gridmfg.solve("Shoppers-v0")
        gridmfg.register("Shoppers-v0", Shoppers, ShoppersBaseline, replace=True)
        gridmfg.check_game("Shoppers-v0")
        found = gridmfg.score("Shoppers-v0", lambda seen: 0.5 + 0 * seen[:, :1])
        assert found.exploitability.normalized == 0.25
        wrong = type("Wrong", (ShoppersBaseline,), {"cost": -2.5})
        gridmfg.register("Shoppers-v0", Shoppers, wrong, replace=True)
        with pytest.raises(gridmfg.InputError, match=r"claims -2.5, but that is -2 "):
            gridmfg.check_game("Shoppers-v0")


def test_a_new_id_for_built_in_rules_keeps_their_baseline():
    with patch.dict(REGISTRY), patch.dict(gym.registry):
        gridmfg.register("Calm-v0", type(CARS), volatility=0.01)
        assert gridmfg.solve("Calm-v0").cost < gridmfg.solve(CARS).cost
        with pytest.raises(gridmfg.InputError, match="has a baseline already"):
            gridmfg.register("Other-v0", type(CARS), ShoppersBaseline)

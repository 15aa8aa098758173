"""A finite game's scores and solutions, beside published values, brute force and simulation."""

import runpy
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad

import gridmfg
from tests.baselines import plain_finite as plain
from tests.baselines.plain_finite import Tiny, as_history_policy
from tests.own_games import Pumps

CALM, WINDY = "WaterHeaters-v0", "WaterHeatersWind-v0"


def chances(second):
    return np.column_stack([1 - second, second])


def idle(seen):
    return np.zeros(len(seen), int)


def by_level(seen):
    return chances(seen[:, 2] / 12)


def leaning(seen):
    return chances(0.2 + 0.5 * seen[:, 1] + 0.25 * seen[:, 2] * seen[:, 0])


def by_first_signal(seen, memory):
    first = np.where(seen[:, :1] == 0, seen[:, -1:], memory)
    return chances(0.1 + 0.6 * first[:, 0] + 0.2 * seen[:, 1]), first


def by_last_state(seen, memory):
    return chances(0.1 + 0.8 * memory[:, 0]), seen[:, 1:2]


class Quicker(Tiny):
    """Brute force asks for each table many times."""

    transition, cost, draw = map(cache, (Tiny.transition, Tiny.cost, Tiny.draw))


@pytest.mark.parametrize(
    ("task", "gaps", "cost", "prices"),
    [
        (CALM, (0.7360522, 0.3736502), 0.9885618, (0.093721, 0.095340, 0.150916, 0.108920)),
        (WINDY, (0.8337101, 0.4647646), 0.9886049, (0.098182, 0.098254, 0.150961, 0.118652)),
    ],
)
def test_the_heaters_have_their_reference_values(task, gaps, cost, prices):
    truth, scores = gridmfg.solve(task), [gridmfg.score(task, x) for x in (idle, by_level)]
    assert [x.exploitability.value for x in scores] == pytest.approx(gaps, abs=1e-7)
    assert (scores[0].cost, truth.cost) == pytest.approx((1.6692231, cost), abs=1e-7)
    assert truth.price[::6] == pytest.approx(prices, abs=1e-6)
    own = gridmfg.score(task, truth.policy)
    for gap in (own.exploitability, own.regret, own.social_gap):
        assert gap.normalized < 1e-6
        assert gap.stderr == 0
    assert isinstance(truth.policy, gridmfg.Recurrent) == gridmfg.game(task).needs_memory


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_the_exploitability_is_that_of_trying_every_policy(seed):
    game = Quicker(seed=seed, power=2)
    for policy in (leaning, gridmfg.Recurrent(by_first_signal, 1)):
        crowd, score = as_history_policy(game, policy), gridmfg.score(game, policy)
        prices = [
            (chance, signals, [game.price(k, mean[k], regimes[k]) for k in range(2)])
            for chance, regimes, signals in plain.weathers(game)
            for mean in [sum(x * draws for x, _, draws in plain.paths(game, crowd, signals))]
        ]
        by_signals = {x: [y for y in prices if y[1] == x] for _, x, _ in prices}

        def cost(own, by_signals=by_signals):
            return sum(
                chance * x * (paid + draws @ price)
                for signals, courses in by_signals.items()
                for x, paid, draws in plain.paths(game, own, signals)
                for chance, _, price in courses
            )

        least = min(map(cost, plain.pure_policies(2)))
        assert score.cost == pytest.approx(cost(crowd), abs=1e-6)
        assert score.exploitability.value == pytest.approx(cost(crowd) - least, abs=1e-6)
        assert score.exploitability.stderr == 0
        assert cost(as_history_policy(game, gridmfg.best_response(game, policy))) == pytest.approx(
            least
        )


def test_a_policy_that_is_told_the_regime_or_the_future_beats_the_best_response():
    game = Quicker(steps=3)
    crowd, best = (
        as_history_policy(game, x) for x in (leaning, gridmfg.best_response(game, leaning))
    )
    honest, score = plain.cost_in_crowd(game, lambda *_: best, crowd), gridmfg.score(game, leaning)
    assert honest == pytest.approx(score.cost - score.exploitability.value, abs=1e-7)

    def told_the_regime(regimes, signals):
        return lambda states, _: np.eye(2)[1 - regimes[len(states) - 1]]

    assert plain.cost_in_crowd(game, told_the_regime, crowd) < honest - 0.01
    vague = gridmfg.Weather([0.5, 0.5], np.eye(2), [[0.8, 0.2], [0.2, 0.8]])
    game = type("Steady", (Quicker,), {"weather": vague})(steps=3)
    best = as_history_policy(game, gridmfg.best_response(game, leaning))

    def told_all_signals(regimes, signals):
        return lambda *_: np.eye(2)[int(sum(signals) < 2)]

    honest = plain.cost_in_crowd(game, lambda *_: best, crowd)
    assert plain.cost_in_crowd(game, told_all_signals, crowd) < honest - 0.01


def test_memory_of_the_own_state_is_sampled_and_right_within_its_error():
    game, policy = Quicker(steps=3, power=2), gridmfg.Recurrent(by_last_state, 1)
    crowd, score = as_history_policy(game, policy), gridmfg.score(game, policy)
    assert 0 < score.cost_stderr < 1e-3
    expected = plain.cost_in_crowd(game, lambda *_: crowd, crowd)
    assert score.cost == pytest.approx(expected, abs=5 * score.cost_stderr)
    assert score == gridmfg.score(game, policy)


@pytest.mark.slow
def test_a_large_plain_simulation_has_the_scored_cost():
    def waiting(level, signal, memory):
        return np.clip((2 * memory + level - 6 * signal) / 30, 0, 1), (level + memory) / 2

    def step(seen, memory):
        chance, later = waiting(seen[:, 2], seen[:, 3], memory[:, 0])
        return chances(chance), later[:, np.newaxis]

    game = gridmfg.game(WINDY)
    costs = plain.simulated_heaters(game, waiting, markets=4000, homes=1000)
    score = gridmfg.score(game, gridmfg.Recurrent(step, 1))
    assert abs(costs.mean() - score.cost) < 4 * costs.std() / len(costs) ** 0.5 + 0.002
    assert 0 < score.exploitability.stderr < 0.01 * score.exploitability.value


def test_a_policy_that_draws_its_own_choices_is_within_its_error_even_at_the_equilibrium():
    rng = np.random.default_rng(0)
    for policy in (by_level, gridmfg.solve(CALM).policy):
        exact = gridmfg.score(CALM, policy).exploitability
        drawn = gridmfg.score(CALM, lambda x, p=policy: rng.random(len(x)) < p(x)[:, 1])
        assert (
            abs(drawn.exploitability.value - exact.value) < 4 * drawn.exploitability.stderr < 0.03
        )


def test_a_mixture_is_not_the_policy_of_its_mean_chances():
    game, always = Quicker(power=2), lambda seen: np.ones(len(seen))
    mixed = gridmfg.score(game, gridmfg.Mixture([idle, always], [0.25, 0.75]))

    def crowd(states, signals):
        """The first choice tells which policy an agent drew, and the second state hints at it."""
        if len(states) == 1:
            return [0.25, 0.75]
        posterior = np.array([0.25, 0.75]) * game.transition(0)[states[0], :, states[1]]
        return posterior / posterior.sum()

    assert mixed.cost == pytest.approx(plain.cost_in_crowd(game, lambda *_: crowd, crowd))


@pytest.mark.parametrize(
    "curve",
    [
        np.sqrt,
        lambda x: np.exp(9 * x) / 50,
        lambda x: np.clip(300 * (x - 0.35), 0, 3),
        lambda x: 0 * x + 0.4,
        lambda x: 1e6 * x,
    ],
)
def test_any_price_that_never_falls_is_solved(curve):
    class Curved(Pumps):
        def price(self, step, mean_draw, regime):
            return curve(mean_draw) * (1 + regime)

    truth = gridmfg.solve(Curved)
    score = gridmfg.score(Curved, truth.policy)
    assert not score.exploitability.value > 1e-6 * gridmfg.score(Curved, idle).exploitability.value
    assert not score.caveats
    assert gridmfg.solve(Curved, "planner").cost == truth.cost


def test_the_social_gap_counts_the_integral_of_the_price():
    class OneStep(Tiny):
        steps, weather, power = 1, None, 3

    game, start = OneStep(), np.array([0.4, 0.6])

    def social_cost(policy):
        flows = start[:, np.newaxis] * policy(np.array([[0, 0], [0, 1.0]]))
        own = game.cost(0) + game.transition(0) @ game.final_cost(np.arange(2))
        return (
            np.sum(flows * own)
            + quad(lambda x: game.price(0, x, 0), 0, np.sum(flows * game.draw(0)))[0]
        )

    def policy(seen):
        return chances(0.3 + 0.1 * seen[:, 1])

    expected = social_cost(policy) - social_cost(gridmfg.solve(game).policy)
    assert gridmfg.score(game, policy).social_gap.value == pytest.approx(expected, rel=1e-5)


@pytest.mark.medium
def test_a_players_gain_is_that_of_all_joint_courses():
    game, others = Quicker(), [leaning, gridmfg.Recurrent(by_first_signal, 1)]
    own, other = (as_history_policy(game, x) for x in others)
    score = gridmfg.score(game, others, players=2)
    costs = plain.cost_among(game, own, [other]), plain.cost_among(game, other, [own])
    assert score.cost == pytest.approx(np.mean(costs))
    assert (score.exploitability.bound, score.exploitability.stderr) == (None, 0)

    # Changing one entry at a time, from the last step back, is a dynamic program.
    table = {}
    keys = [(x, y) for k in (2, 1) for x in range(2) for y in np.ndindex(*[2] * k)]

    def cost(changed):
        return plain.cost_among(
            game, lambda x, y: (table | changed).get((x[-1], y), [0.5] * 2), [other]
        )

    for key in keys:
        table[key] = min(np.eye(2), key=lambda choice, key=key: cost({key: choice}))
    assert score.by_player[0].value == pytest.approx(costs[0] - cost({}))


def test_the_players_equilibrium_cannot_be_exploited_and_tends_to_the_limit():
    few, limit = gridmfg.solve(CALM, players=3), gridmfg.solve(CALM)
    own = gridmfg.score(CALM, few.policy, players=3)
    assert max(own.exploitability.normalized, own.regret.normalized, own.price_error) < 1e-6
    costs = -gridmfg.rollout(CALM, few.policy, 3, 20_000).rewards.sum(axis=0).reshape(-1, 3).mean(1)
    assert few.cost == pytest.approx(costs.mean(), abs=4 * costs.std() / len(costs) ** 0.5)
    gaps = [gridmfg.score(CALM, limit.policy, players=x).exploitability.value for x in (1e4, 1e5)]
    assert 9.9 < gaps[0] / gaps[1] < 20  # The gap is convex in 1 / N, and 0 in the limit.
    for ask in (gridmfg.solve, lambda game, players: gridmfg.score(game, idle, players=players)):
        with pytest.raises(gridmfg.InputError, match=r"Pumps\.price is not linear"):
            ask(Pumps, players=3)


@pytest.mark.parametrize("game", [CALM, Pumps])
def test_fictitious_play_finds_the_mixing_and_best_response_iteration_does_not(game):
    found = [gridmfg.train(x, game, iterations=300) for x in ("fp", "fixed-point")]
    fictitious, iterated = (gridmfg.score(game, x).exploitability.normalized for x in found)
    assert fictitious < 0.01
    assert iterated > 3 * fictitious


def test_the_manuals_mfglib_game_has_our_exploitability():
    pytest.importorskip("mfglib.alg", reason="`make test` installs MFGLib")
    import torch
    from mfglib.scoring import exploitability_score

    from docs.recipes.mfglib_heaters import as_mfglib, as_policy, in_double_precision

    game = gridmfg.game(CALM)
    with in_double_precision():
        for seed in range(3):
            table = torch.as_tensor(np.random.default_rng(seed).dirichlet([0.3, 0.3], (24, 39)))
            theirs = exploitability_score(as_mfglib(game), table)
            ours = gridmfg.score(game, as_policy(game, table)).exploitability.value
            assert ours == pytest.approx(theirs, abs=1e-9)


@pytest.mark.parametrize("seed", [100, pytest.param(101, marks=pytest.mark.slow)])
def test_a_variants_equilibrium_is_that_of_another_program(seed):
    game = gridmfg.game(WINDY, variant=seed, every=8)
    (cost, prices), truth = plain.heaters_program(game), gridmfg.solve(game)
    assert [truth.cost, *truth.price] == pytest.approx([cost, *prices], abs=1e-5)


@pytest.mark.slow
def test_the_mfglib_recipe_solves_the_game(capsys):
    pytest.importorskip("mfglib.alg", reason="`make test` installs MFGLib")
    runpy.run_path(
        Path(__file__).parents[2] / "docs/recipes/mfglib_heaters.py", run_name="__main__"
    )
    theirs, ours, normalised = (float(x.split()[-1]) for x in capsys.readouterr().out.splitlines())
    assert (ours, normalised < 1e-3) == (pytest.approx(theirs, abs=1e-6), True)

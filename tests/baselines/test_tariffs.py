"""Equilibria under tariffs and a utility's score, against cvxpy and plain simulations."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import gridmfg
from gridmfg import Tariff
from gridmfg.games.households.types import made_up_types
from gridmfg.studies.tariffs import TARIFFS, TIME_OF_USE, outcome, partly_automated
from tests.baselines import households_program as program

TASK = "HouseholdTariffs-v0"
MARGINAL = Tariff(0, 1, 1)
TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10}
slow = pytest.mark.slow


def own_homes(tariff, seed=0, **changes):
    """One home has no car, one has a weak heater, and one must charge flat out."""
    types = {
        x: np.array(y) for x, y in made_up_types(np.random.default_rng(seed).random((7, 8))).items()
    }
    types["need"][0], types["heater"][1] = 0, 0.3
    types["need"][2] = types["charger"][2] * (types["departure"] - types["arrival"])[2]
    return gridmfg.game(TASK, types=types, tariff=tariff, feeder_limit=2.0, **changes)


def awkward(seen):
    return np.column_stack([np.cos(6 * seen[:, 0]), 0.3 - 0.5 * seen[:, 2]])


@pytest.mark.parametrize(
    ("name", "peak", "gap"),
    [
        ("flat", 1.9472, 0.5889),
        ("time of use", 3.8894, 14.379),
        ("time of use, peak charge", 2.0076, 1.3037),
        ("wholesale, peak charge", 1.8160, 0.0557),
        ("wholesale", 1.8729, 0.0241),
        ("marginal cost", 1.7515, 0),
    ],
)
def test_the_tariffs_losses_are_those_that_cvxpy_gave(name, peak, gap):
    game = gridmfg.game(TASK, tariff=TARIFFS[name])
    draw, found = outcome(game, gridmfg.solve(game).policy)
    assert (draw.max(), found) == pytest.approx((peak, gap), rel=5e-5, abs=5e-5)


def test_a_fixed_policy_has_the_score_that_cvxpy_gave():
    found = gridmfg.score(
        gridmfg.game(TASK, tariff=Tariff(TIME_OF_USE / 2, 0.5, 0.5, 0.05)), awkward
    )
    assert (found.exploitability.value, found.cost) == pytest.approx((0.716534, 0.937981), abs=1e-6)
    assert found.social_gap.value / found.social_gap.normalized == pytest.approx(0.173559, abs=1e-6)


@pytest.mark.parametrize("seed", [0, *(pytest.param(x, marks=slow) for x in range(1, 9))])
def test_any_tariff_on_any_homes_agrees_with_cvxpy(seed):
    rng = np.random.default_rng(seed)
    terms = rng.uniform(0, 2, 3) * [1, 1, 0.2] * (rng.random(3) < 0.7 if seed else 1)
    game = own_homes(Tariff(rng.normal(0.02, 0.04, 24), *terms), seed, outdoor=rng.uniform(-3, 12))
    truth, (draw, _) = gridmfg.solve(game), program.under_tariff(game, game.tariff, **TIGHT)
    np.testing.assert_allclose(outcome(game, truth.policy)[0], draw, atol=1e-4)
    best, found = gridmfg.solve(game, "planner"), gridmfg.score(game, truth.policy)
    assert best.social_cost == pytest.approx(
        program.under_tariff(game, MARGINAL, **TIGHT)[1], abs=1e-7
    )
    assert found.exploitability.normalized < 1e-6
    assert found.social_gap.value == pytest.approx(truth.social_cost - best.social_cost, abs=1e-6)
    assert found.social_gap.value > 0

    planned = gridmfg.score(game, best.policy)
    assert planned.social_gap.normalized < 1e-6
    assert planned.cost == pytest.approx(best.cost, abs=1e-6)

    draw, found = outcome(game, awkward)[0], gridmfg.score(game, awkward)
    retail = game.retail(np.arange(24), found.price, np.maximum(draw - 2, 0))
    least = program.best_response_cost(game, 1000 * retail, game.tariff.peak_charge, **TIGHT)
    assert found.exploitability.value == pytest.approx(found.cost - least, abs=1e-7)


def test_the_gaps_by_step_add_up_under_a_peak_charge():
    found = gridmfg.compare(
        own_homes(Tariff(TIME_OF_USE, 0, 1, 0.3)), awkward, agents=64, markets=1
    )
    assert found.exploitability_by_step.min() > -1e-9
    assert found.exploitability_by_step.sum() == pytest.approx(found.score.exploitability.value)
    assert list(found.wasserstein) == ["need_left", "warmth", "peak"]


@pytest.mark.medium
def test_a_random_policy_is_scored_as_a_large_simulation_finds():
    game, rng = own_homes(Tariff(0.02, 1, 1, 0.3)), np.random.default_rng(0)

    def noisy(seen):
        return rng.normal(0, 1, (len(seen), 2))

    found = gridmfg.score(game, noisy)
    totals = -gridmfg.rollout(game, noisy, agents=40_000).rewards.sum(axis=0)
    assert found.cost == pytest.approx(totals.mean(), abs=5 * found.cost_stderr + totals.std() / 20)
    same_homes = gridmfg.score(replace(game, tariff=Tariff(0.3)), noisy).social_gap
    assert found.social_gap.value == pytest.approx(same_homes.value, abs=6 * same_homes.stderr)


@pytest.mark.medium
def test_fictitious_play_finds_the_optimum_on_the_planners_track():
    game = own_homes(Tariff(TIME_OF_USE, peak_charge=0.3))
    policy = gridmfg.train("fp", game, track="planner", iterations=100)
    assert gridmfg.score(game, policy).social_gap.normalized < 0.01


def test_a_jump_in_the_price_spoils_only_what_rests_on_it():
    usual = gridmfg.game(TASK)
    small = replace(usual.grid, max_output=[3900])
    game = own_homes(
        Tariff(0.1), grid=small, load=usual.load, elasticity=0, energy_value=0.1, homes=8e5
    )
    with pytest.warns(UserWarning, match="planner's optimum"):
        found = gridmfg.score(game, gridmfg.solve(game).policy)
    assert found.exploitability.normalized < 1e-6
    assert np.isnan(found.social_gap.value)
    with pytest.raises(gridmfg.NotConverged, match="planner's optimum"):
        gridmfg.solve(game, "planner")


def test_automated_homes_are_in_equilibrium_beside_idle_ones():
    game = own_homes(Tariff(wholesale_share=1))
    gaps = [partly_automated(game, share) for share in (1e-4, 0.5, 1)]
    assert gaps[0] == pytest.approx(1, abs=0.01)
    assert (
        gaps[0] > gaps[1] > gaps[2] == pytest.approx(outcome(game, gridmfg.solve(game).policy)[1])
    )


@pytest.mark.medium
def test_a_utilitys_gap_is_its_simulated_cost_less_cvxpys_optimum():
    game = gridmfg.game("Utility-v0", split="test", days=3)
    rule, found = gridmfg.reference_policy(game), {}
    env = gym.make_vec("gridmfg/Utility-v0", 120, split="test", days=3)
    seen, total = env.reset(seed=0)[0], 0
    for _ in range(3):
        seen, reward, *_ = env.step(rule(seen))
        total -= reward
    by_market = dict(zip(seen[:, 1], total, strict=True))
    assert len(by_market) == 16
    least = np.mean([program.under_tariff(x, MARGINAL)[1] for x in game.markets])

    found = gridmfg.score(game, rule)
    assert found.social_gap.value == pytest.approx(
        np.mean([*by_market.values()]) - 3 * least, abs=1e-6
    )
    assert found.social_gap.stderr == 0 < found.social_gap.normalized < 1
    assert np.isnan([found.exploitability.value, found.regret.value]).all()
    assert not found.caveats
    assert gridmfg.score(game, gridmfg.solve(game).policy).social_gap.normalized < 1e-6


@slow
def test_a_utility_may_be_random_mixed_or_have_memory():
    game, rng = gridmfg.game("Utility-v0", split="test", days=2), np.random.default_rng(0)
    counting = gridmfg.Recurrent(lambda seen, memory: (0 * seen[:, :24] + memory, memory + 0.01), 1)
    by_time = gridmfg.score(game, lambda seen: 0 * seen[:, :24] + 0.02 * seen[:, :1]).social_gap
    assert gridmfg.score(game, counting).social_gap.value == pytest.approx(by_time.value, 1e-6)
    mixed = gridmfg.Mixture([counting, gridmfg.solve(game).policy], [0.25, 0.75])
    assert gridmfg.score(game, mixed).social_gap.value == pytest.approx(by_time.value / 4, 1e-5)
    noisy = gridmfg.score(game, lambda seen: rng.normal(0, 0.003, (len(seen), 24))).social_gap
    assert noisy.normalized > 1
    assert 0 < noisy.stderr < 0.05 * noisy.value


@slow
def test_ppo_runs_on_the_utility_and_its_result_verifies(command):
    assert (
        command("run", "Utility-v0", "--steps", 2000, "--set", "days=2", "--out", "out").code == 0
    )
    (row,) = gridmfg.load_results("out").itertuples()
    assert (row.track, row.learner) == ("planner", "ppo")
    assert row.gap > 0
    assert command("verify", "out").code == 0

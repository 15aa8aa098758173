import numpy as np
import pytest

import gridmfg
from gridmfg.policies import idle

TASK = "ProsumerContinuing-v0"
ARBITRAGE = gridmfg.reference_policy("Prosumer-v0")


def reacting(seen):
    return -0.004 * seen[:, 2:3] + 0.1 * (0.5 - seen[:, 1:2]) * (seen[:, :1] < 0.3)


def drawn(change):
    return np.where(change > 0, change / (0.99 - 0.03 * change), change * (0.99 + 0.03 * change))


def last_days(env, policy, days=4):
    """The mean daily bill for the battery alone, and the mean day's price at each row."""
    seen, bills, prices = env.reset(seed=0)[0], [], []
    for _ in range(24 * 10):
        change = np.clip(policy(seen)[:, 0], -seen[:, 1], 1 - seen[:, 1])
        seen, _, _, _, info = env.step(change[:, np.newaxis])
        bills.append(np.mean(info["price"] * drawn(change)))
        prices.append(info["price"])
    return sum(bills[-24 * days :]) / days, np.reshape(prices, (10, 24, -1))[-days:].mean(axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("policy", [idle, ARBITRAGE, reacting])
def test_the_gap_is_what_a_deviator_saves_a_day_in_a_long_simulation(policy):
    """Without discounting, so that the long run's daily bill is all that counts."""
    game = gridmfg.game(TASK, days=10, discount=1 - 1e-9, regeneration=0)
    score, env = gridmfg.score(game, policy), gridmfg.population_env(game, 14 * 2000)
    bill, price = last_days(env, policy)
    assert price[:, :14] == pytest.approx(score.price, abs=0.1)

    best, charge, deviators_bill = gridmfg.best_response(game, policy), np.full(14, 0.5), []
    for hour in np.arange(24 * 10) % 24:
        seen = np.column_stack([np.full(14, hour / 24), charge, np.zeros((14, 3)), np.eye(14)])
        change = np.clip(best(seen)[:, 0], -charge, 1 - charge)
        charge += change
        deviators_bill.append(np.mean(price[hour, :14] * drawn(change)))
    saved = bill - sum(deviators_bill[-24:])
    assert score.exploitability.value == pytest.approx(saved, rel=0.01, abs=0.02)


@pytest.mark.parametrize(
    "grid", ["ieee14", pytest.param("ieee14-congested", marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_the_stationary_equilibrium_has_no_gap(grid):
    game = gridmfg.game(TASK, grid=grid)
    truth = gridmfg.solve(game)
    score = gridmfg.score(game, truth.policy)
    assert max(x.normalized for x in (score.exploitability, score.regret, score.social_gap)) < 1e-4
    assert score.cost == pytest.approx(truth.cost, rel=1e-5)
    assert not score.caveats


@pytest.mark.slow
def test_the_social_gap_is_the_extra_cost_of_a_days_generation():
    game = gridmfg.game(TASK, days=10, discount=1 - 1e-9, regeneration=0)
    longer = gridmfg.game(TASK, days=11, discount=1 - 1e-9, regeneration=0)
    least = gridmfg.solve(longer).social_cost - gridmfg.solve(game).social_cost
    idling = game.grid.dispatch(game.load).cost.sum() / game.storage.sum()
    assert gridmfg.score(game, idle).social_gap.value == pytest.approx(idling - least, rel=1e-3)


@pytest.mark.slow
def test_a_market_that_swings_from_day_to_day_gets_a_caveat():
    def flipping(seen):
        return (seen[:, :1] == 0) * np.where(seen[:, 1:2] > 0.2, -1.0, 1.0)

    with pytest.warns(UserWarning, match="does not settle"):
        assert np.isnan(gridmfg.score(TASK, flipping).exploitability.value)


def test_a_policy_that_changes_on_a_late_day_is_scored_after_the_change():
    def late(seen, hours):
        return np.where(hours >= 24 * 10, 0.5 - seen[:, 1:2], ARBITRAGE(seen)), hours + 1

    game = gridmfg.game(TASK, days=12, storage=[2800] + [0] * 13)
    score = gridmfg.score(game, gridmfg.Recurrent(late, 1))
    assert score.exploitability.normalized == pytest.approx(1, abs=0.05)

import cvxpy as cp
import numpy as np
import pytest
from scipy.integrate import solve_bvp, solve_ivp

import gridmfg
from gridmfg.policies import idle

TASK = "EVCharging-v0"


def simulate(game, policy, concept="nash", agents=100_000):
    env = gridmfg.population_env(game, agents, concept=concept)
    seen, cost, actions, prices = env.reset(seed=0)[0], 0, [], []
    for _ in range(game.steps):
        actions.append(policy(seen))
        seen, rewards, _, _, info = env.step(actions[-1])
        cost, prices = cost - rewards.mean(), [*prices, info["price"][0]]
    return cost, np.array(actions)[..., 0], np.array(prices)


def test_a_step_worked_by_hand():
    series = {"base_price": [1, 2], "driving": [1, 0], "target_charge": [5, 0], "price_slope": 0.5}
    costs = {"effort_cost": 2, "tracking_cost": 4, "terminal_cost": 6}
    game = gridmfg.game(TASK, **series, **costs, horizon=4, volatility=0, initial_std=0)
    env = gridmfg.population_env(game, agents=2)
    env.reset(seed=0)
    seen, rewards, *_ = env.step([[1.0], [3.0]])
    assert seen.tolist() == [[0.5, 2, 0, 2, 2], [0.5, 6, 0, 2, 2]]
    assert rewards.tolist() == [-2 * (2 + 18 + 1), -2 * (6 + 18 + 9)]
    assert env.step([[0.0], [0.0]])[1].tolist() == [-2 * 8 - 27, -2 * 72 - 3]


@pytest.mark.parametrize(("concept", "weight"), [("nash", 1), ("planner", 2)])
def test_the_mean_path_is_the_optimum_of_a_convex_program(concept, weight):
    slope = np.linspace(0.02, 0.2, 24)
    game, rate = gridmfg.game(TASK, price_slope=slope, horizon=12), cp.Variable(24)
    charge = 2 + 0.5 * cp.hstack([0, cp.cumsum(rate - game.driving)])
    running = game.base_price @ rate + (weight * slope + 0.03) / 2 @ rate**2
    running += 0.005 * cp.sum_squares(charge[:-1] - game.target_charge)
    cp.Problem(cp.Minimize(0.5 * running + 0.05 * (charge[-1] - 2) ** 2)).solve(solver=cp.CLARABEL)
    truth = gridmfg.solve(game, concept)
    assert truth.mean_action == pytest.approx(rate.value, abs=1e-6)
    assert truth.price == pytest.approx(game.base_price + slope * rate.value, abs=1e-6)
    cost, actions, _ = simulate(game, truth.policy)
    assert truth.cost == pytest.approx(cost, rel=2e-3)
    assert truth.action_std == pytest.approx(actions.std(axis=1), rel=0.01)


def test_it_converges_to_the_papers_differential_equations():
    """(64) to (68) are solved as they are derived: for the mean charge and its costate."""

    def base(t):
        return 0.2 + 0.05 * np.sin(t / 4)

    def target(t):
        return 8 - 6 * np.cos(t * np.pi / 12)

    def rate(t, state):
        return -(state[1] + base(t)) / (0.03 + 0.09)

    mean = solve_bvp(
        lambda t, state: [rate(t, state) - 0.4, -0.01 * (state[0] - target(t))],
        lambda first, last: [first[0] - 2, last[1] - 0.1 * (last[0] - 2)],
        np.linspace(0, 24, 50),
        np.zeros((2, 50)),
        tol=1e-8,
    ).sol
    tight = {"dense_output": True, "rtol": 1e-10, "atol": 1e-14}
    eta = solve_ivp(lambda t, y: y**2 / 0.03 - 0.01, (24, 0), [0.1], **tight).sol
    variance = solve_ivp(  # Equation (70).
        lambda t, v: (0.3 * eta(t) / 0.03) ** 2 - 2 * 0.01 / eta(t) * v,
        (0, 24),
        (0.5 * eta(0) / 0.03) ** 2,
        **tight,
    ).sol
    errors = []
    for steps in (480, 4800):
        t = 24 * np.arange(steps) / steps
        truth = gridmfg.solve(
            gridmfg.game(TASK, base_price=base(t), target_charge=target(t), driving=0.4)
        )
        pairs = (truth.mean_action, rate(t, mean(t))), (truth.action_std**2, variance(t)[0])
        errors.append(
            [np.abs(ours - theirs).max() / np.abs(theirs).max() for ours, theirs in pairs]
        )
    assert max(errors[1]) < 0.03
    assert np.divide(*errors) == pytest.approx(10, rel=0.2)


def test_gaps_agree_with_simulation_and_a_brute_force_best_response():
    def policy(seen):
        return np.tanh(seen[:, 2:3] - seen[:, 1:2]) + 0.3 - seen[:, 4:5]

    game = gridmfg.game(TASK)
    score, (cost, _, price) = gridmfg.score(game, policy), simulate(game, policy)
    assert score.cost == pytest.approx(cost, rel=2e-3)
    assert score.price == pytest.approx(price, abs=1e-3)
    assert score.social_gap.value == pytest.approx(score.cost - gridmfg.solve(game, "planner").cost)

    charge = np.linspace(-8, 22, 1501)
    noise, weights = np.polynomial.hermite_e.hermegauss(9)
    value = 0.05 * (charge - 2) ** 2
    for hour in reversed(range(24)):
        later = (
            np.interp(charge[:, np.newaxis] + 0.3 * noise, charge, value) @ weights / weights.sum()
        )
        rate = charge - charge[:, np.newaxis] + game.driving[hour]
        value = (rate * (score.price[hour] + 0.015 * rate) + later).min(axis=1)
        value += 0.005 * (charge - game.target_charge[hour]) ** 2
    least = np.interp(2 + 0.5 * noise, charge, value) @ weights / weights.sum()
    assert score.exploitability.value == pytest.approx(score.cost - least, abs=2e-4)


def test_the_exact_policies_have_no_gap():
    nash, planner = (
        gridmfg.score(TASK, gridmfg.solve(TASK, x).policy) for x in ("nash", "planner")
    )
    assert max(nash.exploitability.normalized, nash.regret.normalized) < 1e-9
    assert planner.social_gap.normalized < 1e-9 < nash.social_gap.normalized
    assert gridmfg.score(TASK, idle).exploitability.normalized == 1


def test_the_planners_rewards_charge_marginal_social_cost():
    truth = gridmfg.solve(TASK, "planner")
    cost = simulate(gridmfg.game(TASK), truth.policy, "planner")[0]
    assert cost == pytest.approx(truth.cost + 0.09 * np.sum(truth.mean_action**2), rel=2e-3)


@pytest.mark.parametrize(
    ("parameters", "complaint"),
    [
        ({"driving": [1, 2]}, "driving has 2 values, but base_price has 24"),
        ({"base_price": [1, 2], "price_slope": [1, 2, 3]}, "price_slope has 3 values"),
        ({"price_slope": -1}, "price_slope must not be negative"),
        ({"target_charge": np.nan}, "target_charge must hold no NaN"),
    ],
)
def test_a_bad_parameter_is_named(parameters, complaint):
    with pytest.raises(gridmfg.InputError, match=complaint):
        gridmfg.game(TASK, **parameters)

"""The demand-side contract on a scenario tree, stated afresh for cvxpy.

Costs are quadratic, so noise that takes two values with the lognormal's mean and variance gives
the same optimum. A node is a history; controls are free at each, so they are adapted and no more.
"""

import cvxpy as cp
import numpy as np

COARSE = {
    "demand": [0.4, 0.7, 0.3],
    "days": 1,
    "activation_hours": 16,
    "terminal_slope": 7,
    "penalty_intercept": 3,
    "penalty_slope": 900,
    "standard_share": 0.3,
    "own_jump_rate": 2,
    "own_jump_size": 0.3,
}


class Level:
    """Arrays are (common histories, own histories)."""

    def __init__(self, step, chance, common, left, own):
        self.step, self.chance, self.common, self.left, self.own = step, chance, common, left, own
        self.shape = len(chance), own.shape[1]

    def mean(self, values):
        return cp.sum(cp.multiply(self.chance / values.shape[1], values))

    def next(self, game):
        def two_values(variance):
            return 1 + np.array([-1, 1]) * np.sqrt(np.expm1(variance * game.dt))

        arrival = 1 - np.exp(-game.activation_rate * game.dt)
        arrives = np.tile([False, False, True, True], len(self.chance))[:, np.newaxis]
        own_variance = game.own_volatility**2 + game.own_jump_rate * game.own_jump_size**2
        return Level(
            self.step + 1,
            self.chance.repeat(4, axis=0) * np.where(arrives, arrival, 1 - arrival) / 2,
            np.kron(self.common, np.tile(two_values(game.common_volatility**2), 2)[:, np.newaxis]),
            np.where(arrives, game.duration, np.maximum(self.left.repeat(4, axis=0) - 1, 0)),
            np.kron(self.own, two_values(own_variance)),
        )

    def to_children(self, values):
        rows, columns = (
            np.arange(size).repeat(n) for size, n in zip(self.shape, (4, 2), strict=True)
        )
        return values[rows][:, columns]


def levels(game):
    tree = [Level(0, np.ones((1, 1)), np.ones((1, 1)), np.zeros((1, 1)), np.ones((1, 1)))]
    while len(tree) < game.steps:
        tree.append(tree[-1].next(game))
    return tree


def private_cost(game, tree, actions):
    """Everything a home pays but its bill and penalty."""
    backlog, total = cp.Constant(np.full((1, 1), game.initial_backlog)), 0
    for level, action in zip(tree, actions, strict=True):
        demand = game.demand[level.step] * level.common * level.own
        total += game.dt * level.mean(
            game.effort_cost / 2 * action**2
            + game.backlog_cost / 2 * backlog**2
            + game.demand_charge / 2 * (demand + action) ** 2
        )
        moved = backlog + game.dt * action
        backlog = level.to_children(moved)
    return total + level.mean(game.terminal_slope * moved + game.terminal_cost / 2 * moved**2)


def objective(game, tree, actions, concept):
    """For each flexible home; the equilibrium's is the game's potential."""
    total, standard = private_cost(game, tree, actions), game.standard_share
    weight = 0.5 if concept == "nash" else 1
    for level, action in zip(tree, actions, strict=True):
        base = game.demand[level.step] * level.common
        flexible = base + cp.mean(action, axis=1, keepdims=True)
        excess = flexible - game.demand[level.step] - game.target
        if concept == "planner":
            load = standard * base + (1 - standard) * flexible
            others = standard * game.demand_charge / 2 * base**2 * np.mean(level.own**2)
            bill = (game.price_intercept * load + game.price_slope * load**2 + others) / (
                1 - standard
            )
        else:
            bill = cp.multiply(game.price_intercept + game.price_slope * standard * base, flexible)
            bill += weight * game.price_slope * (1 - standard) * flexible**2
        penalty = game.penalty_intercept * excess + weight * game.penalty_slope * excess**2
        total += game.dt * level.mean(bill + cp.multiply(level.left > 0, penalty))
    return total


def minimise(tree, cost):
    actions = [cp.Variable(level.shape) for level in tree]
    least = cp.Problem(cp.Minimize(cost(actions))).solve(solver=cp.CLARABEL)
    return least, [action.value for action in actions]


def played(game, tree, policy):
    """The actions at every node when all play the policy."""
    backlog, actions = np.full((1, 1), game.initial_backlog), []
    for level in tree:
        base = game.demand[level.step] * level.common
        columns = [level.step / game.steps, base * level.own, backlog, base]
        columns += [backlog.mean(axis=1, keepdims=True), game.demand[level.step]]
        seen = np.stack(np.broadcast_arrays(*columns, level.left / game.duration), axis=-1)
        actions.append(policy(seen.reshape(-1, 7)).reshape(level.shape))
        backlog = level.to_children(backlog + game.dt * actions[-1])
    return actions


def own_cost(game, tree, actions, crowd):
    """Of one home, when all others take the actions `crowd`."""
    total = private_cost(game, tree, actions)
    for level, action, others in zip(tree, actions, crowd, strict=True):
        expected, mean_action = game.demand[level.step], others.mean(axis=1, keepdims=True)
        base, asked = expected * level.common, expected + game.target
        price = game.price_intercept + game.price_slope * (
            base + (1 - game.standard_share) * mean_action
        )
        penalty = game.penalty_intercept + game.penalty_slope * (base + mean_action - asked)
        used = base * level.own + action
        bill = cp.multiply(price, used) + cp.multiply((level.left > 0) * penalty, used - asked)
        total += game.dt * level.mean(bill)
    return total


def exploitability(game, policy):
    tree = levels(game)
    crowd = played(game, tree, policy)
    least, _ = minimise(tree, lambda actions: own_cost(game, tree, actions, crowd))
    return own_cost(game, tree, [cp.Constant(each) for each in crowd], crowd).value - least

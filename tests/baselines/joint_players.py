"""N players in EV charging or price formation, on their whole joint state, with none of our code.

The state is (1, each charge, the last price). A policy is a row on it for each step.
"""

import numpy as np


def rules(game, players, step):
    """On the state followed by all actions: each player's cost, and the next state's mean."""
    size, is_bidding = players + 2, hasattr(game, "supply")
    unit = np.eye(size + players)
    one, charges, actions = unit[0], unit[1 : size - 1], unit[size:]
    if is_bidding:
        price = actions.mean(axis=0) - game.wear_cost * game.supply[step] * one
        rates = (actions - price) / game.wear_cost
    else:
        price, rates = (
            game.base_price[step] * one + game.slopes[step] * actions.mean(axis=0),
            actions,
        )
    dt, effort, holding, *_ = game.terms
    costs = []
    for rate, miss in zip(rates, charges - game.targets[step] * one, strict=True):
        cost = np.outer(rate, effort / 2 * rate + price) + holding / 2 * np.outer(miss, miss)
        costs.append(dt * (cost + cost.T) / 2)
    return np.array(costs), np.vstack([one, charges + dt * (rates - game.drain[step] * one), price])


def solved(game, players, given):
    """Each player's cost, and the rows (steps, players, state).

    `given` holds the rows of some players. The others play a Nash equilibrium among themselves.
    """
    size, (_, _, _, terminal, target, noise) = players + 2, game.terms
    unit, own, played = np.eye(size), np.arange(1, players + 1), []
    misses = unit[own] - target * unit[0]
    values = terminal / 2 * misses[:, :, None] * misses[:, None]
    for step in reversed(range(game.steps)):
        costs, motion = rules(game, players, step)
        totals = costs + motion.T @ values @ motion
        totals[:, 0, 0] += noise**2 * values[:, own, own].sum(axis=1)
        conditions = totals[np.arange(players), size + np.arange(players)]
        for seat, rows in given.items():
            conditions[seat] = np.append(-rows[step], np.eye(players)[seat])
        played.insert(0, -np.linalg.solve(conditions[:, size:], conditions[:, :size]))
        values = np.vstack([unit, played[0]]).T @ totals @ np.vstack([unit, played[0]])
    if hasattr(game, "supply"):
        mean, variance = np.mean(game.initial_charge), np.ptp(game.initial_charge) ** 2 / 12
    else:
        mean, variance = game.initial_mean, game.initial_std**2
    first = np.array([1, *[mean] * players, 0])
    return first @ values @ first + variance * values[:, own, own].sum(axis=1), np.array(played)

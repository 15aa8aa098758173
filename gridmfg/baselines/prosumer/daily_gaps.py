"""The gaps of one day of a periodic market.

An agent minimises its discounted bills. Each hour's action costs it more than the best one would,
counting what follows: that is the action's advantage. A day's loss is the sum of the advantages.
Without discounting, it is how much more the agent pays a day in the long run.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gridmfg.baselines.prosumer.periodic import OneDay
from gridmfg.errors import NotConverged
from gridmfg.games.prosumer.continuing import ContinuingMarket
from gridmfg.games.prosumer.planning import best_plan
from gridmfg.support.arrays import Array

LEVELS = 513
TOLERANCE = 1e-7
"""On a day's change in the value of a full battery, as a share of the mean price."""
MOST_DAYS = 5000


class Usage(NamedTuple):
    """The mean draw (24, buses), and charges (24, sites, levels) before and after each action."""

    drawn: Array
    before: Array
    after: Array

    @classmethod
    def of(cls, day: OneDay, weights: Array) -> "Usage":
        after = day.charge + day.action
        return cls(day.drawn, _histogram(day.charge, weights), _histogram(after, weights))

    @classmethod
    def pooled(cls, days: Sequence["Usage"]) -> "Usage":
        return cls(*(sum(each[1:], each[0]) / len(days) for each in zip(*days, strict=True)))


class PeriodicPlan(NamedTuple):
    """The best response to the same `price` (24, buses) every day.

    Attributes:
        moves: (24, 1, buses, levels), as in a `Plan`.
        cost: (25, buses, levels), the least still to come, up to a constant.
    """

    price: Array
    moves: Array
    cost: Array


def periodic_plan(game: ContinuingMarket, price: Array) -> PeriodicPlan:
    """Value iteration, a day at a time."""
    cost = -price.mean(axis=0)[np.newaxis, :, np.newaxis] * np.linspace(0, 1, LEVELS)

    planned = partial(
        best_plan,
        game.losses,
        price[np.newaxis],
        game.worth,
        discount=game.patience,
        between_levels=True,
    )
    for _ in range(MOST_DAYS):
        earlier, cost = cost, planned(cost).cost
        cost -= cost[..., :1]
        if (residual := np.abs(cost - earlier).max()) <= TOLERANCE * np.abs(price).mean():
            moves, costs = planned(cost, every_step=True)
            return PeriodicPlan(price, moves, costs[:, 0])
    raise NotConverged(f"the best response did not converge: its residual is {residual:.3g}")


def daily_loss(game: ContinuingMarket, usage: Usage, plan: PeriodicPlan) -> float:
    return float(hourly_losses(game, usage, plan).sum())


def hourly_losses(game: ContinuingMarket, usage: Usage, plan: PeriodicPlan) -> Array:
    """(24,), in $ for each MWh of battery, at the plan's prices."""
    sites, cost = game.sites, plan.cost[:, game.sites]
    later = game.patience * np.sum(usage.after * cost[1:], axis=-1)
    advantage = (plan.price * usage.drawn)[:, sites] + later - np.sum(usage.before * cost[:-1], -1)
    return np.asarray(np.average(advantage, axis=1, weights=game.storage[sites]))


def _histogram(charge: Array, weights: Array) -> Array:
    """From charges (24, policies, sites, batteries). Each is shared between its two levels."""
    hours, _, sites, batteries = charge.shape
    place = np.clip(charge, 0, 1) * (LEVELS - 1)
    below = np.minimum(place.astype(np.intp), LEVELS - 2)
    cell = (below + LEVELS * np.arange(hours * sites).reshape(hours, 1, sites, 1)).ravel()
    mass, size = weights[:, np.newaxis, np.newaxis] / batteries, hours * sites * LEVELS
    total = np.bincount(cell, (mass * (below + 1 - place)).ravel(), size)
    total += np.bincount(cell + 1, (mass * (place - below)).ravel(), size)
    return total.reshape(hours, sites, LEVELS)

"""Infinitely many batteries that play a policy, stepped by the game's own rules."""

from typing import NamedTuple

import numpy as np

from gridmfg.arrays import Array
from gridmfg.baselines.quadrature import Nodes
from gridmfg.games.price_formation import PriceFormation
from gridmfg.policies import Mixture, act

NODES = 8192
"""Shared among a mixture's policies by weight."""
LEAST_NODES = 512


class Flow(NamedTuple):
    """At each step, the distribution of charge, each node's rate and the price; the mean cost."""

    charge: list[Nodes]
    rate: list[Array]
    price: Array
    cost: float


def fleet_flow(game: PriceFormation, population: Mixture, price: Array | None = None) -> Flow:
    """An episode in which the fleet sets the price, or takes the `price` (steps,) of others."""
    counts = [max(LEAST_NODES, round(NODES * weight)) for weight in population.weights]
    groups = [Nodes.uniform(*game.initial_charge, count) for count in counts]
    charges, rates, prices, cost = [], [], [], 0.0
    last_price = game.first_market(1)
    for step in range(game.steps):
        fleet = _joined(groups, population.weights)
        bids = np.concatenate(
            [
                act(
                    policy,
                    game.observe(step, group.points[np.newaxis], last_price),
                    game.max_action,
                )
                for policy, group in zip(population.policies, groups, strict=True)
            ]
        )
        last_price = game.clearing_price(step, fleet.mean(bids)) if price is None else price[step]
        rate = game.rate(bids, last_price)
        cost += fleet.mean(game.running_cost(fleet.points, rate, last_price))
        charges.append(fleet)
        rates.append(rate)
        prices.append(last_price)

        ends = np.cumsum([len(group.points) for group in groups])
        moved = np.split(game.expected_charge(fleet.points, rate), ends[:-1])
        groups = [
            group.moved(points, game.noise, count)
            for group, points, count in zip(groups, moved, counts, strict=True)
        ]
    fleet = _joined(groups, population.weights)
    return Flow(charges, rates, np.array(prices), cost + fleet.mean(game.final_cost(fleet.points)))


def _joined(groups: list[Nodes], shares: Array) -> Nodes:
    weights = [share * group.weights for group, share in zip(groups, shares, strict=True)]
    return Nodes(np.concatenate([group.points for group in groups]), np.concatenate(weights))

"""Infinitely many batteries that play a policy, stepped by the game's own rules."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gridmfg.arrays import Array
from gridmfg.baselines.quadrature import Nodes
from gridmfg.games.storage import StorageGame, expected_charge, running_cost
from gridmfg.policies import Mixture, act

NODES = 8192
"""Shared among a mixture's policies by weight."""
LEAST_NODES = 512


class Flow(NamedTuple):
    """At each step the distribution of charge, its actions and rates, and the price."""

    charge: list[Nodes]
    actions: list[Array]
    rate: list[Array]
    price: Array
    cost: float

    def means(self, values: list[Array]) -> Array:
        """(steps,), of values at each step's nodes."""
        return np.array([nodes.mean(each) for nodes, each in zip(self.charge, values, strict=True)])


def fleet_flow(
    game: StorageGame,
    first_nodes: Callable[[int], Nodes],
    population: Mixture,
    price: Array | None = None,
) -> Flow:
    """An episode in which the fleet sets the price, or takes the `price` (steps,) of others."""
    counts = [max(LEAST_NODES, round(NODES * weight)) for weight in population.weights]
    groups = [first_nodes(count) for count in counts]
    flow, terms, market = (
        Flow([], [], [], np.empty(game.steps), 0.0),
        game.terms,
        game.first_market(1),
    )
    cost = 0.0
    for step in range(game.steps):
        fleet = _joined(groups, population.weights)
        seen = (game.observe(step, group.points[np.newaxis], market) for group in groups)
        plays = zip(population.policies, seen, strict=True)
        actions = np.concatenate([act(*play, game.max_action) for play in plays])
        if price is None:
            market[:] = game.weighted_price(step, fleet.points, actions, fleet.weights)
        else:
            market[:] = price[step]
        rate = game.rate(fleet.points[np.newaxis], actions[np.newaxis], market)[0]
        cost += fleet.mean(running_cost(terms, fleet.points, rate, market[0], game.targets[step]))
        flow.charge.append(fleet)
        flow.actions.append(actions)
        flow.rate.append(rate)
        flow.price[step] = market.item()

        ends = np.cumsum([len(group.points) for group in groups])
        moved = np.split(expected_charge(terms, fleet.points, rate, game.drain[step]), ends[:-1])
        groups = [
            group.moved(points, terms.noise, count)
            for group, points, count in zip(groups, moved, counts, strict=True)
        ]
    fleet = _joined(groups, population.weights)
    return flow._replace(cost=cost + fleet.mean(game.final_cost(fleet.points)))


def _joined(groups: list[Nodes], shares: Array) -> Nodes:
    weights = [share * group.weights for group, share in zip(groups, shares, strict=True)]
    return Nodes(np.concatenate([group.points for group in groups]), np.concatenate(weights))

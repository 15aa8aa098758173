"""Scoring where any policy brings about one deterministic price path."""

from abc import abstractmethod
from functools import partial

import numpy as np

from gridmfg.arrays import Array
from gridmfg.baselines.base import Baseline, Figures, Measurement, repeated
from gridmfg.baselines.quadrature import Nodes
from gridmfg.baselines.storage.fleet import Flow, fleet_flow
from gridmfg.games.storage import Auction, StorageGame
from gridmfg.policies import Mixture


class KnownPrices:
    """A crowd with no common noise, whose every auction is known beforehand."""

    def __init__(self, price: Array, mean_action: Array) -> None:
        columns = (values.reshape(-1, 1, 1).copy() for values in (price, mean_action))
        self._auctions = [Auction(*each) for each in zip(*columns, strict=True)]

    def reset(self, markets: int, rng: np.random.Generator) -> None:
        """There is nothing to draw."""

    def clear(self, step: int, market: Array, rng: np.random.Generator) -> Auction:
        return self._auctions[step]


class StorageBaseline(Baseline):
    game: StorageGame
    price: Array
    """(steps,), the equilibrium's."""

    @abstractmethod
    def first_nodes(self, count: int) -> Nodes: ...

    @abstractmethod
    def loss(self, flow: Flow, price: Array) -> float:
        """What the flow's charging costs beyond the best response, both paid for at `price`."""

    def social_gap(self, flow: Flow) -> float:
        """If the supply is given, payments at the equilibrium price are the same for any flow."""
        return self.loss(flow, self.price)

    def flow(self, population: Mixture, price: Array | None = None) -> Flow:
        return fleet_flow(self.game, self.first_nodes, population, price)

    def measure(self, population: Mixture, seed: int) -> Measurement:
        """By quadrature, so the only sampling is a random policy's own, and `seed` is not used."""
        (exploitability, regret, social_gap, cost), price = repeated(partial(self._run, population))
        error = float(np.sqrt(np.mean((price - self.price) ** 2)))
        return Measurement(exploitability, regret, social_gap, cost, price, error)

    def crowd(self, population: Mixture) -> KnownPrices:
        flow = self.flow(population)
        return KnownPrices(flow.price, flow.means(flow.actions))

    def _run(self, population: Mixture) -> Figures:
        together, alone = self.flow(population), self.flow(population, self.price)
        return Figures(
            exploitability=self.loss(together, together.price),
            regret=self.loss(alone, self.price),
            social_gap=self.social_gap(together),
            cost=together.cost,
            price=together.price,
        )

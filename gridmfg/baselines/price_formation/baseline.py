"""Ground truth for battery price formation (Gomes, "Price formation models").

Any policy brings about one deterministic price path, and the best response to a path is linear.
Every gap is then a sum of squared distances from a best action, so small gaps stay accurate.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridmfg.arrays import Array, read_only
from gridmfg.baselines.base import Baseline, Estimate, Measurement, Solution, action_size
from gridmfg.baselines.feedback import LinearFeedback
from gridmfg.baselines.price_formation.fleet import Flow, fleet_flow
from gridmfg.baselines.riccati import Riccati
from gridmfg.games.price_formation import Auction, PriceFormation
from gridmfg.policies import Mixture, Policy, as_mixture

RANDOM_POLICY_RUNS = 16


class _Run(NamedTuple):
    exploitability: float
    regret: float
    social_gap: float
    cost: float
    price: Array


@dataclass(frozen=True, eq=False)
class _KnownPrices:
    """A crowd with no common noise, whose every auction is known beforehand."""

    price: Array
    mean_bid: Array

    def reset(self, markets: int, rng: np.random.Generator) -> None:
        """There is nothing to draw."""

    def clear(self, step: int, market: Array, rng: np.random.Generator) -> Auction:
        return Auction(self.price[step].reshape(1, 1), self.mean_bid[step].reshape(1, 1))


class PriceFormationBaseline(Baseline):
    def __init__(self, game: PriceFormation) -> None:
        self.game = game
        self.riccati = Riccati(
            game.steps, game.dt, game.wear_cost, game.charge_cost, game.terminal_cost
        )
        # Balance fixes the mean charge whatever the bids, and all best responses spread alike.
        self.mean_charge = self._start + game.dt * np.concatenate([[0], np.cumsum(game.supply)])
        variance = [np.ptp(game.initial_charge) ** 2 / 12]
        for carry in self.riccati.carry:
            variance.append(carry**2 * variance[-1] + game.noise**2)
        self.charge_std = np.sqrt(variance)
        self.bid_std = game.wear_cost * self.riccati.gain * self.charge_std[:-1]
        self.price = self._equilibrium_price()

    def solve(self, concept: str) -> Solution:
        """Payments are transfers, so the equilibrium is also the planner's optimum."""
        game = self.game
        # Costs are quadratic, so two nodes a standard deviation out give their means exactly.
        spread = np.array([[-1.0], [1.0]]) * self.charge_std
        charge = self.mean_charge + spread
        rate = game.supply - self.riccati.gain * spread[:, :-1]
        cost = game.running_cost(charge[:, :-1], rate, self.price).sum(axis=1)
        cost = float(np.mean(cost + game.final_cost(charge[:, -1])))
        return Solution(
            concept=concept,
            policy=self._best_bids(self.price),
            cost=cost,
            social_cost=cost - game.dt * float(self.price @ game.supply),
            price=read_only(self.price),
            mean_action=read_only(self._mean_bid(self.price)),
            action_std=read_only(self.bid_std),
        )

    def measure(self, population: Mixture, seed: int) -> Measurement:
        """By quadrature, so the only sampling is a random policy's own, and `seed` is not used."""
        runs = [self._run(population), self._run(population)]
        if all(np.array_equal(*figures) for figures in zip(*runs, strict=True)):
            del runs[1]
        else:
            runs += [self._run(population) for _ in range(RANDOM_POLICY_RUNS - 2)]
        *figures, prices = (np.array(figure) for figure in zip(*runs, strict=True))
        exploitability, regret, social_gap, cost = (Estimate.of(figure) for figure in figures)
        price = prices.mean(axis=0)
        return Measurement(
            exploitability,
            regret,
            social_gap,
            cost,
            price=price,
            price_error=float(np.sqrt(np.mean((price - self.price) ** 2))),
        )

    def best_response(self, population: Policy) -> LinearFeedback:
        return self._best_bids(self._price_under(as_mixture(population)))

    def crowd(self, population: Mixture) -> _KnownPrices:
        price = self._price_under(population)
        return _KnownPrices(price, self._mean_bid(price))

    @property
    def _start(self) -> float:
        return sum(self.game.initial_charge) / 2

    def _equilibrium_price(self) -> Array:
        game, charge = self.game, self.mean_charge
        holding = game.dt * game.charge_cost * (charge[:-1] - game.charge_target)
        later_holding = holding.sum() - np.cumsum(holding)
        mean_bid = -game.terminal_cost * (charge[-1] - game.terminal_target) - later_holding
        return game.clearing_price(np.arange(game.steps), mean_bid)

    def _mean_bid(self, price: Array) -> Array:
        return price + self.game.wear_cost * self.game.supply

    def _best_rate_when_empty(self, price: Array) -> Array:
        game = self.game
        return self.riccati.feedforward(
            price,
            stock_slope=-game.charge_cost * game.charge_target,
            terminal_slope=-game.terminal_cost * game.terminal_target,
        )

    def _best_bids(self, price: Array) -> LinearFeedback:
        wear = self.game.wear_cost
        table = [price + wear * self._best_rate_when_empty(price), -wear * self.riccati.gain]
        return LinearFeedback(np.column_stack(table), len(self.game.observation_names))

    def _price_under(self, population: Mixture) -> Array:
        """In closed form for an unclipped average of best responses, else by quadrature."""
        game, (policy, *others) = self.game, population.policies
        if isinstance(policy, LinearFeedback) and not others:
            intercept, slope = policy.coefficients.T
            if len(slope) == game.steps and np.allclose(slope, -game.wear_cost * self.riccati.gain):
                mean_bid = intercept + slope * self.mean_charge[:-1]
                if action_size(mean_bid, self.bid_std) <= game.max_action:
                    return game.clearing_price(np.arange(game.steps), mean_bid)
        return fleet_flow(game, population).price

    def _run(self, population: Mixture) -> _Run:
        together = fleet_flow(self.game, population)
        alone = fleet_flow(self.game, population, self.price)
        return _Run(
            exploitability=self._loss(together, together.price),
            regret=self._loss(alone, self.price),
            # Balance makes payments at the equilibrium price the same sum under every policy.
            social_gap=self._loss(together, self.price),
            cost=together.cost,
            price=together.price,
        )

    def _loss(self, flow: Flow, price: Array) -> float:
        """What the flow's charging costs beyond the best response, both paid for at `price`."""
        when_empty, total = self._best_rate_when_empty(price), 0.0
        for step, (charge, rate) in enumerate(zip(flow.charge, flow.rate, strict=True)):
            best = when_empty[step] - self.riccati.gain[step] * charge.points
            total += charge.mean(self.riccati.loss(step, rate - best))
        return total

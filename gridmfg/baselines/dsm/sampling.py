"""Unbiased samples of any policy's gaps under common noise.

A gap is a sum of squared misses of a best action. Three things keep its estimate honest:

1. Misses are measured from the equilibrium under the same common noise, so errors shrink with them.
2. Two independent halves of homes live in each market, and a squared mean over homes is the
   product of their two means. Sampling noise then cancels instead of being squared.
3. The best response may use the expected future, not the sampled one. So markets come in twins,
   whose common noise parts at a random step. How their futures differ from there measures the
   conditional variance, which is exactly what foresight would add to the square.

Markets are laid out as (2 halves, 2 twins, pairs), flattened. Each pair gives one sample.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from gridmfg.arrays import Array
from gridmfg.baselines.dsm.affine import BACKLOG, DEMAND, AffineModel, Optimum, mean_action_in
from gridmfg.baselines.dsm.crowds import AffineCrowd, Play, samples_of, weighted
from gridmfg.games.dsm.rules import Market, Tariff
from gridmfg.policies import Mixture


class Draws(NamedTuple):
    """Independent samples (pairs,) of each figure; `price` is (pairs, steps).

    `planner_loss` and `aggregator_loss` are a flexible home's share of the cost above that optimum.
    """

    exploitability: Array
    regret: Array
    planner_loss: Array
    aggregator_loss: Array
    squared_price_error: Array
    price: Array


class Sampler:
    """Draws under one set of common noise, which `seed` fixes whatever the policy."""

    def __init__(
        self, model: AffineModel, optima: Mapping[str, Optimum], pairs: int, seed: int
    ) -> None:
        self.model, self.game, self.optima, self.pairs = model, model.game, optima, pairs
        common_seed, self._own_seed = np.random.SeedSequence(seed).spawn(2)
        rng = np.random.default_rng(common_seed)
        self.last_shared_step = rng.integers(self.game.steps, size=pairs)
        self.equilibrium = list(self._equilibrium_path(rng))
        self._own_feedback = model.own_feedback()[:, 0]

    def draw(self, population: Mixture, homes: int) -> Draws:
        """With about `homes` in each half of each market."""
        game, rng = self.game, np.random.default_rng(self._own_seed)
        samples = samples_of(game, population, 4 * self.pairs, homes, rng)
        mean_backlog = game.first_market(4 * self.pairs).mean_backlog
        spread = np.zeros(self.pairs)
        losses = {concept: np.zeros(self.pairs) for concept in ("planner", "aggregator")}
        misses, shifts, prices = [], [], []
        for step, (reference, reference_tariff) in enumerate(self.equilibrium):
            market = reference._replace(mean_backlog=mean_backlog)
            plays = [sample.play(step, market, rng) for sample in samples]
            mean_action = weighted(population, [play.mean_action for play in plays])
            tariff = game.tariff(step, market, mean_action)

            spread += self._spread_loss(step, population, plays, mean_backlog, mean_action)
            for concept, loss in losses.items():
                table, stiffness = self.optima[concept]
                miss = mean_action - mean_action_in(table, step, *market[1:])
                loss += self._product(game.dt / 2 * stiffness[step][market.left] * miss, miss)
            backlog_shift = mean_backlog - reference.mean_backlog
            best = reference_tariff.mean_action - self.model.own.gain[step] * backlog_shift
            misses.append(mean_action - best)
            shifts.append(_unit_cost(tariff) - _unit_cost(reference_tariff))
            prices.append((tariff.price, tariff.price - reference_tariff.price))
            mean_backlog = mean_backlog + game.dt * mean_action
        return Draws(
            exploitability=spread + self._mean_loss(np.array(misses), np.array(shifts)),
            regret=self._regret(population, homes // 8, rng),
            planner_loss=spread + losses["planner"],
            aggregator_loss=spread + losses["aggregator"],
            squared_price_error=np.mean([self._product(gap, gap) for _, gap in prices], axis=0),
            price=np.column_stack([self._by_pair(price) for price, _ in prices]),
        )

    def _equilibrium_path(self, rng: np.random.Generator) -> Iterator[tuple[Market, Tariff]]:
        crowd = AffineCrowd(self.game, self.optima["nash"].table)
        market = self.game.first_market(4 * self.pairs)
        rows = np.arange(4 * self.pairs)
        pair, twin = rows % self.pairs, rows % (2 * self.pairs)
        for step in range(self.game.steps):
            tariff = crowd.clear(step, market, rng)
            yield market, tariff
            source = np.where(step < self.last_shared_step[pair], pair, twin)
            drawn = self.game.next_market(step, market, tariff, rng)
            market = Market(*(values[source] for values in drawn))

    def _own_miss(self, step: int, play: Play) -> Array:
        """Actions less the part of a best action that depends on the home's own state."""
        slopes = self._own_feedback[step]
        return np.asarray(
            play.actions - slopes[DEMAND] * play.demand - slopes[BACKLOG] * play.backlog
        )

    def _spread_loss(
        self, step: int, population: Mixture, plays: list[Play], backlog: Array, action: Array
    ) -> Array:
        """The loss from how homes differ in their misses, within and between policies."""
        own, variances = self.model.own, []
        for play in plays:
            within = self._own_miss(step, play).var(axis=1, ddof=1)
            apart = play.mean_action - action + own.gain[step] * (play.mean_backlog - backlog)
            variances.append(self._by_pair(within) + self._product(apart, apart))
        return np.asarray(own.dt / 2 * own.stiffness[step] * weighted(population, variances))

    def _mean_loss(self, misses: Array, shifts: Array) -> Array:
        """The loss from the mean miss, (steps, markets, 1), once prices move by `shifts`."""
        own, steps = self.model.own, self.game.steps
        weight = own.dt / 2 * own.stiffness
        with_foresight = own.feedforward(shifts, 0, 0)
        loss = sum(
            weight[step] * self._product(miss, miss)
            for step, miss in enumerate(misses - with_foresight)
        )
        from_future = with_foresight + shifts / own.stiffness.reshape(-1, 1, 1)
        by_twin = from_future.reshape(steps, 2, 2, self.pairs)
        parted = by_twin[self.last_shared_step, :, :, np.arange(self.pairs)]
        variance = np.prod(parted[..., 0] - parted[..., 1], axis=1) / 2
        return np.asarray(loss - steps * weight[self.last_shared_step] * variance)

    def _regret(self, population: Mixture, homes: int, rng: np.random.Generator) -> Array:
        """Homes that play the policy where the crowd plays the equilibrium."""
        samples = samples_of(self.game, population, 4 * self.pairs, homes, rng)
        regret = np.zeros(self.pairs)
        for step, (market, tariff) in enumerate(self.equilibrium):
            mean_home = Play(market.mean_demand, market.mean_backlog, *[tariff.mean_action] * 3)
            best = self._own_miss(step, mean_home)
            misses = [self._own_miss(step, each.play(step, market, rng)) - best for each in samples]
            losses = [self.model.own.loss(step, miss).mean(axis=1) for miss in misses]
            regret += self._by_pair(weighted(population, losses))
        return regret

    def _by_pair(self, values: Array) -> Array:
        return np.asarray(values.reshape(4, self.pairs).mean(axis=0))

    def _product(self, first: Array, second: Array) -> Array:
        """The first half's value times the second's, as a mean over the twins."""
        halves = 2, 2, self.pairs
        return np.asarray((first.reshape(halves)[0] * second.reshape(halves)[1]).mean(axis=0))


def _unit_cost(tariff: Tariff) -> Array:
    return np.asarray(tariff.price + tariff.penalty)

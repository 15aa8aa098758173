"""Scores and solutions of a finite game, for infinitely many agents or for N players.

The agents' noise and the weather are both followed exactly, on the tree of signals. So this does
not use the scorer of weighted agents. A best response knows its own state and the signals so far,
and neither the regime nor the future.
"""

from functools import cached_property, partial
from typing import Any

import numpy as np

from gridmfg.baselines.core import base
from gridmfg.baselines.core.base import Baseline, Certificate, Estimate, Measurement, Solution
from gridmfg.baselines.core.disk_cache import remembered
from gridmfg.baselines.finite.playing import samples_of_flows
from gridmfg.baselines.finite.policy import Flows
from gridmfg.baselines.finite.program import programs
from gridmfg.baselines.finite.tree import Tree
from gridmfg.games.core.parameters import is_built_in
from gridmfg.games.core.simulation import ListedCrowd, MarketFinder
from gridmfg.games.finite.game import FiniteGame, Purchase
from gridmfg.games.finite.tables import price_curve
from gridmfg.games.finite.weather import Sky
from gridmfg.policies import AnyPolicy, Mixture, as_mixture
from gridmfg.support.arrays import Array, read_only
from gridmfg.support.progress import working


class FiniteBaseline(Baseline):
    """The equilibrium's prices and cost are unique, and it is the planner's optimum too."""

    game: FiniteGame
    tolerance, has_one_equilibrium = 1e-6, True
    question: tuple[int, ...] = ()
    """What tells its equilibrium from others of the same game, on disk."""

    def __init__(self, game: FiniteGame) -> None:
        self.game, self.tree = game, Tree(game)
        self.own_cost = self.tree.cost

    def solve(self, concept: str) -> Solution:
        tree, flows = self.tree, self.equilibrium_flows
        shares = tree.expected(flows.sum(axis=1))
        return Solution(
            concept=concept,
            policy=Flows(tree, flows, self.response(flows).best).policy,
            cost=self.total(flows, self.step_costs(flows)),
            social_cost=self.social_cost(flows),
            price=read_only(self.expected_price(flows)),
            mean_action=read_only(shares),
            action_std=read_only(np.sqrt(np.maximum(shares * (1 - shares), 0))),
            largest_action=1.0,
        )

    @working("scoring the policy")
    def measure(self, population: Mixture, seed: int) -> Measurement:
        flows, figures = self._measured(population, seed)
        price, (exploitability, regret, social_gap, cost) = self.expected_price(flows), figures
        return Measurement(exploitability, regret, social_gap, cost, price, self.price_error(flows))

    def gaps_by_step(self, population: Mixture, seed: int) -> tuple[Array, Array]:
        flows = self.flows_of(population, seed)
        own, usual = (self._losses(x)[0] for x in (flows, self.equilibrium_flows))
        expected = self.tree.expected
        return expected((flows * own).sum(axis=(1, 2))), expected((flows * usual).sum(axis=(1, 2)))

    def chances_by_state(self, population: Mixture, seed: int) -> list[Array]:
        """The policy's and the equilibrium's (steps, S, A), and NaN where next to nobody is."""
        both = map(self.tree.expected, (self.flows_of(population, seed), self.equilibrium_flows))
        with_mass = ((flows, flows.sum(axis=2, keepdims=True)) for flows in both)
        return [read_only(x / np.where(mass > 1e-6, mass, np.nan)) for x, mass in with_mass]

    def best_response(self, population: AnyPolicy, concept: str = "nash") -> Flows:
        return self.response(self.flows_of(as_mixture(population)))

    def crowd(self, population: Mixture) -> ListedCrowd:
        """A step lists a market for each of its nodes in each regime."""
        tree, flows = self.tree, self.flows_of(population)
        prices = tree.prices(tree.mean_draw(flows))
        shares = flows.sum(axis=1)[:, np.newaxis, np.newaxis].repeat(prices.shape[1], axis=1)
        clearings = [
            Purchase(prices[nodes].reshape(-1, 1), np.concatenate(shares[nodes]))
            for _, nodes in tree.by_step()
        ]
        return ListedCrowd(clearings, self.market_finder(population))

    def market_finder(self, population: Mixture) -> MarketFinder:
        return partial(_place_of, self.tree.belief.shape[1])

    def caveat(self) -> str | None:
        gap = self.exploitability(self.equilibrium_flows)
        certificate = Certificate(gap, self._idle_gap, self.tolerance, self._rounding)
        return certificate.caveat("A price that jumps, or nearly so, may leave the game with none")

    # The figures of a crowd's flows.

    def flows_of(self, population: Mixture, seed: int = 0) -> Array:
        *_, largest = samples_of_flows(self.tree, population, np.random.default_rng(seed))
        return np.asarray(np.mean(largest, axis=0))

    def price_at(self, mean_draw: Array) -> Array:
        """What an agent expects to pay in each node, for mean draws (nodes, ...)."""
        return self.tree.believed(self.tree.prices(mean_draw))

    def expected_price(self, flows: Array) -> Array:
        """(steps,)"""
        return self.tree.expected(self.tree.believed(self.tree.prices(self.tree.mean_draw(flows))))

    def step_costs(self, crowd: Array) -> Array:
        """(nodes, S, A), with the bill, for an agent in a crowd with these flows."""
        price = self.price_at(self.tree.mean_draw(crowd))
        return np.asarray(self.own_cost + price[:, np.newaxis, np.newaxis] * self.tree.draw)

    def total(self, flows: Array, amounts: Array) -> float:
        """The expected sum over an episode of amounts (nodes, S, A)."""
        return float(self.tree.chance @ np.einsum("nsa,nsa->n", flows, amounts))

    def exploitability(self, flows: Array) -> float:
        return self.total(flows, self._losses(flows)[0])

    def regret(self, flows: Array) -> float:
        return np.nan if self.why_unsolved else self.total(flows, self._usual_losses)

    def response(self, crowd: Array) -> Flows:
        best = np.eye(crowd.shape[2])[self._losses(crowd)[0].argmin(axis=2)]
        return Flows(self.tree, self.tree.flows(best), best)

    def price_error(self, flows: Array) -> float | None:
        if self.why_unsolved:
            return None
        tree = self.tree
        own, exact = (tree.prices(tree.mean_draw(x)) for x in (flows, self.equilibrium_flows))
        return float(np.sqrt(tree.expected(tree.believed((own - exact) ** 2)).mean()))

    def social_cost(self, flows: Array) -> float:
        """The agents' own costs, plus the integral of the price up to their mean draw."""
        tree, means = self.tree, self.tree.mean_draw(flows)
        prices, integrals = tree.prices(means), np.empty(tree.belief.shape)
        for (_, nodes), (knots, heights, areas) in zip(tree.by_step(), self._curves, strict=True):
            at = np.searchsorted(knots, means[nodes]).clip(max=len(knots) - 1)
            beyond = (knots[at] - means[nodes])[:, np.newaxis] * (heights[at] + prices[nodes]) / 2
            integrals[nodes] = areas[at] - beyond
        return self.total(flows, tree.cost) + float(tree.chance @ tree.believed(integrals))

    @cached_property
    def is_linear(self) -> bool:
        """Whether the price is linear in the mean draw, at each step and in each regime."""
        lines = ((x, np.linspace(x[0], x[-1], len(x))) for _, x, _ in self._curves)
        return all(np.abs(x - line).max() <= 1e-11 * np.abs(x).max() for x, line in lines)

    @cached_property
    def equilibrium_flows(self) -> Array:
        """Only these are kept on disk, and only for our own games. A user's price may change."""
        if not is_built_in(self.game):
            return self._solved()
        return remembered([self.game.parameters(), *self.question], self._solved)

    def _solved(self) -> Array:
        tree, tried = self.tree, [(self._idle_gap, self._idling)]
        wanted = self.tolerance / 20 * self._idle_gap + self._rounding
        found = programs(tree, self.own_cost, self.price_at, self.is_linear, self._idle_gap)
        with working("solving the market"):
            while tried[-1][0] > wanted and (flows := next(found, None)) is not None:
                # Playing the program's chances takes its small errors of balance out of the flows.
                flows = tree.flows(Flows(tree, flows, self.response(flows).best).chances)
                tried.append((self.exploitability(flows), flows))
        return min(tried, key=lambda each: each[0])[1]

    def _measured(self, population: Mixture, seed: int) -> tuple[Array, list[Estimate]]:
        """The flows, and then the three gaps and the cost."""

        def figures_of(plays: list[Array]) -> list[float]:
            flows = np.mean(plays, axis=0)
            losses, least = self._losses(flows)
            gap = self.total(flows, losses)
            if self.why_unsolved:
                return [gap, 0.0, 0.0, least + gap]
            social_gap = self.social_cost(flows) - self._least_social_cost
            return [gap, self.regret(flows), social_gap, least + gap]

        for plays in samples_of_flows(self.tree, population, np.random.default_rng(seed)):
            figures = with_errors(plays, figures_of)
            if all(gap.stderr <= base.TARGET_ERROR / 2 * gap.value for gap in figures[:2]):
                break
        return np.mean(plays, axis=0), figures

    def _losses(self, crowd: Array) -> tuple[Array, float]:
        return self.tree.losses(self.step_costs(crowd))

    @cached_property
    def _usual_losses(self) -> Array:
        return self._losses(self.equilibrium_flows)[0]

    @cached_property
    def _least_social_cost(self) -> float:
        return self.social_cost(self.equilibrium_flows)

    @cached_property
    def _idling(self) -> Array:
        first_choice = np.zeros(self.tree.cost.shape)
        first_choice[..., 0] = 1
        return self.tree.flows(first_choice)

    @cached_property
    def _idle_gap(self) -> float:
        return self.exploitability(self._idling)

    @cached_property
    def _rounding(self) -> float:
        """A gap below this is lost in the rounding of the costs."""
        return 1e-13 * self.total(self._idling, np.abs(self.step_costs(self._idling)))

    @cached_property
    def _curves(self) -> list[tuple[Array, Array, Array]]:
        """For each step: mean draws (points,), and the price and its integral (points, regimes).

        The integral starts at the mean draw that is nearest to 0.
        """
        curves = []
        for means, prices in (price_curve(self.game, step) for step in range(self.game.steps)):
            strips = np.diff(means, axis=0) * (prices[1:] + prices[:-1]) / 2
            areas = np.cumsum(np.vstack([0 * strips[:1], strips]), axis=0)
            at_zero = [np.interp(0, means[:, 0], each) for each in areas.T]
            curves.append((means[:, 0], prices, areas - at_zero))
        return curves


def with_errors(plays: list[Array], figures_of: Any) -> list[Estimate]:
    """A best response gains from the noise in sampled prices, most of all near an equilibrium.

    There the jackknife takes off only half of that bias, so what it takes off counts as an error.
    """
    found = base.jackknifed(plays, figures_of)
    if len(plays) == 1:
        return found
    pairs = zip(found, figures_of(plays), strict=True)
    return [x._replace(stderr=float(np.hypot(x.stderr, plain - x.value))) for x, plain in pairs]


def _place_of(regimes: int, step: int, market: Sky) -> Array:
    return np.asarray(market.history[:, 0] * regimes + market.regime[:, 0])

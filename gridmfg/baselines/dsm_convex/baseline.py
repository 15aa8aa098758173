"""The convex contract's ground truth: homes on every own path, at every node of the tree.

Prices are what a unit of consumption pays at each node, one step after another.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from gridmfg.baselines.core.base import Certificate, Measurement, PriceBelief
from gridmfg.baselines.core.nodes import Nodes, Played
from gridmfg.baselines.core.scorer import Course, NodeBaseline
from gridmfg.baselines.dsm_convex.policy import TreeResponse
from gridmfg.baselines.dsm_convex.tree import Tree, optimal_actions, tree_of, why_not_convex
from gridmfg.errors import InputError
from gridmfg.games.core.pure import Rng
from gridmfg.games.core.simulation import MarketFinder
from gridmfg.games.dsm.kernels import FlexibleHomes, Rates, bill
from gridmfg.games.dsm_convex.game import ConvexDemandResponse, TreeMarket
from gridmfg.policies import AnyPolicy, Mixture, PurePolicy, as_mixture
from gridmfg.support.arrays import Array
from gridmfg.support.progress import working

RANDOM_COPIES = 8
"""Homes on each own path for a random policy, whose noise the penalty would amplify."""


@dataclass(frozen=True)
class _OnOwnPaths(Nodes):
    """Homes who share out all paths of their own demand between them."""

    tree: Tree

    def moved_to(self, step: int, agents: FlexibleHomes) -> Nodes:
        level = self.tree.levels[min(step, len(self.tree.levels) - 1)]
        factor = np.repeat(level.factors[level.rises], len(self.weights) // len(level.rises))
        in_each_market = np.tile(factor, (len(agents.factor), 1))
        return super().moved_to(step, agents._replace(factor=in_each_market))


class TreeBaseline(NodeBaseline):
    game: ConvexDemandResponse
    tolerance, has_one_equilibrium, keeps_episodes = 1e-9, True, False

    def __init__(self, game: ConvexDemandResponse) -> None:
        self.game, self.tree = game, tree_of(game)
        self.chances = [level.chance for level in self.tree.levels]
        self._paths = len(self.tree.levels[-1].rises)

    def first_nodes(self, copies: int = 1) -> tuple[FlexibleHomes, Array]:
        homes = copies * self._paths
        return self.game.agents_at_start((1, homes), {}), np.full(homes, 1 / homes)

    def group(self, policy: PurePolicy, share: float, copies: int, rng: Rng) -> Nodes:
        return _OnOwnPaths(*self.first_nodes(copies), self.tree)

    def copies_for(self, population: Mixture) -> Sequence[int]:
        return (RANDOM_COPIES,)

    def branched(self, step: int, market: TreeMarket) -> tuple[TreeMarket, Array]:
        level = self.tree.levels[step]
        return level.market._replace(mean_backlog=market.mean_backlog[level.parent]), level.parent

    def market_finder(self, population: Mixture) -> MarketFinder:
        return partial(_node_of, self.tree)

    def prices_of(self, clearings: Sequence[Rates], concept: str = "nash") -> Array:
        rates = [
            self.game.marginal_rate(concept, step, self.tree.levels[step].market, each.mean_action)
            for step, each in enumerate(clearings)
        ]
        return np.concatenate(rates).ravel()

    def respond(self, prices: Array) -> TreeResponse:
        return TreeResponse(self.game, prices)

    @working("solving the market")
    def equilibrium_prices(self, concept: str) -> Array:
        if concept != "nash" and (reason := why_not_convex(self.tree, concept)):
            raise InputError(reason)
        actions = optimal_actions(self.tree, partial(self._rate_and_slope, concept))
        means = (each.mean(axis=1, keepdims=True) for each in actions)
        return self.prices_of(self._rates_at(means), concept)

    def play_response(self, prices: Array, given: Sequence[Rates] | None = None) -> Course:
        """Newton's method gives the best actions on the tree, which need no table."""
        rates = self.respond(prices).rates_on_tree
        actions = optimal_actions(self.tree, lambda step, _: (rates[step], None))
        by_home = [np.repeat(x, self._paths // x.shape[1]).reshape(-1, 1) for x in actions]
        return self.play_actions(by_home, given)

    def least_cost(self, clearings: Sequence[Rates]) -> float:
        return self.play_response(self.prices_of(clearings), clearings).cost

    def losses_by_step(self, steps: Iterable[Played], clearings: Sequence[Rates]) -> Array:
        response = self.respond(self.prices_of(clearings))
        losses = [x.start.mean(response.disadvantages(x.start.state, x.actions)) for x in steps]
        return self.expected(losses)

    def clearings(self, population: Mixture) -> Sequence[Rates]:
        return self.own_market(population, np.random.default_rng(0))[0].clearings

    def repriced(self, means: Sequence[Rates]) -> list[Rates]:
        return self._rates_at(each.mean_action for each in means)

    def cost_at(self, course: Course, clearings: Sequence[Rates]) -> float:
        game, more = self.game, []
        for step, (own, new) in enumerate(zip(course.clearings, clearings, strict=True)):
            consumption = self.tree.levels[step].market.common_demand + own.mean_action
            rises = new.price - own.price, new.penalty - own.penalty
            more.append(bill(game.terms, game.asked[step], consumption, *rises))
        return course.cost + float(self.expected(more).sum())

    def social_cost(self, course: Course) -> float:
        game, pairs = self.game, zip(self.tree.levels, course.clearings, strict=True)
        by_step = [game.standard_cost(x.demand, y.price).mean(axis=1) for x, y in pairs]
        standard = self.expected(by_step).sum()
        return float((1 - game.standard_share) * course.cost + game.standard_share * standard)

    @property
    def has_planner(self) -> bool:
        return not self._why_no_planner

    def measure(self, population: Mixture, seed: int) -> Measurement:
        found, doubt = super().measure(population, seed), self._why_no_planner
        return found.without(["social_gap"], doubt and f"there is no social gap, as {doubt}")

    def best_response(self, population: AnyPolicy, concept: str = "nash") -> PriceBelief:
        if isinstance(population, TreeResponse):  # Fictitious play passes its bare response.
            clearings = self.play_response(population.rates).clearings
        else:
            clearings = self.clearings(as_mixture(population))
        return PriceBelief(self.prices_of(clearings, concept), self.respond)

    def caveat(self) -> str | None:
        """The policy comes from a dynamic program, and its best response from Newton's method."""
        gap = self.loss(self.play(as_mixture(self.solve("nash").policy)))
        return Certificate(gap, self.idle_gap, 1e-6).caveat("Wider ramps are easier to follow")

    @cached_property
    def _why_no_planner(self) -> str | None:
        return why_not_convex(self.tree, "planner")

    def _rates_at(self, mean_actions: Iterable[Array]) -> list[Rates]:
        pairs = enumerate(zip(self.tree.levels, mean_actions, strict=True))
        return [self.game.rates_at(step, level.market, mean) for step, (level, mean) in pairs]

    def _rate_and_slope(self, concept: str, step: int, mean_action: Array) -> tuple[Array, Array]:
        market = self.tree.levels[step].market
        price, penalty = self.game.marginal_slopes(concept, step, market, mean_action)
        return self.game.marginal_rate(concept, step, market, mean_action), price + penalty


def _node_of(tree: Tree, step: int, market: TreeMarket) -> Array:
    return tree.node(step, market.history)

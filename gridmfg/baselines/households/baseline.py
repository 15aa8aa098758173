"""Households. Nothing is random once a home has its type, so there is a node for each type."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from gridmfg.baselines.core.base import Certificate, stacked
from gridmfg.baselines.core.grids import GridBaseline, SplitBaseline, forecast_in
from gridmfg.baselines.core.nodes import Position
from gridmfg.baselines.core.scorer import Course
from gridmfg.baselines.core.solvers import anderson
from gridmfg.baselines.households.policy import Replanning
from gridmfg.errors import listed
from gridmfg.games.core.grids import Dispatched
from gridmfg.games.core.pure import State
from gridmfg.games.core.simulation import MarketFinder
from gridmfg.games.households.kernels import HOURS, Home, Homes, Market, usual_rates, whole_demand
from gridmfg.games.households.markets import HouseholdMarkets, Households
from gridmfg.games.households.planning import CAR, DayPlans, best_plans
from gridmfg.grid.problem import Problem
from gridmfg.policies import Mixture
from gridmfg.support.arrays import Array, read_only
from gridmfg.support.progress import working

LEAST_NODES = 512
"""A small table is repeated, so that a random policy's own noise averages out."""
POLISHING_STEPS, DAMPING = 40, 0.1
NEAR, JUMP = 1e-5, 0.1
"""A price jumps if it changes by `JUMP` $/MWh when the homes' draw changes by the share `NEAR`."""
LEAST_RISE = 1e-4
"""As `cost_rise`. With a linear cost the dual would have a kink, which the search cannot pass."""
MOST_EVALUATIONS = 600

CURE = "raise elasticity, change the load or the number of homes, or add generators"


class HouseholdBaseline(GridBaseline):
    game: Households
    tolerance = 1e-6
    advice = f"It sits on or near a jump in the price: {CURE}"

    def __init__(self, game: Households) -> None:
        self.game, self.other_load, self.size = game, game.loads[..., np.newaxis], game.homes
        types = game.table.shape[1]
        self._types = np.tile(np.arange(types), math.ceil(LEAST_NODES / types))

    def first_nodes(self) -> tuple[Homes, Array]:
        count = len(self._types)
        homes = self.game.agents_at_start((1, count), {"type": self._types[np.newaxis]})
        return homes, np.full(count, 1 / count)

    def respond(self, prices: Array) -> Replanning:
        return Replanning.for_game(self.game, read_only([prices]).__getitem__)

    def equilibrium_prices(self, concept: str) -> Array:
        return self._believed

    def cost_to_come(self, clearings: Sequence[Dispatched]) -> Callable[[Position], float]:
        price = self.prices_of(clearings)
        return lambda start: float(start.weights @ self._plans(price, start.state).cost)

    def least_cost(self, clearings: Sequence[Dispatched]) -> float:
        return float(self._plans(self.prices_of(clearings)).cost.mean())

    def play_response(self, prices: Array) -> Course:
        """Each type asks for the shifts that give its plan, and need not plan again each hour."""
        game, rates = self.game, self._plans(prices).rates
        home, car = Home(*game.table[..., np.newaxis]), rates[..., CAR]
        need_left = home.need * game.need_scale - (car.cumsum(axis=1) - car)
        usual = np.stack(usual_rates(home, np.arange(HOURS), need_left, game.colds), axis=-1)
        return self.play_actions(list((rates - usual)[self._types].swapaxes(0, 1)))

    def clearings(self, population: Mixture) -> Sequence[Dispatched]:
        policy, *others = population.policies
        prices = policy.price_for(self.game) if isinstance(policy, Replanning) else None
        if prices is None or others:
            return super().clearings(population)
        return self.play_response(prices).clearings

    def caveat(self) -> str | None:
        # Elastic demand turns each jump into a steep slope, which `_jumps` would take for one.
        if not self.game.elasticity and len(steps := self._jumps()):
            return (
                f"the equilibrium is not certified: it sits on a jump in the price, at steps "
                f"{listed(steps.tolist())}, so rounding decides what the homes pay there: {CURE}"
            )
        return super().caveat()

    def _jumps(self) -> Array:
        """The steps at which the equilibrium sits on a jump in the price."""
        own = stacked(self.usual_clearings, "demand") - self.other_load
        below, above = (self.dispatch(self.other_load + own * (1 + x * NEAR)).lmp for x in (-1, 1))
        return np.flatnonzero(above - below > JUMP)

    @cached_property
    def _believed(self) -> Array:
        """(24,), the prices to which the equilibrium's policy responds."""

        def attempt(believed: Array) -> tuple[tuple[float, Array], Array, Array]:
            course = self.play_response(believed)
            return (
                (self.loss(course), believed),
                believed,
                self.prices_of(course.clearings) - believed,
            )

        with working("solving the market"):
            start = self._dual_prices()
        tried, wanted = [], Certificate(0, self.idle_gap, self.tolerance).allowed / 1000
        # Where the homes move the price a lot, a small error in it grows. Iterating takes that off.
        attempts = anderson(attempt, start, DAMPING, POLISHING_STEPS)
        for gap, believed in islice(attempts, POLISHING_STEPS):
            tried.append((gap, believed))
            if gap <= wanted:
                break
        return min(tried, key=lambda each: each[0])[1]

    def _dual_prices(self) -> Array:
        """The prices (24,) that maximise the dual of the equilibrium's convex program.

        At given prices each home and each generator does what is best for itself. The sum of their
        least costs is concave in the prices, and its gradient is the demand less the supply.
        """
        game = self.game

        def minus_dual(price: Array) -> tuple[float, Array]:
            (profit, supply), plans = self._generators_at(price), self._plans(price)
            demand = whole_demand(0.0, game.homes, plans.rates.sum(axis=2).mean(axis=0))
            return profit - game.homes * plans.cost.mean(), supply - demand

        # Load is shed at the cap and spilled at minus it, so prices stay between those.
        return least_of(minus_dual, game._idle_prices[0], -game.price_cap, game.price_cap)

    def _generators_at(self, price: Array) -> tuple[float, Array]:
        """Their profit less the bill of the other load, and the MW (24,) left for the homes."""
        units, load = self._units, self.game.loads[0] - self._units.must_run
        margin = price[:, np.newaxis] - units.linear
        output = np.clip(margin / units.quadratic, units.low, units.high)
        profit = np.sum((margin - units.quadratic / 2 * output) * output)
        return profit - price @ load, output.sum(axis=1) - load

    @cached_property
    def _units(self) -> Problem:
        return Problem(self.game.network.with_rising_costs(LEAST_RISE))

    def _plans(self, price: Array, state: State | None = None) -> DayPlans:
        """From the `state` of one market's nodes, or else for each type from its start."""
        game, (step, agents, _) = self.game, state or self._types_at_start
        traits, charged, warmth, *peak = (each[..., 0, :] for each in agents)
        home, (peak_cost, _, *peak_charge) = Home(*traits), game.costs_of_a_plan
        start = step, home.need * game.need_scale - charged, warmth
        day = game.colds[0], game.net_price(price)
        return best_plans(home, start, *day, peak_cost, *peak_charge, *peak)

    @cached_property
    def _types_at_start(self) -> State:
        types = np.arange(self.game.table.shape[1])[np.newaxis]
        return State(0, self.game.agents_at_start(types.shape, {"type": types}), None)


def least_of(function: Callable[[Array], Any], start: Array, low: Any, high: Any) -> Array:
    """Where a convex function, which also returns its gradient, is least within the bounds."""
    from scipy.optimize import Bounds, minimize

    options = {"maxcor": 2 * HOURS, "maxfun": MOST_EVALUATIONS, "ftol": 1e-15, "gtol": 0}
    box = Bounds(low, high)
    found = minimize(function, start, jac=True, method="L-BFGS-B", bounds=box, options=options)
    return np.asarray(found.x)


class MarketsBaseline(SplitBaseline):
    game: HouseholdMarkets
    of_one_market, noun, tolerance = HouseholdBaseline, "market", HouseholdBaseline.tolerance

    def __init__(self, game: HouseholdMarkets) -> None:
        super().__init__(game, game.rows, game.market)

    def response_to(self, believed: Callable[[int], Array]) -> Replanning:
        return Replanning.for_game(self.game, believed)

    def market_finder(self, population: Mixture) -> MarketFinder:
        return _row_of


def _row_of(step: int, market: Market) -> Array:
    return market.row[:, 0]


def preheat(game: Any, seen: Any) -> Any:
    """The reference rule: heat more when the load is low, the day is warm and the car rests."""
    now, mean = forecast_in(game, seen)
    warmer_outdoors = np.cos(2 * np.pi * (seen.time - 3 / 24))
    car = (seen.until_arrival == 0) * seen.need_left / np.maximum(seen.until_departure, 1)
    heat = 0.054 + 0.236 * (mean - now) + 0.452 * warmer_outdoors - 0.118 * car
    return np.stack([0 * heat, heat - 0.384 * seen.warmth], axis=-1)

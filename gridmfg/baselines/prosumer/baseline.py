"""The one-day tasks: prices from a convex program, certified through the real dispatch.

The program and the certificate share nothing but the game's parameters. Gaps are in $ for each MWh
of battery, weighted by storage.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gridmfg.baselines.core.base import Certificate, Solution, stacked
from gridmfg.baselines.core.disk_cache import remembered
from gridmfg.baselines.core.grids import GridBaseline
from gridmfg.baselines.core.nodes import Position
from gridmfg.baselines.core.scorer import Course
from gridmfg.baselines.core.solvers import anderson
from gridmfg.baselines.prosumer.program import Scenarios, program_prices
from gridmfg.errors import NotConverged
from gridmfg.games.core.grids import Dispatched
from gridmfg.games.core.pure import UNIFORM, Rng
from gridmfg.games.core.simulation import MarketFinder
from gridmfg.games.prosumer import kernels
from gridmfg.games.prosumer.game import NodalMarket
from gridmfg.games.prosumer.kernels import Batteries, Day, add_means, follow_table, storage_cost
from gridmfg.games.prosumer.markets import Prosumer
from gridmfg.games.prosumer.planning import BatteryFeedback, BatteryPlan, Plan, best_plan
from gridmfg.policies import Mixture, as_mixture, idle
from gridmfg.policies.tables import interpolate
from gridmfg.support.arrays import Array, read_only
from gridmfg.support.progress import working

MOST_BATTERIES = 16_384
"""Over all buses. Up to 32 buses have 512 quantiles each, and larger grids down to 64."""
PROGRAM_QUANTILES = 8, 32
MANY_SITES = 40
LEAST_PRICE = 1e-4
"""$/MWh. A price at or below it counts as not positive."""
LARGEST_PROGRAM = 4_000
"""Batteries, past which the program is not solved again with more quantiles."""
POLISHING_STEPS = 100
PATIENCE = 15
DAMPING = 0.01
LEVELS = 1025
"""Of the charge, in a battery's plan."""


class _Candidate(NamedTuple):
    """The batteries plan for the `believed` prices, and so bring about `price`."""

    exploitability: float
    believed: Array
    price: Array


def battery_nodes(game: NodalMarket, starts: Array) -> tuple[Batteries, Array]:
    """A battery that starts at each of `starts`, at each bus with storage; and their weights."""
    bus = np.tile(game.sites, len(starts))
    usual_loads = np.full((len(game.load_draws), 1, len(bus)), UNIFORM.usual)
    charge, storage = np.repeat([starts], len(game.sites), axis=1), game.storage[bus]
    return Batteries(charge, bus[np.newaxis], usual_loads), storage / storage.sum()


class ProsumerBaseline(GridBaseline):
    """With `levels` it solves a discrete game of that many charges, all equally likely at first.

    Prices are (scenarios, 24, buses).
    """

    game: Prosumer

    def __init__(self, game: Prosumer, levels: int | None = None) -> None:
        self._between_levels, levels = levels is None, levels or LEVELS
        starts = np.linspace(0, 1, levels)
        if self._between_levels:
            quantiles = 2 ** int(np.clip(np.log2(MOST_BATTERIES / len(game.sites)), 6, 9))
            starts = (np.arange(quantiles) + 0.5) / quantiles
        self.game, self.scenarios, self.size = game, Scenarios(game), game.storage.sum()
        # Batteries start on levels, where the best plan's cost is known.
        self._start_levels = np.rint(game.first_charge(starts) * (levels - 1)).astype(np.intp)
        self.starts = np.linspace(0, 1, levels)[self._start_levels]
        self._no_last_cost = np.broadcast_to(0.0, (len(self.scenarios), game.grid.buses, levels))
        self._weights = np.outer(self.scenarios.chance, game.storage / self.size)
        self._load = self.scenarios.load_scale * game.load
        self._billed_load = (game.reward == "bill") * self.scenarios.load_scale * game.own_load
        self.other_load = self._load - game.storage * self._billed_load

    def first_nodes(self) -> tuple[Batteries, Array]:
        return battery_nodes(self.game, self.starts)

    def first_markets(self) -> tuple[Day, Array]:
        return self.game.first_market(len(self.scenarios)), self.scenarios.chance

    def branched(self, step: int, market: Day) -> tuple[Day, None]:
        shocks = self.scenarios.shown[:, step, np.newaxis].copy()
        return market._replace(shocks=shocks, load_scale=self.scenarios.load_scale[:, step]), None

    def market_finder(self, population: Mixture) -> MarketFinder:
        return _scenario_of

    def prices_of(self, clearings: Sequence[Dispatched]) -> Array:
        return stacked(clearings, "price")

    def expected_price(self, clearings: Sequence[Dispatched]) -> Array:
        """It has an axis of buses, even if there is only one."""
        return super().expected_price(clearings).reshape(kernels.HOURS, -1)

    def respond(self, prices: Array) -> BatteryFeedback:
        """The file of a `BatteryPlan` holds its prices, and is a thousandth of a table's size."""
        if not self._between_levels:
            return self._table(prices)
        game = self.game
        return BatteryPlan(prices, game.worth, game.losses, self.scenarios.knowledge, LEVELS)

    def equilibrium_prices(self, concept: str) -> Array:
        return self._believed

    def solve(self, concept: str) -> Solution:
        """The policy is made anew each time, as those of a year of days would fill the memory."""
        return Solution(concept, self._table(self._believed), *self._figures)

    def optimum(self, concept: str) -> Course:
        return self._equilibrium

    def play(
        self,
        population: Mixture,
        given: Sequence[Any] | None = None,
        copies: int = 1,
        rng: Rng | None = None,
    ) -> Course:
        """Tables do not look at prices, so a kernel follows them, and one dispatch prices all."""
        game, fits = self.game, (kernels.HOURS, self.game.grid.buses)
        if not all(
            isinstance(x, BatteryFeedback) and x.coefficients.shape[::2] == fits
            for x in population.policies
        ):
            return super().play(population, given, copies, rng)
        (drawn, action, _), _ = self._bus_means(population)
        mean_action = action.sum(axis=-1, keepdims=True) / len(game.sites)
        clearings = given or self.cleared(self._load + game.storage * drawn, mean_action)
        paid_for = drawn + self._billed_load
        cost = storage_cost(self.prices_of(clearings), paid_for, game.worth, action)
        return Course(float(np.vdot(self._weights, cost.sum(axis=1))), clearings)

    def least_cost(self, clearings: Sequence[Dispatched]) -> float:
        price = self.prices_of(clearings)
        least = self._plan(price).cost[..., self._start_levels].mean(axis=-1)
        return float(np.vdot(self._weights, least + (price * self._billed_load).sum(axis=1)))

    def cost_to_come(self, clearings: Sequence[Dispatched]) -> Callable[[Position], float]:
        price = self.prices_of(clearings)
        cost, bills = self._plan(price, every_step=True).cost, price * self._billed_load

        def least(start: Position) -> float:
            step, (charge, bus, _), _ = start.state
            table = cost[step] + bills[:, step:].sum(axis=1)[..., np.newaxis]
            rows = bus + table.shape[1] * np.arange(len(table))[:, np.newaxis]
            values = interpolate(table.reshape(-1, table.shape[-1]), rows, charge)
            return float(self.scenarios.chance @ start.mean(values))

        return least

    def caveat(self) -> str | None:
        gap, believed = self.loss(self._equilibrium), self._believed
        advice = (
            "It sits where prices or plans jump, as they do with linear generator costs, shed load "
            "or lossless batteries: raise elasticity or cost_rise, add losses, or lower the storage"
        )
        if not self._is_positive(believed):
            at_sites = np.where(self.game.storage > 0, believed, np.inf)
            _, hour, bus = np.unravel_index(at_sites.argmin(), believed.shape)
            advice = (
                f"The price at bus {self.game.grid.bus_ids[bus]} in hour {hour} is not positive, "
                "so batteries gain by wasting energy and the program is not convex: give that bus "
                "no storage. population_env still runs"
            )
        return Certificate(gap, self.idle_gap).caveat(advice)

    @cached_property
    def _figures(self) -> tuple[float, float, Array, Array, Array, float]:
        """The figures of a `Solution`. Its actions are by bus, and within the batteries' limits."""
        (_, action, square), largest = self._bus_means(as_mixture(self._table(self._believed)))
        mean, square = (np.tensordot(self.scenarios.chance, x, 1) for x in (action, square))
        course, std = self._equilibrium, np.maximum(square - mean**2, 0) ** 0.5
        arrays = read_only(self.expected_price(course.clearings)), read_only(mean), read_only(std)
        return course.cost, self.social_cost(course), *arrays, largest

    @cached_property
    def _equilibrium(self) -> Course:
        return self.play(as_mixture(self._table(self._believed)))

    @cached_property
    def _believed(self) -> Array:
        """Only these prices are kept on disk. Their certificate is worked out each time."""
        if type(self.game) is not Prosumer:  # A user's subclass may have any rules.
            return self._searched()
        question = self.game.parameters(), self._between_levels, len(self.starts)
        return remembered(question, self._searched)

    def _searched(self) -> Array:
        sites, found = len(self.game.sites), []
        # The program takes most of the time. Where polishing converges, a rough start will do.
        rounds = (1,) * (sites > MANY_SITES) + PROGRAM_QUANTILES
        with working("solving the market") as show:
            for quantiles in rounds:
                show(f"a program of {quantiles * sites:,} batteries")
                try:
                    price = program_prices(self.game, self.scenarios, quantiles)
                except NotConverged:  # It gives only a start, and the certificate decides.
                    price = self.prices_of(self.clearings(as_mixture(idle)))
                show("refining its prices")
                found.append(self._polished(price))
                if self._certified(found[-1], margin=1e3 if quantiles == 1 else 1.0):
                    break
                is_largest = 4 * quantiles * sites > LARGEST_PROGRAM
                if quantiles > 1 and (is_largest or not self._is_positive(price)):
                    break
        return min(found, key=lambda candidate: candidate.exploitability).believed

    def _certified(self, candidate: _Candidate, margin: float = 1.0) -> bool:
        return candidate.exploitability <= Certificate(0, self.idle_gap / margin).allowed

    def _polished(self, start: Array) -> _Candidate:
        """Find the fixed point of believed prices, which removes the program's quantile error.

        Congestion makes a few directions hundreds of times stiffer than the rest.
        """

        def attempt(believed: Array) -> tuple[_Candidate, Array, Array]:
            tried = self._candidate(believed if believed is start else np.maximum(believed, 0))
            return tried, tried.believed, tried.price - tried.believed

        candidates = anderson(attempt, start, DAMPING, POLISHING_STEPS)
        best, fruitless = next(candidates), 0
        for _ in range(POLISHING_STEPS):
            if fruitless == PATIENCE or self._certified(best, margin=1e4):
                break
            tried = next(candidates)
            fruitless = 0 if tried.exploitability < 0.8 * best.exploitability else fruitless + 1
            best = tried if tried.exploitability < best.exploitability else best
        return best

    def _candidate(self, believed: Array) -> _Candidate:
        course = self.play(as_mixture(self._table(believed)))
        # A policy can beat the plan by its grid's error, which makes it no better a candidate.
        return _Candidate(max(0.0, self.loss(course)), believed, self.prices_of(course.clearings))

    def _is_positive(self, price: Array) -> bool:
        return bool(price[..., self.game.sites].min() > LEAST_PRICE)

    def _plan(self, price: Array, every_step: bool = False) -> Plan:
        game = self.game
        return best_plan(
            game.losses,
            # A negative price makes planning slow, and does not count where there is no storage.
            np.where(game.storage > 0, price, np.maximum(price, 0)),
            game.worth,
            self._no_last_cost,
            self.scenarios.knowledge,
            between_levels=self._between_levels,
            every_step=every_step,
        )

    def _table(self, price: Array) -> BatteryFeedback:
        return BatteryFeedback.of(self._plan(price).moves)

    def _bus_means(self, tables: Mixture) -> tuple[Array, float]:
        """The mean draw, action and its square (3, scenarios, 24, buses); the largest action."""
        game, shown = self.game, self.scenarios.shown
        means, largest = np.zeros((3, *self._load.shape)), 0.0
        actions = np.empty((len(self.scenarios), kernels.HOURS, len(game.sites), len(self.starts)))
        for policy, weight in zip(tables.policies, tables.weights, strict=True):
            assert isinstance(policy, BatteryFeedback)
            follow_table(policy.coefficients, shown, game.sites, self.starts, actions)
            largest = max(largest, add_means(game.losses, actions, game.sites, weight, means))
        return means, largest


def _scenario_of(step: int, market: Day) -> Array:
    return market.shocks[:, 0]

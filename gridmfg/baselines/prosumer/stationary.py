"""The continuing market's stationary daily equilibrium (Feng and Liu, Definition 1).

Batteries live on evenly spaced charges, so their distribution moves exactly. Believed prices are
averaged with the resulting ones until they reach a fixed point.
"""

from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from gridmfg.baselines.core import base
from gridmfg.baselines.core.base import Baseline, Estimate, Measurement, PriceBelief, Solution
from gridmfg.baselines.core.lookup import checked_solution
from gridmfg.baselines.core.solvers import anderson
from gridmfg.baselines.prosumer import periodic
from gridmfg.baselines.prosumer.periodic import WINDOW, PeriodicPlan, Usage, periodic_plan
from gridmfg.errors import InputError, NotConverged
from gridmfg.games.core.grids import Dispatched
from gridmfg.games.prosumer.kernels import HOURS, Batteries, Day, draw
from gridmfg.games.prosumer.markets import ContinuingMarket
from gridmfg.games.prosumer.planning import BatteryFeedback, best_plan
from gridmfg.grid.dispatching import Dispatch
from gridmfg.policies import AnyPolicy, Mixture, Players, Policy, as_mixture
from gridmfg.support.arrays import Array, read_only
from gridmfg.support.kernels import kernel
from gridmfg.support.progress import working

LEVELS = 4097
TOLERANCE = 2e-4
"""The largest gap between a believed and a resulting price, as a share of the mean price."""
MOST_DAYS = 600
POLISHING_STEPS, POLISHING_DAYS, DAMPING = 200, 3, 0.01
CROWD = 8192
UNSETTLED = "the policy does not settle into one repeated day, so it has no daily gaps"
BETTER_LATER = (
    "the policy pays much more within the episode than on the later days that it settles into, so "
    "the gaps of those days would flatter it"
)


class _Stationary(NamedTuple):
    moves: Array
    mass: Array


class SimulatedCrowd:
    """About 8,192 prosumers, shared among the markets if common noise makes those differ."""

    def __init__(self, game: ContinuingMarket, population: Mixture) -> None:
        self.game, self.population = game, population

    def reset(self, markets: int, rng: np.random.Generator) -> None:
        game, sites = self.game, len(self.game.sites)
        markets = markets if game.has_common_noise else 1
        each = max(16, CROWD // markets // sites)
        self._agents: Batteries = game.first_agents((markets, each * sites), rng)
        places = np.tile(np.repeat((np.arange(each) + 0.5) / each, sites), markets)
        self._players = Players(game, self.population, places)

    def clear(self, step: int, market: Day, rng: np.random.Generator) -> Dispatched:
        game, actions = self.game, self._players.act(self.game.observe(step, self._agents, market))
        state = step, self._agents, market, actions.reshape(self._agents.charge.shape)
        clearing = game.clear(*state)
        self._agents = game.settle(*state, clearing, rng).agents
        return clearing


class StationaryBaseline(Baseline):
    has_one_equilibrium = True

    def __init__(self, game: ContinuingMarket) -> None:
        self.game = game
        change = np.linspace(-1, 1, 2 * LEVELS - 1)
        self._figures = np.column_stack([draw(game.losses, change), change, change**2])
        # Each level stands for the charges nearest to it.
        self._uniform = np.concatenate([[0.5], np.ones(LEVELS - 2), [0.5]]) / (LEVELS - 1)

    def solve(self, concept: str) -> Solution:
        self._check_has_no_common_noise()
        with working("solving the market"):
            return self._solution

    def _check_has_no_common_noise(self) -> None:
        if self.game.has_common_noise:
            raise InputError(
                "the continuing market's equilibrium is known only without common noise: "
                "set shock_rate and weather to 0"
            )

    def usual_policy(self) -> Policy:
        """Under common noise, the equilibrium of the market without it."""
        return checked_solution(replace(self.game, shock_rate=0, weather=0), "nash").policy

    def crowd(self, population: Mixture) -> SimulatedCrowd:
        return SimulatedCrowd(self.game, population)

    @working("scoring the policy")
    def measure(self, population: Mixture, seed: int) -> Measurement:
        """The gaps of one periodic day, and the cost of the whole episode. `seed` is not used."""
        game, is_solved = self.game, not self.why_unsolved
        alone = together = periodic.run_until_periodic(game, population)
        if is_solved:
            alone = periodic.run_until_periodic(game, population, self._solution.price)
        days = [
            (Usage.of(own, population.weights), Usage.of(given, population.weights))
            for own, given in zip(together.window, alone.window, strict=True)
        ]
        exploitability, regret, social_gap, daily = base.jackknifed(days, self._figures_of)
        price = self._dispatch(Usage.pooled([own for own, _ in days]).drawn).lmp
        days_left = max(game.days - len(together.bills), 0)
        total = sum(together.bills[: game.days]) + days_left * daily.value
        error = float(np.sqrt(np.mean((price - self._solution.price) ** 2))) if is_solved else None
        cost = Estimate(total, days_left * daily.stderr)
        found = Measurement(exploitability, regret, social_gap, cost, price, error)

        unsettled = [] if together.has_settled else [*base.FROM_ITS_MARKET]
        unsettled += [] if alone.has_settled else ["regret"]
        if unsettled:
            return found.without(unsettled, UNSETTLED)
        # The median, since a day on which batteries fill or empty has a bill of its own.
        episode = np.median(together.bills[WINDOW : game.days] or -np.inf)
        noise = 4 * daily.stderr * WINDOW**0.5 + TOLERANCE * abs(daily.value)
        is_better_later = episode > daily.value + exploitability.value + noise
        return found.without((*base.GAPS, "price_error"), BETTER_LATER if is_better_later else None)

    def gaps_by_step(self, population: Mixture, seed: int) -> tuple[Array, Array]:
        """By the hour of one periodic day."""
        game, weights = self.game, population.weights
        prices = None, self.solve("nash").price
        runs = (periodic.run_until_periodic(game, population, price) for price in prices)
        together, alone = (Usage.pooled([Usage.of(day, weights) for day in x.window]) for x in runs)
        own_plan = periodic_plan(game, self._dispatch(together.drawn).lmp)
        exploitability = periodic.hourly_losses(game, together, own_plan)
        return exploitability, periodic.hourly_losses(game, alone, self._equilibrium_plan)

    def best_response(self, population: AnyPolicy, concept: str = "nash") -> PriceBelief:
        self._check_has_no_common_noise()
        run = periodic.run_until_periodic(self.game, as_mixture(population))
        if not run.has_settled:
            raise InputError(
                "the policy's market does not settle, so it has no best daily response"
            )
        return PriceBelief(run.price, self._respond)

    def _respond(self, price: Array) -> BatteryFeedback:
        return BatteryFeedback.of(periodic_plan(self.game, price).moves)

    @cached_property
    def _equilibrium_plan(self) -> PeriodicPlan:
        return periodic_plan(self.game, self._solution.price)

    def _figures_of(self, days: list[tuple[Usage, Usage]]) -> list[float]:
        """The three gaps and the bill, from days at own prices and days at the equilibrium's."""
        game, (together, alone) = self.game, map(Usage.pooled, zip(*days, strict=True))
        dispatch = self._dispatch(together.drawn)
        bills = np.sum(dispatch.lmp * (game.own_load + together.drawn), axis=0)
        cost = float(np.average(bills, weights=game.storage))
        exploitability = periodic.hourly_losses(
            game, together, periodic_plan(game, dispatch.lmp)
        ).sum()
        if self.why_unsolved:
            return [exploitability, 0.0, 0.0, cost]
        plan, ((usual_draw, _, _), usual) = self._equilibrium_plan, self._stationary_day
        # The planner loses what the agents would at the equilibrium's prices, and what generation
        # costs beyond those prices.
        more_demand = game.storage * (together.drawn - usual_draw)
        beyond = np.sum(dispatch.cost - usual.cost) - np.sum(plan.price * more_demand)
        own, regret = (periodic.hourly_losses(game, each, plan).sum() for each in (together, alone))
        return [exploitability, regret, own + max(0, beyond / game.storage.sum()), cost]

    @cached_property
    def _stationary_day(self) -> tuple[Array, Dispatch]:
        moves, mass = self._stationary
        return self._day(moves, mass.copy())

    @cached_property
    def _solution(self) -> Solution:
        """Costs are totals over `days` from uniform charges. The rest is the stationary day."""
        game, moves = self.game, self._stationary.moves
        (_, action, square), dispatch = self._stationary_day
        mass, bills, generation = np.tile(self._uniform, (game.grid.buses, 1)), 0.0, 0.0
        for _ in range(game.days):
            (drawn, _, _), passing = self._day(moves, mass)
            bills += np.sum(passing.lmp * (game.own_load + drawn) * game.storage)
            generation += passing.cost.sum()
        present, policy = game.storage > 0, BatteryFeedback.of(moves)
        return Solution(
            concept="nash",
            policy=policy,
            cost=float(bills / game.storage.sum()),
            social_cost=float(generation / game.storage.sum()),
            price=read_only(dispatch.lmp),
            mean_action=read_only(action * present),
            action_std=read_only(np.maximum(square - action**2, 0) ** 0.5 * present),
            largest_action=float(np.abs(policy.coefficients).max()),
        )

    @cached_property
    def _stationary(self) -> _Stationary:
        """Each round plans one more day ahead, and moves the distribution on by one day."""
        game, buses = self.game, self.game.grid.buses
        believed = game.network.dispatch(game.load, game.price_cap).lmp
        cost = -believed.mean(axis=0)[np.newaxis, :, np.newaxis] * np.linspace(0, 1, LEVELS)
        mass, share, least = np.tile(self._uniform, (buses, 1)), 0.3, np.inf
        for day in range(MOST_DAYS):
            earlier, prices = np.diff(cost), believed[np.newaxis]
            moves, cost = best_plan(game.losses, prices, game.worth, cost, discount=game.patience)
            cost -= cost[..., :1]
            resulting = self._day(moves, mass)[1].lmp
            unsettled = (LEVELS - 1) * np.abs(np.diff(cost) - earlier).max()
            residual = max(np.abs(resulting - believed).max(), unsettled)
            if residual < TOLERANCE * np.abs(resulting).mean():
                return _Stationary(moves, mass)
            if day % 25 == 24:
                share, least = (share if residual < least / 2 else share / 2), min(least, residual)
            believed = believed + share * (resulting - believed)
        return self._polished(believed, cost, mass)

    def _polished(self, start: Array, cost: Array, mass: Array) -> _Stationary:
        """Behind a full line, rounding the moves to levels shifts prices by more than is allowed.

        So moves may end between levels here, and Anderson's method takes the place of averaging.
        """
        game, least = self.game, np.inf

        def attempt(believed: Array) -> tuple[tuple[Array, Array, float], Array, Array]:
            nonlocal cost
            prices = np.tile(np.maximum(believed, 0), (1, POLISHING_DAYS, 1))
            moves, cost = best_plan(
                game.losses, prices, game.worth, cost, None, game.patience, True
            )
            moves, cost = moves[:HOURS], cost - cost[..., :1]
            *_, resulting = (self._day(moves, mass)[1].lmp for _ in range(POLISHING_DAYS))
            residual = resulting - believed
            return (moves, resulting, np.abs(residual).max()), believed, residual

        attempts = anderson(attempt, start, DAMPING, POLISHING_STEPS)
        for moves, resulting, residual in islice(attempts, POLISHING_STEPS):
            if (least := min(least, residual)) < TOLERANCE * np.abs(resulting).mean():
                return _Stationary(moves, mass)
        raise NotConverged(
            "the stationary equilibrium did not converge: believed and resulting prices still "
            f"differ by {least:.3g} $/MWh"
        )

    def _day(self, moves: Array, mass: Array) -> tuple[Array, Dispatch]:
        """Move `mass` (buses, levels) on by a day. The means (3, 24, buses) are of `_figures`."""
        game, means = self.game, np.zeros((3, HOURS, len(mass)))
        _carry(moves[:, 0], self._figures, game.regeneration, self._uniform, mass, means)
        return means, self._dispatch(means[0])

    def _dispatch(self, drawn: Array) -> Dispatch:
        game = self.game
        dispatch: Dispatch = game.network.dispatch(game.load + game.storage * drawn, game.price_cap)
        return dispatch


@kernel
def _carry(
    moves: Array, figures: Array, regeneration: float, uniform: Array, mass: Array, means: Array
) -> None:
    """A move that ends between two levels shares its mass between them."""
    top = mass.shape[1] - 1
    for bus in range(len(mass)):
        for hour in range(len(moves)):
            later = regeneration * uniform
            drawn = action = square = 0.0
            for level in range(top + 1):
                move, here = moves[hour, bus, level], mass[bus, level]
                for side in range(2):
                    each = np.intp(np.floor(move)) + side
                    share = 1.0 - abs(move - each)
                    if share > 0 and 0 <= level + each <= top:
                        later[level + each] += (1 - regeneration) * here * share
                        drawn += here * share * figures[top + each, 0]
                        action += here * share * figures[top + each, 1]
                        square += here * share * figures[top + each, 2]
            means[0, hour, bus], means[1, hour, bus], means[2, hour, bus] = drawn, action, square
            for level in range(top + 1):  # Assigning a slice would take seconds to compile.
                mass[bus, level] = later[level]

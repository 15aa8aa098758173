"""Each prosumer plans on its own price beliefs, and corrects them by what it pays.

Algorithm 1 of Feng and Liu, "Decentralized Integration of Grid Edge Resources into Wholesale
Electricity Markets via Mean-field Games" (arXiv:2503.07984). A prosumer knows its own battery and
nothing of the grid. It solves (23) approximately: one sweep a day from yesterday's values, and one
more on a warning.
"""

from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
from gymnasium.vector import VectorEnv
from pydantic import Field

from gridmfg.algorithms.arena import Arena
from gridmfg.algorithms.registry import Between
from gridmfg.errors import NotConverged
from gridmfg.games.prosumer.kernels import HOURS, SHOCKS
from gridmfg.games.prosumer.planning import BatteryFeedback, Plan, best_plan, bus_of
from gridmfg.policies.tables import Named, interpolate
from gridmfg.support.arrays import Array
from gridmfg.support.validation import Count, Fraction, Positive, checked

SURVEYED = 32
"""Prosumers at each bus whose plans are averaged into the returned policy."""
AT_ONCE = 2048
"""Prosumers who plan for a shock together. Only its few hours are kept, which saves memory."""
JUDGED_DAYS = 10
"""The last days of a run, on which the beliefs must have settled."""


@checked
class Beliefs:
    """An iteration is a day. As many prosumers play as the budget allows.

    Args:
        days: To learn for. The continuing market has its own.
        learning_rate: δ. A belief moves this far to the price, over the root of its age in days.
        levels: Of charge, in the dynamic program.
        initial_spread: First beliefs are uniform within this share of `terminal_value`.
        warnings: Whether prosumers are told of shocks, and keep beliefs for each kind.
    """

    days: Count = 100
    learning_rate: Annotated[Positive, Field(le=1), Between(0.1, 1)] = 0.8
    levels: Annotated[Count, Field(ge=2)] = 100
    initial_spread: Annotated[Fraction, Between(0.01, 0.3)] = 0.15
    warnings: bool = True

    def learn(self, arena: Arena) -> None:
        prosumers = Prosumers(self, arena)
        for day, _ in enumerate(prosumers.live(arena.env(1, len(prosumers.bus))), start=1):
            arena.report(day, prosumers.days, prosumers.policy())


class Prosumers:
    """Arrays end in an axis of prosumers, in the order of their buses. A bus has `each` of them."""

    def __init__(self, settings: Beliefs, arena: Arena) -> None:
        self.settings, self.seed = settings, arena.seed
        game: Any = arena.game
        self.game, sites = game, len(game.sites)
        affordable = arena.budget // (HOURS * max(2, sites))
        episodes = 1 if game.continuing else max(1, min(settings.days, affordable))
        self.days = episodes * game.steps // HOURS
        self.each = arena.population(1, arena.budget, episodes)[1] // sites
        self.rng = np.random.default_rng([arena.seed, 1])
        self.bus = np.repeat(game.sites, self.each)
        # A set of beliefs for no shock, then one for each kind; and the updates that each has had.
        self.beliefs = np.empty((1 + len(SHOCKS), HOURS, len(self.bus)))
        self.ages = np.empty((1 + len(SHOCKS), len(self.bus)))
        self.last_cost = np.zeros((len(self.bus), settings.levels))
        self.errors: list[float] = []
        """For each hour so far, the mean distance between a belief and the price."""
        self._start_afresh(np.arange(len(self.bus)))

    def live(self, env: VectorEnv[Any, Any, Any]) -> Iterator[Array]:
        """Yields for each day what each bus's first prosumer believed of it, (24, sites)."""
        seen = env.reset(seed=self.seed)[0]
        for day in range(self.days):
            if day and not self.game.continuing:
                seen = env.reset()[0]
            believed = self.beliefs[0, :, :: self.each].copy()
            seen = self._day(env, seen)
            yield believed
        self._check_has_settled()

    def _check_has_settled(self) -> None:
        """Prosumers who all move to the hours that were cheap can swing the price without end.

        Their beliefs then miss it by more than its whole range without storage, which counts as at
        least 1% of its level. A short run is not judged, since the first days swing in any market.
        """
        if self.days < 3 * JUDGED_DAYS:
            return
        error = np.median(np.reshape(self.errors, (-1, HOURS)).mean(axis=1)[-JUDGED_DAYS:])
        usual = self.game.idle_prices
        if error > max(np.ptp(usual), 0.01 * np.abs(usual).mean()):
            raise NotConverged(
                f"the beliefs diverged: after {self.days} days they miss the prices by {error:.3g} "
                "$/MWh. Lower learning_rate, or give the game less storage or larger losses"
            )

    def policy(self) -> BatteryFeedback:
        """The mean plan at each bus. Hours after a shock keep that shock's plan."""
        game, count = self.game, min(self.each, SURVEYED)
        who = np.flatnonzero(np.arange(len(self.bus)) % self.each < count)
        scenarios = 4 if game.shock_rate and self.settings.warnings else 1
        moves = np.zeros((HOURS, scenarios, game.grid.buses, self.settings.levels))
        for scenario in range(scenarios):
            plans = self._plan(min(scenario, len(SHOCKS)), who).moves[:, 0]
            by_site = plans.reshape(HOURS, len(game.sites), count, -1)
            moves[:, scenario, game.sites] = by_site.mean(axis=2)
        return BatteryFeedback.of(moves)

    def _day(self, env: VectorEnv[Any, Any, Any], seen: Array) -> Array:
        game, rows = self.game, np.arange(len(seen))
        who = np.searchsorted(game.sites, bus_of(seen)) * self.each + rows // len(game.sites)
        usual, plans = self._plan(0, slice(None)), dict[int, Array]()
        for hour in range(HOURS):
            kinds, named = np.zeros(len(seen), dtype=np.intp), Named(seen, game.observation_names)
            moves = interpolate(usual.moves[hour, 0], who, named.charge)
            for kind, shock in enumerate(SHOCKS, start=1):
                warned = getattr(named, shock.name) * (hour in shock.hours) > 0
                if self.settings.warnings and warned.any():
                    if kind not in plans:
                        plans[kind] = self._moves_in_shock(kind)
                    table, kinds[warned] = plans[kind][hour - shock.hours.start], kind
                    moves[warned] = interpolate(table, who[warned], named.charge[warned])
            seen, _, _, _, info = env.step(moves[:, np.newaxis] / (self.settings.levels - 1))
            self._correct(hour, kinds, who, info["price"])
            if "regenerated" in game.info_keys:
                self._start_afresh(who[info["regenerated"]])
        self.ages[0] += 1
        if game.continuing:
            self.last_cost = usual.cost[0] - usual.cost[0, :, :1]
        return seen

    def _moves_in_shock(self, kind: int) -> Array:
        """(the shock's hours, prosumers, levels)"""
        hours = SHOCKS[kind - 1].hours
        groups = (slice(first, first + AT_ONCE) for first in range(0, len(self.bus), AT_ONCE))
        moves = [self._plan(kind, who, hours.start).moves[range(len(hours)), 0] for who in groups]
        return np.concatenate(moves, axis=1)

    def _correct(self, hour: int, kinds: Array, who: Array, price: Array) -> None:
        """Equation (22)."""
        ages, believed = self.ages[kinds, who], self.beliefs[kinds, hour, who]
        share = self.settings.learning_rate / np.sqrt(ages + 1)
        self.beliefs[kinds, hour, who] = believed + share * (price - believed)
        self.ages[kinds, who] = ages + (kinds > 0)
        self.errors.append(float(np.abs(price - believed).mean()))

    def _plan(self, kind: int, who: Array | slice, first_hour: int = 0) -> Plan:
        """For a shock, the beliefs of its own hours take the place of the calm ones."""
        game, price = self.game, self.beliefs[0][:, who].copy()
        if kind:
            hours = SHOCKS[kind - 1].hours
            price[hours] = self.beliefs[kind, hours][:, who]
        worth, last_cost = game.worth[self.bus[who]], self.last_cost[np.newaxis, who]
        price, discount = price[np.newaxis, first_hour:], game.discount if game.continuing else 1.0
        # Moves must end between levels. Once beliefs agree, all prosumers would round their moves
        # the same way, and the market would drift off the equilibrium by that rounding.
        return best_plan(
            game.losses, price, worth, last_cost, discount=discount, between_levels=True
        )

    def _start_afresh(self, who: Array) -> None:
        usual, spread = self.game.terminal_value[self.bus[who]], self.settings.initial_spread
        shape = *self.beliefs.shape[:2], len(who)
        self.beliefs[..., who] = usual * self.rng.uniform(1 - spread, 1 + spread, shape)
        self.ages[:, who] = 0
        if self.game.continuing:
            self.last_cost[who] = -np.outer(usual, np.linspace(0, 1, self.settings.levels))

"""Many days, each with the one-day task's baseline; and the prosumers' reference rules."""

from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from gridmfg.baselines.core.grids import SplitBaseline, forecast_in
from gridmfg.baselines.prosumer.baseline import LEVELS, ProsumerBaseline
from gridmfg.baselines.prosumer.program import Scenarios
from gridmfg.errors import InputError
from gridmfg.games.core.simulation import MarketFinder
from gridmfg.games.prosumer.game import OWN_OBSERVATIONS
from gridmfg.games.prosumer.kernels import HOURS, Day, Losses
from gridmfg.games.prosumer.markets import ProsumerDays
from gridmfg.games.prosumer.planning import BatteryFeedback, BatteryPlan
from gridmfg.policies import Mixture, PurePolicy, Recurrent, idle
from gridmfg.policies.tables import by_step, known_label
from gridmfg.support.arrays import Array, read_only

KEPT_BYTES = 800_000_000
"""The memory for days' plans. Those that do not fit are made again when they are needed."""


class DayByDay:
    """The best response to each day's believed prices. It knows a day by its forecast.

    Args:
        forecasts, worths: (days, 24) and (days, buses).
        believed: From a day to its prices (scenarios, 24, buses). It is called only when needed.
        knowledge: As in `Scenarios`.
        stored_days: Those that a file of this policy holds.
    """

    def __init__(
        self,
        forecasts: Array,
        worths: Array,
        believed: Callable[[int], Array],
        losses: Losses,
        knowledge: Array,
        stored_days: Array,
    ) -> None:
        self._arguments = forecasts, worths, believed, losses, knowledge, stored_days
        self.forecasts, self.worths, self.believed = read_only(forecasts), worths, believed
        self.losses, self.knowledge, self.stored_days = losses, knowledge, stored_days
        plan_bytes: int = 8 * HOURS * knowledge.shape[1] * worths.shape[1] * LEVELS
        self._on_day = lru_cache(KEPT_BYTES // plan_bytes)(self._plan)

    def __call__(self, observations: ArrayLike, /) -> Array:
        """Observations (..., d) to actions (..., 1): float32 for float32, else float64."""
        width = len(OWN_OBSERVATIONS) + self.worths.shape[1] + HOURS
        return by_step(self._actions, observations, HOURS, width)

    def for_forecast(self, forecast: Array) -> BatteryFeedback:
        """The plan of the day with this forecast (24,), on one day's observations."""
        return self._on_day(int(known_label(self.forecasts, forecast.astype(float), "days")))

    def arrays(self) -> dict[str, Array]:
        return {
            "forecasts": self.forecasts[self.stored_days],
            "worths": self.worths[self.stored_days],
            "believed": np.array([self.believed(int(day)) for day in self.stored_days]),
            "losses": np.array(self.losses),
            "knowledge": self.knowledge,
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self:
        believed, forecasts = read_only(arrays["believed"]), arrays["forecasts"]
        worths, knowledge = read_only(arrays["worths"]), read_only(arrays["knowledge"])
        days, scenarios, _, buses = believed.shape
        # Kernels do not check their indices.
        shapes = believed.shape[2], forecasts.shape, worths.shape, knowledge.shape
        if shapes != (HOURS, (days, HOURS), (days, buses), (HOURS, scenarios, scenarios)):
            raise InputError("has days whose arrays do not fit each other")
        losses = Losses(*map(float, arrays["losses"]))
        return cls(forecasts, worths, believed.__getitem__, losses, knowledge, np.arange(days))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments

    def _plan(self, day: int) -> BatteryFeedback:
        price = self.believed(day)
        return BatteryPlan(price, self.worths[day], self.losses, self.knowledge, LEVELS)

    def _actions(self, step: Array, observations: Array) -> Array:
        seen = observations.reshape(-1, observations.shape[-1]).astype(float)
        forecasts, actions = seen[:, -HOURS:], np.empty(len(seen))
        # The rows of one market stand together, so each run of them is looked up once.
        starts = np.flatnonzero(np.diff(forecasts, axis=0, prepend=np.inf).any(axis=1))
        nearest = known_label(self.forecasts, forecasts[starts], "days")
        days = np.repeat(nearest, np.diff(starts, append=len(seen)))
        for day in np.unique(nearest):
            rows = days == day
            actions[rows] = self._on_day(int(day))(seen[rows, :-HOURS])[:, 0]
        return actions.reshape(step.shape)


class DaysBaseline(SplitBaseline):
    game: ProsumerDays
    of_one_market, noun = ProsumerBaseline, "day"

    def __init__(self, game: ProsumerDays) -> None:
        super().__init__(game, game.days, game.day)
        self.scenarios = len(Scenarios(game).chance)

    def response_to(self, believed: Callable[[int], Array]) -> DayByDay:
        game, knowledge = self.game, Scenarios(self.game).knowledge
        return DayByDay(game.forecasts, game.worths, believed, game.losses, knowledge, game.days)

    def market_finder(self, population: Mixture) -> MarketFinder:
        return partial(_place_of, self.scenarios)

    def in_market(self, row: int, population: Mixture) -> Mixture:
        forecast = self.game.forecasts[row].astype(np.float32)
        members = [_with_forecast(policy, forecast) for policy in population.policies]
        return Mixture(members, population.weights)


def _place_of(scenarios: int, step: int, market: Day) -> Array:
    return np.asarray(market.day[:, 0] * scenarios + market.shocks[:, 0])


def _with_forecast(policy: PurePolicy, forecast: Array) -> PurePolicy:
    def extended(seen: Array) -> Array:
        return np.hstack([seen, np.broadcast_to(forecast, (len(seen), HOURS))])

    if policy is idle:
        return idle
    if isinstance(policy, DayByDay):
        return policy.for_forecast(forecast)
    if isinstance(policy, Recurrent):
        return Recurrent(lambda seen, memory: policy.step(extended(seen), memory), policy.size)
    return lambda seen: policy(extended(seen))


def arbitrage(game: Any, seen: Any, *numbers: float) -> Any:
    """The reference rule of one day. See `_trade` for its `numbers`."""
    load = game.load.sum(axis=1)
    hour = np.minimum(np.rint(seen.time * len(load)).astype(int), len(load) - 1)
    return _trade(1 - load[hour] / load.mean(), *numbers)


def arbitrage_by_forecast(game: Any, seen: Any, *numbers: float) -> Any:
    return _trade(1 - forecast_in(game, seen)[0], *numbers)


def _trade(slack: Array, *numbers: float) -> Any:
    """Charge when the total load is more than `band` below its mean, and discharge when above."""
    charging, band, discharging = numbers
    return charging * np.maximum(slack - band, 0) - discharging * np.maximum(-slack - band, 0)

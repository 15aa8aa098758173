"""What the linear-quadratic and the convex demand-side games share."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, Generic

import numpy as np

from gridmfg.data.embedded import AUSGRID_HOME_DEMAND
from gridmfg.games.core.game import MarketT
from gridmfg.games.core.parameters import UnlimitedActions, derived, feedback_gain, with_parameters
from gridmfg.games.core.pure import Draws, Payment, PureGame, State, crowd_mean
from gridmfg.games.core.variation import DOUBLING, Variation
from gridmfg.games.dsm import kernels
from gridmfg.games.dsm.kernels import ContractTerms, FlexibleHomes, Rates, bill
from gridmfg.support.arrays import AnyArray, Array, read_only, resample
from gridmfg.support.validation import Fraction, NonNegative, Number, Positive, Series


@with_parameters
class Contract(UnlimitedActions, PureGame[FlexibleHomes, MarketT, Rates], Generic[MarketT]):
    """Flexible homes shift their demand, beside standard homes that do not. Time is in days.

    Args:
        demand: One home's mean day, in kWh a half hour.
        effort_cost, backlog_cost, demand_charge: Each day costs half of these times the square
            of the action, the backlog and the consumption.
        terminal_cost: The final cost is half of this times the square of the backlog.
        price_intercept, price_slope: The price, as a line in all homes' mean consumption.
        penalty_intercept, penalty_slope: The penalty, as a line in the flexible homes' excess.
        target: What flexible homes must consume above the expected demand in an activation.
        activation_rate: Activations a day.
        standard_share: Of all homes.
    """

    concepts: ClassVar[tuple[str, ...]] = ("nash", "planner", "aggregator")
    stock_name: ClassVar[str] = "backlog"
    price_label, action_label = "price, €/MWh", "shift, kWh a half hour"
    _usual_scale, _usual_sizes = 1.5, (0.2, 2.0)
    has_common_noise, state_names, info_keys = True, ("demand", "backlog"), ("price", "penalty")
    _tables: ClassVar[tuple[str, ...]] = "expected_demand", "asked"

    demand: Series
    effort_cost: NonNegative = 150.0
    backlog_cost: NonNegative = 80.0
    demand_charge: NonNegative = 50.0
    terminal_cost: NonNegative = 100.0
    price_intercept: Number = 6.16
    price_slope: NonNegative = 87.43
    penalty_intercept: Number = 0.0
    penalty_slope: NonNegative = 10000.0
    target: Number = -0.1
    activation_rate: NonNegative = 2.0
    standard_share: Fraction = 0.5
    initial_backlog: Number = -0.5
    max_action: Positive = derived()

    def __post_init__(self) -> None:
        if self.demand.min() <= 0:
            raise ValueError(f"demand must be positive, but falls to {self.demand.min():g}")
        if self.effort_cost + self.demand_charge == 0:
            raise ValueError(
                "effort_cost and demand_charge are both 0: costs are not strictly convex"
            )
        self._settle_on_max_action()

    def _action_size(self) -> float:
        peak, days = self.demand.max(), self.steps * self.dt
        own, common = peak * np.array(self._demand_reach())
        effort = self.effort_cost + self.demand_charge
        # The mean home also meets the rise in price that its own consumption causes.
        crowded = effort + (1 - self.standard_share) * self.price_slope
        bill = abs(self.price_intercept) + (self.demand_charge + self.price_slope) * (peak + common)
        last_slope = getattr(self, "terminal_slope", 0) / (1 + self.terminal_cost * days / effort)
        saving = (bill + abs(last_slope)) / crowded

        steepness = self._penalty_steepness() * (self.activation_rate > 0)
        fine = abs(self.penalty_intercept) + steepness * (abs(self.target) + common)
        complying = fine / (crowded + steepness)
        gain = feedback_gain(effort, self.backlog_cost, self.terminal_cost, self.dt, days)
        catching_up, shaving = gain * self.initial_backlog, self.demand_charge / effort * own
        return float(np.linalg.norm([saving, complying, catching_up, shaving]))

    def _penalty_steepness(self) -> float:
        return self.penalty_slope

    @abstractmethod
    def _demand_reach(self) -> tuple[float, float]:
        """How far above its mean a home's demand goes, and the crowd's, as shares of that mean."""

    def _varied(self, draw: Variation) -> dict[str, Any]:
        market = "price_slope", "penalty_intercept", "penalty_slope", "target", "activation_rate"
        # These ranges lean to smaller actions, so that `action_scale` covers them.
        own = "backlog_cost", "demand_charge", "terminal_cost", "initial_backlog"
        ranges = dict.fromkeys(market, DOUBLING) | dict.fromkeys(own, (0.5, 1.1))
        scaled = draw.scaled(self, **ranges, effort_cost=(0.9, 2.0))
        return scaled | {"demand": draw.day(self.demand)}

    @property
    @abstractmethod
    def duration(self) -> int:
        """The steps that an activation lasts."""

    @abstractmethod
    def most_demand(self) -> float:
        """The largest demand that any home can have."""

    @property
    def steps_a_day(self) -> int:
        return len(self.demand)

    @property
    def episode_hours(self) -> float:
        return 24 * self.dt * self.steps

    @property
    def hour_label(self) -> str:  # type: ignore[override]
        is_embedded = np.array_equal(self.demand, resample(AUSGRID_HOME_DEMAND, len(self.demand)))
        return "hours after 23:30" if is_embedded else "hour"

    @cached_property
    def dt(self) -> float:
        return 1 / len(self.demand)

    @cached_property
    def activation_chance(self) -> float:
        return -math.expm1(-self.activation_rate * self.dt)

    @cached_property
    def expected_demand(self) -> Array:
        """(steps + 1,)"""
        return read_only(np.resize(self.demand, self.steps + 1))

    @cached_property
    def asked(self) -> Array:
        """(steps + 1,), the consumption that an activation asks for."""
        return read_only(self.expected_demand + self.target)

    @cached_property
    def terms(self) -> ContractTerms:
        return ContractTerms(*(getattr(self, name) for name in ContractTerms._fields))

    @cached_property
    def plain_terms(self) -> tuple[float, ...]:
        """A kernel takes a plain tuple faster than a named one."""
        return tuple(self.terms)

    def stock(self, agents: FlexibleHomes) -> Array:
        return agents.backlog

    def observation_bounds(self) -> Sequence[tuple[float, float]]:
        demand, reach = (0.0, self.most_demand()), self.steps // self.steps_a_day * self.max_action
        backlog = (self.initial_backlog - (reach + 1), self.initial_backlog + (reach + 1))
        return (0, 1), demand, backlog, demand, backlog, (0, 2 * float(self.demand.max())), (0, 1)

    def parameters_for_demand(self, demand: Array) -> dict[str, Any]:
        """The prices and costs are those of one home, so the day is scaled to a home's mean."""
        scale = self.demand.mean() / demand.mean() if demand.min() > 0 else 1
        return {"demand": scale * demand}

    # The pure step.

    @abstractmethod
    def rates_at(self, step: Any, market: MarketT, mean_action: Array) -> Rates:
        """The price and the penalty that this mean action brings about."""

    @abstractmethod
    def surcharge(self, concept: str, step: Any, market: Any, rates: Rates) -> Rates:
        """What a unit of one home's consumption costs the others for whom `concept` cares."""

    @abstractmethod
    def growth(self, step: Any, own: Draws) -> AnyArray:
        """The factor by which each home's own demand grows in this step."""

    def marginal_rate(self, concept: str, step: Any, market: MarketT, mean_action: Array) -> Any:
        """What a unit of consumption pays, with the surcharge of `concept`."""
        paid = self.rates_at(step, market, mean_action)
        added = self.surcharge(concept, step, market, paid)
        return paid.price + paid.penalty + added.price + added.penalty

    def agents_at_start(self, shape: tuple[int, int], own: Draws) -> FlexibleHomes:
        return FlexibleHomes(self._xp.ones(shape), self._xp.full(shape, self.initial_backlog))

    def columns_of(self, state: State) -> list[Any]:
        step, (factor, backlog), market = state
        own = step / self.steps, market.common_demand * factor, backlog
        crowd = market.mean_demand, market.mean_backlog, self.expected_demand[step]
        return [*own, *crowd, market.left / self.duration]

    def clearing_of(self, state: State, actions: AnyArray, weights: AnyArray = None) -> Any:
        return self.rates_at(state.step, state.market, crowd_mean(actions, weights))

    def rewards_of(self, state: State, actions: AnyArray, clearing: Rates) -> Payment:
        step, (factor, backlog), market = state
        cost = self.running_cost(step, market.common_demand * factor, backlog, actions, clearing)
        return -cost, {"price": clearing.price, "penalty": clearing.penalty}

    def agents_after(
        self, state: State, actions: AnyArray, clearing: Any, own: Draws
    ) -> FlexibleHomes:
        factor, backlog = state.agents
        later = kernels.next_backlog(self.dt, backlog, actions)
        return FlexibleHomes(factor * self.growth(state.step, own), later)

    def with_sample_means(self, step: Any, market: Any, agents: FlexibleHomes) -> Any:
        demand = market.common_demand * crowd_mean(agents.factor)
        return market._replace(mean_demand=demand, mean_backlog=crowd_mean(agents.backlog))

    def running_cost(self, step: Any, demand: Any, backlog: Any, action: Any, rates: Rates) -> Any:
        home = demand, backlog, action
        return kernels.home_cost(self.terms, self.asked[step], home, rates.price, rates.penalty)

    def standard_cost(self, demand: Array, price: Array) -> Array:
        """A standard home's step."""
        return self.dt * demand * (self.demand_charge / 2 * demand + price)

    def final_cost(self, agents: FlexibleHomes) -> Any:
        return self.terminal_cost / 2 * agents.backlog**2

    def externality(
        self, concept: str, step: int, agents: Any, market: Any, actions: Any, clearing: Rates
    ) -> Any:
        price, _, penalty = self.surcharge(concept, step, market, clearing)
        consumption = market.common_demand * agents.factor + actions
        return bill(self.terms, self.asked[step], consumption, price, penalty)

    # What both games compute through kernels.

    def observe(self, step: int, agents: FlexibleHomes, market: Any) -> Array:
        clock = step / self.steps, self.expected_demand[step], self.duration
        seen = np.empty((agents.factor.size, len(kernels.OBSERVATIONS)), np.float32)
        kernels.fill_observations(clock, tuple(agents), market[:4], seen)
        return seen

    def _quadratic_rewards(
        self, step: int, agents: FlexibleHomes, market: Any, actions: Array, clearing: Rates
    ) -> Payment:
        terms, reward = (self.plain_terms, self.asked[step]), np.empty(actions.shape)
        by_market = market.common_demand, clearing.price, clearing.penalty
        kernels.fill_rewards(*terms, by_market, tuple(agents), actions, reward)
        return reward, {"price": clearing.price, "penalty": clearing.penalty}

"""Batteries bid for a given supply (Gomes, "Price formation models")."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field, field_validator
from pydantic.dataclasses import dataclass

from gridmfg.arrays import Array
from gridmfg.data.embedded import GB_DEMAND
from gridmfg.errors import InputError
from gridmfg.games.base import NOISE_REACH, Column, Game, Settlement
from gridmfg.validation import VALIDATED, NonNegative, Number, Positive, Series

PEAK_SUPPLY = 1.5


class Auction(NamedTuple):
    price: Array
    mean_action: Array


def supply_from_demand(demand: Array) -> Array:
    """Batteries charge when demand is below its mean, at a rate of up to `PEAK_SUPPLY`."""
    surplus = demand.mean() - demand
    peak = np.abs(surplus).max()
    if peak <= 1e-12 * np.abs(demand).max():
        raise InputError("the demand is flat, so it leaves no supply for batteries to trade")
    return np.asarray(PEAK_SUPPLY * surplus / peak)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False, config=VALIDATED)
class PriceFormation(Game[Array, Array, Auction]):
    """A market in which the price makes batteries take up exactly the supply.

    An agent's state is its charge, in battery capacities. A market's is its last price.

    Observation: `time` (step / steps), `charge`, `supply`, `last_price` (0 at the start).
    Action: a bid, the agent's value of stored energy. It charges at (bid - price) / wear_cost.
    Reward: minus the step's wear, payment and holding cost; the last step adds the final cost.
    Episode end: terminated after `len(supply)` steps.
    Info: `price`, and `rate`, at which the agent charged.

    Args:
        supply: The mean charging rate that the market must reach at each step.
        horizon: The length of an episode, in days.
        wear_cost: Charging at rate `a` costs `wear_cost / 2 * a²` a day.
        terminal_cost: The final cost is `terminal_cost / 2 * (charge - terminal_target)²`.
        charge_cost: Holding costs `charge_cost / 2 * (charge - charge_target)²` a day.
        diffusion: Noise adds a variance of `2 * diffusion` a day to each charge.
        initial_charge: The ends of the uniform distribution of first charges.
        max_action: Bids are clipped at this size.
    """

    observation_names: ClassVar[tuple[str, ...]] = ("time", "charge", "supply", "last_price")

    supply: Series = Field(default_factory=lambda: supply_from_demand(GB_DEMAND))
    horizon: Positive = 1.0
    wear_cost: Positive = 1.0
    terminal_cost: NonNegative = 4.0
    terminal_target: Number = 1.0
    charge_cost: NonNegative = 0.0
    charge_target: Number = 0.5
    diffusion: NonNegative = 0.005
    initial_charge: tuple[Number, Number] = (0.1, 0.5)
    max_action: Positive = 10.0

    @field_validator("initial_charge", mode="before")
    @classmethod
    def _two_ends(cls, ends: Any) -> Any:
        if np.shape(ends) != (2,):
            raise ValueError(f"must be a pair (low, high), not shape {np.shape(ends)}")
        return ends

    def __post_init__(self) -> None:
        low, high = self.initial_charge
        if low > high:
            raise ValueError(f"initial_charge must be (low, high), but {low} is above {high}")

    @property
    def steps(self) -> int:
        return len(self.supply)

    @property
    def dt(self) -> float:
        return self.horizon / self.steps

    @property
    def noise(self) -> float:
        """The standard deviation that one step adds to a charge."""
        return float((2 * self.diffusion * self.dt) ** 0.5)

    def clearing_price(self, step: int | Array, mean_bid: Column) -> Array:
        """The price at which the mean charging rate equals the supply."""
        return np.asarray(mean_bid - self.wear_cost * self.supply[step])

    def rate(self, bids: Array, price: Column) -> Array:
        return (bids - price) / self.wear_cost

    def running_cost(self, charge: Array, rate: Array, price: Column) -> Array:
        cost = rate * (self.wear_cost / 2 * rate + price)
        if self.charge_cost:
            cost += self.charge_cost / 2 * (charge - self.charge_target) ** 2
        return self.dt * cost

    def expected_charge(self, charge: Array, rate: Array) -> Array:
        """The next charge, before its noise."""
        return charge + self.dt * rate

    def final_cost(self, agents: Array) -> Array:
        return self.terminal_cost / 2 * (agents - self.terminal_target) ** 2

    def first_agents(self, shape: tuple[int, int], rng: np.random.Generator) -> Array:
        return rng.uniform(*self.initial_charge, size=shape)

    def first_market(self, markets: int) -> Array:
        return np.zeros((markets, 1))

    def observation_columns(self, step: int, agents: Array, market: Array) -> Sequence[Column]:
        return step / self.steps, agents, self.supply[step % self.steps], market

    def clear(self, step: int, agents: Array, market: Array, actions: Array) -> Auction:
        mean_bid = actions.mean(axis=1, keepdims=True)
        return Auction(self.clearing_price(step, mean_bid), mean_bid)

    def settle(
        self,
        step: int,
        agents: Array,
        market: Array,
        actions: Array,
        clearing: Auction,
        rng: np.random.Generator,
    ) -> Settlement[Array]:
        rate = self.rate(actions, clearing.price)
        cost = self.running_cost(agents, rate, clearing.price)
        charge = self.expected_charge(agents, rate)
        charge += self.noise * rng.standard_normal(charge.shape)
        return Settlement(charge, cost, {"price": clearing.price, "rate": rate})

    def next_market(
        self, step: int, market: Array, clearing: Auction, rng: np.random.Generator
    ) -> Array:
        return clearing.price

    def stock(self, agents: Array) -> Array:
        return agents

    def observation_bounds(self) -> Sequence[tuple[float, float]]:
        supply = max(PEAK_SUPPLY, float(np.abs(self.supply).max()))
        price = self.max_action + self.wear_cost * supply
        fastest = (self.max_action + price) / self.wear_cost
        reach = self.horizon * fastest + NOISE_REACH * self.noise * self.steps**0.5
        low, high = self.initial_charge
        return (0, 1), (low - reach, high + reach), (-supply, supply), (-price, price)

    def parameters_for_demand(self, demand: Array) -> dict[str, Any]:
        return {"supply": supply_from_demand(demand)}

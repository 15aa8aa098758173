"""Batteries that trade at their bus's locational marginal price (LMP).

Feng and Liu, "Decentralized Integration of Grid Edge Resources into Wholesale Electricity Markets
via Mean-field Games". The prosumer games share these rules, and differ in each hour's load.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from gridmfg.games.core import grids, pure
from gridmfg.games.core.game import Settlement
from gridmfg.games.core.grids import PROSUMER_SHARE, AnyGrid, Dispatched, Finite, OnAGrid
from gridmfg.games.core.parameters import derived, is_within, with_parameters
from gridmfg.games.core.pure import UNIFORM, Draw, Draws, Payment, PureGame, Randomness, Rng, State
from gridmfg.games.core.variation import DOUBLING, Variation
from gridmfg.games.prosumer import kernels
from gridmfg.games.prosumer.kernels import HOURS, SHOCKS, Batteries, Day, Losses, Shock, draw
from gridmfg.grid.network import Grid
from gridmfg.support.arrays import AnyArray, Array, read_only
from gridmfg.support.draws import uniform
from gridmfg.support.validation import Fraction, NonNegative, Positive

OWN_OBSERVATIONS = "time", "charge", "last_price", "supply_shock", "demand_shock"
STORAGE, STORAGE_HOURS = 200.0, 0.5
"""At each bus: the MWh on a built-in grid, and otherwise the hours of the bus's mean load."""
LARGEST_SWING = 3.0
"""Of a day's load, in MW for each MWh of storage, in the tasks and their variants."""


@with_parameters
class NodalMarket(OnAGrid, PureGame[Batteries, Day, Dispatched]):
    """Agents take turns at the buses with storage, and share each bus's. A step is an hour.

    Observation: `time` (hour / 24), `charge`, `last_price` (last hour's LMP less `terminal_value`;
        0 at the start), `supply_shock`, `demand_shock` (1 from a shock's first hour to the end of
        the day), then the bus, one-hot.
    Action: the change in charge, as a share of capacity. It is clipped to keep charge in [0, 1].
    Reward: in $ for each MWh of capacity, `terminal_value * action - LMP * draw`, or minus `bill`.
    Episode end: terminated after 24 hours.
    Info: `price`, the agent's LMP; `bill`, for its own load and its battery; `shed` and
        `spilled`, in MW over its market.

    Args:
        grid: A `Grid`, a MATPOWER file, "ieee14" or "ieee14-congested".
        storage: MWh, a number or one for each bus. By default 200 on a built-in grid, and
            otherwise half an hour of the load at each bus whose price stays positive.
        efficiency, charge_loss, discharge_loss: To gain `a` a battery draws
            `a / (efficiency - charge_loss * a)`; to lose it, it gives
            `a * (efficiency - discharge_loss * a)`.
        terminal_value: $/MWh, a number or one for each bus; by default the bus's mean LMP without
            storage or shocks.
        shock_rate: A day, for each kind of shock.
        price_cap: Load is shed at this price, and a surplus spilled at minus it. By default
            1,000, or more where a generator costs nearly that.
        cost_rise: A generator whose cost is linear gets a quadratic term, by which its marginal
            cost grows by this share at full output. Without it prices need not be unique.
        reward: "storage" or "bill". Under "bill", charge left at the end is worth nothing.
        initial_charge: The ends of the uniform distribution of first charges.
        elasticity: The share by which a bus's demand falls if its price rises by the grid's mean
            price. By default 0 on a built-in grid, and otherwise 0.01.
    """

    price_label, action_label = "price, $/MWh", "change in charge"
    steps, steps_a_day = HOURS, HOURS
    _tables: ClassVar[tuple[str, ...]] = (
        *("loads", "own_loads", "terminal_values", "worths", "storage", "sites", "placement"),
    )
    load_draws: ClassVar[Mapping[str, Draw]] = {"own load": UNIFORM}

    grid: AnyGrid = "ieee14"  # type: ignore[assignment]
    storage: Finite = None  # type: ignore[assignment]
    efficiency: Annotated[Positive, Field(le=1)] = 0.99
    charge_loss: NonNegative = 0.03
    discharge_loss: NonNegative = 0.03
    terminal_value: Finite = None  # type: ignore[assignment]
    shock_rate: NonNegative = 0.0
    price_cap: Positive = derived()
    cost_rise: NonNegative = 0.05
    reward: Literal["storage", "bill"] = "storage"
    max_action: Positive = 1.0
    initial_charge: tuple[Fraction, Fraction] = (0.0, 1.0)
    elasticity: NonNegative = derived()

    def __post_init__(self) -> None:
        buses = self.grid.buses
        self._settle_on_grid_defaults()
        storage = self._usual_storage() if self.storage is None else self.storage
        self._settle_on("storage", grids.by_bus("storage", storage, buses))
        if self.storage.min() < 0 or self.storage.max() == 0:
            raise ValueError("storage must not be negative, and some bus must have some")
        if self.charge_loss >= self.efficiency or 2 * self.discharge_loss > self.efficiency:
            raise ValueError(
                "charge_loss must be below efficiency, and discharge_loss at most half of it"
            )
        if self.initial_charge[0] > self.initial_charge[1]:
            raise ValueError(f"initial_charge must be (low, high), not {self.initial_charge}")
        if self.terminal_value is not None:
            values = grids.by_bus("terminal_value", self.terminal_value, buses)
            self._settle_on("terminal_value", values)

    def _usual_storage(self) -> Array:
        load = np.maximum(self.loads.mean(axis=(0, 1)), 0)
        is_built_in = grids.is_built_in_grid(self.grid)
        if is_built_in and is_within(load.sum() / self.grid.load.sum(), (0.4, 2)):
            return np.array(STORAGE)
        # Where a price is not positive, batteries gain by waste, and may have no equilibrium.
        storage = STORAGE_HOURS * load * (self.idle_prices.min(axis=(0, 1)) > 0)
        if not storage.any():
            raise ValueError("no bus has both a load and a positive price: give storage")
        return np.asarray(storage)

    def _later_parameters(self) -> dict[str, Any]:
        return super()._later_parameters() | {"initial_charge": (0, 1)}

    @cached_property
    def action_scale(self) -> float:
        """Less than a whole battery only where losses and the crowd's size spread its trades."""
        load = self.loads.sum(axis=2)
        swing = np.ptp(load, axis=1).max() / self.storage.sum()
        is_spread = swing <= LARGEST_SWING and min(self.charge_loss, self.discharge_loss) >= 0.02
        return min(0.4 if is_spread and grids.is_built_in_grid(self.grid) else 1.0, self.max_action)

    def _varied(self, draw: Variation) -> dict[str, Any]:
        ranges = dict.fromkeys(["storage", "charge_loss", "discharge_loss", "shock_rate"], DOUBLING)
        if self.elasticity:
            # Flat costs, much storage and a wide spread of charges are what make the task hard.
            slope, ranges["storage"] = (0.5, 1.05), (1.4, 3.0)
            spread = draw.uniform("initial_charge width", 0.5, 1)
            low = draw.uniform("initial_charge", 0, 1) * (1 - spread)
            charges = low, min(low + spread, 1)
        else:  # With flatter costs, the congested grid's prices jump at loads that a variant meets.
            slope, charges = (1.6, 3.3), draw.interval("initial_charge", (0.3, 0.7), (0.25, 0.6))
        return draw.scaled(self, **ranges) | {
            "efficiency": 1 - draw.log_uniform("loss", 0.005, 0.03),
            "initial_charge": charges,
            "grid": grids.varied_costs(self.grid, draw, slope)[0],
        }

    def first_charge(self, share: Any) -> Any:
        """The quantile function of the first charges."""
        low, high = self.initial_charge
        return low + (high - low) * share

    @property
    def episode_hours(self) -> float:
        return self.steps

    @cached_property
    def observation_names(self) -> tuple[str, ...]:
        return *OWN_OBSERVATIONS, *(f"bus_{number}" for number in self.grid.bus_ids)

    @property
    def has_common_noise(self) -> bool:
        return self.shock_rate > 0

    @cached_property
    def _action_limit(self) -> float:
        """No battery can move by more than its capacity."""
        return max(1.0, self.max_action)

    @cached_property
    def price_zones(self) -> int:
        return len(self.sites)

    @cached_property
    def info_keys(self) -> tuple[str, ...]:  # type: ignore[override]
        return "price", "bill", "shed", "spilled", *["regenerated"] * self.continuing

    @cached_property
    def network(self) -> Grid:
        return self._dispatched(self.grid, self.loads.mean(axis=(0, 1)))

    @cached_property
    def sites(self) -> Array:
        """The positions of the buses with storage."""
        sites = np.flatnonzero(self.storage)
        sites.flags.writeable = False
        return sites

    @cached_property
    def placement(self) -> Array:
        """(sites, buses), with a 1 at each site's bus."""
        return read_only(np.eye(self.grid.buses)[self.sites])

    @cached_property
    def losses(self) -> Losses:
        return Losses(self.efficiency, self.charge_loss, self.discharge_loss)

    @cached_property
    def terminal_values(self) -> Array:
        """(days, buses)"""
        if self.terminal_value is not None:
            return read_only(np.broadcast_to(self.terminal_value, self.loads[:, 0].shape))
        return read_only(self.idle_prices.mean(axis=1))

    @cached_property
    def idle_prices(self) -> Array:
        """(days, 24, buses), without storage or shocks."""
        found = self.network.dispatch(self.loads.reshape(-1, self.grid.buses), self.price_cap)
        return found.lmp.reshape(self.loads.shape)

    @cached_property
    def worths(self) -> Array:
        """(days, buses), what the reward pays for a unit of stored energy."""
        return read_only(self.terminal_values * (self.reward == "storage"))

    @cached_property
    def own_loads(self) -> Array:
        """(24, days, buses), a prosumer's mean net load for each MWh of its battery."""
        capacity = np.where(self.storage > 0, self.storage, np.inf)
        own = PROSUMER_SHARE[:, np.newaxis] * self.loads / capacity
        return read_only(np.ascontiguousarray(own.swapaxes(0, 1)))

    @cached_property
    def shock_chance(self) -> float:
        return -math.expm1(-self.shock_rate)

    def stock(self, agents: Batteries) -> Array:
        return agents.charge

    def observation_bounds(self) -> Sequence[tuple[float, float]]:
        price = 1 + self.price_cap + float(np.abs(self.terminal_values).max())
        return [(0, 1), (0, 1), (-price, price), *[(0, 1)] * (2 + self.grid.buses)]

    # The pure step.

    def draws_at_start(self, agents: int) -> Randomness:
        bus = {"bus": UNIFORM} if agents == 1 else {}
        return Randomness(own={**bus, "charge": UNIFORM, **self.load_draws})

    @cached_property
    def draws_at_step(self) -> Randomness:
        common = {}
        for shock in SHOCKS if self.shock_rate else ():
            draw = UNIFORM._replace(steps=range(shock.hours.start - 1, self.steps, HOURS))
            common[shock.name] = draw
            common |= {f"{shock.name} size": draw} if self.continuing else {}
        return Randomness(self.load_draws, common)

    def agents_at_start(self, shape: tuple[int, int], own: Draws) -> Batteries:
        xp = self._xp
        if shape[1] == 1:  # A lone agent stands for any MWh of storage.
            below = xp.cumsum(self.storage)
            bus = xp.searchsorted(below / below[-1], own["bus"], side="right")
        else:
            turns = xp.tile(self.sites, (shape[1] // len(self.sites) + 1,))
            bus = xp.tile(turns[: shape[1]], (shape[0], 1))
        load_draws = xp.stack([own[name] for name in self.load_draws])
        return Batteries(self.first_charge(own["charge"]), bus, load_draws)

    def market_at_start(self, markets: int, common: Draws) -> Day:
        xp, shape = self._xp, (markets if self.has_common_noise else 1, 1)
        day = self.first_day(common)
        last_price, no_shocks = self.terminal_values[day[:, 0]], xp.zeros(shape, dtype=int)
        return Day(last_price, no_shocks, xp.ones(shape), xp.ones(shape), day)

    def first_day(self, common: Draws) -> AnyArray:
        return self._xp.zeros((1, 1), dtype=int)

    def columns_of(self, state: State) -> list[Any]:
        step, (charge, bus, _), market = state
        price = self._at(bus, market.last_price - self.terminal_values[market.day[:, 0]])
        shocks = ((market.shocks & shock.bit) > 0 for shock in SHOCKS)
        places = (bus == each for each in range(self.grid.buses))
        return [self.time_of_day(step), charge, price, *shocks, *places]

    def bus_loads(self, state: State) -> AnyArray:
        """(markets, buses) MW, before shocks."""
        by_day = self.loads[:, state.step % HOURS]
        if by_day.shape[0] == 1:
            return by_day
        return self._xp.take(by_day, state.market.day[:, 0], axis=0)

    def clearing_of(self, state: State, actions: AnyArray, weights: AnyArray = None) -> Dispatched:
        change = kernels.feasible(actions, state.agents.charge)
        drawn = self.bus_means(draw(self.losses, change), weights)
        demand = state.market.load_scale * self.bus_loads(state) + self.storage * drawn
        lmp, shed, spilled = self._search(demand)
        return Dispatched(lmp, pure.crowd_mean(change, weights), shed, spilled, demand)

    def rewards_of(self, state: State, actions: AnyArray, clearing: Dispatched) -> Payment:
        step, (charge, bus, load_draws), market = state
        change = kernels.feasible(actions, charge)
        price = self._at(bus, clearing.price)
        day = market.day[:, 0]
        drawn, worth = draw(self.losses, change), self._at(bus, self.worths[day])
        usual_load = market.load_scale * self._at(bus, self.own_loads[step % HOURS][day])
        bill = kernels.own_bill(price, usual_load, load_draws[0], drawn)
        cost = bill if self.reward == "bill" else kernels.storage_cost(price, drawn, worth, change)
        info = {"price": price, "bill": bill, "shed": clearing.shed, "spilled": clearing.spilled}
        return -cost, info

    def agents_after(self, state: State, actions: AnyArray, clearing: Any, own: Draws) -> Batteries:
        charge, bus, _ = state.agents
        later = self._xp.minimum(charge + kernels.feasible(actions, charge), 1.0)
        return Batteries(later, bus, self._xp.stack([own[name] for name in self.load_draws]))

    def market_after(self, step: Any, market: Day, clearing: Dispatched, common: Draws) -> Day:
        xp, shocks, scale, hour = self._xp, market.shocks, market.load_scale, (step + 1) % HOURS
        for shock in SHOCKS if self.shock_rate else ():
            comes = common[shock.name] < self.shock_chance
            arrives = comes & (hour == shock.hours.start)
            shocks = xp.where(arrives, shocks + shock.bit, shocks)
            scale = xp.where(arrives, scale * (1 + self.shock_size(shock, common)), scale)
            scale = xp.where(hour == shock.hours.stop, market.weather, scale)
        return Day(clearing.price, shocks, scale, market.weather, market.day)

    def shock_size(self, shock: Shock, common: Draws) -> Any:
        return shock.size

    def bus_means(self, values: AnyArray, weights: AnyArray = None) -> AnyArray:
        """(markets, buses), of agents who take turns at the buses with storage; 0 at the others."""
        xp, sites = self._xp, len(self.sites)

        def totals(rows: AnyArray) -> AnyArray:
            if missing := -rows.shape[1] % sites:
                rows = xp.concat([rows, xp.zeros((rows.shape[0], missing))], axis=1)
            return xp.sum(xp.reshape(rows, (rows.shape[0], -1, sites)), axis=1)

        weights = xp.ones(values.shape[1]) if weights is None else weights
        return totals(weights * values) / totals(weights[None]) @ self.placement

    def _at(self, bus: AnyArray, values: AnyArray) -> AnyArray:
        """Each agent's entry, of values with a row for each market or one row for all."""
        xp, (rows, buses) = self._xp, values.shape
        return xp.take(xp.reshape(values, (-1,)), bus + buses * xp.arange(rows)[:, None])

    def time_of_day(self, step: Any) -> Any:
        return step / HOURS

    def _carried_out(self, step: int, agents: Batteries, market: Day, actions: Array) -> Any:
        return kernels.feasible(actions, agents.charge)

    # The same step, through kernels.

    def observe(self, step: int, agents: Batteries, market: Day) -> Array:
        seen = np.zeros((agents.charge.size, len(self.observation_names)), np.float32)
        time, now = self.time_of_day(step), (market.day, market.last_price, market.shocks)
        kernels.fill_observations(time, self.terminal_values, now, agents.charge, agents.bus, seen)
        return seen

    def clear(self, step: int, agents: Batteries, market: Day, actions: Array) -> Dispatched:
        taken, moved = kernels.bus_means(
            tuple(self.losses), agents.charge, actions, self.sites, self.grid.buses
        )
        load = self.bus_loads(State(step, agents, market))
        demand = market.load_scale * load + self.storage * taken
        lmp, shed, spilled = self._search(demand)
        return Dispatched(lmp, moved, shed, spilled, demand)

    def settle(
        self, step: int, agents: Batteries, market: Day, actions: Array, clearing: Any, rng: Rng
    ) -> Settlement[Batteries]:
        terms = tuple(self.losses), self.worths, self.own_loads[step % HOURS], self.reward == "bill"
        now = market.day, clearing.price, market.load_scale
        charge, reward, price, bill = [np.empty(actions.shape) for _ in range(4)]
        kernels.settle(terms, now, tuple(agents), actions, (charge, reward, price, bill))
        info = {"price": price, "bill": bill, "shed": clearing.shed, "spilled": clearing.spilled}
        later = Batteries(charge, agents.bus, uniform(rng, agents.load_draws.shape))
        return Settlement(later, reward, info)

    def next_market(self, step: int, market: Day, clearing: Dispatched, rng: Rng) -> Any:
        hour, (_, shocks, scale, weather, day) = (step + 1) % HOURS, market
        for shock in SHOCKS if self.shock_rate else ():
            if hour == shock.hours.start:
                arrives = rng.random(shocks.shape) < self.shock_chance
                shocks, scale = shocks + shock.bit * arrives, scale * (1 + arrives * shock.size)
            elif hour == shock.hours.stop:
                scale = weather
        return Day(clearing.price, shocks, scale, weather, day)

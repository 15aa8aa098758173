"""What the games on a grid share: its parameters, its dispatch, and their defaults."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from os import PathLike
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import PlainValidator

from gridmfg.data.embedded import CAISO_GROSS_LOAD, CAISO_NET_LOAD
from gridmfg.games.core.parameters import round_up
from gridmfg.games.core.variation import DOUBLING, Variation
from gridmfg.grid.equipment import BUS_FIELDS, GENERATOR_FIELDS, LINE_FIELDS
from gridmfg.grid.ieee14 import NAMED_GRIDS
from gridmfg.grid.network import Grid
from gridmfg.support.arrays import Array, read_only

PROSUMER_SHARE = read_only(CAISO_NET_LOAD / (CAISO_GROSS_LOAD + CAISO_NET_LOAD))
"""The prosumers' share of a bus's load, by hour."""
ELASTICITY = 0.01
"""The default on a user's grid. Without it, storage pushes most markets onto a jump in price."""
PRICE_CAP = 1000.0
VARIED_COSTS = 0.33, 5.0
"""The factors on a built-in grid's costs between which those of every variant lie."""

_ONE_GENERATOR: dict[str, Any] = dict.fromkeys(BUS_FIELDS + GENERATOR_FIELDS, (0,))
_ONE_GENERATOR |= {"bus_ids": [1], "max_output": [20_000], "quadratic_cost": [0.025]}
_ONE_GENERATOR |= {"load": [5400]} | dict.fromkeys(LINE_FIELDS, ())
ONE_GENERATOR = Grid(**_ONE_GENERATOR)
"""The grid of the tariff games. Its marginal cost is 0.025 $/MWh for each MW."""


def _as_grid(given: Any) -> Grid:
    if isinstance(given, Grid):
        return given
    if isinstance(given, str) and given in NAMED_GRIDS:
        return Grid.ieee14(NAMED_GRIDS[given])
    if isinstance(given, str | PathLike) or (isinstance(given, Mapping) and "bus" in given):
        return Grid.from_matpower(given)
    if isinstance(given, Mapping):
        try:
            return Grid(**given)
        except TypeError as error:
            raise ValueError(f"has the wrong fields: {error}") from None
    raise ValueError(f"must be a Grid or the path of a MATPOWER case, not {given!r:.40}")


def _as_finite(given: Any) -> Array | None:
    if given is None:
        return None
    try:
        values = read_only(given)
    except (TypeError, ValueError):
        raise ValueError(f"must be numbers, not {given!r:.40}") from None
    if not np.isfinite(values).all():
        raise ValueError("must hold no NaN or infinity")
    return values


AnyGrid = Annotated[Grid, PlainValidator(_as_grid)]
Finite = Annotated[Array, PlainValidator(_as_finite)]


def by_bus(name: str, values: Array | None, buses: int) -> Array:
    if values is None or values.shape not in ((), (buses,)):
        given = None if values is None else values.shape
        raise ValueError(f"{name} must be a number or have shape ({buses},), not {given}")
    return read_only(np.broadcast_to(values, buses))


def varied_costs(grid: Grid, draw: Variation, slope: tuple[float, float]) -> tuple[Grid, float]:
    """A variant's grid, and the factor on all its costs. Their slopes get another, in `slope`."""
    level, steeper = draw.log_uniform("cost level", *DOUBLING), draw.log_uniform("slope", *slope)
    linear, quadratic = level * grid.linear_cost, level * steeper * grid.quadratic_cost
    return replace(grid, linear_cost=linear, quadratic_cost=quadratic), level


class Dispatched(NamedTuple):
    """A step's clearing on a grid.

    Attributes:
        price, demand: (markets, buses), in $/MWh and in MW.
        mean_action: The mean of what the agents' own limits let them do.
        shed, spilled: (markets, 1), totals in MW.
    """

    price: Array
    mean_action: Array
    shed: Array
    spilled: Array
    demand: Array


@lru_cache(maxsize=16)
def is_built_in_grid(grid: Grid) -> bool:
    """Whether it is the grid of a task, or of one of its variants."""
    named = [Grid.ieee14(rating) for rating in NAMED_GRIDS.values()]
    costs: dict[str, Any] = {x: getattr(named[0], x) for x in ("linear_cost", "quadratic_cost")}
    if len(grid.linear_cost) != len(named[0].linear_cost) or replace(grid, **costs) not in named:
        return grid == ONE_GENERATOR
    factors = np.array([getattr(grid, name) / usual for name, usual in costs.items()])
    return bool(VARIED_COSTS[0] <= factors.min() and factors.max() <= VARIED_COSTS[1])


class OnAGrid:
    """For a dataclass of a game's parameters, among which are these."""

    grid: Grid
    price_cap: float
    cost_rise: float
    elasticity: float

    @property
    @abstractmethod
    def network(self) -> Grid:
        """The grid as it is dispatched."""

    @property
    @abstractmethod
    def loads(self) -> Array:
        """MW (days, 24), or (days, 24, buses), for each day that a market may be in."""

    def _dispatched(self, grid: Grid, mean_demand: Array) -> Grid:
        """With rising costs, and with any elastic demand among its generators.

        `mean_demand` (buses,) stands in for the load of a case that has none.
        """
        grid = grid.with_rising_costs(self.cost_rise)
        if not self.elasticity:
            return grid
        load = grid.load if grid.load.sum() > 0 else mean_demand
        return grid.with_elastic_demand(self.elasticity, load, self.price_cap)

    def _settle_on_grid_defaults(self) -> None:
        if self.elasticity is None:
            object.__setattr__(
                self, "elasticity", 0.0 if is_built_in_grid(self.grid) else ELASTICITY
            )
        if self.price_cap is None:
            # Below a generator's cost, the cap would shed load that the generator could serve.
            cap = max(PRICE_CAP, round_up(1.5 * max(self.grid.dearest_marginal_cost, 1)))
            object.__setattr__(self, "price_cap", cap)

    def _later_parameters(self) -> dict[str, Any]:
        return {"elasticity": 0.0} if is_built_in_grid(self.grid) else {}

    def _search(self, *arguments: Any) -> tuple[Array, Array, Array]:
        """The dispatch of demands (markets, buses): the LMPs, and the totals shed and spilled."""
        return self.network._dispatcher.prices(arguments[0], self.price_cap)

    def _jax_search(self) -> Any:
        mean_day = self.loads.mean(axis=0).reshape(-1, self.network.buses)
        return self.network._dispatcher.jax_prices(self.price_cap, mean_day)

"""The scorer for the games on a grid, in one market or as a mean over many."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np

from gridmfg.baselines.core.base import Baseline, Estimate, Measurement, Solution, Stacked, stacked
from gridmfg.baselines.core.nodes import map_arrays
from gridmfg.baselines.core.scorer import Course, NodeBaseline
from gridmfg.errors import InputError, NotConverged
from gridmfg.games.core.game import AnyGame
from gridmfg.games.core.grids import Dispatched
from gridmfg.games.core.simulation import ListedCrowd, MarketFinder
from gridmfg.grid.dispatching import Dispatch
from gridmfg.policies import AnyPolicy, Mixture, Policy, as_mixture
from gridmfg.support.arrays import Array, read_only
from gridmfg.support.progress import tracked

ROUGH_MARKETS = 4
"""For a point of a learning curve."""


class GridBaseline(NodeBaseline):
    """Agents take prices as given, so the equilibrium is also the planner's optimum.

    Attributes:
        other_load: (markets, steps, buses), the MW that the agents do not pay for.
        size: How many agents there are, in the unit that a cost is for: homes, or MWh of battery.
    """

    has_one_equilibrium, planner_is_equilibrium, keeps_episodes = True, True, False
    other_load: Array
    size: float

    def dispatch(self, demand: Array) -> Dispatch:
        """One batch of all markets' steps, for a demand (markets, steps, buses)."""
        found: Dispatch = self.game.network.dispatch(
            demand.reshape(-1, demand.shape[-1]), self.game.price_cap
        )
        return found

    def cleared(self, demand: Array, mean_action: Array) -> Stacked:
        """Each step's clearing, from arrays (markets, steps, ...)."""
        found = self.dispatch(demand)
        shed, spilled = (
            x.reshape(demand.shape).sum(2, keepdims=True) for x in (found.shed, found.spilled)
        )
        return Stacked(
            Dispatched(found.lmp.reshape(demand.shape), mean_action, shed, spilled, demand)
        )

    def crowd_clearings(self, population: Mixture) -> list[Dispatched]:
        """No lone agent needs the demand, and copying it would slow each step by a fifth."""
        return [x._replace(demand=x.demand[:, :0]) for x in self.clearings(population)]

    def repriced(self, means: Sequence[Dispatched]) -> Stacked:
        return self.cleared(stacked(means, "demand"), stacked(means, "mean_action"))

    def cost_at(self, course: Course, clearings: Sequence[Dispatched]) -> float:
        rise = stacked(clearings, "price") - stacked(course.clearings, "price")
        return course.cost + self._total(
            rise * (stacked(course.clearings, "demand") - self.other_load)
        )

    def social_cost(self, course: Course) -> float:
        """The planner counts what the generators spend in place of the agents' bills."""
        price, demand = (stacked(course.clearings, field) for field in ("price", "demand"))
        bills = self._total(price * (demand - self.other_load))
        return course.cost - bills + self._total(self.dispatch(demand).cost)

    def _total(self, dollars: Array) -> float:
        """The expected sum for each agent, of amounts that come market by market."""
        chances = self.chances[0]
        return float(chances @ dollars.reshape(len(chances), -1).sum(axis=1) / self.size)


def forecast_in(game: Any, seen: Any) -> tuple[Array, Array]:
    """For a reference rule: the load that is forecast for this step, and its mean over the day."""
    forecasts = np.stack([getattr(seen, f"forecast_{step}") for step in range(game.steps)], axis=-1)
    step = np.minimum(np.rint(seen.time * game.steps).astype(int), game.steps - 1)
    return np.take_along_axis(forecasts, step[..., np.newaxis], axis=-1)[..., 0], forecasts.mean(-1)


@lru_cache(maxsize=4096)
def shared_baseline(kind: type[Baseline], game: AnyGame) -> Baseline:
    """Shared between the splits, so that each market is solved once."""
    return kind(game)


class SplitBaseline(Baseline):
    """Figures are means over the split's markets, each of which has a row in the game's tables.

    Each market is known from its start, so its own equilibrium is the answer.
    """

    has_one_equilibrium = True
    of_one_market: ClassVar[type[NodeBaseline]]
    noun: ClassVar[str]
    """What messages call a market."""
    scenarios = 1
    """How many ways the common noise can go in one market."""

    def __init__(self, game: Any, rows: Array, game_of: Callable[[int], AnyGame]) -> None:
        self.game, self.rows, self._game_of = game, rows, game_of
        self._markets: dict[int, Baseline] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.game,)

    @abstractmethod
    def response_to(self, believed: Callable[[int], Array]) -> Policy:
        """The best response to each row's believed prices, which it asks for only when needed."""

    @abstractmethod
    def market_finder(self, population: Mixture) -> MarketFinder:
        """The list of markets goes row by row, with `scenarios` entries for each row."""

    def in_market(self, row: int, population: Mixture) -> Mixture:
        """The population as it acts there, on the observations of that market's own game."""
        return population

    def market(self, row: int) -> Any:
        if row not in self._markets:
            self._markets[row] = shared_baseline(self.of_one_market, self._game_of(row))
        return self._markets[row]

    def solve(self, concept: str) -> Solution:
        """The equilibrium is also the planner's optimum."""
        return Solution(concept, self.usual_policy(), *self._mean_solution)

    def measure(self, population: Mixture, seed: int) -> Measurement:
        return self._measure_on(self.rows, population)

    def measure_roughly(self, population: Mixture) -> Measurement:
        stride = max(1, len(self.rows) // ROUGH_MARKETS)
        return self._measure_on(self.rows[::stride][:ROUGH_MARKETS], population)

    def gaps_by_step(self, population: Mixture, seed: int) -> tuple[Array, Array]:
        found = [
            self.market(row).gaps_by_step(self.in_market(row, population), seed)
            for row in tracked(self.rows.tolist(), "splitting the gaps by step")
        ]
        exploitability, regret = np.mean(found, axis=0)
        return exploitability, regret

    def best_response(self, population: AnyPolicy, concept: str = "nash") -> Any:
        """It cannot be averaged, as no learner with the model plays such a game."""
        believed = partial(self._price_under, as_mixture(population))
        return SimpleNamespace(policy=self.response_to(believed))

    def crowd(self, population: Mixture) -> "SplitCrowd":
        return SplitCrowd(self, population)

    def usual_policy(self) -> Policy:
        """The equilibrium. It solves a market only when it first meets it."""
        return self._equilibrium_policy

    @cached_property
    def _equilibrium_policy(self) -> Policy:
        return self.response_to(self._believed)

    @cached_property
    def _mean_solution(self) -> tuple[float, float, Array, Array, Array, float]:
        found = []
        for row in tracked(self.rows.tolist(), f"solving the {self.game.split} {self.noun}s"):
            self._believed(row)
            own = self.market(row).solve("nash")
            square = own.action_std**2 + own.mean_action**2
            found.append(
                (own.cost, own.social_cost, own.price, own.mean_action, square, own.largest_action)
            )
        *figures, largest = zip(*found, strict=True)
        cost, social_cost, price, mean, square = (np.mean(each, axis=0) for each in figures)
        std = np.maximum(square - mean**2, 0) ** 0.5
        arrays = read_only(price), read_only(mean), read_only(std)
        return float(cost), float(social_cost), *arrays, max(largest)

    def _believed(self, row: int) -> Array:
        try:
            if reason := self.market(row).why_unsolved:
                raise NotConverged(reason)
            return np.asarray(self.market(row).equilibrium_prices("nash"))
        except InputError as error:
            raise type(error)(f"on {self.noun} {row}, {error}") from None

    def _price_under(self, population: Mixture, row: int) -> Array:
        return np.asarray(self.market(row).best_response(self.in_market(row, population)).price)

    def _measure_on(self, rows: Array, population: Mixture) -> Measurement:
        found = [
            self.market(row).measure(self.in_market(row, population), seed=0)
            for row in tracked(rows.tolist(), f"scoring on the {self.game.split} {self.noun}s")
        ]
        exploitability, regret, social_gap, cost, prices, errors, _ = zip(*found, strict=True)
        return Measurement(
            _mean(exploitability),
            _mean(regret),
            _mean(social_gap),
            _mean(cost),
            np.mean(prices, axis=0),
            float(np.sqrt(np.mean(np.square(errors)))),
        )


class SplitCrowd:
    """A listed crowd, whose clearings are worked out for each market as it first comes up."""

    def __init__(self, baseline: SplitBaseline, population: Mixture) -> None:
        self._baseline, self._population = baseline, population
        self._is_known = np.zeros(baseline.rows.max() + 1, dtype=bool)
        self._place_of = baseline.market_finder(population)
        self.listed = ListedCrowd([], self._place_of)

    def reset(self, markets: int, rng: np.random.Generator) -> None:
        """There is nothing to draw."""

    def clear(self, step: int, market: Any, rng: np.random.Generator) -> Any:
        if step == 0:
            self.work_out(self._place_of(step, market) // self._baseline.scenarios)
        return self.listed.clear(step, market, rng)

    def work_out(self, rows: Array) -> None:
        baseline, scenarios = self._baseline, self._baseline.scenarios
        new = np.unique(rows[~self._is_known[rows]]).tolist()
        for row in tracked(new, f"new {baseline.noun}s"):
            found = baseline.market(row).crowd_clearings(baseline.in_market(row, self._population))
            if not self.listed.clearings:
                blanks = [map_arrays(self._blank_like, clearing) for clearing in found]
                self.listed = self.listed._replace(clearings=blanks)
            for listed, clearing in zip(self.listed.clearings, found, strict=True):
                for field, values in zip(listed, clearing, strict=True):
                    field[row * scenarios : (row + 1) * scenarios] = values
            self._is_known[row] = True

    def _blank_like(self, field: Array) -> Array:
        return np.zeros((len(self._is_known) * len(field), *field.shape[1:]))


def _mean(markets: Sequence[Estimate]) -> Estimate:
    values, errors = np.array(markets).T
    return Estimate(float(values.mean()), float(np.linalg.norm(errors) / len(markets)))

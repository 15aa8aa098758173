"""The homes' equilibrium under a tariff, and its distance from the planner's optimum.

The prices that homes respond to are the retail ones, in $/MWh.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from gridmfg.baselines.core.base import (
    Measurement,
    PriceBelief,
    Response,
    Solution,
    Stacked,
    stacked,
)
from gridmfg.baselines.core.grids import shared_baseline
from gridmfg.baselines.core.scorer import Course, NodeBaseline
from gridmfg.baselines.households.baseline import HouseholdBaseline, least_of
from gridmfg.errors import NotConverged
from gridmfg.games.households.kernels import HOURS, KW_IN_A_MW, NOON, whole_demand
from gridmfg.games.tariffs.game import HouseholdTariffs
from gridmfg.games.tariffs.tariff import MARGINAL_COST
from gridmfg.policies import AnyPolicy, Mixture, as_mixture
from gridmfg.policies.base import idle_in
from gridmfg.support.arrays import Array

STEPS = np.arange(HOURS)[:, np.newaxis]
ROUNDING = 1e-12
"""Of a day's cost, in $."""


class TariffBaseline(HouseholdBaseline):
    game: HouseholdTariffs
    planner_is_equilibrium, keeps_episodes = False, True
    cost_at = NodeBaseline.cost_at

    @cached_property
    def planner(self) -> "TariffBaseline":
        """That of the same homes under marginal-cost prices. All their tariffs share it."""
        if self.game.tariff == MARGINAL_COST:
            return self
        return shared_baseline(TariffBaseline, replace(self.game, tariff=MARGINAL_COST))  # type: ignore[return-value]

    def solve(self, concept: str) -> Solution:
        if concept == "nash":
            return super().solve(concept)
        if self.planner.why_unsolved:
            raise NotConverged(self._doubt_about_planner)
        found = self.planner.solve("nash")
        return replace(found, concept=concept, cost=self.course_of(concept).cost)

    def course_of(self, concept: str) -> Course:
        """The episode of a solution, in which the homes pay this game's tariff."""
        course = (self if concept == "nash" else self.planner).optimum("nash")
        return self.play_actions([played.actions[0] for played in course.episodes[0]])

    def measure(self, population: Mixture, seed: int) -> Measurement:
        return super().measure(population, seed).without(["social_gap"], self._doubt_about_planner)

    def best_response(self, population: AnyPolicy, concept: str = "nash") -> Response:
        if concept == "nash":
            return super().best_response(population)
        clearings = self.clearings(as_mixture(population))
        figures = (stacked(clearings, field)[0, :, 0] for field in ("price", "overload"))
        return PriceBelief(KW_IN_A_MW * self.game.marginal_cost(*figures), self.planner.respond)

    def summary(self, concept: str) -> dict[str, float | Array]:
        course = self.course_of(concept)
        peak, (bills, _) = self.mean_draw(course).max(), self.bills(course)
        # The types weigh the same, and with ten copies of each a tenth of them is a whole number.
        tenths = np.sort(bills).repeat(10).reshape(10, -1).mean(axis=1)
        retail = self.prices_of(course.clearings) / KW_IN_A_MW
        return {
            "retail": retail,
            "mean_draw": self.mean_draw(course),
            "hour": (NOON + np.arange(HOURS)) % HOURS,
            "lowest retail price, $/kWh": retail.min(),
            "highest retail price, $/kWh": retail.max(),
            "normalised social gap": self.normalised_social_gap(course),
            "the crowd's peak, kW a home": peak,
            "its overload, kW a home": self.game.overload(peak),
            "mean bill, $ a day": bills.mean(),
            "that of the tenth who pay least": tenths[0],
            "that of the tenth who pay most": tenths[-1],
        }

    def normalised_social_gap(self, course: Course) -> float:
        """As in a score, but from one play. NaN without the optimum, or if idling attains it."""
        unit = self.social_gap(self.play(as_mixture(idle_in(self.game))))
        is_known = not self._doubt_about_planner and unit > ROUNDING
        return max(self.social_gap(course), 0) / unit if is_known else np.nan

    def prices_of(self, clearings: Sequence[Any]) -> Array:
        return KW_IN_A_MW * stacked(clearings, "retail")[0, :, 0]

    def cleared(self, demand: Array, mean_action: Array) -> Stacked:
        return Stacked(self.game.billed(STEPS, super().cleared(demand, mean_action).whole))

    def mean_draw(self, course: Course) -> Array:
        """(24,) kW."""
        return np.asarray(self.game.mean_draw(STEPS, stacked(course.clearings, "demand"))[0, :, 0])

    def bills(self, course: Course) -> tuple[Array, Array]:
        """What each node pays for its day, and its weight, over all plays."""
        game, bills, weights = self.game, [], []
        for steps in course.episodes:
            draws = np.array([game.draw_of(x.start.state, x.actions)[0] for x in steps])
            for_energy = self.prices_of(course.clearings) @ draws / KW_IN_A_MW
            bills.append(for_energy + game.tariff.peak_charge * draws.max(axis=0))
            weights.append(steps[0].start.weights / len(course.episodes))
        return np.concatenate(bills), np.concatenate(weights)

    def social_cost(self, course: Course) -> float:
        """Bills are only transfers, so the planner counts what the supply costs in their place."""
        game, (bills, weights) = self.game, self.bills(course)
        _, supply = game.supply(game.loads[0], game.homes, self.mean_draw(course))
        return float(course.cost - weights @ bills + supply.sum())

    def social_gap(self, course: Course) -> float:
        least = 0.0 if self.planner.why_unsolved else self.planner.solve("nash").social_cost
        return self.social_cost(course) - least

    @property
    def _doubt_about_planner(self) -> str | None:
        reason = self.planner.why_unsolved
        return reason and f"under marginal-cost prices, which give the planner's optimum, {reason}"

    def _jumps(self) -> Array:
        """A jump in the wholesale price is harmless to homes that pay none of it."""
        return super()._jumps() if self.game.tariff.wholesale_share else np.empty(0)

    def _dual_prices(self) -> Array:
        """The dual has two variables for each hour: the wholesale price, and the overload.

        The tariff's shares weigh the generators' and the feeder's parts of it.
        """
        game, tariff, steps = self.game, self.game.tariff, np.arange(HOURS)
        # An overload is searched for in this unit, in which its curvature is like the price's.
        unit = 1 / KW_IN_A_MW / (game.overload_cost or 1)
        of_feeder = tariff.congestion_share * game.overload_cost * game.homes

        def retail(variables: Array) -> Array:
            price, overload = variables.reshape(2, HOURS)
            return np.asarray(KW_IN_A_MW * game.retail(steps, price, unit * overload))

        def minus_dual(variables: Array) -> tuple[float, Array]:
            price, overload = variables[:HOURS], unit * variables[HOURS:]
            (profit, supply), plans = self._generators_at(price), self._plans(retail(variables))
            draw = plans.rates.sum(axis=2).mean(axis=0)
            rent = of_feeder * overload @ (game.feeder_limit + overload / 2)
            slopes = (
                tariff.wholesale_share * (supply - whole_demand(0.0, game.homes, draw)),
                unit * of_feeder * (game.feeder_limit + overload - draw),
            )
            value = tariff.wholesale_share * profit + rent - game.homes * plans.cost.mean()
            return value, np.concatenate(slopes)

        start = np.append(game._idle_prices[0], np.zeros(HOURS))
        low, high = np.repeat([[-game.price_cap, 0], [game.price_cap, np.inf]], HOURS, axis=1)
        return retail(least_of(minus_dual, start, low, high))

"""The demand-side contract's ground truth, put together."""

from functools import cached_property
from typing import Any

import numpy as np

from gridmfg.baselines.core.base import Baseline, Measurement, Solution
from gridmfg.baselines.core.linear_quadratic import LinearQuadratic
from gridmfg.baselines.dsm import exact
from gridmfg.baselines.dsm.affine import AffineModel, HomeFeedback
from gridmfg.baselines.dsm.crowds import AffineCrowd, SampledCrowd, crowd_table, table_of
from gridmfg.baselines.dsm.estimation import Estimator
from gridmfg.games.core.simulation import Crowd
from gridmfg.games.dsm.game import DemandResponse
from gridmfg.policies import AnyPolicy, Mixture, as_mixture
from gridmfg.policies.base import Clipped
from gridmfg.support.arrays import Array

PAIRS = 2048
"""Markets, each a pair of halves, in the first sample for a policy whose formula is not known."""


class DemandResponseBaseline(Baseline):
    tolerance, has_one_equilibrium = 1e-9, True

    def __init__(self, game: DemandResponse) -> None:
        self.game = game
        self.model = AffineModel(game)
        self._solutions: dict[str, Solution] = {}

    @cached_property
    def players_model(self) -> LinearQuadratic:
        return exact.players_model(self.model)

    def solve(self, concept: str) -> Solution:
        if concept not in self._solutions:
            table = self.model.optimum(concept).table
            self._solutions[concept] = exact.evaluate(self.model, table, concept)
        return self._solutions[concept]

    def measure(self, population: Mixture, seed: int) -> Measurement:
        if (table := self._known_table(population)) is None:
            return self._estimator.measure(population, seed, PAIRS)
        return exact.measure(self.model, table)

    def measure_roughly(self, population: Mixture) -> Measurement:
        if (table := self._known_table(population)) is None:
            return self._estimator.measure_roughly(population)
        return exact.measure(self.model, table)

    def gaps_by_step(self, population: Mixture, seed: int) -> tuple[Array, Array]:
        if (table := self._known_table(population)) is None:
            return self._estimator_by_step.gaps_by_step(population, seed, PAIRS)
        return exact.gaps_by_step(self.model, table)

    def best_response(self, population: AnyPolicy, concept: str = "nash") -> HomeFeedback:
        table = self.model.best_response(crowd_table(self.model, as_mixture(population)), concept)
        return HomeFeedback(table, len(self.game.observation_names))

    def crowd(self, population: Mixture) -> Crowd:
        if (table := self._known_table(population)) is None:
            return SampledCrowd(self.game, population)
        return AffineCrowd(self.game, table)

    @cached_property
    def _estimator(self) -> Estimator:
        return Estimator(self.model)

    @cached_property
    def _estimator_by_step(self) -> Estimator:
        return Estimator(self.model, by_step=True)

    def _known_table(self, population: Mixture) -> Array | None:
        """The policy's table, if it is known to have one."""
        policy, *others = population.policies
        if others:
            return None
        if not isinstance(policy, Clipped):
            return table_of(self.model, policy)
        # Clipping changes nothing for a table whose actions keep to the action space.
        table = None if policy.limit else table_of(self.model, policy.policy)
        if table is None:
            return None
        with np.errstate(over="ignore", invalid="ignore"):
            size = exact.evaluate(self.model, table, "nash").largest_action
        return table if size <= self.game.max_action else None


def meet_the_contract(game: Any, seen: Any, *numbers: float) -> Any:
    """A reference rule. The mean home cuts its demand in an activation, and later catches up."""
    of_backlog, of_demand, cut, intercept, of_mean_backlog, of_mean_demand = numbers
    own = of_backlog * (seen.backlog - seen.mean_backlog)
    own = own + of_demand * (seen.demand - seen.mean_demand)
    in_activation = seen.expected_demand - cut - seen.mean_demand
    otherwise = intercept + of_mean_backlog * seen.mean_backlog + of_mean_demand * seen.mean_demand
    return own + np.where(seen.activation_left > 0, in_activation, otherwise)


def shift_demand(game: Any, seen: Any) -> Any:
    """The reference rule where there is no contract."""
    own = -0.313 * seen.backlog - 0.197 * seen.demand
    return 0.233 * (1 - seen.time) + own - 0.295 * seen.mean_demand

"""The demand-side contract's ground truth, put together."""

from functools import cached_property, partial

import numpy as np

from gridmfg.baselines.base import Baseline, Measurement, Solution
from gridmfg.baselines.dsm import exact
from gridmfg.baselines.dsm.affine import DEMAND, AffineModel, HomeFeedback, Optimum
from gridmfg.baselines.dsm.crowds import SampledCrowd, affine_tariff
from gridmfg.baselines.dsm.estimation import Estimator
from gridmfg.baselines.dsm.factors import rare_demand
from gridmfg.baselines.dsm.fitting import crowd_table
from gridmfg.baselines.dsm.homes import Bound
from gridmfg.baselines.dsm.players import players_model
from gridmfg.baselines.players.model import LinearQuadratic
from gridmfg.games.dsm.game import DemandResponse
from gridmfg.games.simulation import Crowd, KnownCrowd
from gridmfg.policies import AnyPolicy, Mixture, as_mixture, idle
from gridmfg.support.arrays import Array

PAIRS = 2048
"""Markets, each a pair of halves, in the first sample for a policy whose formula is not known."""
RARE = 1e-3
"""If a smaller share of homes ever meets `max_action` in equilibrium, it is out of reach."""


class DemandResponseBaseline(Baseline):
    tolerance, has_one_equilibrium = 1e-9, True

    def __init__(self, game: DemandResponse) -> None:
        self.game = game
        self.model = AffineModel(game)
        self._solutions: dict[str, Solution] = {}

    @cached_property
    def optima(self) -> dict[str, Optimum]:
        return {concept: self.model.optimum(concept) for concept in self.game.concepts}

    @cached_property
    def players_model(self) -> LinearQuadratic:
        return players_model(self.model)

    def solve(self, concept: str) -> Solution:
        if concept not in self._solutions:
            table = self.model.optimum(concept).table
            self._solutions[concept] = exact.evaluate(self.model, table, concept)
        return self._solutions[concept]

    def largest_action(self, solution: Solution) -> float:
        """Demand is skewed, so its tail can reach further than a few standard deviations do."""
        return max(solution.largest_action, self._action_at_rare_demand)

    def measure(self, population: Mixture, seed: int) -> Measurement:
        if (table := self._unclipped_table(population)) is None:
            return self._estimator.measure(population, seed, PAIRS)
        # Demand is skewed, so only a response that is far inside the bound needs no sample.
        is_near = exact.size_of_best_response(self.model, table) > self.game.max_action / 2
        own = self._estimator.clipping_loss(population) if is_near else 0.0
        losses = own, *self._estimator.clipping_of_optima
        return self.measure_table(table)._replace(clipping_losses=losses)

    def measure_roughly(self, population: Mixture) -> Measurement:
        if (table := self._unclipped_table(population)) is None:
            return self._estimator.measure_roughly(population)
        return self.measure_table(table)

    def gaps_by_step(self, population: Mixture, seed: int) -> tuple[Array, Array]:
        if (table := self._unclipped_table(population)) is None:
            return self._estimator_by_step.gaps_by_step(population, seed, PAIRS)
        return exact.gaps_by_step(self.model, table, self.optima["nash"].table)

    def measure_table(self, table: Array) -> Measurement:
        return exact.measure(self.model, table, self.optima["nash"].table, self.optima["planner"])

    def best_response(self, population: AnyPolicy, concept: str = "nash") -> HomeFeedback:
        # Fictitious play passes its bare table, and goes through averages that would be clipped.
        if isinstance(population, HomeFeedback):
            crowd = population.coefficients
        else:
            crowd = crowd_table(self.model, as_mixture(population))
        table = self.model.best_response(crowd, concept)
        return HomeFeedback(table, len(self.game.observation_names))

    def crowd(self, population: Mixture) -> Crowd:
        if (table := self._unclipped_table(population)) is None:
            return SampledCrowd(self.game, population)
        return KnownCrowd(partial(affine_tariff, self.game, table))

    @cached_property
    def _rare_demand(self) -> float:
        return rare_demand(self.game, RARE)

    @cached_property
    def _action_at_rare_demand(self) -> float:
        return float(np.abs(self.model.own_feedback()[..., DEMAND]).max() * self._rare_demand)

    @cached_property
    def _estimator(self) -> Estimator:
        return Estimator(self.model, self.optima, Bound(self.game.max_action, self._rare_demand))

    @cached_property
    def _estimator_by_step(self) -> Estimator:
        return Estimator(self.model, self.optima, self._estimator.bound, by_step=True)

    def _unclipped_table(self, population: Mixture) -> Array | None:
        """The policy's table, if it is known to have one and stays clear of `max_action`."""
        policy, *others = population.policies
        if policy is idle and not others:
            return self.model.idle
        if others or not isinstance(policy, HomeFeedback):
            return None
        if policy.coefficients.shape != self.model.idle.shape:
            return None
        return policy.coefficients if exact.is_unclipped(self.model, policy.coefficients) else None

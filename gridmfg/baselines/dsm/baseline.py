"""The demand-side contract's ground truth, put together."""

from functools import cached_property, lru_cache

import numpy as np

from gridmfg.arrays import Array
from gridmfg.baselines.base import Baseline, Estimate, Measurement, Solution
from gridmfg.baselines.dsm import exact
from gridmfg.baselines.dsm.affine import AffineModel, HomeFeedback, Optimum
from gridmfg.baselines.dsm.crowds import AffineCrowd, SampledCrowd
from gridmfg.baselines.dsm.sampling import Draws, Sampler
from gridmfg.games.dsm.game import DemandResponse
from gridmfg.policies import Mixture, Policy, as_mixture, idle

PAIRS = 768
HOMES = 32
ROUNDING = 1e-7


class DemandResponseBaseline(Baseline):
    def __init__(self, game: DemandResponse) -> None:
        self.game = game
        self.model = AffineModel(game)
        self._solutions: dict[str, Solution] = {}
        self._control_errors = lru_cache(maxsize=2)(self._draw_controls)

    @cached_property
    def optima(self) -> dict[str, Optimum]:
        return {concept: self.model.optimum(concept) for concept in self.game.concepts}

    def solve(self, concept: str) -> Solution:
        if concept not in self._solutions:
            table = self.model.optimum(concept).table
            self._solutions[concept] = exact.evaluate(self.model, table, concept)
        return self._solutions[concept]

    def measure(self, population: Mixture, seed: int, share: float = 1.0) -> Measurement:
        table = self._unclipped_table(population)
        if table is not None:
            return self.measure_table(table)
        return self._sampled(population, seed, round(share * PAIRS))

    def measure_roughly(self, population: Mixture) -> Measurement:
        return self.measure(population, seed=0, share=1 / 8)

    def measure_table(self, table: Array) -> Measurement:
        return exact.measure(self.model, table, self.optima["nash"].table, self.optima["planner"])

    def best_response(self, population: Policy, concept: str = "nash") -> HomeFeedback:
        crowd = population.coefficients if isinstance(population, HomeFeedback) else self.model.idle
        return HomeFeedback(
            self.model.best_response(crowd, concept), len(self.game.observation_names)
        )

    def crowd(self, population: Mixture) -> AffineCrowd | SampledCrowd:
        table = self._unclipped_table(population)
        return (
            SampledCrowd(self.game, population) if table is None else AffineCrowd(self.game, table)
        )

    def _unclipped_table(self, population: Mixture) -> Array | None:
        """The policy's table, if it is known to have one and stays clear of `max_action`."""
        policy, *others = population.policies
        if policy is idle and not others:
            return self.model.idle
        if others or not isinstance(policy, HomeFeedback):
            return None
        if policy.coefficients.shape != self.model.idle.shape:
            return None
        with np.errstate(over="ignore", invalid="ignore"):
            size = exact.evaluate(self.model, policy.coefficients, "nash").largest_action
        return policy.coefficients if size <= self.game.max_action else None

    def _sampled(self, population: Mixture, seed: int, pairs: int) -> Measurement:
        sampler, errors = self._control_errors(seed, pairs)
        draws = Draws(*map(_controlled, sampler.draw(population, HOMES), *errors))
        exploitability, regret, planner_loss, aggregator_loss = map(_estimate, draws[:4])
        flexible = 1 - self.game.standard_share
        return Measurement(
            exploitability=exploitability,
            regret=regret,
            social_gap=Estimate(flexible * planner_loss.value, flexible * planner_loss.stderr),
            # The aggregator minimises a flexible home's own cost.
            cost=aggregator_loss._replace(
                value=self.solve("aggregator").cost + aggregator_loss.value
            ),
            price=draws.price.mean(axis=0),
            price_error=float(np.sqrt(max(draws.squared_price_error.mean(), 0))),
        )

    def _draw_controls(self, seed: int, pairs: int) -> tuple[Sampler, list[Draws]]:
        """By how much this seed's draws miss the known figures of idling and of the equilibrium."""
        sampler = Sampler(self.model, self.optima, pairs, seed)
        nash = HomeFeedback(self.optima["nash"].table, len(self.game.observation_names))
        errors = [self._error(sampler, idle, self.model.idle, HOMES)]
        if self._unclipped_table(as_mixture(nash)) is not None:
            errors.append(self._error(sampler, nash, nash.coefficients, homes=0))
        return sampler, errors

    def _error(self, sampler: Sampler, policy: Policy, table: Array, homes: int) -> Draws:
        known = self.measure_table(table)
        truth = (
            known.exploitability.value,
            known.regret.value,
            exact.loss_against(self.model, table, self.optima["planner"]),
            exact.loss_against(self.model, table, self.optima["aggregator"]),
            known.price_error**2,
            known.price,
        )
        draws = sampler.draw(as_mixture(policy), homes)
        errors = [drawn - value for drawn, value in zip(draws, truth, strict=True)]
        # What does not vary, such as the equilibrium's own gap, is rounding and no signal.
        noticeable = ROUNDING * (1 + abs(known.cost.value))
        return Draws(*(error * (error.std(axis=0) > noticeable) for error in errors))


def _controlled(draws: Array, *errors: Array) -> Array:
    """The draws less what the controls' known errors explain of them (control variates)."""
    if draws.ndim == 2:
        columns = zip(draws.T, *(error.T for error in errors), strict=True)
        return np.column_stack([_controlled(*column) for column in columns])
    controls = np.column_stack(errors)
    centred = controls - controls.mean(axis=0)
    fit = np.linalg.pinv(centred)
    adjusted = draws - controls @ (fit @ draws)
    # A rare, extreme draw bends the fit towards itself. Leaving each out keeps the spread honest.
    leverage = np.minimum(np.sum(centred * fit.T, axis=1), 0.9)
    residuals = (adjusted - adjusted.mean()) / (1 - leverage)
    return np.asarray(adjusted.mean() + residuals - residuals.mean())


def _estimate(draws: Array) -> Estimate:
    """An unbiased estimate of a square can come out below zero, which no gap is."""
    value, stderr = Estimate.of(draws)
    return Estimate(max(value, 0.0), stderr)

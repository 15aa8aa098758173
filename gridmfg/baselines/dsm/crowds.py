"""A crowd that plays a given policy: its table if the policy is affine, and else a sample.

A seed's episode depends on these draws, so the scorer has a sample of its own, in `draws.py`.
"""

from typing import Any, NamedTuple

import numpy as np

from gridmfg.baselines.dsm import affine
from gridmfg.baselines.dsm.affine import AVERAGING, BACKLOG, AffineModel, HomeFeedback
from gridmfg.errors import InputError
from gridmfg.games.core.pure import Rng
from gridmfg.games.core.simulation import Simulation
from gridmfg.games.dsm.game import DemandResponse
from gridmfg.games.dsm.kernels import VARIABLES, ContractMarket, Rates
from gridmfg.policies import Mixture, Player, Policy, PurePolicy, Recurrent, idle
from gridmfg.policies.tables import Named
from gridmfg.support.arrays import Array

LEAST_HOMES = 4
"""For each policy of a mixture, in each market."""
NUDGE = 0.25
"""Of each variable, to find its slope. It is small, as a policy may clip its actions."""
TOLERANCE = 1e-4
"""Room for float32 arithmetic, as a share of an action's size."""


class Sample:
    """Homes that play one policy, and estimate what infinitely many of them would do.

    The penalty amplifies an error in the mean action about 50 times, so a plain sample mean will
    not do. The sample's own errors in mean demand and backlog are known, and are regressed out.
    That is exact for an affine policy. As the slopes are fitted on all markets together, it adds
    next to no bias for any other.
    """

    def __init__(
        self, game: DemandResponse, policy: PurePolicy, shape: tuple[int, int], rng: Rng
    ) -> None:
        self.game, self.player = game, Player(game, policy)
        self.homes = game.first_agents(shape, rng)
        self.mean_backlog = game.first_market(shape[0]).mean_backlog

    def play(self, step: int, market: ContractMarket, rng: Rng) -> Array:
        """Move on a step. Returns the infinite crowd's mean action (markets, 1)."""
        game, homes = self.game, self.homes
        observations = game.observe(step, homes, market)
        actions = self.player.act(observations).reshape(homes.backlog.shape)
        demand = market.common_demand * homes.factor

        values = np.stack([demand, homes.backlog, actions])
        means = values.mean(axis=2, keepdims=True)
        values -= means
        covariance = np.einsum("imh,jmh->ij", values[:2], values) / actions.size
        slopes = np.linalg.solve(covariance[:, :2] + 1e-14 * np.eye(2), covariance[:, 2])
        errors = means[0] - market.common_demand, means[1] - self.mean_backlog
        mean_action = means[2] - slopes[0] * errors[0] - slopes[1] * errors[1]

        self.homes = game.moved(homes, actions, rng)
        self.mean_backlog = self.mean_backlog + game.dt * mean_action
        return np.asarray(mean_action)


def weighted(population: Mixture, values: list[Array] | Array) -> Array:
    return np.asarray(np.tensordot(population.weights, values, axes=1))


class AffineCrowd(NamedTuple):
    """Infinitely many homes who play the table. The market's own means are all their state."""

    game: DemandResponse
    table: Array

    def reset(self, markets: int, rng: Rng) -> None:
        """There is nothing to draw."""

    def clear(self, step: int, market: ContractMarket, rng: Rng) -> Rates:
        mean_action = affine.mean_action_in(self.table, step, *market[1:])
        return self.game.market_rates(step, market, mean_action)


class SampledCrowd:
    """From 1,024 homes in each market for a few markets, down to 64 for many."""

    def __init__(self, game: DemandResponse, population: Mixture) -> None:
        self.game, self.population = game, population
        self._samples: list[Sample] = []

    def reset(self, markets: int, rng: Rng) -> None:
        homes = int(np.clip(2**17 // markets, 64, 1024))
        sizes = (max(LEAST_HOMES, round(homes * weight)) for weight in self.population.weights)
        groups = zip(self.population.policies, sizes, strict=True)
        self._samples = [Sample(self.game, policy, (markets, size), rng) for policy, size in groups]

    def clear(self, step: int, market: ContractMarket, rng: Rng) -> Rates:
        means = [sample.play(step, market, rng) for sample in self._samples]
        return self.game.rates_at(step, market, weighted(self.population, means))


def crowd_table(model: AffineModel, population: Mixture) -> Array:
    """The table of the crowd's mean action. Raises unless the observed means determine that."""
    tables = np.array([_table(model, policy) for policy in population.policies])
    if np.ptp(tables[..., BACKLOG], axis=0).max() > TOLERANCE:
        raise _undetermined("its policies weigh their own backlog differently")
    return np.asarray(weighted(population, tables) @ AVERAGING)


def table_of(model: AffineModel, policy: PurePolicy) -> Array | None:
    """The policy's table, if that is known without calling the policy."""
    if isinstance(policy, HomeFeedback) and policy.coefficients.shape == model.idle.shape:
        return policy.coefficients
    return model.idle if policy is idle else None


def _table(model: AffineModel, policy: PurePolicy) -> Array:
    if (known := table_of(model, policy)) is not None:
        return known
    if isinstance(policy, Recurrent):
        raise _undetermined("it has memory")
    game = model.game
    table = _read_off(game, policy)
    _check_on_an_episode(game, policy, HomeFeedback(table, len(game.observation_names)))
    return table


def _read_off(game: DemandResponse, policy: Policy) -> Array:
    """Five points fix an affine rule: a typical state, and that with each variable nudged."""
    table, lefts = [], np.arange(game.duration + 1)[:, np.newaxis] / game.duration
    for step, demand in enumerate(game.expected_demand[:-1]):
        typical = np.array([demand, game.initial_backlog] * 2)
        points = (typical + NUDGE * np.eye(5)[:, 1:]).astype(np.float32)
        columns: dict[str, Any] = dict(zip(VARIABLES, points.T, strict=True))
        columns |= {"time": step / game.steps, "expected_demand": demand, "activation_left": lefts}
        columns["common_demand"] = columns["mean_demand"]  # They are one in an infinite crowd.
        seen = np.stack(np.broadcast_arrays(*(columns[x] for x in game.observation_names)), axis=-1)
        actions = Player(game, policy).act(seen.reshape(-1, seen.shape[-1]).astype(np.float32))
        table.append(np.linalg.solve(np.c_[np.ones(5), points], actions.reshape(-1, 5).T).T)
    return np.array(table)


def _check_on_an_episode(game: DemandResponse, policy: Policy, fitted: HomeFeedback) -> None:
    rng, simulation = np.random.default_rng(0), Simulation(game, 256, 32)
    simulation.reset(rng)
    while simulation.running:
        seen = simulation.observe()
        expected, actions = (Player(game, each).act(seen.copy()) for each in (fitted, policy))
        named = Named(seen, game.observation_names)
        size = 1 + sum(np.abs(getattr(named, name)) for name in VARIABLES) + np.abs(expected)
        if not (np.abs(actions - expected) <= TOLERANCE * size).all():
            raise _undetermined("its policy is not affine")
        simulation.step(actions, rng)


def _undetermined(reason: str) -> InputError:
    return InputError(
        f"no policy on the observations is a best response to this crowd: {reason}, so future "
        "prices depend on more than the means that a home sees. score still gives the gap"
    )

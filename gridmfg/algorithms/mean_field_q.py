"""Mean-field Q-learning, with Boltzmann exploration and a population that follows Q slowly.

Angiuli, Fouque and Laurière, "Unified Reinforcement Q-Learning for Mean Field Game and Control
Problems", for the two time scales; Yang et al., "Mean Field Multi-Agent Reinforcement Learning".
Q sees the mean field through the observation: the last price, or the crowd's means.
"""

import copy
import math
from collections.abc import Callable
from typing import Annotated, Literal, NamedTuple

import numpy as np
import torch
from gymnasium.vector import VectorWrapper
from pydantic import Field
from pydantic.dataclasses import dataclass
from torch import Tensor

from gridmfg.algorithms.arena import Arena
from gridmfg.algorithms.q_functions import QNetwork, QTable
from gridmfg.algorithms.torch_state import own_torch_state
from gridmfg.arrays import Array
from gridmfg.validation import VALIDATED, Count, Fraction, Natural, Positive

SMALL_OBSERVATION = 5


class Episode(NamedTuple):
    """Observations (steps * rows, d), and actions and rewards (steps, rows)."""

    seen: Array
    actions: Array
    rewards: Array


@dataclass(frozen=True, kw_only=True, config=VALIDATED)
class MeanFieldQ:
    """An iteration is one episode of the population, then gradient steps on Q(λ) targets.

    Args:
        agents, markets: Agents in each market.
        form: "table", "network", or "auto" for a table up to five observations.
        twins: Play every market twice under the same noise, and learn from the difference.
        learning_rate: Adam's at the start; it falls linearly to 0.
        epochs, minibatches: Passes over an episode, and gradient steps in each.
        trace: The λ of the targets (Harutyunyan et al., "Q(λ) with Off-Policy Corrections").
        population_share: How far the population's Q moves towards the learnt one each iteration.
        initial_std, final_std: Boltzmann exploration is Gaussian here. The temperature is set so
            that its typical spread, in the action's unit, falls geometrically between these.
        action_unit: The action for an output of 1.
        knots: In each row of a table.
        harmonics, width: Of a network, as for `ppo`.
    """

    agents: Count = 256
    markets: Count = 1
    twins: bool = False
    form: Literal["auto", "table", "network"] = "auto"
    learning_rate: Positive = 3e-3
    epochs: Count = 2
    minibatches: Count = 8
    trace: Fraction = 0.8
    population_share: Annotated[Positive, Field(le=1)] = 0.5
    initial_std: Positive = 1.0
    final_std: Positive = 1.0
    action_unit: Positive = 1.0
    knots: Annotated[Count, Field(ge=2)] = 16
    harmonics: Natural = 0
    width: Count = 64

    def learn(self, arena: Arena) -> None:
        game, rng = arena.game, np.random.default_rng([arena.seed, 1])
        env = arena.env(*arena.population(self.markets, self.agents, 1 + self.twins), self.twins)
        iterations = arena.budget // (env.num_envs * game.steps)
        env.reset(seed=arena.seed)
        with own_torch_state():
            torch.manual_seed(arena.seed)
            episode = self._play(
                env, arena, lambda seen: rng.normal(0, self.initial_std, len(seen))
            )
            # Totals, and so values, are then of order 1.
            reward_unit = float(episode.rewards.std() * math.sqrt(game.steps)) or 1.0
            learnt = self._new_q(episode.seen, game.steps)
            population = copy.deepcopy(learnt).requires_grad_(False)
            optimiser = torch.optim.Adam(learnt.parameters(), fused=True)
            for done in range(iterations):
                progress = done / iterations
                if done:
                    std = self.initial_std * (self.final_std / self.initial_std) ** progress
                    episode = self._play(env, arena, self._boltzmann(population, std, rng))
                optimiser.param_groups[0]["lr"] = self.learning_rate * (1 - progress)
                self._fit(
                    learnt, optimiser, episode._replace(rewards=episode.rewards / reward_unit)
                )
                for slow, fast in zip(population.parameters(), learnt.parameters(), strict=True):
                    slow.lerp_(fast.detach(), self.population_share)
                arena.report(
                    done + 1, iterations, population.policy(self.action_unit, game.max_action)
                )

    def _new_q(self, seen: Array, steps: int) -> QTable | QNetwork:
        if self.form == "table" or (self.form == "auto" and seen.shape[1] <= SMALL_OBSERVATION):
            return QTable(seen, steps, self.knots)
        return QNetwork(seen, self.harmonics, self.width)

    def _play(self, env: VectorWrapper, arena: Arena, choose: Callable[[Array], Array]) -> Episode:
        seen, steps, bound = env.reset()[0], [], arena.game.max_action
        for _ in range(arena.game.steps):
            actions = np.clip(choose(seen), -bound, bound)
            later, rewards, *_ = env.step(actions[:, np.newaxis])
            steps.append((seen, actions, rewards))
            seen = later
        observations, *rest = (np.array(each, np.float32) for each in zip(*steps, strict=True))
        return Episode(observations.reshape(-1, seen.shape[1]), *rest)

    def _boltzmann(
        self, q: QTable | QNetwork, std: float, rng: np.random.Generator
    ) -> Callable[[Array], Array]:
        def choose(seen: Array) -> Array:
            _, best, log_curvature = (each.numpy() for each in q(q.inputs(seen)))
            spread = std * np.exp(np.clip((log_curvature.mean() - log_curvature) / 2, -1, 1))
            return np.asarray(self.action_unit * best + spread * rng.standard_normal(len(seen)))

        return choose

    def _fit(
        self, q: QTable | QNetwork, optimiser: torch.optim.Optimizer, episode: Episode
    ) -> None:
        inputs, actions = q.inputs(episode.seen), torch.as_tensor(episode.actions).reshape(-1)
        shape = episode.rewards.shape

        def value_and_loss(rows: Tensor | slice) -> tuple[Tensor, Tensor]:
            value, best, log_curvature = q(inputs[rows])
            miss = (actions[rows] - self.action_unit * best) / self.initial_std
            return value, log_curvature.exp() * miss**2 / (4 * math.sqrt(shape[0]))

        for _ in range(self.epochs):
            with torch.no_grad():
                values, losses = (
                    each.reshape(shape).numpy() for each in value_and_loss(slice(None))
                )
            targets = torch.as_tensor(self._targets(episode.rewards, values, losses)).reshape(-1)
            # With twins a sample is a pair of rows, and only their difference is fitted.
            samples = torch.arange(len(targets)).reshape(shape[0], 1 + self.twins, -1)
            samples = samples.transpose(1, 2).reshape(-1, 1 + self.twins)
            for rows in samples[torch.randperm(len(samples))].chunk(self.minibatches):
                value, loss = value_and_loss(rows.reshape(-1))
                errors = (value - loss).reshape(rows.shape) - targets[rows]
                optimiser.zero_grad()
                (errors.diff() if self.twins else errors).square().mean().backward()
                optimiser.step()

    def _targets(self, rewards: Array, values: Array, losses: Array) -> Array:
        """(steps, rows). Q is `values - losses`: the second is what exploring cost."""
        targets = rewards.copy()
        with np.errstate(over="ignore", invalid="ignore"):  # The arena stops a divergence.
            for step in reversed(range(1, len(rewards))):
                surprise = targets[step] - (values[step] - losses[step])
                targets[step - 1] += values[step] + self.trace * surprise
        return targets

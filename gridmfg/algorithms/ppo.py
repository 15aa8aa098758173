"""Stable-Baselines3's PPO, with one policy shared by the whole population.

Schulman et al., "Proximal Policy Optimization Algorithms". Each agent's episode is a sample for
the same network, and no agent sees its own effect on the price, so a fixed point is an equilibrium.
"""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from pydantic.dataclasses import dataclass
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import ConstantSchedule
from stable_baselines3.common.vec_env import VecNormalize

from gridmfg.algorithms.networks import NetworkPolicy
from gridmfg.algorithms.training import Checkpoint, Report
from gridmfg.envs.vector import population_env, sb3_env
from gridmfg.errors import InputError
from gridmfg.games.base import AnyGame
from gridmfg.policies import Policy
from gridmfg.validation import VALIDATED, Count, Fraction, Positive

MARKETS_UNDER_COMMON_NOISE = 16


@dataclass(frozen=True, kw_only=True, config=VALIDATED)
class SharedPpo:
    """An iteration is one episode of the whole population, then one PPO update.

    Args:
        agents: Over all markets. Fewer play if the budget does not cover one episode of them.
        markets: By default 1, or 16 for a game with common noise.
        learning_rate: Adam's at the start; it falls linearly to 0.
        epochs: Passes over an iteration's samples.
        minibatches: Gradient steps in a pass.
        gae_lambda: Of the advantage estimate. Rewards are not discounted.
        initial_std: Of the exploration noise, in the action's unit.
        width: Of the two hidden layers, in the actor and in the critic.
    """

    agents: Count = 256
    markets: Count | None = None
    learning_rate: Positive = 1e-3
    epochs: Count = 2
    minibatches: Count = 8
    gae_lambda: Fraction = 0.95
    initial_std: Positive = 2.5
    width: Count = 64

    def learn(self, game: AnyGame, steps: int, seed: int, report: Report) -> Policy:
        markets, agents = self._population(game, steps)
        env = VecNormalize(
            sb3_env(population_env(game, agents, markets)),
            gamma=1.0,
            clip_obs=np.inf,
            clip_reward=np.inf,
        )
        samples = env.num_envs * game.steps
        iterations = steps // samples
        with _own_torch_state():
            model = PPO(
                "MlpPolicy",
                env,
                n_steps=game.steps,
                batch_size=_batch_size(samples, self.minibatches),
                n_epochs=self.epochs,
                gamma=1.0,
                gae_lambda=self.gae_lambda,
                policy_kwargs={
                    "net_arch": [self.width] * 2,
                    "log_std_init": float(np.log(self.initial_std)),
                },
                seed=seed % 2**32,
                device="cpu",
            )
            # SB3's default logger leaves an empty folder behind on each call of learn().
            model.set_logger(Logger(folder=None, output_formats=[]))
            for done in range(iterations):
                model.lr_schedule = ConstantSchedule(self.learning_rate * (1 - done / iterations))
                model.learn(samples, reset_num_timesteps=False)
                policy = _snapshot(model, env, game)
                report(Checkpoint(done + 1, iterations, model.num_timesteps, policy))
        return policy

    def _population(self, game: AnyGame, steps: int) -> tuple[int, int]:
        """Markets, and agents in each, such that at least one episode fits the budget."""
        rows = min(self.agents, steps // game.steps)
        if rows < 2:
            raise InputError(
                "ppo needs one episode of two agents: "
                f"agents must be at least 2, and steps at least {2 * game.steps}"
            )
        markets = self.markets or (MARKETS_UNDER_COMMON_NOISE if game.has_common_noise else 1)
        markets = min(markets, rows // 2)
        return markets, rows // markets


def _batch_size(samples: int, minibatches: int) -> int:
    """Splits the samples evenly into at most `minibatches` batches of two or more."""
    most = min(minibatches, samples // 2)
    return samples // next(count for count in range(most, 0, -1) if samples % count == 0)


def _snapshot(model: PPO, env: VecNormalize, game: AnyGame) -> NetworkPolicy:
    """The actor's mean action, with the scaling of observations that it was trained on."""
    modules = [*model.policy.mlp_extractor.policy_net, model.policy.action_net]
    layers = tuple(
        (module.weight.detach().numpy().T.copy(), module.bias.detach().numpy().copy())
        for module in modules
        if isinstance(module, torch.nn.Linear)
    )
    seen: Any = env.obs_rms
    scale = np.sqrt(seen.var + env.epsilon).astype(np.float32)
    return NetworkPolicy(seen.mean.astype(np.float32), scale, layers, game.max_action)


@contextmanager
def _own_torch_state() -> Iterator[None]:
    """SB3 seeds three global generators: put them back. One thread makes runs repeatable."""
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        torch.set_num_threads(threads)
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002
